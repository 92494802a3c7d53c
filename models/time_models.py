"""How gains change between integrations (the paper's section 3.5)."""

import numpy as np
from numpy.typing import NDArray

from bayescal_ns.plugins import Count, LogUniform, Positive, TimeModel, sampled


class Constant(TimeModel):
    """The same gains in every integration."""

    def basis(self, seconds: NDArray) -> NDArray:
        return np.ones((len(seconds), 1))


class Polynomial(TimeModel):
    """A slow drift: Legendre terms in time, each ``drift`` times as wide as the gain prior.

    With ``phase_drift`` the phases have their own size.
    """

    order: Count = 1
    drift: Positive = sampled(LogUniform(1e-3, 1.0))
    phase_drift: Positive | None = None

    def basis(self, seconds: NDArray) -> NDArray:
        return self._terms(seconds, self.drift)

    def phase_basis(self, seconds: NDArray) -> NDArray:
        return self._terms(seconds, self.phase_drift or self.drift)

    def _terms(self, seconds: NDArray, size: float) -> NDArray:
        terms = np.polynomial.legendre.legvander(seconds / (np.abs(seconds).max() or 1), self.order)
        terms[:, 1:] *= size
        return terms


class PerIntegration(TimeModel):
    """A separate draw from the gain prior in every integration."""

    def basis(self, seconds: NDArray) -> NDArray:
        return np.eye(len(seconds))
