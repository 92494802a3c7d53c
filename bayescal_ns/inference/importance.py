"""Importance sampling: the exact correction to what the sampler saw, and a second ln Z."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import genpareto

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.mixture import effective_size, normalised
from bayescal_ns.inference.repartition import Repartition, Resources
from bayescal_ns.inference.targets import Emulated, Visit

_SURVEY_POINTS = 2000
_BATCH = 100
# A surrogate that needs this many more than the fewest points is better retrained than corrected.
_PATIENCE = 200


@dataclass(frozen=True)
class Importance:
    """The outcome of the check. Its ln Z makes no use of nested sampling's volumes."""

    survey_log_z: float  # of the sampler's target
    survey_error: float
    information: float  # of the posterior against q, in nats
    correction: float  # ln Z of the exact problem less that of the target
    correction_error: float
    blames_surrogate: bool  # for much of that error; the rest is from the draws of θ
    ess: float
    pareto_k: float
    visits: list[Visit]
    log_weights: Floats  # of each visit
    calls: int

    @property
    def efficiency(self) -> float:
        return self.ess / len(self.visits)


def pareto_k(log_weights: Floats) -> float:
    """Return the shape k of the weights' upper tail, where P(w > x) ∝ x^(−1/k).

    This is the diagnostic of Vehtari et al. (2024). Above 0.7 the mean converges too slowly.
    """
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    excess = weights[-size:] - weights[-size - 1]
    excess = excess[excess > 0]
    if len(excess) < 5:
        return 0.0 if weights[-size - 1] > 0 else 10.0
    shape = genpareto.fit(excess / excess.mean(), 0.3, floc=0)[0]
    # They steady a short tail with ten prior counts at 0.5.
    return float((len(excess) * shape + 5) / (len(excess) + 10))


def check(
    tried: Repartition, wanted: float, limits: tuple[int, int], may_retrain: bool, using: Resources
) -> Importance:
    """Survey q with the target, then evaluate exactly between ``limits`` of those points.

    The exact points are drawn from the target's posterior, from a hotter one and from q itself,
    so that mass which the target misses can still be found. It stops at an error below ``wanted``.
    """
    target, proposal, rng = tried.target, tried.proposal, using.rng
    points = proposal.sample(_SURVEY_POINTS, rng)
    values = np.array(using.team.map(target, list(points)))
    log_q = proposal.log_over_prior(points)
    surveyed = values - log_q
    posterior = normalised(surveyed)
    odds = 0.7 * posterior + 0.25 * normalised(0.6 * values - log_q) + 0.05 / len(points)

    visits: list[Visit] = []
    chosen = np.empty(0, int)
    while True:
        batch = _systematic(odds, min(_BATCH, limits[1] - len(visits)), rng)
        seeds = rng.integers(2**62, size=len(batch)).tolist()
        visits += using.team.map(target.visit, list(zip(points[batch], seeds, strict=True)))
        chosen = np.r_[chosen, batch]
        selection = log_q[chosen] + np.log(odds[chosen])
        exact = np.array([visit.value for visit in visits]) - selection
        approximate = values[chosen] - selection
        laplace = np.array([visit.laplace for visit in visits]) - selection
        error = _distance(exact, approximate)
        blamed = isinstance(target, Emulated) and _distance(laplace, approximate) > 0.5 * error
        using.progress(f"importance check, {len(visits)} points, error {error:.3f}")
        if blamed and may_retrain and len(visits) >= limits[0] + _PATIENCE:
            break
        if len(visits) >= limits[1] or (len(visits) >= limits[0] and error < wanted):
            break

    survey_log_z = float(logsumexp(surveyed) - np.log(len(points)))
    return Importance(
        survey_log_z=survey_log_z,
        survey_error=float(np.sqrt(max(posterior @ posterior - 1 / len(points), 0))),
        information=float(posterior @ surveyed - survey_log_z),
        correction=float(logsumexp(exact) - logsumexp(approximate)),
        correction_error=error,
        blames_surrogate=blamed,
        ess=effective_size(exact),
        pareto_k=pareto_k(exact),
        visits=visits,
        log_weights=exact,
        calls=len(points) + sum(visit.calls for visit in visits),
    )


def _distance(log_weights: Floats, others: Floats) -> float:
    """Return the standard error of the log ratio of two sums over the same points."""
    return float(np.linalg.norm(normalised(log_weights) - normalised(others)))


def _systematic(odds: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw indices with these odds and as few repeats as they allow."""
    order = rng.permutation(len(odds))
    edges = np.cumsum(odds[order])
    return order[np.searchsorted(edges, edges[-1] * (rng.random() + np.arange(count)) / count)]
