"""Climb a smooth function whose curvature is known roughly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import UnfittableError

Solve = Callable[[Floats], Floats]
Slope = Callable[[], tuple[Floats, Solve]]
"""Gives the gradient at a point, and a function that divides by about the curvature there."""

_SHORTENINGS = 12
"""Each divides a step that went downhill by three."""


class Ascent(NamedTuple):
    """Where a climb ended, its value there, and what it gained."""

    x: Floats
    value: float
    rise: float
    converged: bool


def ascend(
    function: Callable[[Floats], tuple[float, Slope]],
    x: Floats,
    tolerance: float,
    most_steps: int,
    longest: float | Floats = np.inf,
    remembered: float = np.inf,
) -> Ascent:
    """Maximise by limited-memory BFGS (Nocedal 1980), on top of the rough curvature.

    It stops where less than ``tolerance`` is left to gain. No entry of a step exceeds ``longest``.
    A step that promised more than ``remembered`` says little about the curvature at the top.
    """
    value, slope = function(x)
    start, last = value, None
    history: list[tuple[Floats, Floats]] = []
    for _ in range(most_steps):
        gradient, solve = slope()
        if last is not None and last[0] @ (last[1] - gradient) > 0:
            history.append((last[0], last[1] - gradient))
        step = _direction(gradient, solve, history)
        if gradient @ step < 2 * tolerance:
            return Ascent(x, value, value - start, True)
        step /= max(np.abs(step / longest).max(), 1)
        for _ in range(_SHORTENINGS):
            try:
                reached, slope = function(x + step)
            except UnfittableError:
                reached = -np.inf
            if reached > value or gradient @ step < tolerance:
                break
            step, history = step / 3, history[-1:]
        if not reached > value:
            break
        x, value, last = x + step, reached, (step, gradient)
        if gradient @ step > remembered:
            history, last = [], None
    return Ascent(x, value, value - start, False)


def _direction(gradient: Floats, solve: Solve, history: list[tuple[Floats, Floats]]) -> Floats:
    shares, rest = [], gradient
    for step, change in reversed(history):
        shares.append(step @ rest / (step @ change))
        rest = rest - shares[-1] * change
    direction = solve(rest)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction
