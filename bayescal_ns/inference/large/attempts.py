"""Ways to sample a large problem, with a surrogate for each half of ln Z(h) about its peak."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference.attempts import USABLE, Attempts, warm_draws
from bayescal_ns.inference.emulation import Along, Part, emulate
from bayescal_ns.inference.importance import Attempt
from bayescal_ns.inference.large.evaluations import Drawing, regress
from bayescal_ns.inference.large.peak import JointPeak
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.large.slices import SlicedGaussian
from bayescal_ns.inference.mixture import Mixture
from bayescal_ns.inference.peak import Peak, fit_peak
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import OfHypers, Repartition

_ABOUT_PEAK = "ln Z about the peak of the gains"
_STAND_IN = f"a surrogate for {_ABOUT_PEAK}"
_CHEAP_EFFORT = 4
"""The prior's half costs little, and gets this many times the points, to learn its plateaus."""
_FOLDED_EFFORT = 2
"""Features have no quadratic to start from."""
_COMPONENTS = 3
"""In the q about a peak. The whole has the product of two, and each call of the sampler sums it."""
_RELEARNT = 60
"""The evaluations that a surrogate put furthest too low, which show the holes in it."""

T = TypeVar("T")


def _features(problem: LargeProblem, h: Floats) -> Floats:
    return np.concatenate([[0], problem.features(h)])


def _constant(value: T, h: Floats) -> T:
    return value


def halves(peak: JointPeak) -> list[tuple[Bools, Callable[[Floats], float], Peak]]:
    """Return each part of ln Z(h) that has hyperparameters: which they are, it, and its peak."""
    own = peak.problem.prior_hypers
    found: list[tuple[Bools, Callable[[Floats], float], Peak]] = []
    if own.any():
        found.append((own, peak.by_prior, fit_peak(peak.by_prior, peak.h[own])))
    if not own.all():
        h = peak.h[~own]
        log_z = -0.5 * float(h @ h + np.linalg.slogdet(peak.precision)[1])
        found.append(
            (~own, peak.by_likelihood, Peak(h, peak.precision, log_z, h[None], np.zeros(1)))
        )
    return found


def _sum_of_halves(peak: JointPeak, h: Floats) -> float:
    own = peak.problem.prior_hypers
    by_prior = peak.by_prior(h[own]) if own.any() else 0.0
    return (
        peak.posterior.log_evidence + by_prior + (0 if own.all() else peak.by_likelihood(h[~own]))
    )


def large_attempts(peak: JointPeak, using: Resources, is_direct: bool = False) -> Attempts:
    """If the first fails its check, the surrogates learn from that. Last, nothing is regressed.

    If ``is_direct``, the surrogates only shape q, and every call evaluates the two halves.
    """
    level, problem = peak.posterior.log_evidence, peak.problem
    steady = partial(_constant, peak.posterior.quadratic)
    if not problem.n_hyper:
        flat = OfHypers(partial(_constant, level), 0, "a Gaussian posterior of the gains")
        chosen = Repartition(flat, Mixture.centred(1, [1.0], [1.2]))
        yield Attempt(chosen, Drawing(peak, steady).mirrored_if_needed(using), None)
        return
    parts = _parts(peak)
    chosen, is_steady = emulate(parts, level, _STAND_IN, using), problem.prior_hypers.all()
    if is_direct:
        target = OfHypers(partial(_sum_of_halves, peak), problem.n_hyper, _ABOUT_PEAK)
        evaluator = Drawing(peak, steady if is_steady else peak.quadratic_at)
        yield Attempt(Repartition(target, chosen.proposal, chosen.calls), evaluator, None)
        return
    regressed = steady if is_steady else regress(peak, warm_draws(chosen, using.rng), using)
    cheap = Drawing(peak, regressed).mirrored_if_needed(using)
    check = yield Attempt(chosen, cheap, USABLE)
    missed = np.array([evaluation.value for evaluation in check.evaluations]) - check.guesses
    worst = np.argsort(-missed)[:_RELEARNT]
    for part in parts:
        assert part.exact is not None
        fresh = [check.evaluations[index].h[part.own] for index in worst]
        part.points += fresh
        part.values += using.team.map(part.exact, fresh)
    chosen = emulate(parts, level, _STAND_IN, using)
    yield Attempt(chosen, cheap, USABLE)
    yield Attempt(chosen, Drawing(peak, steady if is_steady else peak.quadratic_at), None)


def _parts(joint: JointPeak) -> list[Part]:
    problem, parts = joint.problem, []
    for own, exact, peak in halves(joint):
        seeds = Mixture(np.ones(1), peak.h[None], peak.root[None])
        if problem.prior_hypers[own].all():
            part = Part(
                own, SlicedGaussian.fit(exact, peak), exact, seeds, _CHEAP_EFFORT, _COMPONENTS
            )
        elif problem.is_folded:
            features = Along(partial(_features, problem), joint.h, own)
            part = Part(own, features, exact, seeds, _FOLDED_EFFORT)
        else:
            part = Part(own, SlicedGaussian.fit(exact, peak), exact, seeds, components=_COMPONENTS)
        part.points, part.values = list(peak.points), list(peak.values)
        parts.append(part)
    return parts
