"""What the sampler sees of a large problem: a surrogate for each half of the anchor's ln Z(h)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference import repartition
from bayescal_ns.inference.annealing import Pool
from bayescal_ns.inference.large.anchor import Anchor
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.mixture import Mixture, fit_mixture
from bayescal_ns.inference.peak import Peak, fit_peak
from bayescal_ns.inference.repartition import Repartition, Resources
from bayescal_ns.inference.surrogate import Surrogate
from bayescal_ns.inference.targets import Visit

_MOST_ROUNDS = 8
_CHEAP_EFFORT = 4
"""The prior's half costs little, and gets this many times the points, to learn its plateaus."""
_FOLDED_EFFORT = 2
"""Features have no quadratic to start from."""
_COMPONENTS = 3
"""In the q about a peak. The whole has the product of two, and each call of the sampler sums it."""


@dataclass(frozen=True)
class _AboutPeak:
    """Gives each point a row: the peak's quadratic, and the variables that whiten that."""

    centre: Floats
    whitener: Floats

    def __call__(self, points: Floats) -> Floats:
        whitened = (points - self.centre) @ self.whitener
        baseline = 0.5 * ((points**2).sum(axis=1) - (whitened**2).sum(axis=1))
        return np.column_stack([baseline, whitened])


@dataclass(frozen=True)
class _Folded:
    """Gives each point a row: no baseline, and the problem's features."""

    problem: LargeProblem
    h: Floats

    def __call__(self, points: Floats) -> Floats:
        whole = np.tile(self.h, (len(points), 1))
        whole[:, ~self.problem.prior_hypers] = points
        return np.array([np.r_[0, self.problem.features(h)] for h in whole])


@dataclass(frozen=True)
class _Half:
    """A Gaussian process on the rows that describe the points."""

    describe: _AboutPeak | _Folded
    surrogate: Surrogate

    def of_rows(self, rows: Floats) -> Floats:
        return self.surrogate(rows[:, 1:], rows[:, 0])

    def __call__(self, points: Floats) -> Floats:
        return self.of_rows(self.describe(points))


@dataclass(frozen=True)
class Anchored:
    """ln Z(h), with u integrated out. The anchor is needed only for exact visits."""

    level: float
    halves: list[tuple[Bools, _Half]]
    n_hyper: int
    anchor: Anchor | None

    @property
    def ndim(self) -> int:
        """A sampler needs a dimension, even where there is no hyperparameter."""
        return max(self.n_hyper, 1)

    def split(self, y: Floats) -> tuple[Floats, None]:
        return y[: self.n_hyper], None

    def __call__(self, y: Floats) -> float:
        return self.level + sum(float(half(y[None, own])[0]) for own, half in self.halves)

    def visit(self, point: tuple[Floats, int]) -> Visit:
        assert self.anchor is not None
        return self.anchor.visit((point[0][: self.n_hyper], point[1]))


def halves(anchor: Anchor) -> list[tuple[Bools, Callable[[Floats], float], Peak]]:
    """Return each part of ln Z(h) that has hyperparameters: which they are, it, and its peak."""
    of_prior = anchor.problem.prior_hypers
    parts = ((of_prior, anchor.by_prior), (~of_prior, anchor.by_likelihood))
    return [(own, part, fit_peak(part, anchor.h[own])) for own, part in parts if own.any()]


def emulate(anchor: Anchor, using: Resources) -> Repartition:
    n_hyper, level = anchor.problem.n_hyper, anchor.posterior.log_evidence
    if not n_hyper:
        return Repartition(Anchored(level, [], 0, anchor), Mixture.centred(1, [1.0], [1.2]))
    trained, proposals, calls = [], [], 0
    for own, part, peak in halves(anchor):
        describe: _AboutPeak | _Folded = _AboutPeak(peak.h, np.linalg.cholesky(peak.precision))
        effort = _CHEAP_EFFORT if anchor.problem.prior_hypers[own].all() else 1
        if effort == 1 and anchor.problem.is_folded:
            describe, effort = _Folded(anchor.problem, anchor.h), _FOLDED_EFFORT
        half, proposal, count = _train(part, peak, describe, effort, using)
        trained.append((own, half))
        proposals.append(proposal)
        calls += count
    order = np.argsort(np.concatenate([np.flatnonzero(own) for own, _ in trained]))
    target = Anchored(level, trained, n_hyper, anchor)
    return Repartition(target, _product(proposals, order).defended(), calls)


def _train(
    part: Callable[[Floats], float],
    peak: Peak,
    describe: _AboutPeak | _Folded,
    effort: int,
    using: Resources,
) -> tuple[_Half, Mixture, int]:
    """Add points from the surrogate's posterior, a hotter and a hopeful one, until it is right.

    With features, that posterior is found by cooling from the whole prior, and may have any shape.
    """
    ndim, rng, is_local = len(peak.h), using.rng, isinstance(describe, _AboutPeak)
    pool = Pool(ndim, describe, rng)
    if is_local:
        pool.add(Mixture(np.ones(1), peak.h[None], peak.root[None]).defended())
    fresh = peak.h + 1.5 * rng.normal(size=(2 * effort * ndim, ndim)) @ peak.root.T
    points, values, predicted = peak.points, peak.values, None
    for _ in range(_MOST_ROUNDS):
        found = np.array(using.team.map(part, list(fresh)))
        points, values = np.vstack([points, fresh]), np.r_[values, found]
        rows = describe(points)
        half = _Half(describe, Surrogate(rows[:, 1:], values, rows[:, 0]))
        guess = pool.adapt(half.of_rows, wanted=15 * (ndim + 2), rounds=8)
        using.progress(f"surrogate from {len(points)} points")
        if predicted is not None and repartition.miss(predicted, found) < repartition.TOLERANCE:
            break
        hopeful = half.surrogate.upper_limit(pool.rows[:, 1:], pool.rows[:, 0])
        chosen = repartition.choose(pool, [guess, 0.35 * guess, hopeful], effort * (ndim + 1), rng)
        fresh, predicted = pool.points[chosen], guess[chosen]
    weights = pool.log_weights(pool.adapt(half.of_rows, wanted=15 * (ndim + 2) ** 2, rounds=12))
    proposal = fit_mixture(pool.points, weights, rng, most=_COMPONENTS if is_local else None)
    return half, proposal, len(points)


def _product(factors: list[Mixture], order: Floats) -> Mixture:
    """Return the joint density of independent variables, which are then put in ``order``."""
    weights, means, roots = [], [], []
    for picks in np.ndindex(*(len(each.weights) for each in factors)):
        chosen = list(zip(factors, picks, strict=True))
        weights.append(np.prod([each.weights[k] for each, k in chosen]))
        means.append(np.concatenate([each.means[k] for each, k in chosen])[order])
        root = block_diag(*(each.roots[k] for each, k in chosen))[order]
        roots.append(np.linalg.cholesky(root @ root.T))
    return Mixture(np.array(weights), np.array(means), np.array(roots))
