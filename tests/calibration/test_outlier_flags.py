from dataclasses import replace

import numpy as np
import pytest
from toy_arrays import full_gains, gain_errors, grid, hexagon, rms, simulate, touching

from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.config.sections import CalibrationSettings

MODES = pytest.mark.parametrize("mode", ["redundant", "sky"])


@MODES
@pytest.mark.parametrize(
    "options",
    [
        {"missing": 0.5, "noise": 1e-6, "spacing_mhz": 4},
        {"missing": 0.5, "channels": 30, "spacing_mhz": 1.5625, "times": 1},
        {"missing": 0, "noise": 1e-6, "ripple": 0.1, "channels": 3, "times": 3},
        {"noise": 0.2, "stated": 1 / 3},
        {"noise": 0.2, "stated": 3, "longest": 30},
        {"positions": grid(6), "missing": 0.5, "spacing_mhz": 4},
    ],
)
@pytest.mark.slow
def test_clean_data_keep_every_sample(mode, options):
    for seed in range(3):
        toy = simulate(mode=mode, seed=seed, **options)
        observation, _ = prepare(toy.observation, CalibrationSettings(mode=mode))
        assert observation.good.all()
        assert observation.model_good.all()


@MODES
def test_the_steep_edge_of_a_wide_band_is_not_interference(mode):
    before = simulate(mode=mode, channels=16, spacing_mhz=0.1, missing=0, noise=1e-4).observation
    shape = np.ones(before.model.shape)
    shape[:, :4, 5] = [3.2, 2.4, 1.7, 1.2]
    data = before.visibilities * shape[..., before.group]
    before = replace(before, visibilities=data, model=before.model * shape)
    observation, _ = prepare(before, CalibrationSettings(mode=mode))
    assert observation.good.all()
    assert observation.model_good.all()


def interfere(toy, where, jansky):
    """Add a source on the horizon, which is as redundant as the sky."""
    observation = toy.observation
    first, second = observation.pairs.T
    fringe = np.exp(2j * np.pi * observation.vectors[observation.group, 0] / 1.9)
    hit = np.zeros(observation.good.shape, bool)
    hit[where] = True
    extra = jansky * hit * fringe * toy.gains[..., first] * toy.gains[..., second].conj()
    return replace(observation, visibilities=observation.visibilities + extra, autos=None), hit


@MODES
@pytest.mark.parametrize("jansky", [3, 1e4])
@pytest.mark.parametrize("where", [np.s_[2], np.s_[0], np.s_[:, 4], np.s_[:, 8:], np.s_[3, 5]])
def test_redundant_interference_is_flagged_and_nothing_else(mode, where, jansky):
    toy = simulate(mode=mode, times=6, spacing_mhz=0.5)
    before, hit = interfere(toy, where, jansky)
    observation, calibration = prepare(before, CalibrationSettings(mode=mode))
    assert (observation.good == ~hit).all()
    assert observation.flagged == {"interference": hit.sum()}
    assert observation.model_good.all()
    assert not observation.visibilities[hit].any()
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 0.08


@MODES
@pytest.mark.parametrize("jansky", [4, 1e4])
def test_single_samples_cost_at_most_their_cells(mode, jansky):
    toy = simulate(mode=mode, times=6, spacing_mhz=0.5)
    before, hit = interfere(toy, ([0, 2, 5], [3, 9, 1], [4, 80, 33]), jansky)
    observation, calibration = prepare(before, CalibrationSettings(mode=mode))
    assert not observation.good[hit].any()
    assert observation.good[~hit.any(axis=2)].all()
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 0.08


def test_flagging_can_be_switched_off():
    before, _ = interfere(simulate(), np.s_[:, 4], 10)
    assert prepare(before, CalibrationSettings(flag_outliers=False))[0].good.all()


@MODES
def test_autocorrelations_show_what_the_cross_correlations_hide(mode):
    before = simulate(mode=mode, times=6).observation
    autos = before.autos.copy()
    autos[:, 6] *= 2
    autos[1, 2, 5] *= 1.2
    autos[:, :, 7] = np.nan
    hit = np.zeros(before.good.shape, bool)
    hit[:, 6] = hit[1, 2, touching(before, 5)] = True
    observation, _ = prepare(replace(before, autos=autos), CalibrationSettings(mode=mode))
    assert (observation.good == ~hit).all()


@MODES
def test_interference_in_the_model_flags_the_model(mode):
    before = simulate(mode=mode, times=6).observation
    hit = np.zeros(before.model.shape, bool)
    hit[:, 3] = hit[4, 7, 2] = True
    before = replace(before, model=before.model + 30 * hit)
    observation, calibration = prepare(before, CalibrationSettings(mode=mode))
    assert observation.good.all()
    assert (observation.model_good == ~hit).all()
    assert not observation.model[hit].any()
    assert f"{hit.sum()} samples of the model" in calibration.notes[0]


@MODES
@pytest.mark.parametrize(
    ("options", "loudness"),
    [({}, 1), ({}, 1e3), ({"noise": 0.3}, 1), ({"channels": 1, "times": 1}, 1)],
)
def test_a_dead_antenna_is_flagged(mode, options, loudness):
    toy = simulate(mode=mode, **options)
    before = toy.observation
    dead = touching(before, 9)
    noise = np.random.default_rng(0).normal(size=(*before.good.shape, 2)) @ [1, 1j]
    noise *= loudness * np.sqrt(before.variance / 2)
    before = replace(before, visibilities=np.where(dead, noise, before.visibilities))
    observation, calibration = prepare(before, CalibrationSettings(mode=mode))
    assert (observation.good == ~dead).all()
    assert list(observation.flagged) == ["dead antenna"]
    assert not calibration.relative_good[..., 9].any()
    assert "A9" in calibration.notes[0]


@MODES
def test_a_faint_antenna_is_not_dead(mode):
    toy = simulate(hexagon(1), mode=mode, gains=np.array([0.01, 1, 1, 1, 1, 1, 1 + 0j]))
    assert prepare(toy.observation, CalibrationSettings(mode=mode))[0].good.all()
