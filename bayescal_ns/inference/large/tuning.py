"""Better hyperparameters, while the posterior of u is held still."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.ascent import Slope, Solve, ascend
from bayescal_ns.inference.mixture import effective_size, normalised

RESTING_NATS = 3.0
"""Hyperparameters this near their peak are as good as a draw from their posterior."""
NEAR_NATS = 300.0
"""Within this of the peak, the curvature in h changes little from step to step."""
_NUDGE = 1e-6
"""For derivatives by h: far below the narrowest posterior, and far above rounding."""
_LONGEST_STEP = 1.0
"""In standard deviations of the prior: a factor of some hundreds in a power."""
_REACH = 4.5
"""The search stays within this many standard deviations of the prior's middle."""
_TRUST = {"initial_tr_radius": 0.3, "final_tr_radius": 3e-3, "maxfev": 150}
"""The widths of a prior on hundreds of curves are known to about 0.01 of their own prior."""
_GRID = np.linspace(-3, 3, 25)
_RESOLVED_POINTS = 3.0
"""A posterior that covers this many points of the grid is loose, and has a median on it."""
_MOST_UNDONE = 0.9


class Pace:
    """Tells how much is left to gain, where expectation-maximisation crawls along a ridge.

    If u undoes a share λ of each step, a round gains 1 + λ times what its step promised, and
    1 / (1 − λ) times that was left. A loud sky and the flux scale make such a ridge.
    """

    def __init__(self) -> None:
        self._height, self._promised, self._undone = 0.0, 0.0, 0.0

    def left(self, height: float, by_prior: float, promised: float) -> float:
        """``height`` is the log posterior of h before this round's two gains."""
        if self._promised > RESTING_NATS / 3:
            undone = (height - self._height) / self._promised - 1
            self._undone = float(np.clip(undone, 0, _MOST_UNDONE))
        self._height, self._promised = height + by_prior, promised
        return promised / (1 - self._undone)


def tune_likelihood(
    averaged: Callable[[Floats], tuple[float, Floats]], start: Floats, steps: int
) -> tuple[Floats, float]:
    """Climb by Fisher's scoring, with a function like ``Averaged``. Return h, and the gain."""

    def function(x: Floats) -> tuple[float, Slope]:
        value, signature = averaged(x)

        def slope() -> tuple[Floats, Solve]:
            values, others = zip(*map(averaged, x + _NUDGE * np.eye(len(x))), strict=True)
            jacobian = (np.array(others) - signature) / _NUDGE
            gradient = (np.array(values) - value) / _NUDGE - x
            fisher = _damped(jacobian @ jacobian.T + np.eye(len(x)), gradient)
            return gradient, partial(np.linalg.solve, fisher)

        return value - 0.5 * float(x @ x), slope

    if not len(start):
        return start, 0.0
    summit = ascend(function, start, RESTING_NATS / 3, steps, _LONGEST_STEP, NEAR_NATS)
    return summit.x, summit.rise


def _damped(curvature: Floats, gradient: Floats) -> Floats:
    """Stiffen the loose directions until the step is short (Levenberg 1944).

    Shortening the whole step would hold the well-measured directions back with them.
    """
    damping, identity = 1.0, np.eye(len(gradient))
    while np.abs(np.linalg.solve(curvature, gradient)).max() > _LONGEST_STEP / 2:
        curvature, damping = curvature + damping * identity, 2 * damping
    return curvature


def tune_prior(log_likelihood: Callable[[Floats], float], start: Floats) -> tuple[Floats, float]:
    """Return typical hyperparameters of a cheap function, and the gain in their log posterior.

    A size that the data may not need has a plateau. A scan of each finds a peak beyond that. A
    loose one then takes its median, since its peak may be a chance excess that holds little mass.
    """

    def posterior(x: Floats) -> float:
        return log_likelihood(x) - 0.5 * float(x @ x)

    def scan(x: Floats, index: int) -> Floats:
        return np.array([posterior(np.r_[x[:index], value, x[index + 1 :]]) for value in _GRID])

    if not len(start):
        return start, 0.0
    x = start.copy()
    for index in range(len(x)):
        if (values := scan(x, index)).max() > posterior(x) + RESTING_NATS:
            x[index] = _GRID[values.argmax()]
    bounds = Bounds(-_REACH, _REACH)
    x = minimize(lambda x: -posterior(x), x, method="COBYQA", bounds=bounds, options=_TRUST).x
    for index in range(len(x)):
        values = scan(x, index)
        if effective_size(values) > _RESOLVED_POINTS and values.max() > posterior(x) - RESTING_NATS:
            x[index] = _GRID[np.cumsum(normalised(values)).searchsorted(0.5)]
    return x, posterior(x) - posterior(start)
