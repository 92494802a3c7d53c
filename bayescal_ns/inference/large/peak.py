"""The Gaussian posterior of u at the peak of h, and from it the evidence at any h near by."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from scipy.linalg import solve_triangular

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference.laplace import Gaussian, Quadratic
from bayescal_ns.inference.large.blocks import HOPELESS_NATS, BlockPrior, evidence_by_prior
from bayescal_ns.inference.large.problem import Expansion, LargeProblem
from bayescal_ns.inference.problem import with_part

_MOST_REGAINED, _SPARE_NATS = 0.95, 1.0
"""Of what ln L loses, by the response of u, unless the peak's Gaussian shows a ridge that regains
more. The response is a quadratic, which would raise a false peak far away."""
_LARGEST_REBUILT = 800
"""Parameters. On so small an array a term's size changes the curvature much, and that is cheap."""


@dataclass(frozen=True, eq=False)
class JointPeak:
    """ln Z(h) − ln Z(h₀) is taken as the sum of two parts, each with the exact gradient at h₀.

    That of the prior's hyperparameters is `evidence_by_prior`. That of the likelihood's is

        Δ ln L − ½ tr(H⁻¹ ΔF) + ½ gᵀ H⁻¹ g

    at the peak's u, where H is the posterior precision of u, ΔF the change in Fisher's matrix and g
    that in the gradient by u. A few draws of u give the trace.
    """

    problem: LargeProblem
    h: Floats
    prior: BlockPrior
    posterior: Gaussian
    precision: Floats  # of the likelihood's hyperparameters, with u integrated out
    response: Floats  # (u, those hyperparameters): the derivative of the whitened mode by them
    normal: Floats  # the whitened draws
    calls: int

    def __getstate__(self) -> dict[str, Any]:
        """Leave behind the compressed data, which any rank can make again."""
        return {name: each for name, each in vars(self).items() if name != "_frozen"}

    @cached_property
    def by_covariances(self) -> Callable[[list[Floats]], float]:
        """ln Z − ln Z(h₀), as a function of the prior's blocks."""
        return evidence_by_prior(self.prior, self.posterior)

    def by_prior(self, x: Floats) -> float:
        """Return ln Z − ln Z(h₀), where x are the prior's hyperparameters."""
        h = with_part(self.h, self.problem.prior_hypers, x)
        return self.by_covariances(self.problem.covariances(h))

    @cached_property
    def _frozen(self) -> tuple[Callable[[Floats], Expansion], float, Floats]:
        posterior = self.posterior
        steps = self.prior.steps(posterior, self.normal)
        frozen = self.problem.expand(posterior.quadratic.centre, self.h).frozen(steps)
        at = frozen(self.h)
        return frozen, at.value + at.spread, at.gradient

    def by_likelihood(self, x: Floats) -> float:
        """Return Δ ln L − ½ tr(H⁻¹ ΔF) + ½ gᵀ H⁻¹ g, where x are the likelihood's."""
        frozen, level, gradient = self._frozen
        try:
            at = frozen(with_part(self.h, ~self.problem.prior_hypers, x))
            change, slope = at.value + at.spread - level, at.gradient - gradient
        except UnfittableError:
            return -HOPELESS_NATS
        slope = self.prior.transposed(slope)
        slope = solve_triangular(self.posterior.lower, slope, lower=True, check_finite=False)
        limit = max(change + _MOST_REGAINED * abs(change), min(self._by_gaussian(x), 0))
        return min(change + 0.5 * float(slope @ slope), limit + _SPARE_NATS)

    def _by_gaussian(self, x: Floats) -> float:
        """The same to second order in x: the posterior's Gaussian over the prior's."""
        peak = self.h[~self.problem.prior_hypers]
        return 0.5 * float(x @ x - peak @ peak - (x - peak) @ self.precision @ (x - peak))

    def quadratic_at(self, h: Floats) -> Quadratic:
        """Return ln L at ``h`` about the peak's u, but for its value.

        It only shapes draws, so the peak's own serves where ``h`` is too far out to compute it.
        """
        (frozen, _, gradient), form = self._frozen, self.posterior.quadratic
        is_rebuilt = len(form.centre) <= _LARGEST_REBUILT and not self.problem.prior_hypers.all()
        try:
            at = frozen(h)
            curvature = at.curvature(exact=True) if is_rebuilt else form.curvature
            moved = form.gradient + at.gradient - gradient
        except UnfittableError:
            return form
        return replace(form, gradient=moved, curvature=curvature)
