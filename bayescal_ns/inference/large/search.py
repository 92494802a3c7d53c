"""Find the joint peak of u and h with few curvatures, each of which serves many steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.ascent import Ascent
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large import tuning
from bayescal_ns.inference.large.peak import JointPeak
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.large.steps import Search
from bayescal_ns.inference.resources import Resources
from bayescal_ns.progress import Stage

_MOST_APPROACHES, _MOST_ROUNDS = 8, 12
_ROUGH_NATS, _APPROACH_NATS = 0.1, 0.02
"""For each entry of u: what may be left after the first tuning, and before the exact curvature."""
_STEPS_ON_THE_BOUND = 8
"""More would cost as much as Fisher's matrix, under which a climb takes two or three."""
_TYPICAL_NATS = 5.0
"""Draws of h lie about so far from their peak, so that no curvature need be nearer."""
_IDLE_ROUNDS = 3
"""A search that neither rests nor gains in so many is given up."""
_PROBES = 8
"""Draws of u that stand for its posterior. Each spans every parameter, so that few are enough."""


class Accuracy(NamedTuple):
    """How near the peak the last curvature must be built, and how well its slope is known."""

    nats_in_h: float  # for a thousand entries of u; fewer make a curvature cheap, and allow less
    nats_in_u: float  # for each entry; a draw from the posterior lies half a nat below the peak
    tolerance: float  # of the last climb, in nats
    pairs: int  # of draws, which give the slope that the cubic terms add


FOR_SAMPLING, FOR_LAPLACE = Accuracy(0.0, 0.05, 0.05, 4), Accuracy(125.0, 0.5, 0.5, 2)


def _approach(search: Search, report: Callable[[float], None]) -> Ascent:
    """Climb u and tune h in turn, under a cheap bound on the curvature for as long as that serves.

    The likelihood's h wait for u, and are at first tuned only roughly, or they would be tuned to
    explain what u has yet to take up.
    """
    size = len(search.u)
    for turn in range(_MOST_APPROACHES):
        if turn:
            search.rebuild(["fisher", "bound"])
        ascent = search.climb(size / 2)
        report(ascent.value)
        if ascent.converged or (turn and ascent.rise < _APPROACH_NATS * size):
            break
    if not search.free.any():
        return ascent
    precision = search.tune_likelihood(_ROUGH_NATS * size)
    ascent = search.climb(_APPROACH_NATS * size, most_steps=_STEPS_ON_THE_BOUND)
    if ascent.converged:
        search.tune_likelihood(_APPROACH_NATS * size, precision)
        return ascent
    search.rebuild(["fisher", "bound"])
    return search.climb(_APPROACH_NATS * size, precision)


def rough_peak(problem: LargeProblem) -> tuple[Floats, Floats]:
    """Return u and h within a small share of a nat, for each entry of u, of their peak."""
    search = Search(problem)
    _approach(search, lambda _: None)
    return search.u, search.h


def find_peak(problem: LargeProblem, using: Resources, accuracy: Accuracy) -> JointPeak:
    """Maximise ln L + ln prior − ½ ln det H over u and h, where H is the precision of u."""
    search = Search(problem)
    size, normal = len(search.u), using.rng.normal(size=(_PROBES, len(search.u)))
    ascent = _approach(
        search, lambda at: using.progress(Stage.PILOT, f"ln posterior {at:.1f}", 0.2)
    )
    heights = []
    for turn in range(_MOST_ROUNDS):
        status = f"round {turn + 1}, ln posterior {ascent.value:.1f}"
        using.progress(Stage.PILOT, status, (turn + 1) / (turn + 2))  # as if one more were to come
        before = search.h[search.free]
        reach = tuning.LONGEST_STEP if turn else np.inf
        is_exact = search.rebuild(["exact", "fisher", "bound"], reach) == "exact"
        precision, mixed, volume = search.about_peak(normal, accuracy.pairs)
        ascent = search.climb(accuracy.tolerance, precision, search.response(mixed), volume)
        moved, step = search.h[search.free] - before, search.u - volume.u
        in_u = step @ search.posterior.quadratic.curvature @ step / 2
        distances = moved @ precision @ moved / 2, in_u
        allowed = _TYPICAL_NATS + accuracy.nats_in_h * (size / 1000) ** 2
        is_near = distances[0] < allowed and distances[1] < accuracy.nats_in_u * size
        # The change of ln det is known to first order, and the second is its square over the size.
        is_near &= np.abs(volume.by_h[search.free] * moved).sum() ** 2 < size / 2
        heights.append(ascent.value - volume(search.u, search.h) - search.posterior.log_root)
        is_idle = max(heights) < max(heights[:-_IDLE_ROUNDS], default=-np.inf) + tuning.RESTING_NATS
        if (converged := bool(is_exact and ascent.converged and is_near)) or is_idle:
            break
    at, curvature = search.here, search.posterior.quadratic.curvature
    value, gradient = at.value + volume(search.u, search.h), at.gradient + volume.by_u
    quadratic = Quadratic(search.u, value, gradient, curvature)
    if converged and distances[0] > _TYPICAL_NATS:
        # The prior may have been tuned to explain what the likelihood's h have now taken up.
        search.retune_prior(quadratic)
    found = search.prior.posterior(quadratic, search.posterior.lower)
    if not ascent.converged:
        x = ascent.x[:size]
        log_evidence = value - 0.5 * float(x @ x) - found.log_root
        found = replace(found, mode=x, theta=search.u, log_evidence=log_evidence)
    found, response = replace(found, converged=converged), search.response(mixed)
    return JointPeak(
        problem, search.h, search.prior, found, precision, response, normal, search.calls
    )
