"""Exact evaluations of a large problem: draws of u about its mode, at one h each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference.evaluations import Evaluation, Regression, few_at_a_time
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large.blocks import BlockPrior
from bayescal_ns.inference.large.peak import JointPeak
from bayescal_ns.inference.problem import with_part
from bayescal_ns.inference.resources import Resources

_TRIAL_PAIRS = 6
_LARGEST_ODD_VARIANCE = 0.4
"""Of a log weight. Beyond about ln 2, a mirror image would repay its cost in full."""
_HOPELESS_NATS = 1e9
"""Below the peak. It is finite, so that a weight of zero times it is zero."""


@dataclass(frozen=True)
class Drawing:
    """Draws u from the Gaussian that the ``quadratic`` at h gives, with or without a mirror image.

    The mirror cancels the odd terms of that Gaussian's error.
    """

    peak: JointPeak
    quadratic: Callable[[Floats], Quadratic]
    is_mirrored: bool = True

    def __call__(self, point: tuple[Floats, int]) -> Evaluation:
        h, problem = point[0][: len(self.peak.h)], self.peak.problem
        form, curvature = self.quadratic(h), self.peak.posterior.quadratic.curvature
        prior, rest = BlockPrior.of(problem.covariances(h)).split(curvature)
        try:
            posterior = prior.condition(form)
        except np.linalg.LinAlgError:
            # Far out the curvature may fall below zero. Any proposal is unbiased.
            posterior = prior.condition(replace(form, curvature=curvature))
        rng, signs = np.random.default_rng(point[1]), (1, -1) if self.is_mirrored else (1,)
        whitened, unmeasured = rng.normal(size=prior.size), rest(rng.normal(size=rest.size))
        latent = [posterior.at(sign * whitened) for sign in signs]
        draws = [prior(x) + sign * unmeasured for x, sign in zip(latent, signs, strict=True)]
        values = self._log_likelihoods(draws, h)
        return Evaluation(
            h=h,
            calls=len(draws),
            thetas=np.array([problem.theta(u) for u in draws]),
            log_likelihoods=values,
            log_weights=values + [posterior.log_prior_ratio(x, whitened) for x in latent],
            mean=None if self.is_mirrored else problem.theta(prior(posterior.mode)),
        )

    def _log_likelihoods(self, draws: list[Floats], h: Floats) -> Floats:
        """If a draw lies so far out that its covariance cannot be factorised, none gets weight.

        The check then counts this point as starved, and warns if such points hold much of the mass.
        """
        try:
            return np.array([self.peak.problem.expand(u, h).value for u in draws])
        except UnfittableError:
            return np.full(len(draws), self.peak.posterior.quadratic.value - _HOPELESS_NATS)

    def mirrored_if_needed(self, using: Resources) -> "Drawing":
        """Try a few pairs at the peak, and go without the mirror if it cancels little."""
        points = [(self.peak.h, seed) for seed in using.rng.integers(2**62, size=_TRIAL_PAIRS)]
        odd = [np.diff(evaluation.log_weights) / 2 for evaluation in using.team.map(self, points)]
        return replace(self, is_mirrored=bool(np.mean(np.square(odd)) > _LARGEST_ODD_VARIANCE))


@dataclass(frozen=True)
class _Features:
    """Those of the likelihood alone, in units of their scatter."""

    peak: JointPeak
    scale: Floats | float = 1.0

    def __call__(self, h: Floats) -> Floats:
        problem, free = self.peak.problem, ~self.peak.problem.prior_hypers
        return self.scale * problem.features(with_part(self.peak.h, free, h[free]))


def regress(peak: JointPeak, points: Floats, using: Resources) -> Regression:
    """Fit the quadratics at some draws of h, so that an evaluation need not compute its own."""
    scatter = np.std([_Features(peak)(h) for h in points], axis=0)
    features = _Features(peak, np.divide(1, scatter, where=scatter > 1e-9, out=0 * scatter))
    quadratics = few_at_a_time(partial(_slim_quadratic, peak), points, using)
    return Regression.fit(features, points, quadratics, peak.posterior.quadratic)


def _slim_quadratic(peak: JointPeak, h: Floats) -> Quadratic:
    form = peak.quadratic_at(h)
    is_fixed = np.array_equal(form.curvature, peak.posterior.quadratic.curvature)
    return replace(form, curvature=np.empty(0)) if is_fixed else form
