"""Sky priors on the spatial power spectrum (the paper's section 3.7.1)."""

import math
from typing import Any

import numpy as np

from bayescal_ns.plugins import AngularPower, BayesCalError, LogUniform, Positive, SkyPrior, sampled


class _UVPrior(SkyPrior):
    mode_cut: Positive = 1e-4


class UVDiffuse(_UVPrior):
    """A fraction f of the known diffuse emission: f² times its power at each baseline length."""

    fraction: Positive | tuple[Positive, ...] = sampled(LogUniform(1e-3, 3.0))
    bin_m: Positive = 5.0

    def pattern(self, field: Any) -> AngularPower:
        lengths = field.baseline_m
        bins = ((lengths - lengths.min()) // self.bin_m).astype(int)
        power = np.bincount(bins, field.known_diffuse_power)[bins] / np.bincount(bins)[bins]
        return AngularPower(power[None, :], self.mode_cut)

    def amplitude(self) -> float | tuple[float, ...]:
        return self.fraction


class _FaintSources(_UVPrior):
    limit_jy: Positive
    counts: Positive = 7000.0
    counts_slope: float = 1.54
    scale: Positive = 1.0

    def _moment(self, order: int) -> float:
        """Return ∫ Sⁿ dN/dS dS below the limit, for dN/dS = counts S^−slope per Jy and sr."""
        exponent = order + 1 - self.counts_slope
        if exponent <= 0:
            raise BayesCalError(f"the counts diverge at zero flux; keep counts_slope < {order + 1}")
        return self.counts * self.limit_jy**exponent / exponent


class UVPoisson(_FaintSources):
    """Unclustered sources fainter than limit_jy, from power-law counts at ν₀."""

    def pattern(self, field: Any) -> AngularPower:
        return AngularPower(1.0, self.mode_cut)

    def amplitude(self) -> float:
        return self.scale * math.sqrt(self._moment(2))


class UVClustered(_FaintSources):
    """The clustering of sources fainter than limit_jy, with w(θ) = (θ/θ₀)^−index."""

    theta0_deg: Positive = 2e-4
    index: Positive = 0.8

    def pattern(self, field: Any) -> AngularPower:
        if self.index >= 2:
            raise BayesCalError("w(θ) has no transform at this index; keep index < 2")
        multipole = 2 * np.pi * field.baseline_wavelengths
        # The flat-sky transform of θ^−index.
        gammas = math.gamma(1 - self.index / 2) / math.gamma(self.index / 2)
        transform = np.pi * gammas * (multipole / 2) ** (self.index - 2)
        return AngularPower(transform, self.mode_cut)

    def amplitude(self) -> float:
        return self.scale * self._moment(1) * math.radians(self.theta0_deg) ** (self.index / 2)
