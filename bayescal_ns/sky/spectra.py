"""The spectra of the known sky. Each gives values (quantity, frequency, component)."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.errors import BayesCalError

SAME_HZ = 1.0
"""Frequencies this close are the same one, as in pyuvdata."""


@dataclass(frozen=True)
class PowerLaw:
    """value × (ν/reference)^index."""

    values: Floats  # (quantity, component)
    reference_hz: Floats  # (component,)
    index: Floats  # (component,)

    def at(self, freqs_hz: Floats, which: Ints | slice) -> Floats:
        ratio = freqs_hz[:, None] / self.reference_hz[which]
        return self.values[:, None, which] * ratio ** self.index[which]


@dataclass(frozen=True)
class Tabulated:
    """A spline through values at ascending frequencies."""

    label: str
    values: Floats  # (quantity, frequency, component)
    freqs_hz: Floats
    degree: int = 3

    def at(self, freqs_hz: Floats, which: Ints | slice) -> Floats:
        weights = interpolation_weights(self.label, self.freqs_hz, freqs_hz, self.degree)
        return weights @ self.values[:, :, which]


@dataclass(frozen=True)
class Piecewise:
    """From each knot ν₀ on, value × exp(index x + curvature x²) + slope (ν − ν₀), x = ln(ν/ν₀).

    Each component has its own knots, and its first piece also serves below them.
    """

    first: Ints  # (component,): its lowest knot, which its others follow
    counts: Ints  # (component,)
    curvature: Floats  # (component,)
    knots_hz: Floats  # (knot,)
    index: Floats  # (knot,)
    values: Floats  # (quantity, knot)
    slope: Floats  # (quantity, knot)

    @classmethod
    def through(
        cls, knots_hz: Floats, values: Floats, counts: Ints, index: Floats, curvature: Floats
    ) -> "Piecewise":
        """Join knots by power laws in I, or by straight lines where I is zero or changes sign.

        ``index`` is used for the components that have one knot.
        """
        ends = np.cumsum(counts)
        knots = np.flatnonzero(np.repeat(counts > 1, counts))
        # A last knot continues the piece that reaches it.
        low = np.minimum(knots, np.repeat(ends - 2, counts)[knots])
        high = low + 1
        is_law = values[0, low] * values[0, high] > 0
        ratio = np.divide(values[0, high], values[0, low], np.ones(len(low)), where=is_law)
        index, slope = np.repeat(index, counts), np.zeros_like(values)
        index[knots] = np.log(ratio) / np.log(knots_hz[high] / knots_hz[low])
        rise = np.where(is_law, 0.0, values[:, high] - values[:, low])
        slope[:, knots] = rise / (knots_hz[high] - knots_hz[low])
        return cls(ends - counts, counts, curvature, knots_hz, index, values, slope)

    def at(self, freqs_hz: Floats, which: Ints | slice) -> Floats:
        first, counts, wanted_hz = self.first[which], self.counts[which], freqs_hz[:, None]
        knot = np.tile(first, (len(freqs_hz), 1))
        for step in range(1, counts.max(initial=0)):
            later = first + np.minimum(step, counts - 1)
            knot = np.where(self.knots_hz[later] <= wanted_hz, later, knot)
        x = np.log(wanted_hz / self.knots_hz[knot])
        law = self.values[:, knot] * np.exp(self.index[knot] * x + self.curvature[which] * x**2)
        return law + self.slope[:, knot] * (wanted_hz - self.knots_hz[knot])


Spectrum = PowerLaw | Tabulated | Piecewise


def check_covers(label: str, given_hz: Floats, wanted_hz: Floats) -> None:
    """Refuse to extrapolate."""
    if wanted_hz.min() < given_hz.min() - SAME_HZ or wanted_hz.max() > given_hz.max() + SAME_HZ:
        raise BayesCalError(
            f"{label}: covers {_band(given_hz)}, but {_band(wanted_hz)} is needed; "
            "narrow the band, or use a file that covers it"
        )


def _band(freqs_hz: Floats) -> str:
    low, high = freqs_hz.min() / 1e6, freqs_hz.max() / 1e6
    return f"{low:g} MHz" if low == high else f"{low:g}–{high:g} MHz"


def interpolation_weights(
    label: str, given_hz: Floats, wanted_hz: Floats, degree: int = 3
) -> Floats:
    """Return the matrix (wanted, given) that interpolates by a spline."""
    check_covers(label, given_hz, wanted_hz)
    distance = np.abs(wanted_hz[:, None] - given_hz)
    if np.all(distance.min(axis=1) <= SAME_HZ):
        return (distance.argmin(axis=1)[:, None] == np.arange(len(given_hz))).astype(float)
    degree = min(degree, len(given_hz) - 1)
    return make_interp_spline(given_hz, np.eye(len(given_hz)), k=degree)(wanted_hz)


def fill_gaps(values: Floats, freqs_hz: Floats) -> None:
    """Fill NaNs in (quantity, frequency, component) linearly, holding the end values."""
    blank = np.isnan(values)
    for quantity, component in np.argwhere(blank.any(axis=1) & ~blank.all(axis=1)):
        good = ~blank[quantity, :, component]
        row = values[quantity, :, component]
        row[:] = np.interp(freqs_hz, freqs_hz[good], row[good])
