"""Bend each axis of a Gaussian to follow the posterior along it: its width, skew and tails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from bayescal_ns.arrays import Floats

_KNOT_STEP = 0.25
_KNOTS = np.arange(-4, 4.1, _KNOT_STEP)
_PROBE = 2.5
"""In σ: far enough out to feel a tail, and near enough that the posterior has mass there."""
STRAIGHT_NATS = 0.25
"""An axis whose probes miss the Gaussian by less is left as it is."""
_RUNGS = 0.1 * 1.35 ** np.arange(32)
"""A scan goes outwards by these, from a tenth of the Gaussian's σ to a thousand times it."""
_DEEPEST_NATS = 14.0


@dataclass(frozen=True)
class Axes:
    """Maps standard normal y to whitened z, by straight pieces between quantiles."""

    knots: Floats  # (axis, knot): z at each of ``_KNOTS``
    departures: Floats  # (axis,): by how many nats the probes missed the Gaussian

    @classmethod
    def fit(cls, log_density: Callable[[Floats], float], size: int) -> "Axes":
        """Probe a density of whitened variables, which peaks at about zero."""
        peak = log_density(np.zeros(size))
        knots, departures = np.tile(_KNOTS, (size, 1)), np.zeros(size)
        for index, axis in enumerate(np.eye(size)):

            def along(z: float, axis: Floats = axis) -> float:
                return log_density(z * axis) - peak

            departures[index] = max(abs(along(z) + 0.5 * z**2) for z in (-_PROBE, _PROBE))
            if departures[index] > STRAIGHT_NATS:
                knots[index] = _quantiles(along)
        return cls(knots, departures)

    def __call__(self, y: Floats) -> tuple[Floats, float]:
        """Return z, and the log of N(z) over the density that z has."""
        place = (y - _KNOTS[0]) / _KNOT_STEP
        piece, axes = place.astype(int).clip(0, len(_KNOTS) - 2), np.arange(len(y))
        rise = self.knots[axes, piece + 1] - self.knots[axes, piece]
        z = self.knots[axes, piece] + rise * (place - piece)
        return z, float(np.log(rise / _KNOT_STEP).sum() + 0.5 * (y @ y - z @ z))


def _quantiles(along: Callable[[float], float]) -> Floats:
    """Scan a log density to each side until it has fallen away."""
    found = {0.0: 0.0}
    for side in (-1, 1):
        for z in side * _RUNGS:
            found[z] = max(along(z), -2 * _DEEPEST_NATS)
            if found[z] < -_DEEPEST_NATS:
                break
    nodes, values = np.array(sorted(found.items())).T
    fine = np.interp(np.linspace(0, len(nodes) - 1, 20 * len(nodes)), range(len(nodes)), nodes)
    middles = PchipInterpolator(nodes, values - values.max())((fine[1:] + fine[:-1]) / 2)
    mass = np.r_[0, np.cumsum(np.exp(middles) * np.diff(fine))]
    return np.interp(ndtr(_KNOTS), mass / mass[-1], fine)
