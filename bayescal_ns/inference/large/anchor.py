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

    def by_likelihood(self, x: Floats) -> float:
        return self.averaged(self._with(x, of_prior=False))[0] - self._level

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

    def newton(self, u: Floats, h: Floats, prior: BlockPrior, curvature: Floats) -> Gaussian:
        at = self.expand(u, h)
        return prior.condition(Quadratic(u, at.value, at.gradient, curvature))

    def climb(self, newton: Gaussian, h: Floats, prior: BlockPrior, steps: int) -> Summit:
        solve: Solve = partial(cho_solve, (newton.lower, True), check_finite=False)

        def function(x: Floats) -> tuple[float, Slope]:
            u = prior(x)
            value = self.expand(u, h).value - 0.5 * float(x @ x)
            return value, lambda: (prior.pull(self.expand(u, h).gradient) - x, solve)

        # The start need not be a point that this prior allows; take the nearest that is.
        start = newton.mode - solve(prior.pull(newton.quadratic.gradient))
        return ascend(function, start, _SETTLED_NATS, steps)

    def tune(self, averaged: Averaged, h: Floats, steps: int) -> tuple[Floats, float]:
        """Improve the likelihood's hyperparameters by Fisher's scoring. Return h, and the gain."""
        free, h = ~self.problem.prior_hypers, h.copy()

        def evaluate(x: Floats) -> tuple[float, Floats]:
            h[free], self.calls = x, self.calls + 1
            return averaged(h)

        def function(x: Floats) -> tuple[float, Slope]:
            value, signature = evaluate(x)

            def slope() -> tuple[Floats, Solve]:
                values, others = zip(*map(evaluate, x + _NUDGE * np.eye(len(x))), strict=True)
                jacobian = (np.array(others) - signature) / _NUDGE
                gradient = (np.array(values) - value) / _NUDGE - x
                fisher = _damped(jacobian @ jacobian.T + np.eye(len(x)), gradient)
                return gradient, partial(np.linalg.solve, fisher)

            return value - 0.5 * float(x @ x), slope

        if not free.any():
            return h, 0.0
        summit = ascend(function, h[free], _RESTING_NATS / 3, steps, _LONGEST_STEP, _NEAR_NATS)
        h[free] = summit.x
        return h, summit.rise


def find_anchor(problem: LargeProblem, using: Resources) -> Anchor:
    """Take turns between the mode of u and the hyperparameters, until both rest.

    The curvature is built again only after the likelihood's hyperparameters or u have moved far.
    """
    climber, of_prior = _Climber(problem), problem.prior_hypers
    h, u = np.zeros(problem.n_hyper), problem.start()
    normal = using.rng.normal(size=(_PROBES, len(u)))
    h = climber.tune(climber.expand(u, h).averaged(np.empty((0, len(u)))), h, _ROUGH_STEPS)[0]
    curvature, is_exact, drift = None, False, 0.0
    for turn in range(_MOST_ROUNDS):
        anchor = posterior = newton = None  # each holds a matrix of the largest size
        prior = BlockPrior(problem.covariances(h))
        if curvature is None:
            curvature, is_exact, drift = (
                climber.expand(u, h).curvature(exact=turn > 0),
                turn > 0,
                0.0,
            )
        try:
            newton = climber.newton(u, h, prior, curvature)
        except np.linalg.LinAlgError:
            # Far from the mode only the positive form has a maximum.
            curvature, is_exact = climber.expand(u, h).curvature(exact=False), False
            newton = climber.newton(u, h, prior, curvature)
        summit = climber.climb(newton, h, prior, _FINE_STEPS if turn else _ROUGH_STEPS)
        u = prior(summit.x)
        at = climber.expand(u, h)
        log_evidence = summit.value - float(np.log(np.diagonal(newton.lower)).sum())
        quadratic = Quadratic(u, at.value, at.gradient, curvature)
        posterior = Gaussian(summit.x, newton.lower, u, log_evidence, quadratic)
        averaged = at.averaged(np.array([prior(posterior.at(each)) - u for each in normal]))
        anchor = Anchor(problem, h, posterior, Cavities.of(prior, posterior), averaged)
        del at, quadratic
        using.progress(f"pilot fit, round {turn + 1}, ln L {log_evidence:.1f}")

        h, by_likelihood = climber.tune(averaged, h, _FINE_STEPS if turn else _ROUGH_STEPS)
        h[of_prior], by_prior = _tune_prior(anchor)
        drift += by_likelihood
        # A curvature is that of the mode if it was built no further off than a typical draw.
        if not (
            is_exact and summit.converged and summit.rise < len(u) / 2 and drift < _RESTING_NATS
        ):
            curvature = None
        elif by_prior < _RESTING_NATS:
            return replace(anchor, converged=True, calls=climber.calls)
    assert anchor is not None
    return replace(anchor, calls=climber.calls)


def _tune_prior(anchor: Anchor) -> tuple[Floats, float]:
    """Return better hyperparameters of the prior, and the gain in their log posterior."""
    start = anchor.h[anchor.problem.prior_hypers]
    if not len(start):
        return start, 0.0

    def misfit(x: Floats) -> float:
        return 0.5 * float(x @ x) - anchor.by_prior(x)

    best = minimize(misfit, start, method="COBYQA", bounds=Bounds(-_REACH, _REACH), options=_TRUST)
    return best.x, misfit(start) - best.fun


def _damped(curvature: Floats, gradient: Floats) -> Floats:
    """Stiffen the loose directions until the step is short (Levenberg 1944).

    Shortening the whole step would hold the well-measured directions back with them.
    """
    damping, identity = 1.0, np.eye(len(gradient))
    while np.abs(np.linalg.solve(curvature, gradient)).max() > _LONGEST_STEP / 2:
        curvature, damping = curvature + damping * identity, 2 * damping
    return curvature
