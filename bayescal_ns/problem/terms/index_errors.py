"""Errors in the spectral indices of the sky that the model holds."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.structures import PerPool
from bayescal_ns.plugins import LogUniform, NonNegative, PixelErrors, sampled
from bayescal_ns.problem.terms.term import SkyTerm

_ANY_ERROR = sampled(LogUniform(1e-3, 1.0))
_DIFFUSE_SLOPE = 2.5
"""Of the diffuse sky's angular power against |u|."""
_BETAS = 2.55, 2.8
"""The temperature indices of the diffuse sky and of sources."""
_LEAST_SHARE = 0.1
"""Of the power where each part is most likely to show, so that neither can be fitted away."""
_REWEIGHTINGS = 4


class IndexErrors(SkyTerm):
    """Emission of flux S whose index is wrong by δβ leaves S δβ ln(ν/ν₀), for ν₀ mid-band.

    That vanishes at ν₀, which no power law does. The options are the rms of δβ for the diffuse sky
    and for sources. Their angular powers, A |u|^−2.5 and B, are fitted to the visibilities.
    """

    diffuse_index_error: NonNegative = _ANY_ERROR
    source_index_error: NonNegative = _ANY_ERROR

    def structures(self, data: Any) -> list[PerPool]:
        field = data.field
        kernel, found = data.kernels.of(PixelErrors(field.white_power**-0.5)), []
        x = field.freqs_hz / field.reference_hz
        if len(x) < 2:
            return []
        for beta, power in zip(_BETAS, _angular_powers(data), strict=True):
            shape = x**-beta * (np.log(x) - np.log(x).mean())
            found.append(PerPool(kernel, np.outer(shape, shape), np.sqrt(power), amplitude=1.0))
        return found

    def strengths(self, x: Floats) -> list[float]:
        return [self.diffuse_index_error, self.source_index_error]


def _angular_powers(data: Any) -> tuple[Floats, Floats]:
    """Return the whole sky's diffuse and source power in Jy²/sr, each as (frequency, pool)."""
    field, rms = data.field, data.error_field.sky_rms
    rms = rms[:, data.pools.edges[:-1]] if data.pools else rms
    x = field.freqs_hz / field.reference_hz
    steep = field.baseline_wavelengths.clip(1) ** -_DIFFUSE_SLOPE
    power = (rms**2 / (field.variance_per_power * x ** (-2 * _BETAS[0]))[:, None]).mean(axis=0)
    design, fitted = np.column_stack([steep.mean(axis=0), np.ones(len(power))]), power
    for _ in range(_REWEIGHTINGS):
        # A power scatters in proportion to its mean.
        levels = nnls(design / fitted[:, None], power / fitted)[0]
        levels = np.maximum(levels, _LEAST_SHARE * (power[:, None] / design).min(axis=0))
        fitted = design @ levels
    return levels[0] * steep, np.full(steep.shape, levels[1])
