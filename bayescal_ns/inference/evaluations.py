"""Exact evaluations: draws of θ whose mean weight is an unbiased estimate of ln Z at one h."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.axes import Axes
from bayescal_ns.inference.laplace import Quadratic, condition
from bayescal_ns.inference.marginal import Conditional, Counted, Marginal
from bayescal_ns.inference.resources import Resources

_WIDE_SHARE = 0.05
"""Of the draws come from a wider Gaussian, which bounds the weights of a moderate tail."""
_MOST_COMBINATIONS, _SQUARED = 8, 5
"""Each holds a matrix the size of the curvature. The strongest enter the gradient squared too."""
_FAINT, _ROUNDING = 0.005, 1e-9
"""A combination of features that varies less than this, against the strongest, is left out."""
_RIDGE = 0.05

T = TypeVar("T")


@dataclass(frozen=True)
class Evaluation:
    h: Floats
    thetas: Floats
    log_likelihoods: Floats
    log_weights: Floats
    calls: int
    laplace: float | None = None  # known only after a climb to the mode
    converged: bool = True
    mean: Floats | None = None  # of θ at this h, where its Gaussian can be trusted to give that

    @cached_property
    def value(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(len(self.log_weights)))


Evaluator = Callable[[tuple[Floats, int]], Evaluation]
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


def weigh(h: Floats, at: Conditional, draws: list[Draw]) -> Evaluation:
    likelihood, prior, gaussian = at
    latent = [gaussian.at(whitened) for whitened, _ in draws]
    thetas = np.array([prior(x) for x in latent])
    values = np.array([likelihood(theta) for theta in thetas])
    ratios = [gaussian.log_prior_ratio(x, w) + f for x, (w, f) in zip(latent, draws, strict=True)]
    return Evaluation(h, thetas, values, values + ratios, likelihood.calls)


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

    def __call__(self, point: tuple[Floats, int]) -> Evaluation:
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
class Regression:
    """The gradient and curvature of ln L, regressed on a few combinations of the features of h."""

    features: Callable[[Floats], Floats]
    middle: Floats  # of the features
    loadings: Floats  # (feature, combination)
    about: Quadratic  # which gives the centre
    gradients: Floats  # (term, θ), at the centre: for one, each combination, and the squares
    curvatures: Floats | None  # (term, θ × θ): the same without the squares, if they vary

    @classmethod
    def fit(
        cls,
        features: Callable[[Floats], Floats],
        points: Floats,
        quadratics: Iterable[Quadratic],
        about: Quadratic,
    ) -> "Regression":
        """``quadratics`` are those at the points, with an empty curvature if it is fixed."""
        found = np.array([features(h) for h in points])
        middle, centre = found.mean(axis=0), about.centre
        _, sizes, right = np.linalg.svd(found - middle, full_matrices=False)
        kept = np.flatnonzero(sizes > _FAINT * sizes.max() + _ROUNDING)[:_MOST_COMBINATIONS]
        loadings = right[kept].T / sizes[kept] * np.sqrt(len(points))
        design = np.array([_terms(each) for each in (found - middle) @ loadings])
        of_gradient, of_curvature = _shares(design), _shares(design[:, : 1 + len(kept)])
        gradients, curvatures = np.zeros((len(of_gradient), len(centre))), None
        for index, form in enumerate(quadratics):
            at_centre = form.gradient
            if form.curvature.size:
                at_centre = form.gradient_at(centre)
                if curvatures is None:
                    curvatures = np.zeros((len(of_curvature), len(centre) ** 2))
                for row, share in zip(curvatures, of_curvature[:, index], strict=True):
                    row += share * form.curvature.ravel()
            gradients += np.outer(of_gradient[:, index], at_centre)
        return cls(features, middle, loadings, about, gradients, curvatures)

    def __call__(self, h: Floats) -> Quadratic:
        terms, curvature = (
            _terms((self.features(h) - self.middle) @ self.loadings),
            self.about.curvature,
        )
        if self.curvatures is not None:
            curvature = (terms[: len(self.curvatures)] @ self.curvatures).reshape(curvature.shape)
        return Quadratic(self.about.centre, 0.0, terms @ self.gradients, curvature)


@dataclass(frozen=True)
class Predicting:
    """Draws θ from a regressed quadratic, so that a draw costs one call.

    A poor prediction makes the weights uneven, but does not bias them.
    """

    marginal: Marginal
    regression: Regression

    @classmethod
    def fit(
        cls, marginal: Marginal, points: Floats, using: Resources
    ) -> tuple["Predicting", Floats]:
        """Regress on climbs at some draws of h. Return also the Laplace evidence of each."""
        values = []

        def quadratics() -> Iterator[Quadratic]:
            for gaussian in few_at_a_time(marginal.gaussian, points, using):
                values.append(gaussian.log_evidence)
                yield gaussian.quadratic

        about = replace(marginal.best_fit.quadratic, centre=marginal.best_fit.theta)
        regression = Regression.fit(marginal.problem.features, points, quadratics(), about)
        return cls(marginal, regression), np.array(values)

    def __call__(self, point: tuple[Floats, int]) -> Evaluation:
        h, rng = point[0], np.random.default_rng(point[1])
        problem, best_fit = self.marginal.problem, self.marginal.best_fit
        form, prior = self.regression(h), problem.prior(h)
        try:
            likelihood = Counted(problem.likelihood(h, self.marginal.slack))
            at = Conditional(likelihood, prior, condition(form, prior, best_fit.guess_under(prior)))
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


def few_at_a_time(function: Callable[[Floats], T], points: Floats, using: Resources) -> Iterator[T]:
    """Share the points among the team in rounds, since each result may hold a large curvature."""
    for start in range(0, len(points), using.team.size):
        yield from using.team.map(function, list(points[start : start + using.team.size]))
