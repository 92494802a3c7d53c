import numpy as np
import pytest
from observation_support import (
    FREQS,
    START_JD,
    build,
    hexagon,
    noted,
    observe,
    open_dataset,
    rows,
    sky,
    standard,
    true_model,
)
from pyuvdata.utils import ECEF_from_ENU

from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.messages import quiet

SKY_MODE = {"mode": "sky"}


def error(obs):
    return np.abs(obs.model - true_model(obs))[obs.model_good].max() / 19


@pytest.mark.parametrize("mode", ["redundant", "sky"])
@pytest.mark.parametrize("loss", ["averaged", "antenna flagged", "NaN", "zero", "nsamples"])
def test_twins_stand_in_for_missing_baselines(loss, mode):
    data, model = standard()
    centre = (model.ant_1_array == 3) | (model.ant_2_array == 3)
    if loss == "averaged":
        with quiet():
            model.compress_by_redundancy(method="average")
    else:
        model.data_array[centre] = {"NaN": np.nan, "zero": 0}.get(loss, 1e6)
        model.flag_array[centre] = loss == "antenna flagged"
        model.nsample_array[centre] = loss != "nsamples"
    obs = observe(data, model, calibration={"mode": mode})
    assert obs.good.all() and obs.model_good.all() and error(obs) < 1e-6
    assert noted(obs, "from redundant ones") == (mode == "sky")


def test_a_group_takes_the_plain_mean_and_a_lone_baseline_its_own():
    data, model = standard()
    model.data_array[rows(model, 0, 1)] *= 5
    model.nsample_array[rows(model, 0, 1)] = 100
    for mode, factor in (("redundant", 2), ("sky", 5)):
        obs = observe(data, model, calibration={"mode": mode})
        expected = np.ones(len(obs.vectors))
        expected[obs.group[(obs.pairs == (0, 1)).all(axis=1)]] = factor
        np.testing.assert_allclose(obs.model, expected * true_model(obs), rtol=1e-6)


def test_sky_mode_knows_its_baselines_in_a_model_with_another_array_centre():
    data, model = standard()
    model.data_array[rows(model, 0, 1)] *= 5
    expected = observe(data, model, calibration=SKY_MODE).model
    site = model.telescope.location
    moved = ECEF_from_ENU(np.array([14.6, 0, 0]), center_loc=site)
    model.telescope.antenna_positions -= moved - [part.value for part in site.geocentric]
    model.telescope.location = type(site).from_geocentric(*moved, unit="m")
    np.testing.assert_allclose(observe(data, model, calibration=SKY_MODE).model, expected)


def test_an_exact_match_passes_unchanged_and_keeps_its_flags():
    data, model = standard()
    model.flag_array[model.time_array == np.unique(model.time_array)[1]] = True
    obs = observe(data, model, calibration=SKY_MODE)
    assert obs.model_good.all(axis=(1, 2)).tolist() == [True, False, True, True]
    assert np.array_equal(obs.model[2, :, 5], model.get_data(*obs.pairs[5], "ee")[2])
    assert noted(obs, "(1 integration(s) have none") and not noted(obs, "resampled")


def test_another_night_and_grid_is_interpolated_with_the_fringe_stopped():
    positions = hexagon(2, 60.0)
    model = build(positions, seconds=np.arange(-43, 80, 40), start=START_JD + 30 * 0.99726957)
    obs = observe(build(positions), model)
    assert obs.model_good.all() and noted(obs, "resampled") and not noted(obs, "one side")
    assert error(obs) < 1e-3  # plain linear interpolation is out by 0.08


def test_a_flagged_model_integration_is_bridged():
    model = build(seconds=np.arange(-13, 50, 10))
    bad = model.time_array == np.unique(model.time_array)[3]
    model.data_array[bad], model.flag_array[bad] = 1e6, True
    obs = observe(standard()[0], model)
    assert obs.model_good.all() and error(obs) < 1e-3


@pytest.mark.parametrize(("tolerance", "modelled"), [(None, 2), (1.0, 1), (14.0, 3)])
def test_the_edge_of_a_model_reaches_only_as_far_as_the_tolerance(tolerance, modelled):
    obs = observe(standard()[0], build(seconds=[-13, -3, 7]), lst_tolerance_s=tolerance)
    assert obs.model_good.any(axis=(1, 2)).tolist() == [i < modelled for i in range(4)]
    assert noted(obs, "one side") == (modelled > 1)
    assert error(obs) < 0.01 and not obs.model[~obs.model_good].any()


def test_a_hole_between_model_files_is_not_bridged():
    parts = [build(seconds=[-22, -12, -2]), build(seconds=[32, 42, 52])]
    obs = observe(standard()[0], parts)
    assert obs.model_good.any(axis=(1, 2)).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": [3600, 3610]}, "does not overlap.*3570.0 s away.*lst_tolerance_s"),
        ({"freqs": FREQS + 6.5e6}, "no channel at a frequency of the data"),
        ({"freqs": FREQS * 1.02 - 2.7e6}, "no channel at a frequency of the data"),
        ({"positions": hexagon(2, 10.0)}, "no baseline with the vector"),
    ],
)
def test_a_model_of_something_else_is_refused(options, message):
    with pytest.raises(BayesCalError, match=message):
        observe(standard()[0], build(**options))


def test_only_the_spans_beyond_the_model_are_empty():
    data, model = standard()
    model.select(freq_chans=[0, 1], polarizations=["ee"])
    dataset = open_dataset(data, model, window_channels=3)
    assert dataset.read(dataset.spans[0]).model_good.any(axis=(0, 2)).tolist() == [1, 1, 0]
    for span, message in zip(dataset.spans[1:3], ("no channel", "has no nn"), strict=True):
        with pytest.raises(EmptySpanError, match=f"{span.key}.*{message}"):
            dataset.read(span)


def test_kelvin_steradians_become_janskys():
    from astropy import units

    data, model = standard()
    in_kelvin = (1 * units.Jy / units.sr).to("K", units.brightness_temperature(FREQS * units.Hz))
    model.data_array *= in_kelvin.value[:, None]
    model.vis_units = "K str"
    assert error(observe(data, model)) < 1e-6


@pytest.mark.parametrize(
    ("key", "in_model", "in_data", "expected"),
    [
        (None, "sum", "avg", "sum"),
        ("sum", None, "avg", "sum"),
        (None, None, "sum", "sum"),
        (None, None, None, "avg"),
    ],
)
def test_the_polarization_convention_is_settled_in_order(key, in_model, in_data, expected):
    data, model = standard()
    data.pol_convention, model.pol_convention = in_data, in_model
    obs = observe(data, model, extra={"pol_convention": key})
    assert obs.pol_convention == expected and error(obs) < 1e-6
    assert noted(obs, "assumed") == (key is in_model is None)


def test_contradictory_conventions_are_refused():
    with pytest.raises(BayesCalError, match="contradicts"):
        observe(*standard(), extra={"pol_convention": "sum"})


@pytest.mark.parametrize(("convention", "share"), [(None, 1), ("sum", 0.5)])
def test_a_known_sky_is_simulated_for_the_fitted_groups(convention, share):
    def known_sky(array, span, vectors):
        assert len(vectors) == 3
        return sky(vectors, span.freqs_hz, span.lsts[:, None]).swapaxes(1, 2)

    extra = {"known_sky": known_sky, "pol_convention": convention}
    obs = observe(standard()[0], [], extra=extra, baseline_m=(0, 15))
    assert np.array_equal(obs.model_good.all(axis=(0, 1)), obs.in_fit)
    np.testing.assert_allclose(obs.model, share * true_model(obs) * obs.in_fit)
    with pytest.raises(BayesCalError, match="model is missing"):
        observe(standard()[0], [])
