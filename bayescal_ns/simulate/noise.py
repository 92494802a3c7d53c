"""Thermal noise, and the autocorrelations that predict it."""

import numpy as np
from scipy.constants import Boltzmann

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.simulate.instrument import Instrument
from bayescal_ns.simulate.scenario import Noise

_DEFAULT_SIGMA = 1.0


def thermal_sigma(noise: Noise, instrument: Instrument) -> float:
    """Return the rms of the complex noise on one visibility, before any gain.

    With ``t_sys_k`` it follows the radiometer equation, σ = 2 k T_sys / (η A √(Δν τ)).
    """
    if noise.t_sys_k is None:
        return noise.sigma or _DEFAULT_SIGMA
    area_m2 = noise.area_m2 or np.pi * (instrument.array.diameter_m or 0.0) ** 2 / 4
    system_jy = 2e26 * Boltzmann * noise.t_sys_k / (area_m2 * (noise.efficiency or 1.0))
    return system_jy / _root_samples(instrument)


def noise_variance(noise: Noise, instrument: Instrument, gain_product: Complexes) -> Floats:
    """Return the variance of the complex noise on raw visibilities with gains g_p conj(g_q)."""
    power = np.abs(gain_product) ** 2 if noise.before_gain else np.ones(gain_product.shape)
    return power * thermal_sigma(noise, instrument) ** 2 + noise.receiver_sigma**2


def autocorrelations(noise: Noise, instrument: Instrument, gains: Complexes) -> Floats:
    """Return noiseless V_pp such that V_pp V_qq / (Δν τ) is the variance on baseline (p, q).

    Noise from both before and after the gain is no such product; it then holds where |g_p| = |g_q|.
    """
    variance = noise_variance(noise, instrument, np.abs(gains) ** 2)
    return np.sqrt(variance) * _root_samples(instrument)


def _root_samples(instrument: Instrument) -> float:
    return (1e6 * instrument.observing.channel_mhz * instrument.observing.integration_s) ** 0.5
