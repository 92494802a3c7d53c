"""What a nested sampler may be given. Each is a ln L over variables whose prior is N(0, I)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.inference.axes import STRAIGHT_NATS, Axes
from bayescal_ns.inference.evaluations import Evaluation, bent, fit_axes, tailed_normal, weigh
from bayescal_ns.inference.laplace import Gaussian
from bayescal_ns.inference.marginal import Conditional, Counted
from bayescal_ns.inference.mixture import Mixture
from bayescal_ns.inference.problem import LatentPrior, Likelihood, Problem

MOST_SAMPLED = 60
"""A sampler explores at most this many parameters, and its chain lists no more."""
_DIRECTIONS = 4, 12
"""The fewest and the most, where the Gaussian ones are left to the importance weights."""
_NO_HYPERS = np.empty(0)


@dataclass(frozen=True)
class Points:
    """Hyperparameters (as standard normal variables) and θ, a row for each point."""

    h: Floats
    theta: Floats | None
    log_likelihood: Floats  # against the prior; marginal over θ where there is no θ


class Target(Protocol):
    @property
    def ndim(self) -> int: ...

    @property
    def stand_in(self) -> str | None:
        """What it puts in the place of the exact likelihood, if anything."""

    def __call__(self, y: Floats) -> float: ...

    def points(self, y: Floats, values: Floats, rng: np.random.Generator) -> Points:
        """Return what a chain holds for these rows of y, at which the target has ``values``."""


class Repartition(NamedTuple):
    """A target and its q. The sampler's likelihood is L′ = L π / q, which leaves Z unchanged."""

    target: Target
    proposal: Mixture
    calls: int = 0
    is_surrogate: bool = False  # the target is a fitted stand-in, and so free to be cut off


@dataclass(frozen=True)
class OfHypers:
    """ln Z(h), with θ integrated out."""

    function: Callable[[Floats], float]
    n_hyper: int
    stand_in: str

    @property
    def ndim(self) -> int:
        """A sampler needs a dimension, even where there is no hyperparameter."""
        return max(self.n_hyper, 1)

    def __call__(self, y: Floats) -> float:
        return self.function(y[: self.n_hyper])

    def points(self, y: Floats, values: Floats, rng: np.random.Generator) -> Points:
        return Points(y[:, : self.n_hyper], None, values)


@dataclass(frozen=True)
class Whitened:
    """The least Gaussian directions of θ, for a model with no hyperparameters."""

    problem: Problem
    best_fit: Gaussian
    exact: bool  # otherwise the sampler sees the quadratic model of ln L
    axes: Axes
    sampled: Ints

    @classmethod
    def fit(cls, problem: Problem, best_fit: Gaussian, exact: bool, whole: bool) -> "Whitened":
        """With ``whole``, the Gaussian directions are sampled too."""
        at = Conditional(
            Counted(problem.likelihood(_NO_HYPERS)), problem.prior(_NO_HYPERS), best_fit
        )
        axes = fit_axes(at, at.likelihood if exact else best_fit.quadratic)
        count = (
            MOST_SAMPLED if whole else np.clip(sum(axes.departures > STRAIGHT_NATS), *_DIRECTIONS)
        )
        # Rounded, so that rounding error does not choose among Gaussian directions.
        order = np.argsort(-axes.departures.round(4), kind="stable")
        return cls(problem, best_fit, exact, axes, np.sort(order[:count]))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Leave behind the cached likelihood, which holds all the data."""
        return Whitened, (self.problem, self.best_fit, self.exact, self.axes, self.sampled)

    @property
    def ndim(self) -> int:
        return len(self.sampled)

    @property
    def stand_in(self) -> str | None:
        size = len(self.best_fit.mode)
        if not self.exact:
            return "a quadratic model of ln L"
        return (
            f"a Gaussian in {size - self.ndim} of {size} directions" if self.ndim < size else None
        )

    @cached_property
    def _parts(self) -> tuple[Likelihood, LatentPrior]:
        return self.problem.likelihood(_NO_HYPERS), self.problem.prior(_NO_HYPERS)

    @property
    def _log_likelihood(self) -> Callable[[Floats], float]:
        return self._parts[0] if self.exact else self.best_fit.quadratic

    def _completed(self, y: Floats, others: Floats | float) -> Floats:
        whole, unsampled = np.empty(len(self.best_fit.mode)), np.ones(len(self.best_fit.mode), bool)
        unsampled[self.sampled] = False
        whole[self.sampled], whole[unsampled] = y, others
        return whole

    def __call__(self, y: Floats) -> float:
        whitened, factor = self.axes(self._completed(y, 0.0))
        x = self.best_fit.at(whitened)
        value = self._log_likelihood(self._parts[1](x))
        return value + self.best_fit.log_prior_ratio(x, whitened) + factor

    def points(self, y: Floats, values: Floats, rng: np.random.Generator) -> Points:
        size = len(self.best_fit.mode)
        wholes = (self._completed(each, rng.normal(size=size - self.ndim)) for each in y)
        thetas = np.array([self._parts[1](self.best_fit.at(self.axes(each)[0])) for each in wholes])
        values = np.array([self._log_likelihood(theta) for theta in thetas])
        return Points(y[:, :0], thetas if size <= MOST_SAMPLED else None, values)

    def evaluate(self, point: tuple[Floats, int]) -> Evaluation:
        y, rng = point[0], np.random.default_rng(point[1])
        others, factor = tailed_normal(len(self.best_fit.mode) - len(y), rng)
        at = Conditional(Counted(self._parts[0]), self._parts[1], self.best_fit)
        return weigh(_NO_HYPERS, at, [bent((self._completed(y, others), factor), self.axes)])


class Plain:
    """The hyperparameters and θ together on their own priors, as the paper samples them."""

    stand_in = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.ndim = problem.n_hyper + problem.prior(np.zeros(problem.n_hyper)).size
        self._last: tuple[bytes, Likelihood, LatentPrior] | None = None

    def _parts(self, y: Floats) -> tuple[Likelihood, Floats]:
        h = y[: self.problem.n_hyper]
        if self._last is None or self._last[0] != h.tobytes():
            self._last = h.tobytes(), self.problem.likelihood(h), self.problem.prior(h)
        return self._last[1], self._last[2](y[len(h) :])

    def __call__(self, y: Floats) -> float:
        likelihood, theta = self._parts(y)
        return likelihood(theta)

    def points(self, y: Floats, values: Floats, rng: np.random.Generator) -> Points:
        thetas = np.array([self._parts(each)[1] for each in y])
        return Points(y[:, : self.problem.n_hyper], thetas, values)
