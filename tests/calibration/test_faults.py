"""Antennas and baselines that misbehave are named and flagged, and the rest are left alone."""

from dataclasses import replace

import numpy as np
import pytest
import toy_arrays as toys

from bayescal_ns.calibration.flagging.boards import find_board
from bayescal_ns.calibration.flagging.screening import Factors
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.config.sections import CalibrationSettings

ARRAYS = {
    "redundant": ("redundant", toys.hexagon(2)),
    "sky": ("sky", toys.hexagon(2)),
    "scattered": ("sky", toys.scattered(20)),
}
EVERYWHERE, LATE, HIGH = np.s_[:, :], np.s_[3:, :], np.s_[:, 8:]


def observe(array, **options):
    mode, positions = ARRAYS[array]
    toy = toys.simulate(positions, mode=mode, times=6, channels=12, **options)
    return toy, CalibrationSettings(mode=mode)


def multiplied(observation, antenna, cells, factor):
    data = observation.visibilities.copy()
    data[cells][..., observation.pairs[:, 0] == antenna] *= factor
    data[cells][..., observation.pairs[:, 1] == antenna] *= np.conj(factor)
    return replace(observation, visibilities=data)


def noisier(observation, baselines, cells, size):
    data = observation.visibilities.copy()
    noise = np.random.default_rng(5).normal(size=(*data.shape, 2)) @ [1, 1j]
    data[cells] += (size * np.abs(data).mean() * noise * baselines)[cells]
    return replace(observation, visibilities=data)


def flagged_notes(calibration):
    return [note for note in calibration.notes if note.startswith("flagged")]


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize(("noise", "missing"), [(0.001, 0.5), (0.05, 0.1), (0.5, 0.3)])
def test_nothing_is_flagged_in_clean_data(array, noise, missing):
    toy, settings = observe(array, noise=noise, missing=missing)
    observation, calibration = prepare(toy.observation, settings)
    assert not any(cause.startswith("faulty") for cause in observation.flagged)
    assert not any("degeneracies:" in note for note in calibration.notes)


@pytest.mark.parametrize("array", ["sky", "scattered"])
@pytest.mark.parametrize(
    ("cells", "factor", "antenna"), [(LATE, -1, 9), (np.s_[4:], 1j, 0), (np.s_[5:], 0.5, 9)]
)
def test_a_gain_that_jumps_is_flagged_in_sky_mode(array, cells, factor, antenna):
    toy, settings = observe(array)
    observation, calibration = prepare(
        multiplied(toy.observation, antenna, cells, factor), settings
    )
    (note,) = flagged_notes(calibration)
    assert f"antenna A{antenna} " in note and "gain jumps" in note
    own = toys.touching(observation, antenna)
    kept = observation.good[..., own].any(axis=2)
    assert not (kept[cells].any() and kept[0].any())
    assert observation.good[..., ~own].mean() > 0.99


@pytest.mark.parametrize(("cells", "factor"), [(LATE, -1), (HIGH, 1j), (LATE, 0.7)])
@pytest.mark.parametrize("antenna", [0, 9])
def test_a_gain_that_jumps_is_solved_in_redundant_mode_and_moves_no_other(cells, factor, antenna):
    toy, settings = observe("redundant", missing=0.0, ripple=0.0)
    observation, calibration = prepare(
        multiplied(toy.observation, antenna, cells, factor), settings
    )
    errors = toys.gain_errors(toy, observation, toys.full_gains(calibration))
    assert toys.rms(errors[..., ~toys.touching(observation, antenna)]) < 0.02
    assert any(note.endswith(f"degeneracies: A{antenna}") for note in calibration.notes)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("cells", [EVERYWHERE, LATE, HIGH])
def test_an_antenna_that_no_gain_explains_is_flagged_where_it_fails(array, cells):
    toy, settings = observe(array)
    own = toys.touching(toy.observation, 4)
    observation, calibration = prepare(noisier(toy.observation, own, cells, 0.6), settings)
    (note,) = flagged_notes(calibration)
    assert "antenna A4 " in note and "no gain explains" in note
    assert observation.good[cells][..., own].mean() < 0.1
    assert observation.good[..., ~own].mean() > 0.97
    if cells is HIGH:
        assert observation.good[:, :5][..., own].mean() > 0.9


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("size", [3, 8, 300])
@pytest.mark.slow
def test_crosstalk_on_one_baseline_costs_that_baseline_alone(array, size):
    toy, settings = observe(array)
    data, bad = toy.observation.visibilities.copy(), 50
    data[..., bad] += size * np.abs(data).mean()
    observation, calibration = prepare(replace(toy.observation, visibilities=data), settings)
    first, second = np.sort(observation.pairs[bad])
    (note,) = flagged_notes(calibration)
    assert f"baseline A{first}–A{second} throughout" in note
    assert np.delete(observation.good, bad, axis=2).mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("array", ARRAYS)
def test_several_faults_of_unlike_sizes_are_all_found(array):
    toy, settings = observe(array)
    observation = toy.observation
    for antenna, size in (2, 20.0), (7, 2.0), (15, 0.6):
        observation = noisier(observation, toys.touching(observation, antenna), EVERYWHERE, size)
    observation, _ = prepare(observation, settings)
    live = np.unique(observation.pairs[observation.good.any(axis=(0, 1))])
    assert set(range(len(ARRAYS[array][1]))) - set(live) == {2, 7, 15}


def test_flag_outliers_turns_it_off():
    toy, settings = observe("sky")
    flipped = multiplied(toy.observation, 0, LATE, -1)
    assert prepare(flipped, replace(settings, flag_outliers=False))[0].good.all()


def faded(toy, baselines, cells, kept):
    """Scale the signal and leave the noise, as a broken cable does and a low gain does not."""
    observation = toy.observation
    first, second = observation.pairs.T
    signal = toy.gains[..., first] * toy.gains[..., second].conj() * toy.sky[..., observation.group]
    data = observation.visibilities.copy()
    data[cells] -= ((1 - kept) * signal * baselines)[cells]
    return replace(observation, visibilities=data)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize(("cells", "kept"), [(EVERYWHERE, 0.1), (LATE, 0.0), (HIGH, 0.0)])
def test_an_antenna_is_flagged_where_it_has_lost_its_signal(array, cells, kept):
    toy, settings = observe(array, noise=0.1)
    own = toys.touching(toy.observation, 4)
    observation, calibration = prepare(faded(toy, own, cells, kept), settings)
    assert not observation.good[cells][..., own].any()
    assert observation.good[..., ~own].mean() > 0.97
    if cells is EVERYWHERE:
        assert any("A4" in note and "swapped" in note for note in calibration.notes)
    else:
        assert observation.good[:3, :8][..., own].mean() > 0.8


@pytest.mark.parametrize("array", ARRAYS)
def test_a_low_gain_with_low_noise_is_no_fault(array):
    gains = observe(array)[0].gains.copy()
    gains[..., 4] *= 0.1
    toy, settings = observe(array, noise=0.1, gains=gains)
    assert prepare(toy.observation, settings)[0].good.all()


@pytest.mark.parametrize("array", ["sky", "scattered"])
@pytest.mark.parametrize("cells", [EVERYWHERE, HIGH])
def test_a_board_that_loses_signal_leaves_no_sample_that_gains_get_wrong(array, cells):
    toy, settings = observe(array, missing=0.0, ripple=0.0)
    on_board = (toy.observation.pairs // 3 == 1).sum(axis=1)
    observation, _ = prepare(faded(toy, on_board == 1, cells, 0.94), settings)
    assert not observation.good[cells][..., on_board == 2].any()
    assert observation.good[..., on_board == 0].mean() > 0.99


@pytest.mark.parametrize("array", ARRAYS)
def test_interference_that_is_fainter_than_the_sky_is_found_in_the_residuals(array):
    toy, settings = observe(array, missing=0.02, ripple=0.0)
    observation = toy.observation
    first, second = observation.pairs.T
    products = (toy.gains[..., first] * toy.gains[..., second].conj())[2]
    paths = observation.vectors[observation.group, 0] / 299792458
    data = observation.visibilities.copy()
    data[2] += 0.15 * products * np.exp(2j * np.pi * np.outer(observation.span.freqs_hz, paths))
    found, _ = prepare(replace(observation, visibilities=data), settings)
    assert not found.good[2].any() and np.delete(found.good, 2, axis=0).all()
    assert set(found.flagged) == {"interference"}


@pytest.mark.parametrize("size", [4, 6])
def test_a_board_is_found_though_its_loss_is_too_small_for_each_antenna(size):
    toy, settings = observe("sky", missing=0.0, ripple=0.0, noise=0.04)
    on_board = (toy.observation.pairs // size == 1).sum(axis=1)
    observation, calibration = prepare(faded(toy, on_board == 1, np.s_[:, 6:], 0.975), settings)
    assert any("correlator board" in note for note in calibration.notes)
    assert not observation.good[:, 6:][..., on_board > 0].any()
    assert observation.good[:, :6].all() and observation.good[..., on_board == 0].all()


@pytest.mark.parametrize("seed", range(10))
def test_noise_is_no_board(seed):
    toy = toys.simulate(toys.hexagon(2)[:12], mode="sky", seed=seed, noise=0.3, missing=0.0)
    assert prepare(toy.observation, CalibrationSettings(mode="sky"))[0].good.all()


def test_a_factor_on_every_baseline_is_no_board():
    pairs = np.column_stack(np.triu_indices(14, 1))
    ones = np.ones(len(pairs))
    assert find_board(Factors(0.05 * ones + 0j, 30 * ones, ones, ones > 0), pairs) is None
