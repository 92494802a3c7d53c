"""Find the posterior's peak before any sampling: several starts, then the hyperparameters."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import Bounds, minimize

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, find_mode, under_prior
from bayescal_ns.inference.problem import Problem
from bayescal_ns.inference.targets import Counted, Marginal, Visit
from bayescal_ns.progress import Progress

_RIVAL_NATS = 4.6
"""A second mode within this many nats of the best would shift ln Z by more than 0.01."""
_REACH = 4.0
"""The search stays within this many standard deviations of the prior's middle."""
_RANDOM_START_FLOPS = 1e10
"""Starts drawn from the prior are worth this much arithmetic."""
_MOST_RANDOM_STARTS = 8
_TUNING_FLOPS = 4e9
_MOST_TURNS = 6
_RESTING_NATS = 10.0
"""A turn that gains less is the last: training the surrogate climbs the rest."""


@dataclass
class Pilot:
    """The best point so far, and every evaluation that led to it."""

    problem: Problem
    h: Floats
    anchor: Gaussian
    calls: int = 0
    visits: list[Visit] = field(default_factory=list)
    other_modes: list[Floats] = field(default_factory=list)  # of θ, worth climbing from again
    rival_nats: float | None = None  # how far below the best lies another mode of θ, if near

    @property
    def marginal(self) -> Marginal:
        return Marginal(self.problem, self.anchor)

    def try_point(self, h: Floats) -> float:
        """Evaluate hyperparameters, and move there if they are the best yet."""
        likelihood, _, gaussian = self.marginal.climb(h)
        self.record([Visit(h.copy(), gaussian.log_evidence, likelihood.calls)])
        if gaussian.log_evidence > self.anchor.log_evidence:
            self.h, self.anchor = h.copy(), gaussian
        return gaussian.log_evidence

    def record(self, visits: list[Visit]) -> None:
        self.visits += visits
        self.calls += sum(visit.calls for visit in visits)


def _best_mode(problem: Problem, h: Floats, starts: list[Floats]) -> Pilot:
    likelihood, prior = Counted(problem.likelihood(h)), problem.prior(h)
    modes: list[Gaussian] = []
    for start in starts:
        hopeless = max((mode.log_evidence for mode in modes), default=-np.inf) - 100
        modes.append(find_mode(likelihood, prior, start, hopeless=hopeless))
    best = max(modes, key=lambda mode: mode.log_evidence - (0 if mode.converged else 1))
    others = [
        mode
        for mode in modes
        if np.sum(((mode.mode - best.mode) @ best.lower) ** 2) > 25 + prior.size
        and not problem.equivalent(mode.theta, best.theta)
    ]
    gap = min((best.log_evidence - mode.log_evidence for mode in others), default=np.inf)
    rival = gap if gap < _RIVAL_NATS else None
    thetas = [mode.theta for mode in others if mode.converged]
    return Pilot(problem, h, best, likelihood.calls, other_modes=thetas, rival_nats=rival)


def _tune_prior(pilot: Pilot, rng: np.random.Generator) -> None:
    """Search the hyperparameters of θ's prior whole, on the anchor's quadratic, which is cheap."""
    problem, free = pilot.problem, pilot.problem.prior_hypers
    if not free.any():
        return
    quadratic, h = pilot.anchor.quadratic.concave(), pilot.h.copy()

    def objective(x: Floats) -> float:
        h[free] = x
        return -under_prior(quadratic, problem.prior(h), pilot.anchor)

    count = int(np.clip(_TUNING_FLOPS / len(quadratic.centre) ** 3, 10, 100 * free.sum()))
    start = min([pilot.h[free], *rng.normal(size=(count, free.sum()))], key=objective)
    bounds, options = Bounds(-_REACH, _REACH), {"maxfev": count}
    start = start.clip(-_REACH, _REACH)
    h[free] = minimize(objective, start, method="Nelder-Mead", bounds=bounds, options=options).x
    pilot.calls += 2 * count
    pilot.try_point(h)


def _optimise(pilot: Pilot, rng: np.random.Generator, progress: Progress) -> None:
    """Take turns between the prior's hyperparameters and the likelihood's, until both rest.

    Moving them all at once lets one stand in for another, far from the true peak.
    """
    free = ~pilot.problem.prior_hypers

    def objective(x: Floats) -> float:
        h = pilot.h.copy()
        h[free] = x
        value = pilot.try_point(h)
        progress(f"pilot fit, {len(pilot.visits)} points, ln L {pilot.anchor.log_evidence:.1f}")
        return -value

    ndim, bounds = int(free.sum()), Bounds(-_REACH, _REACH)
    pilot.try_point(pilot.h)
    _tune_prior(pilot, rng)
    for x in rng.normal(size=(2 * ndim, ndim)):
        objective(x)
    stopping = {"final_tr_radius": 0.01, "maxfev": 12 * ndim + 8}
    for turn in range(_MOST_TURNS):
        before = pilot.anchor.log_evidence
        if ndim:
            options = {"initial_tr_radius": 0.1 if turn else 0.5, **stopping}
            minimize(objective, pilot.h[free], method="COBYQA", bounds=bounds, options=options)
        _tune_prior(pilot, rng)
        if pilot.anchor.log_evidence < before + _RESTING_NATS:
            break
    # The surrogate needs to see every hyperparameter move.
    for step in 0.3 * rng.normal(size=(2 * len(free), len(free))):
        pilot.try_point(pilot.h + step * ~free + 0.05 * step)


def run_pilot(problem: Problem, rng: np.random.Generator, progress: Progress) -> Pilot:
    """Return the highest mode that several starts lead to."""
    centre = np.zeros(problem.n_hyper)
    distinct = {x.tobytes(): x for x in [*problem.starts(), problem.prior(centre).mean]}
    pilot = _best_mode(problem, centre, list(distinct.values()))
    for _ in range(3):
        if problem.n_hyper:
            _optimise(pilot, rng, progress)
        prior = problem.prior(pilot.h)
        climb_flops = 50 * (problem.call_flops(pilot.h) + 2 * prior.size**3)
        count = int(min(_RANDOM_START_FLOPS / climb_flops, _MOST_RANDOM_STARTS))
        drawn = [prior(x) for x in rng.normal(size=(count, prior.size))]
        again = _best_mode(problem, pilot.h, [pilot.anchor.theta, *pilot.other_modes, *drawn])
        again.calls += pilot.calls
        if again.anchor.log_evidence < pilot.anchor.log_evidence + 3 or not problem.n_hyper:
            again.visits = pilot.visits
            return again
        # The hyperparameters were tuned to a lesser mode.
        pilot = again
        pilot.try_point(pilot.h)
    return pilot
