"""Find the posterior's peaks before any sampling, from the prior's middle and from draws of it."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import ndtri

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, find_mode
from bayescal_ns.inference.marginal import Counted, Marginal
from bayescal_ns.inference.maxima import REACH, LocalMaximum, climb, count_peaks
from bayescal_ns.inference.problem import Problem
from bayescal_ns.inference.resources import Resources
from bayescal_ns.progress import Stage

_RIVAL_NATS = 4.6
"""A second mode within this many nats of the best would shift ln Z by more than 0.01."""
_HOPELESS_NATS = 100.0
"""A climb that will end this far below the best mode is given up."""
_THETA_START_FLOPS, _H_START_FLOPS = 1e10, 1e12
"""Starts drawn from the prior are worth this much arithmetic: a second, and half a minute."""
_CALLS_PER_START = 100
_LEAST_CALL_FLOPS = 1e7
"""What Python's own overhead in a call comes to."""
_STARTS_OF_THETA, _STARTS_OF_H = 8, 6
_OUTWARDS = 1.5
"""Starts are spread wider than the prior, since a peak in its tail may still hold the mass."""
_COSTLIER = 4.0
"""A call at a start may cost this many times one at the peak. A loud sky has many modes."""
_STARTS_PER_PEAK, _MOST_STARTS = 8, 40
_TUNING_FLOPS = 4e9
_TUNING_POINTS = 40
"""For each hyperparameter of the prior, at most."""
_MOST_TURNS, _MOST_RESTARTS = 6, 3
_RESTING_NATS = 10.0
"""A turn that gains less is the last: training the surrogate climbs the rest."""
_SLACKS, _HARMLESS_NATS, _TESTED = (30.0, 10.0, 3.0), 0.003, 5
"""The largest slack is taken that moves ln L by less than this, at up to so many peaks."""
_NEW_MODE_NATS = 3.0
"""A mode of θ that is so much higher has the hyperparameters tuned again."""
_SLIGHT_NATS = 12.0
"""A peak with so much less mass than the best is of no account, even if it is a slanting ridge."""


@dataclass
class Pilot:
    """The best point so far, and the other peaks that were seen."""

    problem: Problem
    h: Floats
    best_fit: Gaussian
    calls: int = 0
    maxima: list[LocalMaximum] = field(default_factory=list)  # of the hyperparameters
    other_modes: list[Floats] = field(default_factory=list)  # of θ, worth climbing from again
    rival_nats: float | None = None  # how far below the best lies another mode of θ, if near
    slack: float = 1.0  # of the likelihood: as much as was seen to do no harm

    @property
    def marginal(self) -> Marginal:
        return Marginal(self.problem, self.best_fit, self.slack)

    @property
    def height(self) -> float:
        return self.best_fit.log_evidence - 0.5 * float(self.h @ self.h)

    @property
    def evaluation_flops(self) -> float:
        """The cost of a call at new hyperparameters, and of conditioning θ on it."""
        flops = max(self.problem.call_flops(self.h), self.problem.factor_flops(self.h))
        return max(flops + len(self.best_fit.mode) ** 3, _LEAST_CALL_FLOPS)

    @property
    def weighty_maxima(self) -> list[LocalMaximum]:
        return self.maxima_within(_SLIGHT_NATS)

    def maxima_within(self, nats: float) -> list[LocalMaximum]:
        most = max((maximum.log_mass for maximum in self.maxima), default=0.0)
        return [maximum for maximum in self.maxima if maximum.log_mass > most - nats]

    def try_point(self, h: Floats) -> float:
        """Evaluate hyperparameters, and move there if they are the most probable yet."""
        likelihood, _, gaussian = self.marginal.climb(h)
        self.calls += likelihood.calls
        if gaussian.log_evidence - 0.5 * h @ h > self.height or np.array_equal(h, self.h):
            self.h, self.best_fit = h.copy(), gaussian
        return gaussian.log_evidence

    def settle(self, using: Resources) -> None:
        """Take turns between the prior's hyperparameters and the likelihood's, until both rest.

        Moving them all at once lets one stand in for another, far from the true peak.
        """
        self._tune_prior(using.rng)
        for _ in range(_MOST_TURNS):
            maximum = climb(self.marginal, self.h, ~self.problem.prior_hypers)
            self.calls += maximum.calls
            self.try_point(maximum.h)
            using.progress(Stage.PILOT, f"ln L {self.best_fit.log_evidence:.1f}")
            before = self.height
            self._tune_prior(using.rng)
            if self.height < before + _RESTING_NATS:
                break
        self.climb_from([self.h], using)

    def climb_from(self, starts: list[Floats], using: Resources) -> None:
        """Record where these lead, and move to the highest maximum."""
        from_start = partial(climb, self.marginal, free=np.ones(len(self.h), bool))
        maxima = using.team.map(from_start, starts)
        self.maxima += maxima
        self.calls += sum(maximum.calls for maximum in maxima)
        self.try_point(
            max(self.maxima, key=lambda maximum: maximum.laplace - 0.5 * maximum.h @ maximum.h).h
        )

    def _tune_prior(self, rng: np.random.Generator) -> None:
        """Search the hyperparameters of θ's prior whole, on the best fit's quadratic."""
        free, marginal, h = self.problem.prior_hypers, self.marginal, self.h.copy()
        if not free.any():
            return

        def objective(x: Floats) -> float:
            h[free] = x
            return 0.5 * float(x @ x) - marginal.by_prior(h)

        affordable = _TUNING_FLOPS / len(self.best_fit.theta) ** 3
        count = int(np.clip(affordable, 10, _TUNING_POINTS * free.sum()))
        start = min([self.h[free], *_spread_draws(count, free.sum(), rng)], key=objective)
        bounds, options = Bounds(-REACH, REACH), {"maxfev": count, "fatol": 0.1, "xatol": 1.0}
        start = start.clip(-REACH, REACH)
        h[free] = minimize(objective, start, method="Nelder-Mead", bounds=bounds, options=options).x
        self.calls += 2 * count
        self.try_point(h)


def _spread_draws(count: int, ndim: int, rng: np.random.Generator) -> Floats:
    """Draw from the prior, with one point in each of ``count`` strata of every axis."""
    strata = rng.permuted(np.tile(np.arange(count), (ndim, 1)), axis=1).T
    return ndtri((strata + rng.random((count, ndim))) / count)


def _best_mode(problem: Problem, h: Floats, starts: list[Floats]) -> Pilot:
    likelihood, prior = Counted(problem.likelihood(h)), problem.prior(h)
    modes: list[Gaussian] = []
    for start in starts:
        hopeless = max((mode.log_evidence for mode in modes), default=-np.inf) - _HOPELESS_NATS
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


def _within_means(pilot: Pilot, start: Floats) -> Floats:
    """Draw a start in until its calls are not far costlier than the peak's; a climb may go back."""
    flops = pilot.problem.call_flops
    allowed = _COSTLIER * max(flops(pilot.h), _LEAST_CALL_FLOPS)
    while flops(start) > allowed:
        start = pilot.h + 0.8 * (start - pilot.h)
    return start


def _scout(pilot: Pilot, using: Resources) -> None:
    """Climb from draws of the prior, which know nothing of where the pilot's own climb went.

    Where there are several peaks there may be more, so each new one brings more starts.
    """
    ndim, before, done = len(pilot.h), pilot.height, 0
    most = int(
        np.clip(_H_START_FLOPS / (_CALLS_PER_START * pilot.evaluation_flops), 2, _MOST_STARTS)
    )
    wanted = min(_STARTS_OF_H, most)
    while done < wanted:
        starts, done = _OUTWARDS * _spread_draws(wanted - done, ndim, using.rng), wanted
        pilot.climb_from([_within_means(pilot, start) for start in starts], using)
        peaks = count_peaks(pilot.marginal, pilot.maxima_within(_RIVAL_NATS))
        wanted = min(_STARTS_OF_H + _STARTS_PER_PEAK * (peaks - 1), most)
        using.progress(Stage.PILOT, f"{peaks} peak(s) from {done} starts", 1.0)
    if pilot.height > before + _RESTING_NATS:
        pilot.settle(using)


def _harmless_slack(pilot: Pilot) -> float:
    """Measure at every peak how much of the likelihood's accuracy these data need."""
    points = [
        (maximum.h, pilot.marginal.gaussian(maximum.h).theta)
        for maximum in pilot.weighty_maxima[:_TESTED]
    ]

    def values(slack: float) -> Floats:
        return np.array([pilot.problem.likelihood(h, slack)(theta) for h, theta in points])

    exact = values(1.0)
    harmless = (each for each in _SLACKS if np.all(np.abs(values(each) - exact) < _HARMLESS_NATS))
    return next(harmless, 1.0) if points else 1.0


def run_pilot(problem: Problem, using: Resources) -> Pilot:
    """Return the highest mode that several starts lead to."""
    centre = np.zeros(problem.n_hyper)
    distinct = {x.tobytes(): x for x in [*problem.starts(), problem.prior(centre).mean]}
    pilot = _best_mode(problem, centre, list(distinct.values()))
    for _ in range(_MOST_RESTARTS):
        if problem.n_hyper:
            pilot.settle(using)
            _scout(pilot, using)
        prior = problem.prior(pilot.h)
        climb_flops = _CALLS_PER_START * (problem.call_flops(pilot.h) + prior.size**3)
        count = int(min(_THETA_START_FLOPS / climb_flops, _STARTS_OF_THETA))
        drawn = [prior(x) for x in using.rng.normal(size=(count, prior.size))]
        again = _best_mode(problem, pilot.h, [pilot.best_fit.theta, *pilot.other_modes, *drawn])
        again.calls += pilot.calls
        if again.height < pilot.height + _NEW_MODE_NATS or not problem.n_hyper:
            again.maxima, again.slack = pilot.maxima, _harmless_slack(pilot)
            return again
        # The hyperparameters were tuned to a lesser mode.
        pilot = again
    pilot.settle(using)
    return pilot
