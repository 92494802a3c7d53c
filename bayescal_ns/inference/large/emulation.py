"""What the sampler sees of a large problem: a surrogate for each half of the anchor's ln Z(h)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference import repartition
from bayescal_ns.inference.annealing import Pool
from bayescal_ns.inference.large.anchor import Anchor
from bayescal_ns.inference.mixture import Mixture, fit_mixture
from bayescal_ns.inference.peak import Peak, fit_peak
from bayescal_ns.inference.repartition import Repartition, Resources
from bayescal_ns.inference.surrogate import Surrogate
from bayescal_ns.inference.targets import Visit

_MOST_ROUNDS = 8
_CHEAP_EFFORT = 4
"""The prior's half costs little, and gets this many times the points, to learn its plateaus."""
_COMPONENTS = 3
"""In the q of each half. The whole has their product, and each call of the sampler sums them."""


@dataclass(frozen=True)
class _Half:
    """A Gaussian process on top of the peak's quadratic, in the variables that whiten that."""

    centre: Floats
    whitener: Floats
    surrogate: Surrogate | None = None

    def describe(self, points: Floats) -> tuple[Floats, Floats]:
        whitened = (points - self.centre) @ self.whitener
        return whitened, 0.5 * ((points**2).sum(axis=1) - (whitened**2).sum(axis=1))

    def __call__(self, points: Floats) -> Floats:
        assert self.surrogate is not None
        return self.surrogate(*self.describe(points))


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
        is_cheap = anchor.problem.prior_hypers[own].all()
        half, proposal, count = _train(part, peak, _CHEAP_EFFORT if is_cheap else 1, using)
        trained.append((own, half))
        proposals.append(proposal)
        calls += count
    order = np.argsort(np.concatenate([np.flatnonzero(own) for own, _ in trained]))
    target = Anchored(level, trained, n_hyper, anchor)
    return Repartition(target, _product(proposals, order).defended(), calls)


def _train(
    part: Callable[[Floats], float], peak: Peak, effort: int, using: Resources
) -> tuple[_Half, Mixture, int]:
    """Add points from the surrogate's posterior, a hotter and a hopeful one, until it is right."""
    ndim, rng = len(peak.h), using.rng
    half = _Half(peak.h, np.linalg.cholesky(peak.precision))
    pool = Pool(ndim, np.copy, rng)
    gaussian = Mixture(np.ones(1), peak.h[None], peak.root[None])
    pool.add(gaussian.defended())
    fresh = peak.h + 1.5 * rng.normal(size=(2 * effort * ndim, ndim)) @ peak.root.T
    points, values, predicted = peak.points, peak.values, None
    for _ in range(_MOST_ROUNDS):
        found = np.array(using.team.map(part, list(fresh)))
        points, values = np.vstack([points, fresh]), np.r_[values, found]
        whitened, baseline = half.describe(points)
        surrogate = Surrogate(whitened, values, baseline)
        half = replace(half, surrogate=surrogate)
        guess = pool.adapt(half, wanted=15 * (ndim + 2), rounds=8)
        using.progress(f"surrogate from {len(points)} points")
        if predicted is not None and repartition.miss(predicted, found) < repartition.TOLERANCE:
            break
        hopeful = surrogate.upper_limit(*half.describe(pool.points))
        chosen = repartition.choose(pool, [guess, 0.35 * guess, hopeful], effort * (ndim + 1), rng)
        fresh, predicted = pool.points[chosen], guess[chosen]
    weights = pool.log_weights(pool.adapt(half, wanted=15 * (ndim + 2) ** 2, rounds=12))
    return half, fit_mixture(pool.points, weights, rng, most=_COMPONENTS), len(points)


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
