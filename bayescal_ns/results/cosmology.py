"""From a visibility's delay power to the 21 cm power spectrum, in Planck 2018's cosmology.

    P(k) = p Δν Σ t² / Σ t² (2 k_B / λ²)² Ω_pp / X² Y

Here p = |Σ t V exp(−2πiντ)|² / Σ t² for the taper t, and Ω_pp = ∫ B² dΩ. X and Y turn angle and
frequency into comoving distance (Parsons et al. 2014, ApJ 788, 106, appendix B).
"""

import numpy as np
from astropy.cosmology import Planck18
from scipy.constants import Boltzmann, speed_of_light

from bayescal_ns.arrays import Floats

HYDROGEN_LINE_HZ = 1420.405751768e6
SIGNAL_MK2_SR_HZ = 10.0**2 * 4 * np.pi / (12 * 64**2) * 0.5e6
"""The fiducial signal is white, with an rms of 10 mK in 0.5 MHz and a pixel of nside 64."""
_JY_PER_MK = 1e23
"""Times 2 k_B / λ² in SI units, and per steradian."""


def distances(freqs_hz: Floats) -> tuple[Floats, Floats]:
    """Return X and Y, in Mpc/h for each radian and each hertz. Above the line they are NaN."""
    is_below = freqs_hz < HYDROGEN_LINE_HZ
    redshift = np.where(is_below, HYDROGEN_LINE_HZ / freqs_hz - 1, 0)
    across = Planck18.comoving_transverse_distance(redshift).to_value("Mpc")
    along = Planck18.hubble_distance.to_value("Mpc") / Planck18.efunc(redshift)
    scale = np.where(is_below, Planck18.h, np.nan)
    return scale * across, scale * along * (1 + redshift) ** 2 / HYDROGEN_LINE_HZ


def mk2_per_jy2(freqs_hz: Floats, taper: Floats, omega_pp: Floats) -> float:
    """Return P(k) / p, in mK² (Mpc/h)³ per Jy². ``omega_pp`` is of the response to Stokes I."""
    across, along = distances(freqs_hz)
    jansky = _JY_PER_MK * 2 * Boltzmann * (freqs_hz / speed_of_light) ** 2
    response = np.average(jansky**2 * omega_pp / (across**2 * along), weights=taper**2)
    return float(np.median(np.diff(freqs_hz)) / response)
