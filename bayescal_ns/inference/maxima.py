"""Climb the posterior of the hyperparameters from one start."""

from dataclasses import dataclass, replace

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference.ascent import Slope, Solve, ascend
from bayescal_ns.inference.marginal import Marginal
from bayescal_ns.inference.problem import with_part

REACH = 4.0
"""A search stays within this many standard deviations of the prior's middle."""
_NUDGE = 0.01
"""For differences in h. The modes that ln L keeps change in steps, which would spoil less."""
_ROUGH = 1000.0
"""The slack of ln L on the way up, which leaves it good to about a nat near the peak."""
_LONGEST_STEP = 1.0
_MOST_STEPS = 25
_SETTLED_NATS = 1.0
"""A climb ends when less is left to gain; training the surrogate finds the rest."""
_REMEMBERED_NATS = 300.0
"""The curvature changes too much over a longer step for that to teach anything."""
_APART, _VALLEY_NATS = 5.0, 3.0
"""Separate peaks lie so many widths apart in some feature, with such a dip half way."""


@dataclass(frozen=True)
class LocalMaximum:
    """Where a climb ended."""

    h: Floats
    laplace: float
    widths: Floats  # of the posterior along each axis
    calls: int

    @property
    def log_mass(self) -> float:
        """About the ln Z of this peak alone; too low if it is a slanting ridge."""
        return self.laplace - 0.5 * float(self.h @ self.h) + float(np.log(self.widths).sum())


def climb(marginal: Marginal, start: Floats, free: Bools) -> LocalMaximum:
    """Move the ``free`` hyperparameters uphill.

    At the mode of θ, the slope of ln L at fixed θ is that of the evidence, but for the slope of a
    determinant. So a step takes one curvature, and only plain calls for each hyperparameter.
    """
    slack = marginal.slack
    marginal, calls, widths = replace(marginal, slack=_ROUGH), 0, np.ones(len(start))

    def whole(x: Floats) -> Floats:
        return with_part(start, free, x.clip(-REACH, REACH))

    def function(x: Floats) -> tuple[float, Slope]:
        nonlocal calls
        likelihood, _, gaussian = marginal.climb(whole(x))
        calls += likelihood.calls

        def slope() -> tuple[Floats, Solve]:
            nonlocal marginal, calls
            marginal, calls = replace(marginal, best_fit=gaussian), calls + 2 * len(x) + 1
            gradient, curvature = _differences(marginal, whole(x), free)
            widths[free] = (1 + np.abs(curvature)) ** -0.5
            gradient = np.where((np.abs(x) >= REACH) & (gradient * x > 0), 0, gradient) - x
            # A loose direction would otherwise shorten the step of all the others.
            stiffness = np.maximum(widths[free] ** -2, np.abs(gradient) / _LONGEST_STEP)
            return gradient, lambda vector: vector / stiffness

        return gaussian.log_evidence - 0.5 * float(x @ x), slope

    end = ascend(function, start[free], _SETTLED_NATS, _MOST_STEPS, _LONGEST_STEP, _REMEMBERED_NATS)
    return LocalMaximum(
        whole(end.x), replace(marginal, slack=slack)(whole(end.x)), widths, calls + 1
    )


def _differences(marginal: Marginal, h: Floats, free: Bools) -> tuple[Floats, Floats]:
    """Return the first and second derivatives along each free axis."""
    problem = marginal.problem

    def by_likelihood(at: Floats) -> float:
        return problem.likelihood(at, _ROUGH)(marginal.best_fit.theta)

    above, below = np.zeros((2, len(h)))
    for own, part in (
        (problem.prior_hypers, marginal.by_prior),
        (~problem.prior_hypers, by_likelihood),
    ):
        if len(axes := np.flatnonzero(own & free)):
            here, steps = part(h), _NUDGE * np.eye(len(h))[axes]
            above[axes] = [part(h + step) - here for step in steps]
            below[axes] = [part(h - step) - here for step in steps]
    return (above - below)[free] / (2 * _NUDGE), (above + below)[free] / _NUDGE**2


def count_peaks(marginal: Marginal, maxima: list[LocalMaximum]) -> int:
    """Count the maxima that a valley parts from each other, and that are not the same model."""
    features = marginal.problem.features
    peaks: list[tuple[LocalMaximum, Floats, Floats]] = []
    for maximum in sorted(maxima, key=lambda maximum: -maximum.laplace):
        own = features(maximum.h)
        spread = np.linalg.norm(
            [features(maximum.h + step) - own for step in np.diag(maximum.widths)], axis=0
        )
        for other, theirs, their_spread in peaks:
            is_alike = np.all(np.abs(own - theirs) <= _APART * np.maximum(spread, their_spread))
            if is_alike or marginal((maximum.h + other.h) / 2) > maximum.laplace - _VALLEY_NATS:
                break
        else:
            peaks.append((maximum, own, spread))
    return len(peaks)
