"""Find the peak of a large problem, and keep the one curvature that everything later rests on."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve
from scipy.optimize import Bounds, minimize

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, Quadratic
from bayescal_ns.inference.large.ascent import Slope, Solve, Summit, ascend
from bayescal_ns.inference.large.blocks import BlockPrior, Cavities
from bayescal_ns.inference.large.problem import Averaged, Expansion, LargeProblem
from bayescal_ns.inference.repartition import Resources
from bayescal_ns.inference.targets import Visit

_MOST_ROUNDS = 12
_RESTING_NATS = 3.0
"""Hyperparameters this near their peak are as good as a draw from their posterior."""
_NEAR_NATS = 300.0
"""Within this of the peak, the curvature in h changes little from step to step."""
_SETTLED_NATS = 0.05
_PROBES = 8
"""Draws of u over which ln L is averaged. Each spans every parameter, so that few are enough."""
_NUDGE = 1e-6
"""For derivatives by h: far below the narrowest posterior, and far above rounding."""
_REACH = 4.5
"""The search stays within this many standard deviations of the prior's middle."""
_TRUST = {"initial_tr_radius": 0.3, "final_tr_radius": 3e-3, "maxfev": 150}
"""The widths of a prior on hundreds of curves are known to about 0.01 of their own prior."""
_LONGEST_STEP = 1.0
"""In standard deviations of the prior: a factor of some hundreds in a power."""
_ROUGH_STEPS, _FINE_STEPS = 8, 25
"""Steps in a round whose other variables are still far off, and in a later one."""


@dataclass(frozen=True, eq=False)
class Anchor:
    """The Gaussian posterior of u at one h, and from it about the evidence at any h near by.

    ln Z(h) − ln Z(h₀) is taken as the sum of two parts. That of the prior's hyperparameters comes
    from ``Cavities``. That of the likelihood's is the change of ⟨ln L⟩ over the posterior at h₀, as
    in expectation-maximisation. Both have the exact gradient at h₀.
    """

    problem: LargeProblem
    h: Floats
    posterior: Gaussian
    cavities: Cavities
    averaged: Averaged
    converged: bool = False
    calls: int = 0

    def _with(self, x: Floats, of_prior: bool) -> Floats:
        h = self.h.copy()
        h[self.problem.prior_hypers == of_prior] = x
        return h

    def by_prior(self, x: Floats) -> float:
        return self.cavities(self.problem.covariances(self._with(x, of_prior=True)))

    def signed(self, x: Floats) -> tuple[float, Floats]:
        value, signature = self.averaged(self._with(x, of_prior=False))
        return value - self._level, signature

    def by_likelihood(self, x: Floats) -> float:
        return self.signed(x)[0]

    @cached_property
    def _level(self) -> float:
        return self.averaged(self.h)[0]

    def visit(self, point: tuple[Floats, int]) -> Visit:
        """Weigh a mirrored pair of draws exactly. The mirror cancels the odd terms of the error."""
        h, problem = point[0], self.problem
        prior = BlockPrior(problem.covariances(h))
        posterior = prior.condition(self.posterior.quadratic)
        whitened = np.random.default_rng(point[1]).normal(size=len(posterior.mode))
        latent = [posterior.at(whitened), posterior.at(-whitened)]
        values = np.array([problem.expand(prior(x), h).value for x in latent])
        return Visit(
            h=h,
            laplace=posterior.log_evidence,
            calls=len(latent),
            thetas=np.array([problem.theta(prior(x)) for x in latent]),
            log_likelihoods=values,
            log_weights=values + [posterior.log_prior_ratio(x, whitened) for x in latent],
        )


class _Climber:
    """The last expansion is kept, since the next round starts from it."""

    def __init__(self, problem: LargeProblem) -> None:
        self.problem, self.calls = problem, 0
        self._last: tuple[bytes, Expansion] | None = None

    def expand(self, u: Floats, h: Floats) -> Expansion:
        key = u.tobytes() + h.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None
            self._last, self.calls = (key, self.problem.expand(u, h)), self.calls + 1
        return self._last[1]

    def curved(self, u: Floats, h: Floats, prior: BlockPrior, exact: bool) -> Gaussian:
        """Return the Newton step's Gaussian. Far from the mode only the positive form has one."""
        at = self.expand(u, h)
        try:
            return prior.condition(Quadratic(u, at.value, at.gradient, at.curvature(exact)))
        except np.linalg.LinAlgError:
            if not exact:
                raise
        return replace(self.curved(u, h, prior, exact=False), converged=False)

    def climb(self, newton: Gaussian, h: Floats, prior: BlockPrior, steps: int) -> Summit:
        solve: Solve = partial(cho_solve, (newton.lower, True), check_finite=False)

        def function(x: Floats) -> tuple[float, Slope]:
            u = prior(x)
            value = self.expand(u, h).value - 0.5 * float(x @ x)
            return value, lambda: (prior.pull(self.expand(u, h).gradient) - x, solve)

        # The start need not be a point that this prior allows; take the nearest that is.
        start = newton.mode - solve(prior.pull(newton.quadratic.gradient))
        return ascend(function, start, _SETTLED_NATS, steps)


def find_anchor(problem: LargeProblem, using: Resources) -> Anchor:
    """Take turns: a new curvature, the mode of u, and then the hyperparameters, until all rest."""
    climber, h, u = _Climber(problem), np.zeros(problem.n_hyper), problem.start()
    normal = using.rng.normal(size=(_PROBES, len(u)))
    for turn in range(_MOST_ROUNDS):
        steps = _FINE_STEPS if turn else _ROUGH_STEPS
        prior = BlockPrior(problem.covariances(h))
        newton = climber.curved(u, h, prior, exact=turn > 1)
        summit = climber.climb(newton, h, prior, steps)
        u = prior(summit.x)
        at = climber.expand(u, h)
        quadratic = Quadratic(u, at.value, at.gradient, newton.quadratic.curvature)
        log_evidence = summit.value - float(np.log(np.diagonal(newton.lower)).sum())
        posterior = Gaussian(summit.x, newton.lower, u, log_evidence, quadratic)
        probes = np.array([prior(posterior.at(each)) - u for each in normal])
        anchor = Anchor(problem, h, posterior, Cavities.of(prior, posterior), at.averaged(probes))
        del at

        h, rise, calls = _tune(anchor, steps)
        climber.calls += calls
        using.progress(f"pilot fit, round {turn + 1}, ln L {log_evidence:.1f}")
        # The curvature is that of the mode if it was built no further off than a typical draw.
        near = turn > 1 and summit.converged and summit.rise < len(u) / 2
        if near and rise < _RESTING_NATS:
            return replace(anchor, converged=newton.converged, calls=climber.calls)
        if turn < _MOST_ROUNDS - 1:
            del anchor, posterior, quadratic, newton  # each holds a matrix of the largest size
    return replace(anchor, calls=climber.calls)


def _tune(anchor: Anchor, steps: int) -> tuple[Floats, float, int]:
    """Return better hyperparameters, the gain in their log posterior, and the calls made."""
    of_prior, h, rise, calls = anchor.problem.prior_hypers, anchor.h.copy(), 0.0, 0

    def misfit(x: Floats) -> float:
        return 0.5 * float(x @ x) - anchor.by_prior(x)

    def function(x: Floats) -> tuple[float, Slope]:
        nonlocal calls
        value, signature = anchor.signed(x)
        calls += 1

        def slope() -> tuple[Floats, Solve]:
            nonlocal calls
            values, others = zip(*map(anchor.signed, x + _NUDGE * np.eye(len(x))), strict=True)
            jacobian, calls = (np.array(others) - signature) / _NUDGE, calls + len(x)
            fisher = jacobian @ jacobian.T + np.eye(len(x))
            gradient = (np.array(values) - value) / _NUDGE - x
            return gradient, partial(np.linalg.solve, _damped(fisher, gradient))

        return value - 0.5 * float(x @ x), slope

    if of_prior.any():
        start, bounds = h[of_prior], Bounds(-_REACH, _REACH)
        best = minimize(misfit, start, method="COBYQA", bounds=bounds, options=_TRUST)
        h[of_prior], rise = best.x, misfit(start) - best.fun
    if not of_prior.all():
        summit = ascend(function, h[~of_prior], _RESTING_NATS / 3, steps, _LONGEST_STEP, _NEAR_NATS)
        h[~of_prior], rise = summit.x, rise + summit.rise
    return h, rise, calls


def _damped(curvature: Floats, gradient: Floats) -> Floats:
    """Stiffen the loose directions until the step is short (Levenberg 1944).

    Shortening the whole step would hold the well-measured directions back with them.
    """
    damping, identity = 1.0, np.eye(len(gradient))
    while np.abs(np.linalg.solve(curvature, gradient)).max() > _LONGEST_STEP / 2:
        curvature, damping = curvature + damping * identity, 2 * damping
    return curvature
