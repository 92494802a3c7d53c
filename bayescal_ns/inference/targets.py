"""What a nested sampler may be given. Each is a ln L over variables whose prior is N(0, I).

``visit`` gives the exact counterpart of a point: draws of θ whose mean weight is an unbiased
estimate of what the target's value only approximates.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, Quadratic, find_mode, under_prior
from bayescal_ns.inference.problem import LatentPrior, Likelihood, Problem
from bayescal_ns.inference.surrogate import Surrogate

_HOPELESS_NATS = 60.0
"""Below the best evidence by this much, a point's own need only be rough."""
_LARGEST_BASELINE = 150
"""Beyond this many parameters, conditioning on the prior is too slow for every sampler call."""
_MOST_SAMPLED = 60
"""A sampler explores at most this many parameters; importance weights cover the others."""


@dataclass(frozen=True)
class Visit:
    """The outcome of exact evaluations at one value of the hyperparameters."""

    h: Floats
    laplace: float
    calls: int
    converged: bool = True
    thetas: Floats = field(default_factory=lambda: np.empty((0, 0)))
    log_likelihoods: Floats = field(default_factory=lambda: np.empty(0))
    log_weights: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def value(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(len(self.log_weights)))


class Target(Protocol):
    @property
    def ndim(self) -> int: ...

    def __call__(self, y: Floats) -> float: ...

    def split(self, y: Floats) -> tuple[Floats, Floats | None]:
        """Return the hyperparameters of a point, and θ if the point fixes it."""


class Visitable(Target, Protocol):
    def visit(self, point: tuple[Floats, int]) -> Visit:
        """Evaluate a point exactly, with a seed for the draws of θ."""


class Counted:
    """A likelihood that counts its calls."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self.calls = likelihood, 0
        self.factor_is_fixed = likelihood.factor_is_fixed

    def __call__(self, theta: Floats) -> float:
        self.calls += 1
        return self._likelihood(theta)

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        self.calls += 1
        return self._likelihood.expand(theta)


_Draw = tuple[Floats, float]
"""A whitened point, and a log factor on its weight."""


def _tailed_normal(size: int, rng: np.random.Generator) -> _Draw:
    """Draw from N(0, I) with a wider copy mixed in; give the log of N(0, I) over that density."""
    share, width = 0.1, 1 + 1.5 / np.sqrt(max(size, 1))
    point = rng.normal(size=size) * (width if rng.random() < share else 1.0)
    wide = 0.5 * (point @ point) * (1 - width**-2) - size * np.log(width)
    return point, -float(np.logaddexp(np.log(1 - share), np.log(share) + wide))


def _weigh(
    likelihood: Likelihood, prior: LatentPrior, gaussian: Gaussian, points: list[_Draw]
) -> dict[str, Floats]:
    """Evaluate whitened points, each with a log factor on its weight."""
    latent = [gaussian.at(whitened) for whitened, _ in points]
    thetas = np.array([prior(x) for x in latent])
    values = np.array([likelihood(theta) for theta in thetas])
    ratios = [gaussian.log_prior_ratio(x, w) + f for x, (w, f) in zip(latent, points, strict=True)]
    return {"thetas": thetas, "log_likelihoods": values, "log_weights": values + ratios}


@dataclass(frozen=True)
class Marginal:
    """The hyperparameters, with θ integrated by Laplace's method."""

    problem: Problem
    anchor: Gaussian

    @property
    def ndim(self) -> int:
        return self.problem.n_hyper

    def split(self, y: Floats) -> tuple[Floats, None]:
        return y, None

    def climb(self, h: Floats) -> tuple[Counted, LatentPrior, Gaussian]:
        likelihood, prior = Counted(self.problem.likelihood(h)), self.problem.prior(h)
        warm = self.anchor
        if prior.size != len(warm.mode):
            warm = replace(warm, mode=np.zeros(prior.size))
        hopeless = warm.log_evidence - _HOPELESS_NATS
        return likelihood, prior, find_mode(likelihood, prior, warm.theta, warm, hopeless)

    def __call__(self, y: Floats) -> float:
        return self.climb(y)[2].log_evidence

    def probe(self, h: Floats) -> Visit:
        likelihood, _, gaussian = self.climb(h)
        return Visit(h, gaussian.log_evidence, likelihood.calls)

    def visit(self, point: tuple[Floats, int]) -> Visit:
        h, rng = point[0], np.random.default_rng(point[1])
        likelihood, prior, gaussian = self.climb(h)
        # Mirrored pairs cancel the cubic term, which is the largest that Laplace leaves out.
        pairs = 4 if likelihood.factor_is_fixed else 1
        halves = [_tailed_normal(prior.size, rng) for _ in range(pairs)]
        points = [(sign * whitened, factor) for whitened, factor in halves for sign in (1, -1)]
        draws = _weigh(likelihood, prior, gaussian, points)
        return Visit(h, gaussian.log_evidence, likelihood.calls, gaussian.converged, **draws)


@dataclass(frozen=True)
class Features:
    """Describes hyperparameters to a surrogate: a baseline for ln L, then the features."""

    marginal: Marginal

    @cached_property
    def _quadratic(self) -> Quadratic | None:
        """The anchor's ln L gives the effect of the prior on θ, however many peaks that has."""
        problem, quadratic = self.marginal.problem, self.marginal.anchor.quadratic
        if not problem.prior_hypers.any() or len(quadratic.centre) > _LARGEST_BASELINE:
            return None
        return quadratic.concave()

    def __call__(self, h: Floats) -> Floats:
        problem, baseline = self.marginal.problem, 0.0
        if self._quadratic is not None:
            baseline = under_prior(self._quadratic, problem.prior(h), self.marginal.anchor)
        return np.concatenate([[baseline], problem.features(h)])


@dataclass(frozen=True)
class Emulated:
    """The same as ``Marginal``, through a surrogate."""

    features: Features
    surrogate: Surrogate

    @property
    def ndim(self) -> int:
        return self.features.marginal.ndim

    def split(self, y: Floats) -> tuple[Floats, None]:
        return y, None

    def of_rows(self, rows: Floats) -> Floats:
        return self.surrogate(rows[:, 1:], rows[:, 0])

    def __call__(self, y: Floats) -> float:
        return float(self.of_rows(self.features(y)[None])[0])

    def visit(self, point: tuple[Floats, int]) -> Visit:
        return self.features.marginal.visit(point)


@dataclass(frozen=True)
class Whitened:
    """θ in units of the pilot's Gaussian, for a model with no hyperparameters."""

    problem: Problem
    anchor: Gaussian
    exact: bool  # otherwise the sampler sees the quadratic model of ln L

    @property
    def ndim(self) -> int:
        return min(len(self.anchor.mode), _MOST_SAMPLED)

    def __reduce__(self) -> tuple[type, tuple[Problem, Gaussian, bool]]:
        """Leave behind the cached likelihood, which holds all the data."""
        return Whitened, (self.problem, self.anchor, self.exact)

    @cached_property
    def _parts(self) -> tuple[Likelihood, LatentPrior]:
        return self.problem.likelihood(np.empty(0)), self.problem.prior(np.empty(0))

    def _padded(self, y: Floats) -> Floats:
        return np.concatenate([y, np.zeros(len(self.anchor.mode) - len(y))])

    def split(self, y: Floats) -> tuple[Floats, Floats | None]:
        whole = self.ndim == len(self.anchor.mode)
        return np.empty(0), self._parts[1](self.anchor.at(y)) if whole else None

    def log_prior_ratio(self, y: Floats) -> float:
        """Return the part of the target's value that is not ln L."""
        whitened = self._padded(y)
        return self.anchor.log_prior_ratio(self.anchor.at(whitened), whitened)

    def __call__(self, y: Floats) -> float:
        likelihood, prior = self._parts
        whitened = self._padded(y)
        x = self.anchor.at(whitened)
        value = (likelihood if self.exact else self.anchor.quadratic)(prior(x))
        return value + self.anchor.log_prior_ratio(x, whitened)

    def visit(self, point: tuple[Floats, int]) -> Visit:
        y, rng = point[0], np.random.default_rng(point[1])
        rest, factor = _tailed_normal(len(self.anchor.mode) - len(y), rng)
        draws = _weigh(*self._parts, self.anchor, [(np.concatenate([y, rest]), factor)])
        return Visit(np.empty(0), self.anchor.log_evidence, 1, self.anchor.converged, **draws)


class Plain:
    """The hyperparameters and θ together on their own priors, as the paper samples them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.ndim = problem.n_hyper + problem.prior(np.zeros(problem.n_hyper)).size
        self._last: tuple[bytes, Likelihood, LatentPrior] | None = None

    def _parts(self, h: Floats) -> tuple[Likelihood, LatentPrior]:
        if self._last is None or self._last[0] != h.tobytes():
            self._last = h.tobytes(), self.problem.likelihood(h), self.problem.prior(h)
        return self._last[1:]

    def split(self, y: Floats) -> tuple[Floats, Floats]:
        h = y[: self.problem.n_hyper]
        return h, self._parts(h)[1](y[len(h) :])

    def __call__(self, y: Floats) -> float:
        h, theta = self.split(y)
        return self._parts(h)[0](theta)
