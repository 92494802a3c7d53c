"""The sky-mode reference is found from faint data, whatever the layout."""

from dataclasses import replace

import numpy as np
import pytest
from toy_arrays import full_gains, gain_errors, hexagon, rms, scattered, simulate, touching

from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.config.sections import CalibrationSettings

SKY = CalibrationSettings(mode="sky")
FAINT = {"mode": "sky", "noise": 2, "missing": 0.5, "delay_ns": 450, "ripple": 0.2, "times": 2}
LAYOUTS = {
    "split core": np.concatenate([hexagon(1), hexagon(1) + np.array([150, 7, 0])]),
    "outriggers": np.concatenate([hexagon(1), 8 * scattered(5)]),
    "no redundancy": scattered(12),
}


def phase_error(toy, observation, calibration, baselines=slice(None)):
    return rms(gain_errors(toy, observation, full_gains(calibration)).imag[..., baselines])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", [0, 1])
def test_delays_are_found_at_a_signal_to_noise_of_a_half(layout, seed):
    toy = simulate(LAYOUTS[layout], seed=seed, channels=24, **FAINT)
    observation, calibration = prepare(toy.observation, SKY)
    assert phase_error(toy, observation, calibration) < 0.4  # one wrong delay gives 0.7
    assert not observation.flagged


@pytest.mark.parametrize("antenna", [0, 7])
def test_an_antenna_of_weak_noise_does_not_lead_the_others_astray(antenna):
    toy = simulate(scattered(14), channels=24, **FAINT)
    before, own = toy.observation, touching(toy.observation, antenna)
    noise = np.random.default_rng(0).normal(size=(*before.good.shape, 2)) @ [1, 1j] / np.sqrt(2)
    variance = np.where(own, 1e-4, 1) * before.variance
    data = np.where(own, noise * np.sqrt(variance), before.visibilities)
    found = prepare(replace(before, visibilities=data, variance=variance), SKY)
    assert phase_error(toy, *found, ~own) < 0.4
