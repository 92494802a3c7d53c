"""The joined problem, whose ln L is a quadratic in the gains plus one in the spectrum's numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large.problem import Averaged, LargeProblem
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.mode_prior import ModePrior

_LEAST_PRECISION = 0.5
"""Of the spectrum's joined posterior, in units of its prior's. Less is the draws' own scatter."""


def of_spectrum(
    weights: Sequence[float], means: Sequence[Floats], covariances: Sequence[Floats]
) -> Quadratic:
    """Return Σ weight × ln(posterior / prior) over the pieces, taking each posterior as normal."""
    size = len(means[0])
    value, gradient, curvature = 0.0, np.zeros(size), np.zeros((size, size))
    for weight, mean, covariance in zip(weights, means, covariances, strict=True):
        precision = np.linalg.inv(covariance)
        value += weight * float(np.linalg.slogdet(precision)[1] - mean @ precision @ mean) / 2
        gradient += weight * precision @ mean
        curvature += weight * (precision - np.eye(size))
    power, vectors = np.linalg.eigh(curvature)
    curvature = (vectors * np.maximum(power, _LEAST_PRECISION - 1)) @ vectors.T
    return Quadratic(np.zeros(size), value, gradient, curvature)


class JoinedProblem(LargeProblem):
    """Its draws are kept as u, since a whole band's θ is large."""

    def __init__(
        self, hypers: Hypers, prior: ModePrior, of_gains: Quadratic, spectrum: Quadratic
    ) -> None:
        self._hypers, self._prior, self._of_gains = hypers, prior, of_gains
        self.n_hyper, self.prior_hypers = len(hypers.centre), hypers.of_parts("gain", "time")
        power, vectors = np.linalg.eigh(spectrum.curvature)
        self._spectrum, self._root = spectrum, vectors * np.sqrt(np.maximum(power, 0))

    def covariances(self, h: Floats) -> list[Floats]:
        return self._prior.covariances(h)

    def expand(self, u: Floats, h: Floats) -> "_At":
        return _At(self._of_gains, u, self._by_spectrum(h)[0], self._by_spectrum)

    def _by_spectrum(self, h: Floats) -> tuple[float, Floats]:
        own = h[~self.prior_hypers]
        return self._spectrum(own), own @ self._root

    def start(self) -> Floats:
        return np.zeros(self._prior.modes.size)

    def theta(self, u: Floats) -> Floats:
        return u

    def call_flops(self, h: Floats) -> float:
        return 2.0 * self._of_gains.curvature.size

    def show(self, h: Floats) -> str:
        return self._hypers.show(h)


@dataclass(frozen=True, eq=False)
class _At:
    quadratic: Quadratic
    u: Floats
    of_spectrum: float
    by_spectrum: Averaged

    @property
    def value(self) -> float:
        return self.quadratic(self.u) + self.of_spectrum

    @cached_property
    def gradient(self) -> Floats:
        form = self.quadratic
        return form.gradient - form.curvature @ (self.u - form.centre)

    def curvature(self, exact: bool) -> Floats:
        return self.quadratic.curvature

    def averaged(self, steps: Floats) -> Averaged:
        return self.by_spectrum
