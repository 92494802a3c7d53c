import numpy as np
import pytest
from observation_support import (
    SECONDS,
    START_JD,
    WIDTH,
    noted,
    observe,
    open_dataset,
    rows,
    save,
    standard,
)

from bayescal_ns import check
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import split
from bayescal_ns.observation.errors import EmptySpanError

CONSTANT = {"type": "constant", "sigma": 2.0}


@pytest.mark.parametrize(
    ("count", "size", "expected"),
    [(8, 4, [4, 4]), (9, 4, [4, 5]), (10, 4, [4, 4, 2]), (1, 4, [1]), (3, 1, [1, 1, 1])],
)
def test_a_short_remainder_joins_the_last_run(count, size, expected):
    assert [len(run) for run in split(np.arange(count), size)] == expected


def test_spans_tile_the_selection(tmp_path):
    data, model = standard()
    selection = {"frequency_mhz": (151, 155), "time_jd": (START_JD + 1e-5, START_JD + 1)}
    dataset = open_dataset(
        save(data, tmp_path / "a"), model, window_channels=3, interval_integrations=2, **selection
    )
    assert len({span.key for span in dataset.spans}) == 8
    span = dataset.spans[-1]
    assert (span.key, dataset.polarization_number(span)) == ("nn-w001-t001", -6)
    part, whole = dataset.read(span), observe(data, model, polarizations=("YY",))
    for name in ("visibilities", "variance", "model", "autos"):
        assert np.array_equal(getattr(part, name), getattr(whole, name)[3:, 4:])


def test_the_baseline_cut_keeps_every_baseline_only_to_solve_for_h(tmp_path):
    for calibration, baselines, groups in [
        ({}, 21, 3),
        ({"relative_gains": tmp_path}, 3, 3),
        ({"mode": "sky"}, 3, 3),
    ]:
        obs = observe(*standard(), calibration=calibration, baseline_m=(29.2, 29.2))
        assert (len(obs.pairs), obs.in_fit.sum()) == (baselines, groups)
        assert np.array_equal(obs.model_good.all(axis=(0, 1)), obs.in_fit)
        assert noted(obs, "antennas [3]") == bool(calibration)


@pytest.mark.parametrize(
    ("entry", "number", "said"),
    [
        (2, 2, "2 is antenna 003, number 2; for antenna 2, write 1"),
        ("2", 1, "'2' is antenna 2, number 1; for number 2, write '003'"),
        ("0", 0, "'0' is antenna Tile4, number 0"),
        (40, 3, "40 is antenna 040, number 3"),
        (4, 4, "4 is antenna d, number 4; for antenna Tile4, write 0"),
        (" tile4", 0, "' tile4' is antenna Tile4, number 0"),
    ],
)
def test_an_antenna_is_excluded_by_name_or_number_and_a_note_says_which(entry, number, said):
    data, model = standard()
    data.telescope.antenna_names = np.array(["Tile4", "2", "003", "040", "d", "e", "f"])
    obs = observe(data, model, exclude_antennas=(entry,))
    assert set(range(7)) - set(obs.array.numbers) == {number}
    assert f"exclude_antennas: {said}" in obs.notes


def test_exclusions():
    obs = observe(*standard(), exclude_antennas=(0, "DISH5"), exclude_mhz=((151, 152),))
    assert obs.array.numbers.tolist() == [1, 2, 3, 4, 6] and len(obs.pairs) == 10
    assert obs.flagged == {"in exclude_mhz": 80} and not obs.good[:, 1:3].any()
    p, q = obs.array.numbers[obs.pairs[0]]
    assert obs.visibilities[0, 0, 0] == standard()[0].get_data(p, q, "ee")[0, 0]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"frequency_mhz": (1, 2)}, "frequency_mhz.*150 to 155"),
        ({"time_jd": (1, 2)}, "time_jd.*2459122"),
        ({"baseline_m": (1, 2)}, "baseline_m.*14.60 to 29.20"),
        ({"polarizations": ("en",)}, "parallel-hand.*ee or nn"),
        ({"exclude_antennas": (99,)}, "no antenna 99"),
        ({"exclude_antennas": ("dsh3",)}, "did you mean 'dish3'"),
        ({"exclude_antennas": tuple(range(6))}, "leaves no baseline"),
    ],
)
def test_a_bad_selection_says_what_there_is(selection, message):
    with pytest.raises(BayesCalError, match=message):
        open_dataset(*standard(), **selection)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("noise", [{}, CONSTANT, {"type": "differences"}])
def test_bad_samples_are_counted_once_and_harm_nothing_else(noise, tmp_path):
    data, model = standard()
    clean = observe(data, model, noise)
    at = np.flatnonzero(rows(data, 0, 1))
    data.data_array[at[0], :4, 0] = np.nan, np.inf, 0, np.inf
    data.flag_array[at[0], 3] = True
    data.nsample_array[at[0], 2] = 0
    data.nsample_array[at[1], :3, 0] = 0, -1, np.nan
    data.select(blt_inds=np.delete(np.arange(data.Nblts), at[2]), run_check=False)
    obs = observe(save(data, tmp_path / "a"), model, noise)
    assert obs.flagged == {
        "absent from the file": 6,
        "flagged in the file": 1,
        "NaN or infinite": 2,
        "exactly zero": 1,
        "nsamples not positive": 3,
    }
    assert np.count_nonzero(~obs.good) == 13
    assert np.array_equal(obs.visibilities, np.where(obs.good, clean.visibilities, 0))
    assert (obs.variance[~obs.good] == 1).all() and np.isfinite(obs.variance).all()
    if noise.get("type") != "differences":
        assert np.array_equal(obs.variance[obs.good], clean.variance[obs.good])


def test_a_wholly_flagged_channel_integration_and_antenna_keep_their_place():
    data, model = standard()
    data.flag_array[:, 2] = True
    data.flag_array[data.time_array == data.time_array.min()] = True
    data.flag_array[(data.ant_1_array == 6) | (data.ant_2_array == 6)] = True
    obs = observe(data, model)
    assert obs.good.shape == (4, 6, 21) and obs.good.sum() == 3 * 5 * 15
    dataset = open_dataset(data, model, window_channels=1)
    with pytest.raises(EmptySpanError, match=r"ee-w002-t000.*flagged in the file: 84"):
        dataset.read(dataset.spans[2])


def test_bad_autocorrelations_cost_samples_only_when_they_give_the_noise():
    data, model = standard()
    data.data_array[rows(data, 2, 2), :3, 0] = 0, -5, np.nan
    data.flag_array[rows(data, 2, 2), 3] = True
    data.select(blt_inds=np.flatnonzero(~rows(data, 4, 4)), run_check=False)
    obs = observe(data, model)
    assert obs.flagged == {"bad autocorrelation": 4 * (6 * 6 + 4 * 5)}
    assert np.isnan(obs.autos).sum() == 4 * (6 + 4)
    assert observe(data, model, CONSTANT).good.all()

    data.select(ant_str="cross")
    assert observe(data, model, CONSTANT).autos is None
    with pytest.raises(BayesCalError, match="choose another type"):
        open_dataset(data, model)


def averaged_by_baseline(whole):
    """The shortest baselines have one integration, in the middle of the others' four."""
    data, times = whole.copy(), np.unique(whole.time_array)
    lengths = np.linalg.norm(data.uvw_array, axis=1)
    short, first = (lengths > 1) & (lengths < 15), data.time_array == times[0]
    data.integration_time[short] *= len(times)
    data.time_array[short] = times.mean()
    data.set_lsts_from_time_array()
    data.select(blt_inds=np.flatnonzero(first | ~short), run_check=False)
    return data


def test_data_averaged_by_baseline_cannot_solve_h():
    data, model = standard()
    with pytest.raises(BayesCalError, match=r'averaged over different times.*mode = "sky"'):
        check({"data": {"visibilities": averaged_by_baseline(data), "model": model}})


def test_an_averaged_baseline_takes_its_noise_from_the_autocorrelations_that_it_spans():
    data, model = standard()
    is_auto = data.ant_1_array == data.ant_2_array
    data.data_array[is_auto] *= (1 + np.unique(data.time_array, return_inverse=True)[1])[
        is_auto, None, None
    ]
    plain, averaged = (
        observe(each, model, calibration={"mode": "sky"})
        for each in (data, averaged_by_baseline(data))
    )
    assert set(averaged.flagged) == {"absent from the file"}
    short = averaged.good[2].all(axis=0)
    assert short.sum() == 12
    power = plain.autos.mean(axis=0)[:, plain.pairs[short]].prod(axis=-1)
    np.testing.assert_allclose(averaged.variance[2][:, short], power / (4 * WIDTH * SECONDS))
