"""The steps of the search for the joint peak: new curvatures, tuning of h, and climbs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy.linalg import cho_solve

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference.ascent import Ascent, Slope, Solve, ascend
from bayescal_ns.inference.emulation import Along
from bayescal_ns.inference.laplace import Gaussian, Quadratic
from bayescal_ns.inference.large import tuning
from bayescal_ns.inference.large.blocks import BlockPrior, evidence_by_prior
from bayescal_ns.inference.large.problem import Expansion, LargeProblem
from bayescal_ns.inference.problem import with_part

_MOST_RETUNINGS = 8
_MOST_STEPS = 25
"""In one climb. One that needs more is better served by a new curvature."""
_FAR_NATS = 300.0
"""Beyond this from their peak, the prior's hyperparameters are tuned again from where they led."""
_SHARES_OF_A_STEP = 1.0, 0.5, 0.2
_RIDGES = 0.0, 1e-9, 1e-6, 1e-3
"""Of its diagonal, where the data are so loud that rounding spoils even Fisher's matrix."""
_FAR_STEP = 0.5
"""In ln g. A Newton step so long is tried before it is trusted."""

Curvature = Literal["bound", "fisher", "exact"]


@dataclass(frozen=True, eq=False)
class Volume:
    """The change of −½ ln det(curvature), which turns the joint density into that of h alone.

    Only its slope is known. In h it levels off, since a term that fades, or reaches the edge of
    its prior, changes the curvature no more: it is slope × s tanh(Δh / s), for a long step s.
    """

    u: Floats
    h: Floats
    by_u: Floats
    by_h: Floats

    def __call__(self, u: Floats, h: Floats) -> float:
        levelled = tuning.LONGEST_STEP * np.tanh((h - self.h) / tuning.LONGEST_STEP)
        return float(self.by_u @ (u - self.u) + self.by_h @ levelled)

    def hyper_gradient(self, h: Floats) -> Floats:
        """Return slope × sech²(Δh / s)."""
        return self.by_h * (1 - np.tanh((h - self.h) / tuning.LONGEST_STEP) ** 2)


class Search:
    """The present u and h, and the steps that improve them.

    Attributes
    ----------
    free
        Which of h are the likelihood's.
    posterior
        That of the prior's whitened x, under the latest curvature.
    """

    def __init__(self, problem: LargeProblem) -> None:
        self.problem, self.free, self.calls = problem, ~problem.prior_hypers, 0
        self.h, self.u = np.zeros(problem.n_hyper), problem.start()
        self.prior = BlockPrior.of(problem.covariances(self.h))
        self._last: tuple[bytes, Expansion] | None = None
        self.posterior = self._newton(["bound"], np.inf)[0]

    def expand(self, u: Floats, h: Floats) -> Expansion:
        """The last one is kept, since the next step starts from it."""
        key = u.tobytes() + h[self.free].tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None
            self._last, self.calls = (key, self.problem.expand(u, h)), self.calls + 1
        return self._last[1]

    @property
    def here(self) -> Expansion:
        return self.expand(self.u, self.h)

    def rebuild(self, kinds: Sequence[Curvature], reach: float = np.inf) -> Curvature:
        """Tune the prior under the first of these curvatures that has a maximum, and say which.

        No hyperparameter of the prior is scanned further than ``reach``.
        """
        del self.posterior  # it holds two matrices of the largest size
        self.posterior, kind = self._newton(kinds, reach)
        return kind

    def _newton(self, kinds: Sequence[Curvature], reach: float) -> tuple[Gaussian, Curvature]:
        at, h, prior = self.here, self.h.copy(), self.prior
        for kind in kinds:
            try:
                matrix = at.curvature_bound() if kind == "bound" else at.curvature(kind == "exact")
            except UnfittableError:
                continue
            for ridge in _RIDGES[: 1 if kind == "exact" else None]:
                raised = matrix + np.diag(ridge * matrix.diagonal()) if ridge else matrix
                with suppress(np.linalg.LinAlgError):
                    quadratic = Quadratic(self.u, at.value, at.gradient, raised)
                    posterior = self._tune_prior(quadratic, reach)
                    if kind != "exact" or not self._overshoots(posterior):
                        return posterior, kind
                    self.h, self.prior = h, prior
                    del posterior
            del matrix, raised, quadratic  # they are of the largest size
        raise UnfittableError(
            f"no gains fit the data at {self.problem.show(self.h)}; check that the model "
            "visibilities belong to them, and leave out bad channels and antennas"
        )

    def _overshoots(self, posterior: Gaussian) -> bool:
        """Near an inflection the exact curvature puts the mode where the true ln L is far lower.

        Its draws would then be as wild, and the slope of the volume that comes from them.
        """
        step = self.problem.theta(posterior.theta) - self.problem.theta(self.u)
        if np.abs(step).max() < _FAR_STEP:
            return False
        try:
            reached = self.problem.expand(posterior.theta, self.h).value
        except UnfittableError:
            return True
        return not reached > posterior.quadratic.value - _FAR_NATS

    def retune_prior(self, quadratic: Quadratic) -> None:
        """Tune the prior under a ln L that has the latest curvature, and a later gradient."""
        del self.posterior
        self.posterior = self._tune_prior(quadratic, np.inf)

    def response(self, mixed: Floats) -> Floats:
        """Return ∂x/∂h = H⁻¹ Rᵀ ∂g/∂h at the mode of x, given the ``mixed`` derivatives ∂g/∂h."""
        whitened = self.prior.transposed(mixed)
        return cho_solve((self.posterior.lower, True), whitened, check_finite=False)

    def _tune_prior(self, quadratic: Quadratic, reach: float) -> Gaussian:
        own, posterior = self.problem.prior_hypers, self.prior.condition(quadratic)
        for _ in range(_MOST_RETUNINGS if own.any() else 0):
            function = partial(self._by_prior, evidence_by_prior(self.prior, posterior))
            x, rise = tuning.tune_prior(Along(function, self.h, own), self.h[own], reach)
            before = posterior.log_evidence - 0.5 * float(self.h @ self.h)
            del function, posterior  # their matrices are of the largest size
            posterior = self._move_prior(with_part(self.h, own, x), quadratic, before)
            if rise < _FAR_NATS:
                break
        return posterior

    def _by_prior(self, evidence: Callable[[list[Floats]], float], h: Floats) -> float:
        return evidence(self.problem.covariances(h))

    def _move_prior(self, h: Floats, quadratic: Quadratic, before: float) -> Gaussian:
        """Blocks that each gain alone may lose together, so the step is checked, and shortened."""
        for share in _SHARES_OF_A_STEP:
            trial = self.h + share * (h - self.h)
            prior = BlockPrior.of(self.problem.covariances(trial))
            with suppress(np.linalg.LinAlgError):
                posterior = prior.condition(quadratic)
                if posterior.log_evidence - 0.5 * trial @ trial > before - tuning.RESTING_NATS:
                    self.h, self.prior = trial, prior
                    return posterior
                del posterior  # its factor is of the largest size
        return self.prior.condition(quadratic)

    def tune_likelihood(self, tolerance: float, precision: Floats | None = None) -> Floats:
        """Move the free h with u frozen, and return their precision."""
        frozen = self.here.frozen(np.empty((0, len(self.u))))
        self._last = None

        def function(x: Floats) -> tuple[float, partial[Floats]]:
            at, self.calls = frozen(with_part(self.h, self.free, x)), self.calls + 1
            return at.value, partial(at.hyper_gradient)

        start = self.h[self.free]
        self.h[self.free], precision = tuning.tune_likelihood(function, start, tolerance, precision)
        return precision

    def climb(
        self,
        tolerance: float,
        precision: Floats | None = None,
        response: Floats | None = None,
        volume: Volume | None = None,
        most_steps: int = _MOST_STEPS,
    ) -> Ascent:
        """Climb in the prior's whitened x, and in the free h too if their ``precision`` is given.

        ``response`` is ∂x/∂h at the mode of x, and ``precision`` then that with x integrated out.
        """
        posterior, size, start = self.posterior, len(self.u), self.h.copy()
        moving = self.free & (precision is not None)
        precision = np.empty((0, 0)) if precision is None else precision
        response = np.zeros((size, len(precision))) if response is None else response
        volume = volume or Volume(self.u, start, 0 * self.u, 0 * start)

        def divide(by_x: Floats) -> Floats:
            return cho_solve((posterior.lower, True), by_x, check_finite=False)

        def solve(precision: Floats, gradient: Floats) -> Floats:
            step = np.linalg.solve(precision, gradient[size:] + gradient[:size] @ response)
            return np.r_[divide(gradient[:size]) + response @ step, step]

        def function(point: Floats) -> tuple[float, Slope]:
            u, h = origin + self.prior(point[:size] - x), with_part(start, moving, point[size:])

            def slope() -> tuple[Floats, Solve]:
                at = self.expand(u, h)
                by_h = volume.hyper_gradient(h)[moving] + (
                    at.hyper_gradient() if moving.any() else 0
                )
                gradient = np.r_[self.prior.transposed(at.gradient + volume.by_u), by_h] - point
                by_h = gradient[size:] + gradient[:size] @ response
                return gradient, partial(solve, tuning.damped(precision, by_h))

            value = self.expand(u, h).value + volume(u, h) - 0.5 * float(point @ point)
            return value, slope

        x, origin = self.prior.whiten(self.u), self.u
        if x @ x > posterior.mode @ posterior.mode + size:
            # This prior has no room for the start; take the nearest point that it allows.
            x = divide(self.prior.transposed(posterior.quadratic.curvature @ self.u))
            origin = self.prior(x)
        longest = np.r_[np.full(size, np.inf), np.full(len(precision), 2 * tuning.LONGEST_STEP)]
        ascent = ascend(function, np.r_[x, start[moving]], tolerance, most_steps, longest)
        self.u, self.h[moving] = origin + self.prior(ascent.x[:size] - x), ascent.x[size:]
        return ascent

    def about_peak(self, normal: Floats, pairs: int) -> tuple[Floats, Floats, Volume]:
        """Return the free h's precision with u integrated out, ∂g/∂h, and the volume's slope.

        g is the gradient by u. Over mirrored draws of u the cubic terms of ln L act as that
        slope by u.
        """
        steps = self.prior.steps(self.posterior, normal)
        gradient, by_h = self.here.gradient, np.zeros(len(self.h))
        hessian, mixed = -np.eye(self.free.sum()), np.zeros((len(self.u), self.free.sum()))
        if self.free.any():
            plain, frozen = self.here.hyper_gradient(), self.here.frozen(steps)
            by_h[self.free] = frozen(self.h).hyper_gradient(with_spread=True) - plain
            frozen = self.here.frozen(steps[:0])
            for index, axis in enumerate(np.eye(len(self.h))[self.free]):
                at = frozen(self.h + tuning.NUDGE * axis)
                mixed[:, index] = (at.gradient - gradient) / tuning.NUDGE
                hessian[index] += (at.hyper_gradient() - plain) / tuning.NUDGE
                del at
            del frozen
        mirrored = (self.u + sign * step for step in steps[:pairs] for sign in (1, -1))
        by_u = np.mean([self.expand(u, self.h).gradient for u in mirrored], axis=0) - gradient
        self.calls += len(hessian) + 1
        precision = tuning.positive(hessian + self.prior.transposed(mixed).T @ self.response(mixed))
        return precision, mixed, Volume(self.u, self.h.copy(), by_u, by_h)
