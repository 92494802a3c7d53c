"""What the sampler sees of a large problem: a surrogate for each half of the anchor's ln Z(h)."""

from collections.abc import Callable, Generator
from functools import partial

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference.emulation import Along, Part, emulate
from bayescal_ns.inference.importance import Attempt, Importance
from bayescal_ns.inference.large.anchor import Anchor
from bayescal_ns.inference.large.baseline import Baseline
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.mixture import Mixture
from bayescal_ns.inference.peak import Peak, fit_peak
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import OfHypers, Repartition

_STAND_IN = "a surrogate for ln Z about the peak of the gains"
_CHEAP_EFFORT = 4
"""The prior's half costs little, and gets this many times the points, to learn its plateaus."""
_FOLDED_EFFORT = 2
"""Features have no quadratic to start from."""
_COMPONENTS = 3
"""In the q about a peak. The whole has the product of two, and each call of the sampler sums it."""
_RELEARNT = 60
"""The visits that a surrogate put furthest too low, which show the holes in it."""


def _features(problem: LargeProblem, h: Floats) -> Floats:
    return np.concatenate([[0], problem.features(h)])


def _constant(level: float, h: Floats) -> float:
    return level


def halves(anchor: Anchor) -> list[tuple[Bools, Callable[[Floats], float], Peak]]:
    """Return each part of ln Z(h) that has hyperparameters: which they are, it, and its peak."""
    of_prior = anchor.problem.prior_hypers
    parts = ((of_prior, anchor.by_prior), (~of_prior, anchor.by_likelihood))
    return [(own, part, fit_peak(part, anchor.h[own])) for own, part in parts if own.any()]


def anchor_attempts(anchor: Anchor, using: Resources) -> Generator[Attempt, Importance, None]:
    """Yield a surrogate. If it is sent a failed check, yield one that has learnt from that."""
    level = anchor.posterior.log_evidence
    if not anchor.problem.n_hyper:
        flat = OfHypers(partial(_constant, level), 0, "a Gaussian posterior of the gains")
        yield Attempt(Repartition(flat, Mixture.centred(1, [1.0], [1.2])), anchor.visit, None)
        return
    parts = _parts(anchor)
    check = yield Attempt(emulate(parts, level, _STAND_IN, using), anchor.visit, 0.0)
    missed = np.array([visit.value for visit in check.visits]) - check.guesses
    worst = np.argsort(-missed)[:_RELEARNT]
    for part in parts:
        assert part.exact is not None
        fresh = [check.visits[index].h[part.own] for index in worst]
        part.points += fresh
        part.values += using.team.map(part.exact, fresh)
    yield Attempt(emulate(parts, level, _STAND_IN, using), anchor.visit, None)


def _parts(anchor: Anchor) -> list[Part]:
    problem, parts = anchor.problem, []
    for own, exact, peak in halves(anchor):
        seeds = Mixture(np.ones(1), peak.h[None], peak.root[None])
        if problem.prior_hypers[own].all():
            part = Part(own, Baseline.fit(exact, peak), exact, seeds, _CHEAP_EFFORT, _COMPONENTS)
        elif problem.is_folded:
            features = Along(partial(_features, problem), anchor.h, own)
            part = Part(own, features, exact, seeds, _FOLDED_EFFORT)
        else:
            part = Part(own, Baseline.fit(exact, peak), exact, seeds, components=_COMPONENTS)
        part.points, part.values = list(peak.points), list(peak.values)
        parts.append(part)
    return parts
