"""Find the peak of a large problem, and keep the one curvature that everything later rests on."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, Quadratic
from bayescal_ns.inference.large.ascent import Slope, Solve, Summit, ascend
from bayescal_ns.inference.large.blocks import BlockPrior, Cavities
from bayescal_ns.inference.large.problem import Averaged, Expansion, LargeProblem
from bayescal_ns.inference.large.tuning import RESTING_NATS, tune_likelihood, tune_prior
from bayescal_ns.inference.repartition import Resources
from bayescal_ns.inference.targets import Visit

_MOST_ROUNDS = 12
_SETTLED_NATS = 0.05
_PROBES = 8
"""Draws of u over which ln L is averaged. Each spans every parameter, so that few are enough."""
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
        """Return h with better hyperparameters of the likelihood, and the gain."""
        free, h = ~self.problem.prior_hypers, h.copy()

        def evaluate(x: Floats) -> tuple[float, Floats]:
            h[free], self.calls = x, self.calls + 1
            return averaged(h)

        h[free], rise = tune_likelihood(evaluate, h[free], steps)
        return h, rise

    def anchor(
        self, u: Floats, h: Floats, prior: BlockPrior, newton: Gaussian, normal: Floats
    ) -> Anchor:
        """Join the slope at u to the curvature of ``newton``. ``normal`` gives the draws of u."""
        at = self.expand(u, h)
        quadratic = Quadratic(u, at.value, at.gradient, newton.quadratic.curvature)
        posterior = prior.posterior(quadratic, newton.lower)
        steps = np.array([prior(posterior.at(each)) - posterior.theta for each in normal])
        return Anchor(self.problem, h, posterior, Cavities.of(prior, posterior), at.averaged(steps))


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
        anchor = newton = None  # each holds a matrix of the largest size
        prior = BlockPrior(problem.covariances(h))
        steps = _FINE_STEPS if turn else _ROUGH_STEPS
        if curvature is None:
            is_exact, drift = turn > 0, 0.0
            curvature = climber.expand(u, h).curvature(is_exact)
        try:
            newton = climber.newton(u, h, prior, curvature)
        except np.linalg.LinAlgError:
            # Far from the mode only the positive form has a maximum.
            curvature, is_exact = climber.expand(u, h).curvature(exact=False), False
            newton = climber.newton(u, h, prior, curvature)
        summit = climber.climb(newton, h, prior, steps)
        u = prior(summit.x)
        anchor = climber.anchor(u, h, prior, newton, normal)
        using.progress(f"pilot fit, round {turn + 1}, ln L {anchor.posterior.log_evidence:.1f}")

        h, by_likelihood = climber.tune(anchor.averaged, h, steps)
        h[of_prior], by_prior = tune_prior(anchor.by_prior, h[of_prior])
        drift += by_likelihood
        # A curvature is that of the mode if it was built no further off than a typical draw.
        was_near = summit.converged and summit.rise < len(u) / 2 and drift < RESTING_NATS
        if not (is_exact and was_near):
            curvature = None
        elif by_prior < RESTING_NATS:
            return replace(anchor, converged=True, calls=climber.calls)
    assert anchor is not None
    return replace(anchor, calls=climber.calls)
