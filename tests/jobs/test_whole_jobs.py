"""Whole jobs: the same answer from files saved another way, and many windows in one run."""

from dataclasses import replace

import numpy as np
import pytest
import small
from pyuvdata import UVData

from bayescal_ns import cli
from bayescal_ns.simulate import Gains, Observing

MODELS = {"m": {**small.FIXED, "gain_prior": small.KNOWN_RIPPLES}}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def reversed_and_shuffled(data, model):
    data.conjugate_bls("ant2<ant1")
    data.reorder_blts(np.random.default_rng(0).permutation(data.Nblts))
    data.reorder_freqs(channel_order="-freq")


def renumbered(data, model):
    numbers = np.array([1200, 3, 77, 2000, 5, 41, 999])
    for each in (data, model):
        each.ant_1_array, each.ant_2_array = numbers[each.ant_1_array], numbers[each.ant_2_array]
        each.telescope.antenna_numbers = numbers
        each.telescope.antenna_names = [f"dish {'gfedcba'[i]}" for i in range(7)]
        each.baseline_array = each.antnums_to_baseline(each.ant_1_array, each.ant_2_array)


def phased(data, model):
    data.phase_to_time(data.time_array[0])


def averaged_model(data, model):
    model.compress_by_redundancy(method="average", tol=1.0)


def calibrated(data, finished):
    """Return what ``apply`` writes, in a fixed order whatever the antenna numbers."""
    raw, output = finished.folder / "raw.uvh5", finished.folder / "calibrated.uvh5"
    data.write_uvh5(raw, clobber=True)
    assert (
        cli.main(["apply", str(finished.folder), str(raw), "--output", str(output), "--overwrite"])
        == 0
    )
    result = UVData.from_file(output)
    assert np.array_equal(result.time_array, data.time_array)
    cross = result.ant_1_array != result.ant_2_array
    return np.sort(np.abs(result.data_array[cross]).ravel())


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    simulated = small.simulation(gains=Gains(delay_scatter_ns=200.0, phase_scatter_rad=3.0))
    config = small.configure(simulated, MODELS, give_relative=False)
    return simulated, small.run(config, tmp_path_factory.mktemp("clean"))


@pytest.mark.parametrize("change", [reversed_and_shuffled, renumbered, phased, averaged_model])
@pytest.mark.slow
def test_the_same_observation_saved_another_way(change, clean, tmp_path):
    simulated, expected = clean
    data, model = simulated.data.copy(), simulated.model.copy()
    change(data, model)
    paths = {"visibilities": tmp_path / "data.bin", "model": tmp_path / "model.bin"}
    data.write_uvh5(paths["visibilities"])
    model.write_uvh5(paths["model"])
    finished = small.run(small.configure(simulated, MODELS, False, data=paths), tmp_path / "out")
    assert finished.table.log_z[0] == pytest.approx(expected.table.log_z[0], abs=0.15)
    assert calibrated(data, finished) == pytest.approx(
        calibrated(simulated.data, expected), rel=3e-3
    )
    assert list(finished.gains().telescope.antenna_names) == list(data.telescope.antenna_names)
    assert small.gain_error(expected.gains(), simulated) < 0.1


@pytest.mark.slow
def test_a_model_in_the_sum_convention_needs_the_same_sky(clean, tmp_path):
    simulated, expected = clean
    model = simulated.model.copy()
    model.data_array /= 2
    model.pol_convention = "sum"
    finished = small.run(small.configure(simulated, MODELS, False, data={"model": model}), tmp_path)
    assert finished.table.log_z[0] == pytest.approx(expected.table.log_z[0], abs=0.15)
    assert 2 * calibrated(simulated.data, finished) == pytest.approx(
        calibrated(simulated.data, expected), rel=3e-3
    )


@pytest.mark.slow
def test_windows_and_intervals_merge_and_an_empty_one_is_skipped(tmp_path):
    observing = Observing(start_mhz=140.0, channel_mhz=2.0, channels=9, integrations=4)
    simulated = small.simulation(observing=observing)
    split = {"window_channels": 3, "interval_integrations": 2, "exclude_mhz": [[145, 151]]}
    models = {**MODELS, "standard": {"gain_prior": small.KNOWN_RIPPLES}}
    config = small.configure(simulated, models, data=split, sampler={"target_error": 0.3})
    finished = small.run(config, tmp_path / "all")
    assert finished.fits == tuple(f"nn-w00{w}-t00{t}" for w in (0, 2) for t in (0, 1))
    assert finished.totals.log_z["m"] == pytest.approx(
        finished.table.query("model == 'm'").log_z.sum()
    )
    assert "2 fit(s) or file(s) were skipped" in repr(finished)

    gains = finished.gains()
    assert gains.flag_array.all(axis=(0, 2, 3)).tolist() == [False] * 3 + [True] * 3 + [False] * 3
    ratio = np.abs(gains.gain_array / simulated.true_gains.gain_array)[~gains.flag_array]
    assert ratio == pytest.approx(1, abs=0.05)

    alone = {
        "frequency_mhz": [152, 156],
        "time_jd": (simulated.data.time_array.min() + np.array([-1, 150]) / 86400).tolist(),
    }
    single = small.run(small.configure(simulated, MODELS, data=alone), tmp_path / "one")
    same = finished.table.query("model == 'm' and fit == 'nn-w002-t000'").log_z.item()
    assert single.table.log_z[0] == pytest.approx(same, abs=0.25)


@pytest.mark.slow
def test_one_channel_and_one_integration(tmp_path):
    observing = replace(small.SCENARIO.observing, channels=1, integrations=1)
    simulated = small.simulation(observing=observing)
    finished = small.run(
        small.configure(simulated, {"m": {"spectrum": "free_beta"}}, False), tmp_path
    )
    assert (
        finished.table.check[0] == "pass" and small.gain_error(finished.gains(), simulated) < 0.15
    )
