"""Reasons not to trust an evidence. Each is shown wherever that evidence is."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.chains import ChainSummary
from bayescal_ns.inference.importance import MOST_STARVED, Importance
from bayescal_ns.inference.large.peak import JointPeak
from bayescal_ns.inference.mixture import normalised
from bayescal_ns.inference.pilot import Pilot
from bayescal_ns.inference.targets import Repartition

_FEWEST_EFFECTIVE, _LEAST_EFFICIENCY = 30, 0.2
"""Fewer effective draws than these cannot estimate their own error."""
_HEAVY_TAIL, _EVEN_WEIGHTS = 0.7, 0.6
"""The limit on Pareto k, and the efficiency above which a long tail does no harm."""
_FALSE_ALARMS = 1e-4
"""The chance that one test warns of a sound fit, so that a job of many fits stays quiet."""
_UNCOVERED_NATS, _SLIGHT_NATS = 5.0, 3.0
"""A peak with a twentieth of the mass is missed if q or the target is 150 times too low there."""
_NOT_CONVERGED = (
    "the search for the best fit did not converge; check the gain prior and the model visibilities"
)


def is_reliable(check: Importance) -> bool:
    heavy_tailed = check.pareto_k > _HEAVY_TAIL and check.efficiency < _EVEN_WEIGHTS
    enough = check.ess >= _FEWEST_EFFECTIVE and check.efficiency > _LEAST_EFFICIENCY
    return enough and not heavy_tailed and check.starved <= MOST_STARVED


def _pulls(pilot: Pilot) -> Floats:
    """Return how hard the data pull on each latent variable: about 1σ where the prior is right.

    Against a uniform prior's edge, that is how far beyond it the likelihood peaks.
    """
    prior, x = pilot.problem.prior(pilot.h), pilot.best_fit.mode
    precision = ((pilot.best_fit.quadratic.curvature @ prior.basis) * prior.basis).sum(axis=0)
    beyond = x / np.sqrt(np.maximum(precision, 1) * np.maximum(prior.slope(x), 1e-100) ** 2)
    return np.where(prior.uniform, beyond, x)


def about_pilot(pilot: Pilot) -> Iterator[str]:
    if not pilot.best_fit.converged:
        yield _NOT_CONVERGED
    yield from _about_pulls(_pulls(pilot))


def about_peaks(pilot: Pilot, tried: Repartition, log_z: float) -> Iterator[str]:
    """Hold q and the target against every peak that a climb reached. ``log_z`` is the target's."""
    for maximum in pilot.maxima:
        weight = maximum.laplace - tried.proposal.log_over_prior(maximum.h[None])[0] - log_z
        is_missed = max(weight, maximum.laplace - tried.target(maximum.h)) > _UNCOVERED_NATS
        if is_missed and maximum.log_mass > log_z - _SLIGHT_NATS:
            yield (
                f"the sampler does not reach a peak at {pilot.problem.show(maximum.h)}; "
                "split the priors into two models, or set sampler.surrogate = false"
            )
            return


def about_modes(pilot: Pilot) -> Iterator[str]:
    if pilot.rival_nats is not None:
        yield (
            f"the gains have a second mode, {pilot.rival_nats:.1f} nats below the one that was "
            "sampled; narrow the gain prior, or set sampler.repartition = false"
        )


def about_joint_peak(peak: JointPeak) -> Iterator[str]:
    if not peak.posterior.converged:
        yield _NOT_CONVERGED
    yield from _about_pulls(peak.posterior.mode)


def _about_pulls(pulls: Floats) -> Iterator[str]:
    furthest, total = np.max(pulls**2, initial=0), pulls @ pulls
    if min(len(pulls) * chdtrc(1, furthest), chdtrc(len(pulls), total)) < _FALSE_ALARMS:
        yield (
            f"the data pull the gains {np.sqrt(furthest):.1f}σ from their prior; "
            "the gain prior is too narrow, or the sky model too poor for it, so widen that prior"
        )


def about_check(check: Importance) -> Iterator[str]:
    if not is_reliable(check):
        yield (
            f"the importance weights are uneven (ESS {check.ess:.0f} of {len(check.evaluations)}, "
            f"Pareto k {check.pareto_k:.2f}); narrow the priors, or set sampler.surrogate = false"
        )
    stuck = normalised(check.log_weights) @ [not each.converged for each in check.evaluations]
    if stuck > 0.05:
        yield f"the gain fit did not converge over {stuck:.0%} of the posterior; narrow the priors"


def about_sampling(chain: ChainSummary, gap: float, gap_error: float) -> Iterator[str]:
    if abs(gap) > 3.5 * gap_error + 0.05:
        yield (
            f"nested and importance sampling differ by {gap:+.2f} ± {gap_error:.2f}; one of them "
            "missed part of the posterior, so raise sampler.live_points"
        )
    if chain.insertion_p < _FALSE_ALARMS:
        yield (
            f"the insertion-index test fails (p = {chain.insertion_p:.1e}); "
            "raise sampler.live_points, or try the other engine"
        )
