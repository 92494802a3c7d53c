"""The joined problem, whose ln L is a quadratic in the gains plus one in the spectrum's numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large.problem import LargeProblem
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
        self._spectrum = spectrum

    def covariances(self, h: Floats) -> list[Floats]:
        return self._prior.covariances(h)

    def expand(self, u: Floats, h: Floats) -> "_At":
        return _At(self, self._of_gains, u, self._spectrum, h[~self.prior_hypers])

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
    problem: JoinedProblem
    of_gains: Quadratic
    u: Floats
    of_spectrum: Quadratic
    h: Floats  # the spectrum's
    spread = 0.0  # a constant is as good as any, since the curvature is fixed

    @cached_property
    def value(self) -> float:
        return self.of_gains(self.u) + self.of_spectrum(self.h)

    @cached_property
    def gradient(self) -> Floats:
        return self.of_gains.gradient_at(self.u)

    def hyper_gradient(self, with_spread: bool = False) -> Floats:
        return self.of_spectrum.gradient_at(self.h)

    def curvature(self, exact: bool) -> Floats:
        return self.of_gains.curvature

    def curvature_bound(self) -> Floats:
        return self.of_gains.curvature

    def frozen(self, steps: Floats) -> Callable[[Floats], "_At"]:
        return partial(self.problem.expand, self.u)
