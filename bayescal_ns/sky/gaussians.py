"""Sources that are elliptical Gaussians."""

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.sky.response import fringes

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_CHUNK_FRINGES = 100_000
"""Groups times sources in one chunk, which bounds the memory of a sum."""


def gaussian_axes(ra: Floats, dec: Floats, major: Floats, minor: Floats, angle: Floats) -> Floats:
    """Return (source, axis, 3): ICRS vectors along each axis, one standard deviation long.

    All are in radians: the widths at half maximum, and the major axis's angle east of north.
    """
    east = np.array([-np.sin(ra), np.cos(ra), np.zeros_like(ra)])
    north = np.array([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)])
    along = major * (np.cos(angle) * north + np.sin(angle) * east)
    across = minor * (np.cos(angle) * east - np.sin(angle) * north)
    return np.stack([along.T, across.T], axis=1) / _FWHM_PER_SIGMA


def sum_gaussians(
    flux: Floats, enu: Floats, axes: Floats, vectors: Floats, freqs_hz: Floats
) -> Complexes:
    """Return the visibilities (frequency, group) of fluxes (frequency, source).

    Each fringe is damped by exp(−2π² Σ (b·σ/λ)²), summed over the source's two axes σ.
    """
    total = np.zeros((len(freqs_hz), len(vectors)), complex)
    size = max(_CHUNK_FRINGES // max(len(vectors), 1), 1)
    for start in range(0, len(enu), size):
        part = slice(start, start + size)
        across_m = axes[part] @ vectors.T
        damping = 2 * (np.pi / speed_of_light) ** 2 * (across_m**2).sum(axis=1).T
        for channel, fringe in enumerate(fringes(enu[part], vectors, freqs_hz)):
            envelope = np.exp(-damping * freqs_hz[channel] ** 2)
            total[channel] += (fringe * envelope) @ flux[channel, part]
    return total
