"""Better hyperparameters, while the posterior of u is held still."""

from collections.abc import Callable

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference.mixture import effective_size, normalised
from bayescal_ns.inference.peak import fit_peak
from bayescal_ns.inference.problem import with_part

RESTING_NATS = 3.0
"""Hyperparameters this near their peak are as good as a draw from their posterior."""
LONGEST_STEP = 0.5
"""In standard deviations of the prior: a factor of some tens in a power."""
NUDGE = 1e-4
"""For differences of a gradient: far below the narrowest posterior, and far above rounding."""
_LEAST_PRECISION = 0.5
"""On a plateau a Gaussian would be wider than the posterior, which the prior bounds."""
_MOST_HESSIANS, _STEPS_PER_HESSIAN, _SHORTENINGS = 8, 10, 8
"""Far from its peak a variance's curvature changes faster than BFGS learns it."""
_GRID_STEP = 0.25
_GRID = np.arange(-3, 3.1, _GRID_STEP)
_TIGHT_NATS = 10.0
"""An axis along which ln L falls so far within a step of the grid, to both sides, has one peak."""
_RESOLVED_POINTS = 3.0
"""A posterior that covers this many points of the grid is loose, and has a median on it."""

WithGradient = Callable[[Floats], tuple[float, Callable[[], Floats]]]


def positive(hessian: Floats) -> Floats:
    """Return a precision near minus the Hessian of a log posterior whose prior is N(0, I)."""
    scale = np.sqrt(np.abs(np.diagonal(hessian)) + 1)
    # Scaled, the entries are alike in size, so that their errors count equally.
    power, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * np.outer(scale, scale)))
    power, vectors = np.linalg.eigh((vectors * np.abs(power)) @ vectors.T * np.outer(scale, scale))
    return (vectors * np.maximum(power, _LEAST_PRECISION)) @ vectors.T


def damped(precision: Floats, gradient: Floats) -> Floats:
    """Stiffen the loose directions until Newton's step is short (Levenberg 1944).

    Shortening the whole step would hold the well-measured directions back with them.
    """
    damping, identity = 1.0, np.eye(len(gradient))
    while np.abs(np.linalg.solve(precision, gradient)).max(initial=0) > LONGEST_STEP:
        precision, damping = precision + damping * identity, 2 * damping
    return precision


def tune_likelihood(
    function: WithGradient,
    x: Floats,
    tolerance: float = RESTING_NATS,
    precision: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Maximise ln L − |x|²/2 by BFGS, until less than ``tolerance`` is left to gain.

    Unless a ``precision`` is given, it starts from the differenced gradient. Return x, and the
    precision that was learnt on the way.
    """

    def posterior(x: Floats) -> tuple[float, Callable[[], Floats]]:
        value, gradient = function(x)
        return value - 0.5 * float(x @ x), lambda: gradient() - x

    value, slope = posterior(x)
    gradient = slope()
    for count in range(_MOST_HESSIANS * _STEPS_PER_HESSIAN):
        if precision is None or (count and count % _STEPS_PER_HESSIAN == 0):
            nudged = [posterior(x + NUDGE * axis)[1]() for axis in np.eye(len(x))]
            precision = positive((np.array(nudged) - gradient) / NUDGE)
        step = np.linalg.solve(damped(precision, gradient), gradient)
        if gradient @ step < 2 * tolerance:
            break
        for _ in range(_SHORTENINGS):
            try:
                reached, slope = posterior(x + step)
            except UnfittableError:
                reached = -np.inf
            if reached > value:
                break
            step /= 3
        else:
            break
        change = gradient - slope()
        precision = _updated(precision, step, change)
        x, value, gradient = x + step, reached, gradient - change
    assert precision is not None
    return x, precision


def _updated(precision: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping, which keeps it positive where ln L is convex."""
    expected = precision @ step
    predicted, found = float(step @ expected), float(step @ change)
    if found < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - found)
        change = share * change + (1 - share) * expected
    return (
        precision
        - np.outer(expected, expected) / predicted
        + np.outer(change, change) / (step @ change)
    )


def tune_prior(
    log_likelihood: Callable[[Floats], float], start: Floats, reach: float = np.inf
) -> tuple[Floats, float]:
    """Return typical hyperparameters of a cheap function, and the gain in their log posterior.

    A size that the data may not need has a plateau. A scan of each finds a peak beyond that. A
    loose one takes its median, since its peak may be a chance excess that holds little mass.
    No scan goes further than ``reach``.
    """

    def posterior(x: Floats) -> float:
        return log_likelihood(x) - 0.5 * float(x @ x)

    def along(index: int, values: Floats) -> Floats:
        return np.array([posterior(np.r_[x[:index], value, x[index + 1 :]]) for value in values])

    x, is_tight = start.copy(), np.ones(len(start), bool)
    before = height = posterior(x)
    for index in range(len(x)):
        if along(index, x[index] + np.array([-1, 1]) * _GRID_STEP).max() < height - _TIGHT_NATS:
            continue
        grid = _GRID[np.abs(_GRID - x[index].clip(*_GRID[[0, -1]])) <= reach]
        values = along(index, grid)
        if effective_size(values) > _RESOLVED_POINTS and values.max() > height - RESTING_NATS:
            chosen, is_tight[index] = np.cumsum(normalised(values)).searchsorted(0.5), False
        elif values.max() > height:
            chosen = values.argmax()
        else:
            continue
        x[index], height = grid[chosen], values[chosen]
    if is_tight.any():
        x[is_tight] = fit_peak(lambda y: log_likelihood(with_part(x, is_tight, y)), x[is_tight]).h
    return x, posterior(x) - before
