"""Learn a costly ln Z(h) as a sum of parts, each with its own hyperparameters and its own q."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from scipy.special import logsumexp

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference.annealing import OfRows, Pool
from bayescal_ns.inference.mixture import Mixture, normalised, product
from bayescal_ns.inference.problem import with_part
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.surrogate import Surrogate
from bayescal_ns.inference.targets import OfHypers, Repartition
from bayescal_ns.progress import Stage

T = TypeVar("T")

TOLERANCE = 0.3
"""The surrogate is good enough when it predicts new points near the peak to this many nats."""
_UNCLAIMED_NATS = 0.02
"""And when it leaves so little mass in places where it is too unsure to put any."""
_MOST_ROUNDS = 14
_MOST_TRAINING_POINTS = 700
_WEIGHTLESS_NATS = 30.0
"""It does not matter by how much more than this a point lies below the peak."""
_POWERS = 1.0, 0.35, 0.1
"""Of the posterior. The hotter ones show whether the mass really falls away."""


@dataclass(frozen=True)
class Along(Generic[T]):
    """A function of all the hyperparameters, as one of some while the rest stay at ``h``."""

    function: Callable[[Floats], T]
    h: Floats
    own: Bools

    def whole(self, x: Floats) -> Floats:
        return with_part(self.h, self.own, x)

    def __call__(self, x: Floats) -> T:
        return self.function(self.whole(x))


@dataclass
class Part:
    """One term of ln Z(h).

    Attributes
    ----------
    own
        The hyperparameters that it depends on.
    describe
        Gives a point's row: a baseline for the term, then the features in which the rest is smooth.
    exact
        The term itself; None if the baseline is all of it.
    seeds
        Gaussians about the peaks that are known.
    effort
        Scales the points of each round of training.
    components
        The most in its q.
    points, values
        Every evaluation of ``exact`` so far.
    """

    own: Bools
    describe: Callable[[Floats], Floats]
    exact: Callable[[Floats], float] | None
    seeds: Mixture
    effort: int = 1
    components: int | None = None
    points: list[Floats] = field(default_factory=list)
    values: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class _Term:
    own: Bools
    describe: Callable[[Floats], Floats]
    surrogate: Surrogate | None

    def of_rows(self, rows: Floats) -> Floats:
        return self.surrogate(rows[:, 1:], rows[:, 0]) if self.surrogate else rows[:, 0]


@dataclass(frozen=True)
class _Sum:
    level: float
    terms: list[_Term]

    def __call__(self, h: Floats) -> float:
        parts = (term.of_rows(term.describe(h[term.own])[None])[0] for term in self.terms)
        return self.level + float(sum(parts))


def emulate(parts: list[Part], level: float, stand_in: str, using: Resources) -> Repartition:
    """Return ``level`` plus the sum of the parts, with the product of their posteriors as q."""
    terms, proposals, calls = [], [], 0
    for part in parts:
        pool, known = Pool(_for_each(part.describe, using), part.seeds, using.rng), len(part.points)
        terms.append(
            _train(part, pool, using) if part.exact else _Term(part.own, part.describe, None)
        )
        proposals.append(pool.settle(terms[-1].of_rows, part.components))
        calls += len(pool.points) + len(part.points) - known
    order = np.argsort(np.concatenate([np.flatnonzero(part.own) for part in parts]))
    target = OfHypers(_Sum(level, terms), len(order), stand_in)
    return Repartition(target, product(proposals, order).defended(), calls, is_surrogate=True)


def _for_each(describe: Callable[[Floats], Floats], using: Resources) -> OfRows:
    return lambda points: np.array(using.team.map(describe, list(points)))


def _train(part: Part, pool: Pool, using: Resources) -> _Term:
    """Add points from the surrogate's posterior, hotter and hopeful ones, until it is right."""
    assert part.exact is not None
    ndim, rng, describe = part.seeds.ndim, using.rng, _for_each(part.describe, using)
    count = part.effort * (ndim + 1)
    fresh, predicted = part.seeds.widened(1.5).sample(2 * count, rng), None
    rows = list(describe(np.array(part.points))) if part.points else []
    # Beyond this, each new point would only push out one of this training's own.
    most = len(part.points) + _MOST_TRAINING_POINTS
    for _ in range(_MOST_ROUNDS):
        found = using.team.map(part.exact, list(fresh))
        part.points += list(fresh)
        part.values += found
        rows += list(describe(fresh))
        known, values = (np.array(each[-_MOST_TRAINING_POINTS:]) for each in (rows, part.values))
        surrogate = Surrogate(known[:, 1:], values, known[:, 0])
        term = _Term(part.own, part.describe, surrogate)
        using.progress(Stage.SURROGATE, f"{len(rows)} points")
        bold = partial(_upper_limit, surrogate, 0.0)
        guess = pool.adapt(bold, wanted=15 * (ndim + 2), rounds=8, power=_POWERS[1])
        cautious = term.of_rows(pool.rows)
        unclaimed = logsumexp(pool.log_weights(guess)) - logsumexp(pool.log_weights(cautious))
        is_right = predicted is not None and miss(predicted, np.array(found)) < TOLERANCE
        if (is_right and unclaimed < _UNCLAIMED_NATS) or len(part.points) >= most:
            break
        guesses = [
            _upper_limit(surrogate, 2.0, pool.rows),
            *(pool.heated(guess, p) for p in _POWERS),
        ]
        chosen = np.unique([_draw(pool, each, count, rng) for each in guesses])
        fresh, predicted = pool.points[chosen], cautious[chosen]
    return term


def _upper_limit(surrogate: Surrogate, sigmas: float, rows: Floats) -> Floats:
    return surrogate.upper_limit(rows[:, 1:], rows[:, 0], sigmas)


def _draw(pool: Pool, guess: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw distinct points from the posterior of a guess at ln L."""
    odds = normalised(pool.log_weights(guess - guess.max())) + 1e-300
    return rng.choice(len(odds), count, replace=False, p=odds)


def miss(predicted: Floats, found: Floats) -> float:
    """Return the rms error, forgiving it in proportion at points well below the peak."""
    floor = found.max() - _WEIGHTLESS_NATS
    predicted, found = np.maximum(predicted, floor), np.maximum(found, floor)
    depth = found.max() - np.maximum(predicted, found)
    return float(np.sqrt(np.mean(((found - predicted) / np.maximum(depth / 4, 1)) ** 2)))
