"""Choose what the sampler sees, and the density q that it samples in place of the prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.annealing import Pool
from bayescal_ns.inference.mixture import Mixture, normalised
from bayescal_ns.inference.pilot import Pilot
from bayescal_ns.inference.surrogate import Surrogate
from bayescal_ns.inference.targets import Emulated, Features, Visitable, Whitened
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress

_MAX_ROUNDS = 14
TOLERANCE = 0.3
"""The surrogate is good enough when it predicts new points near the peak to this many nats."""
_MOST_TRAINING_POINTS = 700
_MOVE_NATS = 10.0
"""A point this far above the anchor becomes the anchor."""
_WEIGHTLESS_NATS = 30.0
"""It does not matter by how much more than this a point lies below the peak."""


@dataclass(frozen=True)
class Resources:
    """What every step of a plan draws on. The steps share one random stream, in order."""

    team: Team
    rng: np.random.Generator
    progress: Progress


@dataclass(frozen=True)
class Repartition:
    """A target and its q. The sampler's likelihood is L′ = L π / q, which leaves Z unchanged."""

    target: Visitable
    proposal: Mixture
    calls: int = 0


def for_parameters(pilot: Pilot, exact: bool) -> Repartition:
    """With no hyperparameters, q is the pilot's Gaussian, slightly widened and with a tail."""
    target = Whitened(pilot.problem, pilot.anchor, exact)
    step = 1 / np.sqrt(target.ndim)
    widths = [1 + 0.15 * step, 1 + 1.5 * step]
    core = Mixture.centred(target.ndim, [0.85, 0.15], widths)
    return Repartition(target, _with_long_tails(core, target), 2 * target.ndim + 1)


def _with_long_tails(core: Mixture, target: Whitened) -> Mixture:
    """Add a lobe wherever the posterior outlasts the Gaussian, as it does near a prior's edge.

    Otherwise L′ is unbounded there, and one stray point makes the run long and its error wrong.
    """
    identity, peak = np.eye(target.ndim), target(np.zeros(target.ndim))
    axes = [axis for axis in (*identity, *-identity) if target(4 * axis) > peak + 1]
    weights = np.r_[core.weights, np.full(len(axes), 0.02)]
    means = np.vstack([core.means, *(2.5 * axis for axis in axes)])
    roots = np.array([*core.roots, *(core.roots[0] + np.diag(axis**2) for axis in axes)])
    return Mixture(weights / weights.sum(), means, roots)


def _pool(ndim: int, function: Callable[[Floats], object], using: Resources) -> Pool:
    return Pool(ndim, lambda points: np.array(using.team.map(function, list(points))), using.rng)


def _settle(pool: Pool, log_likelihood: Callable[[Floats], Floats]) -> Mixture:
    ndim = pool.points.shape[1]
    return pool.proposal(pool.adapt(log_likelihood, wanted=15 * (ndim + 2) ** 2))


def without_surrogate(pilot: Pilot, using: Resources) -> Repartition:
    """Cool from the whole prior on the Laplace evidence itself."""
    target = pilot.marginal
    pool = _pool(target.ndim, target, using)
    return Repartition(target, _settle(pool, lambda values: values), len(pool.points))


def with_surrogate(pilot: Pilot, using: Resources) -> Repartition:
    """Train a surrogate on its own posterior, a hotter one and a hopeful one, until it is right."""
    ndim, calls, trusted = pilot.problem.n_hyper, 0, False
    features = Features(pilot.marginal)
    pool = _pool(ndim, features, using)
    for round_number in range(_MAX_ROUNDS + 1):
        best = max(pilot.visits, key=lambda visit: visit.laplace)
        if best.laplace > pilot.anchor.log_evidence + _MOVE_NATS:
            # The baseline comes from the anchor, so what the pool knows is out of date.
            calls += len(pool.points)
            pilot.try_point(best.h)
            features = Features(pilot.marginal)
            pool = _pool(ndim, features, using)
        visits = pilot.visits[-_MOST_TRAINING_POINTS:]
        rows = np.array([features(visit.h) for visit in visits])
        known = np.array([visit.laplace for visit in visits])
        target = Emulated(features, Surrogate(rows[:, 1:], known, rows[:, 0]))
        if trusted or round_number == _MAX_ROUNDS:
            break
        predicted = pool.adapt(target.of_rows, wanted=15 * (ndim + 2), rounds=8)
        hopeful = target.surrogate.upper_limit(pool.rows[:, 1:], pool.rows[:, 0])
        guesses = [predicted, 0.35 * predicted, hopeful]
        chosen = choose(pool, guesses, 4 + 3 * ndim // 2, using.rng)
        visits = using.team.map(features.marginal.probe, list(pool.points[chosen]))
        pilot.record(visits)
        error = miss(predicted[chosen], np.array([visit.laplace for visit in visits]))
        trusted = error < TOLERANCE
        using.progress(f"surrogate from {len(pilot.visits)} points, off by {error:.2f} nats")
    return Repartition(target, _settle(pool, target.of_rows), calls + len(pool.points))


def choose(pool: Pool, guesses: list[Floats], count: int, rng: np.random.Generator) -> Floats:
    """Draw distinct points from the posterior of each guess at ln L."""
    drawn = []
    for guess in guesses:
        odds = normalised(pool.log_weights(guess - guess.max())) + 1e-300
        drawn.append(rng.choice(len(odds), count, replace=False, p=odds))
    return np.unique(drawn)


def miss(predicted: Floats, found: Floats) -> float:
    """Return the rms error, forgiving it in proportion at points well below the peak."""
    floor = found.max() - _WEIGHTLESS_NATS
    predicted, found = np.maximum(predicted, floor), np.maximum(found, floor)
    depth = found.max() - np.maximum(predicted, found)
    return float(np.sqrt(np.mean(((found - predicted) / np.maximum(depth / 4, 1)) ** 2)))
