"""Exact evaluations: draws of θ whose mean weight is an unbiased estimate of ln Z at one h."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.axes import Axes
from bayescal_ns.inference.laplace import Gaussian, Quadratic, condition
from bayescal_ns.inference.marginal import Conditional, Counted, Marginal
from bayescal_ns.inference.resources import Resources

_WIDE_SHARE = 0.05
"""Of the draws come from a wider Gaussian, which bounds the weights of a moderate tail."""
_MOST_COMBINATIONS, _SQUARED = 8, 5
"""Each holds a matrix the size of the curvature. The strongest enter the gradient squared too."""
_FAINT, _ROUNDING = 0.005, 1e-9
"""A combination of features that varies less than this, against the strongest, is left out."""
_RIDGE = 0.05


@dataclass(frozen=True)
class Visit:
    h: Floats
    thetas: Floats
    log_likelihoods: Floats
    log_weights: Floats
    calls: int
    laplace: float | None = None  # known only after a climb to the mode
    converged: bool = True

    @cached_property
    def value(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(len(self.log_weights)))


Visitor = Callable[[tuple[Floats, int]], Visit]
"""Evaluates a point of the sampler's space exactly, given a seed for the draws of θ."""
Draw = tuple[Floats, float]
"""A whitened point, and a log factor on its weight."""


def tailed_normal(size: int, rng: np.random.Generator) -> Draw:
    """Draw from N(0, I) with a wider copy mixed in; give the log of N(0, I) over that density."""
    width = 1 + 1.5 / np.sqrt(max(size, 1))
    point = rng.normal(size=size) * (width if rng.random() < _WIDE_SHARE else 1.0)
    wide = 0.5 * (point @ point) * (1 - width**-2) - size * np.log(width)
    return point, -float(np.logaddexp(np.log(1 - _WIDE_SHARE), np.log(_WIDE_SHARE) + wide))


def bent(draw: Draw, axes: Axes) -> Draw:
    whitened, factor = axes(draw[0])
    return whitened, draw[1] + factor


def weigh(h: Floats, at: Conditional, draws: list[Draw]) -> Visit:
    likelihood, prior, gaussian = at
    latent = [gaussian.at(whitened) for whitened, _ in draws]
    thetas = np.array([prior(x) for x in latent])
    values = np.array([likelihood(theta) for theta in thetas])
    ratios = [gaussian.log_prior_ratio(x, w) + f for x, (w, f) in zip(latent, draws, strict=True)]
    return Visit(h, thetas, values, values + ratios, likelihood.calls)


def fit_axes(at: Conditional, log_likelihood: Callable[[Floats], float]) -> Axes:
    def log_density(whitened: Floats) -> float:
        x = at.gaussian.at(whitened)
        return log_likelihood(at.prior(x)) - 0.5 * float(x @ x)

    return Axes.fit(log_density, at.prior.size)


@dataclass(frozen=True)
class Climbing:
    """Finds the mode of θ at each h, and draws mirrored pairs about it."""

    marginal: Marginal
    axes: Axes | None = None

    def __call__(self, point: tuple[Floats, int]) -> Visit:
        h, rng = point[0], np.random.default_rng(point[1])
        at = self.marginal.climb(h)
        # The mirror cancels the cubic term, which is the largest that Laplace leaves out.
        pairs = 2 if at.likelihood.factor_is_fixed else 1
        halves = [tailed_normal(at.prior.size, rng) for _ in range(pairs)]
        draws = [(sign * whitened, factor) for whitened, factor in halves for sign in (1, -1)]
        if self.axes and len(self.axes.knots) == at.prior.size:
            draws = [bent(draw, self.axes) for draw in draws]
        gaussian = at.gaussian
        return replace(
            weigh(h, at, draws), laplace=gaussian.log_evidence, converged=gaussian.converged
        )


@dataclass(frozen=True)
class Predicting:
    """Regresses the gradient and curvature of ln L on a few combinations of the features of h.

    A draw then costs one call. A poor prediction makes the weights uneven, but does not bias them.
    """

    marginal: Marginal
    middle: Floats  # of the features
    loadings: Floats  # (feature, combination)
    gradients: Floats  # (term, θ), at the anchor: for one, each combination, and the squares
    curvatures: Floats  # (term, θ × θ): the same, without the squares

    @classmethod
    def fit(
        cls, marginal: Marginal, points: Floats, using: Resources
    ) -> tuple["Predicting", Floats]:
        """Regress on climbs at some draws of h. Return also the Laplace evidence of each."""
        features = np.array([marginal.problem.features(h) for h in points])
        middle, centre = features.mean(axis=0), marginal.anchor.theta
        _, sizes, right = np.linalg.svd(features - middle, full_matrices=False)
        kept = np.flatnonzero(sizes > _FAINT * sizes.max() + _ROUNDING)[:_MOST_COMBINATIONS]
        loadings = right[kept].T / sizes[kept] * np.sqrt(len(points))
        design = np.array([_terms(each) for each in (features - middle) @ loadings])
        of_gradient, of_curvature = _shares(design), _shares(design[:, : 1 + len(kept)])
        gradients = np.zeros((len(of_gradient), len(centre)))
        curvatures, values = np.zeros((len(of_curvature), len(centre) ** 2)), []
        for index, gaussian in enumerate(_climbs(marginal, points, using)):
            form = gaussian.quadratic
            at_centre = form.gradient + form.curvature @ (form.centre - centre)
            gradients += np.outer(of_gradient[:, index], at_centre)
            for row, share in zip(curvatures, of_curvature[:, index], strict=True):
                row += share * form.curvature.ravel()
            values.append(gaussian.log_evidence)
        return cls(marginal, middle, loadings, gradients, curvatures), np.array(values)

    def __call__(self, point: tuple[Floats, int]) -> Visit:
        h, rng = point[0], np.random.default_rng(point[1])
        problem, anchor = self.marginal.problem, self.marginal.anchor
        terms, prior = _terms((problem.features(h) - self.middle) @ self.loadings), problem.prior(h)
        curvature = (terms[: len(self.curvatures)] @ self.curvatures).reshape(len(anchor.theta), -1)
        form = Quadratic(anchor.theta, 0.0, terms @ self.gradients, curvature)
        try:
            likelihood = Counted(problem.likelihood(h, self.marginal.slack))
            at = Conditional(likelihood, prior, condition(form, prior, anchor.guess_under(prior)))
        except np.linalg.LinAlgError:
            # Far out, a straight line takes the curvature below zero.
            at = self.marginal.climb(h)
        return weigh(h, at, [tailed_normal(prior.size, rng)])


def _terms(combinations: Floats) -> Floats:
    return np.concatenate([[1], combinations, combinations[:_SQUARED] ** 2])


def _shares(design: Floats) -> Floats:
    """Return each point's part in each coefficient of a ridge regression."""
    ridge = np.diag(np.r_[0, np.full(design.shape[1] - 1, _RIDGE)])
    return np.linalg.solve(design.T @ design + ridge, design.T)


def _climbs(marginal: Marginal, points: Floats, using: Resources) -> Iterator[Gaussian]:
    """Climb at a few points at a time, since each curvature may be large."""
    for start in range(0, len(points), using.team.size):
        yield from using.team.map(marginal.gaussian, list(points[start : start + using.team.size]))
