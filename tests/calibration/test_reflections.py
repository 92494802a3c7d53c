"""Cable reflections are found where they are, and only there."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from toy_arrays import scattered, simulate, without

from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.config.sections import CalibrationSettings

COUNT = 16
SKY = CalibrationSettings(mode="sky")


@cache
def clean():
    band = {"channels": 64, "spacing_mhz": 0.5, "times": 1}
    return simulate(scattered(COUNT) / 3, mode="sky", noise=0.03, ripple=0.2, **band).observation


def multiplied(observation, gains):
    first, second = observation.pairs.T
    products = gains[:, first] * gains[:, second].conj()
    return replace(
        observation,
        visibilities=observation.visibilities * products,
        variance=observation.variance * np.abs(products) ** 2,
    )


def reflected(observation, delays_ns, size):
    phases = np.random.default_rng(int(delays_ns[0]) ** 2).uniform(0, 2 * np.pi, COUNT)
    turns = 2e-9 * np.pi * np.outer(observation.span.freqs_hz, delays_ns)
    return multiplied(observation, 1 + size * np.exp(1j * (turns + phases)))


def search(observation):
    after, calibration = prepare(observation, SKY)
    assert not calibration.notes and not after.flagged
    return calibration.reflections


@pytest.mark.parametrize("flagged", [[], [0, 1, 16, 17, 18, 32, 47, 48]])
@pytest.mark.parametrize(
    "delays", [np.linspace(200, 990, COUNT) * (-1) ** np.arange(COUNT), np.full(COUNT, -400.0)]
)
def test_every_antenna_s_reflection_is_found(delays, flagged):
    bad = np.isin(np.arange(64), flagged)[:, None]
    found = search(without(reflected(clean(), delays, 0.02), bad))
    np.testing.assert_allclose(found.delays_ns, np.abs(delays)[:, None], atol=3)
    assert -8 * COUNT < found.log_prior < -5 * COUNT


def test_slots_are_padded_and_a_strong_reflection_stays_out_of_other_antennas():
    observation, expected = clean(), np.full((COUNT, 2), np.nan)
    for antenna, slot, delay, size in (2, 0, 300, 0.05), (2, 1, -700, 0.01), (5, 0, 555, 0.01):
        own = np.where(np.arange(COUNT) == antenna, size, 0)
        observation = reflected(observation, np.full(COUNT, delay), own)
        expected[antenna, slot] = abs(delay)
    np.testing.assert_allclose(search(observation).delays_ns, expected, atol=4)


@pytest.mark.parametrize("roughness", [0, 0.02])
def test_a_bandpass_that_all_antennas_share_is_no_reflection(roughness):
    bandpass = 1 + roughness * np.cos(np.arange(64) * 1.3)[:, None] * np.ones(COUNT)
    found = search(multiplied(clean(), bandpass))
    assert found.delays_ns.shape == (COUNT, 0) and found.log_prior == 0


@pytest.mark.parametrize(("mode", "channels"), [("sky", 1), ("sky", 7), ("redundant", 32)])
def test_a_few_channels_and_redundant_mode_are_not_searched(mode, channels):
    observation = simulate(mode=mode, channels=channels, times=1).observation
    ripple = np.exp(1j * np.outer(np.arange(channels), np.linspace(1.5, 3, 19)))
    observation = multiplied(observation, 1 + 0.05 * ripple)
    found = prepare(observation, CalibrationSettings(mode=mode))[1].reflections
    assert found.delays_ns.shape == (19, 0) and found.log_prior == 0
