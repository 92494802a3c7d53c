"""Find the peak of a large problem, and keep the one curvature that everything later rests on."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference.ascent import Slope, Solve, Summit, ascend
from bayescal_ns.inference.laplace import Gaussian, Quadratic
from bayescal_ns.inference.large.blocks import BlockPrior, Cavities
from bayescal_ns.inference.large.problem import Averaged, Expansion, LargeProblem
from bayescal_ns.inference.large.response import Response
from bayescal_ns.inference.large.stiffening import Stiffening
from bayescal_ns.inference.large.tuning import (
    NEAR_NATS,
    RESTING_NATS,
    Pace,
    tune_likelihood,
    tune_prior,
)
from bayescal_ns.inference.problem import with_part
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.visits import Visit
from bayescal_ns.progress import Stage

_MOST_ROUNDS, _PATIENT_ROUNDS = 40, 8
"""In the first of them the likelihood's hyperparameters wait until the rest are near their peak.
Otherwise they would be tuned to explain what u has yet to take up."""
_IDLE_ROUNDS = 6
"""A search that neither rests nor gains in so many is given up."""
_SETTLED_NATS = 0.05
_PROBES = 8
"""Draws of u over which ln L is averaged. Each spans every parameter, so that few are enough."""
_SLOPE_PAIRS = 4
_MOST_STIFFENED = 800
"""Parameters. Beyond that, a curvature for each probe would double the time and the memory."""

_MOST_STEPS = 25
"""In one round. A climb that needs more is better served by a new curvature."""
_MOST_REGAINED = 0.95
"""Of what ⟨ln L⟩ loses, by the response of u. Its quadratic would raise a false peak far away."""


@dataclass(frozen=True, eq=False)
class Anchor:
    """The Gaussian posterior of u at one h, and from it about the evidence at any h near by.

    ln Z(h) − ln Z(h₀) is taken as the sum of two parts. That of the prior's hyperparameters comes
    from ``Cavities``. That of the likelihood's is the change of ⟨ln L⟩ over the posterior at h₀, as
    in expectation-maximisation, plus what u gains by its ``Response``. Both have the exact
    gradient at h₀.
    """

    problem: LargeProblem
    h: Floats
    posterior: Gaussian
    cavities: Cavities
    averaged: Averaged
    normal: Floats  # the whitened draws over which that is averaged
    converged: bool = False
    calls: int = 0

    @property
    def height(self) -> float:
        return self.posterior.log_evidence - 0.5 * float(self.h @ self.h)

    def by_prior(self, x: Floats) -> float:
        h = with_part(self.h, self.problem.prior_hypers, x)
        return self.cavities(self.problem.covariances(h))

    def by_likelihood(self, x: Floats) -> float:
        value, signature = self.averaged(with_part(self.h, ~self.problem.prior_hypers, x))
        mix = self.response.mix(signature)
        pull = self._whitened_pulls @ mix
        by_curvature = self.stiffening.log_evidence(mix) if self.stiffening else 0.0
        change = value - self._level
        regained = min(0.5 * float(pull @ pull), _MOST_REGAINED * abs(change) + RESTING_NATS)
        return change + regained + by_curvature

    @cached_property
    def _level(self) -> float:
        return self.averaged(self.h)[0]

    @cached_property
    def response(self) -> Response:
        return Response.probe(self.problem, self.h, self.averaged, self.posterior.quadratic.centre)

    @cached_property
    def stiffening(self) -> Stiffening | None:
        """None on large arrays, where it would cost much and so many baselines hold h still."""
        u, probes = self.posterior.quadratic.centre, self.response.probes
        if not len(probes) or len(u) > _MOST_STIFFENED:
            return None
        changes = np.array([self.problem.expand(u, h).curvature(exact=True) for h in probes])
        changes -= self.problem.expand(u, self.h).curvature(exact=True)
        prior = BlockPrior(self.problem.covariances(self.h))
        return Stiffening.of(changes, prior, self.posterior.lower, self.normal)

    @cached_property
    def _whitened_pulls(self) -> Floats:
        pulls = BlockPrior(self.problem.covariances(self.h)).pull(self.response.gradients.T)
        return solve_triangular(self.posterior.lower, pulls, lower=True, check_finite=False)

    def posterior_at(self, h: Floats, prior: BlockPrior) -> Gaussian:
        """``prior`` is that at ``h``."""
        form, mix = self.posterior.quadratic, self.response.mix(self.averaged(h)[1])
        form = replace(form, gradient=form.gradient + mix @ self.response.gradients)
        if self.stiffening:
            curvature = form.curvature + self.stiffening.curvature(mix)
            # Far out, a straight line takes the curvature below zero. Any proposal is unbiased.
            with suppress(np.linalg.LinAlgError):
                return prior.condition(replace(form, curvature=curvature))
        return prior.condition(form)

    def visit(self, point: tuple[Floats, int]) -> Visit:
        """Weigh a mirrored pair of draws exactly. The mirror cancels the odd terms of the error."""
        h, problem = point[0][: len(self.h)], self.problem
        prior = BlockPrior(problem.covariances(h))
        posterior = self.posterior_at(h, prior)
        whitened = np.random.default_rng(point[1]).normal(size=len(posterior.mode))
        latent = [posterior.at(whitened), posterior.at(-whitened)]
        values = np.array([problem.expand(prior(x), h).value for x in latent])
        return Visit(
            h=h,
            calls=len(latent),
            thetas=np.array([problem.theta(prior(x)) for x in latent]),
            log_likelihoods=values,
            log_weights=values + [posterior.log_prior_ratio(x, whitened) for x in latent],
        )


class _Search:
    """The present u, h and curvature, and the steps that improve each."""

    def __init__(self, problem: LargeProblem, rng: np.random.Generator) -> None:
        self.problem, self.calls = problem, 0
        self.h, self.u = np.zeros(problem.n_hyper), problem.start()
        self.prior = BlockPrior(problem.covariances(self.h))
        self.curvature: Floats | None = None
        self.is_exact = False
        self.drift = 0.0  # the nats that the likelihood's h had to gain since the curvature
        self._normal = rng.normal(size=(_PROBES, len(self.u)))
        self._pace = Pace()
        self._last: tuple[bytes, Expansion] | None = None

    def _expand(self, u: Floats) -> Expansion:
        """The last one is kept, since the next step starts from it."""
        key = u.tobytes() + self.h[~self.problem.prior_hypers].tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None
            self._last, self.calls = (key, self.problem.expand(u, self.h)), self.calls + 1
        return self._last[1]

    def _quadratic(self) -> Quadratic:
        at = self._expand(self.u)
        assert self.curvature is not None
        return Quadratic(self.u, at.value, at.gradient, self.curvature)

    def newton(self, exact: bool) -> Gaussian:
        """Return the posterior under the quadratic at u, with a new curvature if there is none."""
        if self.curvature is None:
            self.curvature = self._expand(self.u).curvature(exact)
            self.is_exact, self.drift = exact, 0.0
        try:
            return self.prior.condition(self._quadratic())
        except np.linalg.LinAlgError:
            if not self.is_exact:
                raise UnfittableError(
                    f"no gains fit the data at {self.problem.show(self.h)}; check that the model "
                    "visibilities belong to them, and leave out bad channels and antennas"
                ) from None
        # Far from the mode only the positive form has a maximum.
        self.curvature = None
        return self.newton(exact=False)

    def climb(self, newton: Gaussian) -> Summit:
        solve: Solve = partial(cho_solve, (newton.lower, True), check_finite=False)

        def function(x: Floats) -> tuple[float, Slope]:
            u = self.prior(x)
            value = self._expand(u).value - 0.5 * float(x @ x)
            return value, lambda: (self.prior.pull(self._expand(u).gradient) - x, solve)

        # The start need not be a point that this prior allows; take the nearest that is.
        start = newton.mode - solve(self.prior.pull(newton.quadratic.gradient))
        summit = ascend(function, start, _SETTLED_NATS, _MOST_STEPS)
        self.u = self.prior(summit.x)
        return summit

    def finish(self, h: Floats) -> Anchor:
        """Return the anchor at ``h``, with a curvature and a slope that suit typical draws.

        The determinant is part of ln Z, and a per cent in each of 1,000 modes is 5 nats. Over the
        draws the cubic terms act as a slope, which the mean gradient of mirrored pairs holds.
        """
        self.h, self.curvature = h.copy(), None
        self.prior = BlockPrior(self.problem.covariances(h))
        newton = self.newton(exact=True)
        summit, quadratic = self.climb(newton), self._quadratic()
        steps = [self.prior(newton.at(z)) - newton.theta for z in self._normal[:_SLOPE_PAIRS]]
        slopes = [self._expand(self.u + s * step).gradient for step in steps for s in (1, -1)]
        anchor = self.anchor(newton, summit, replace(quadratic, gradient=np.mean(slopes, axis=0)))
        return replace(anchor, converged=self.is_exact and summit.converged, calls=self.calls)

    def anchor(self, newton: Gaussian, summit: Summit, slope: Quadratic | None = None) -> Anchor:
        """Join the slope, by default that at the summit, to the curvature of ``newton``."""
        posterior = self.prior.posterior(slope or self._quadratic(), newton.lower)
        if not summit.converged:
            log_evidence = summit.value - float(np.log(np.diagonal(newton.lower)).sum())
            posterior = replace(posterior, mode=summit.x, theta=self.u, log_evidence=log_evidence)
        steps = [self.prior(posterior.at(each)) - posterior.theta for each in self._normal]
        averaged = self._expand(self.u).averaged(np.array(steps))
        cavities = Cavities.of(self.prior, posterior)
        return Anchor(self.problem, self.h.copy(), posterior, cavities, averaged, self._normal)

    def tune_prior(self, cavities: Cavities) -> float:
        """Improve the prior's hyperparameters, and return the gain."""
        own = self.problem.prior_hypers

        def evaluate(x: Floats) -> float:
            self.h[own] = x
            return cavities(self.problem.covariances(self.h))

        self.h[own], rise = tune_prior(evaluate, self.h[own])
        self.prior = BlockPrior(self.problem.covariances(self.h))
        return rise

    def tune_likelihood(self, anchor: Anchor, by_prior: float) -> None:
        own = ~self.problem.prior_hypers

        def evaluate(x: Floats) -> tuple[float, Floats]:
            self.h[own], self.calls = x, self.calls + 1
            return anchor.averaged(self.h)

        self.h[own], rise = tune_likelihood(evaluate, self.h[own], _MOST_STEPS)
        self.drift += self._pace.left(anchor.height, by_prior, rise)


def find_anchor(problem: LargeProblem, using: Resources) -> Anchor:
    """Take turns between the mode of u and the hyperparameters, until both rest.

    The curvature is built again only after the likelihood's hyperparameters or u have moved far,
    and once more at the end.
    """
    search = _Search(problem, using.rng)
    # A prior that is too narrow would drive u from a good start, so it is widened first.
    for _ in range(_PATIENT_ROUNDS):
        if search.tune_prior(Cavities.of(search.prior, search.newton(exact=False))) < NEAR_NATS:
            break
    highest, best_turn = -np.inf, _PATIENT_ROUNDS
    for turn in range(_MOST_ROUNDS):
        if turn > best_turn + _IDLE_ROUNDS:
            break
        anchor = newton = None  # each holds a matrix of the largest size
        newton = search.newton(exact=True)
        summit = search.climb(newton)
        status = f"round {turn + 1}, ln posterior {summit.value:.1f}"
        using.progress(Stage.PILOT, status, turn / (turn + 2))  # as if two more were always to come
        if not summit.converged and turn < _PATIENT_ROUNDS:
            search.curvature = None
            continue
        anchor = search.anchor(newton, summit)
        if anchor.height > highest + RESTING_NATS:
            highest, best_turn = anchor.height, max(turn, best_turn)
        by_prior = search.tune_prior(anchor.cavities)
        if by_prior > NEAR_NATS and turn < _PATIENT_ROUNDS:
            continue
        search.tune_likelihood(anchor, by_prior)
        # A curvature is that of the mode if it was built no further off than a typical draw.
        is_near = summit.rise < len(search.u) / 2 and search.drift < RESTING_NATS
        if not (search.is_exact and summit.converged and is_near):
            search.curvature = None
        elif by_prior < RESTING_NATS:
            h, anchor, newton = anchor.h, None, None
            return search.finish(h)
    assert anchor is not None
    return replace(anchor, calls=search.calls)
