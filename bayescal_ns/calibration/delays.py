"""Phases that are linear in frequency."""

from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.network import divide

OFF_GRID = 1e-3
"""In channel spacings: how far rounding may move a channel of a regular grid."""
_OVERSAMPLING = 4
"""Trial delays per resolution element, so that one falls well within the main peak."""
_MOST_TRIALS = 16384
"""Bounds the transform's memory where the channels span very many spacings."""
_TIED_PEAKS = 1e-5
"""Peaks that differ by less than this share are equal, as the transform is in single precision."""


def wrap(phases: Floats) -> Floats:
    """Return the same angles between −π and π."""
    return (phases + np.pi) % (2 * np.pi) - np.pi


class Band:
    """The channels, counted in channel spacings from the middle one.

    A slope is in radians per spacing, so on a regular grid it wraps at 2π as an offset does, and
    an aliased delay is the same ramp as the true one. The spacing is the lower quartile of the gaps
    between channels, so that missing channels do not set it.
    """

    def __init__(self, freqs_hz: Floats) -> None:
        gaps = np.diff(freqs_hz)
        spacing = np.quantile(gaps[gaps > 0], 0.25, method="lower") if gaps.any() else 1.0
        self.spacing_hz = float(spacing)
        self.steps = (freqs_hz - freqs_hz[len(freqs_hz) // 2]) / spacing
        self.regular = bool(np.abs(self.steps - np.round(self.steps)).max() < OFF_GRID)
        count = min(_OVERSAMPLING * round(np.ptp(self.steps)) + 1, _MOST_TRIALS)
        # Nearest zero first, so that a tie goes to the smallest delay.
        trials = 2 * np.pi * np.fft.fftfreq(count)
        self.trial_slopes = trials[np.argsort(np.abs(trials), kind="stable")]

    @cached_property
    def _transform(self) -> Complexes:
        return np.exp(-1j * np.outer(self.trial_slopes, self.steps)).astype(np.complex64)

    def phases(self, offset: Floats, slope: Floats) -> Floats:
        """Return the ramps, with shape (frequency, series)."""
        return offset + self.steps[:, None] * slope

    def spectrum(self, values: Complexes) -> Complexes:
        """Return the sum over frequency at each trial slope, relative to the largest value."""
        return self._transform @ divide(values, np.abs(values).max()).astype(np.complex64)

    def fit(self, values: Complexes) -> tuple[Floats, Floats]:
        """Return the best offset and slope for each column of ``values`` (frequency, series).

        They maximise Re Σ_f v_f exp(−i (offset + slope · step_f)). The peak of the periodogram
        gives a first slope, which six Gauss–Newton steps refine. A column with one channel has
        no lever arm but round-off, and keeps its first slope.
        """
        height = np.abs(self.spectrum(values))
        highest = height >= (1 - _TIED_PEAKS) * height.max(axis=0)
        slope = self.trial_slopes[highest.argmax(axis=0)]
        weights = np.abs(values)
        lever = self.steps[:, None] - divide(self.steps @ weights, weights.sum(axis=0))
        inertia = (weights * lever**2).sum(axis=0)
        inertia[inertia < 1e-12 * weights.sum(axis=0)] = 0
        for _ in range(6):
            turned = values * np.exp(-1j * self.steps[:, None] * slope)
            turned *= np.exp(-1j * np.angle(turned.sum(axis=0)))
            slope = slope + divide((lever * turned.imag).sum(axis=0), inertia)
        return np.angle((values * np.exp(-1j * self.steps[:, None] * slope)).sum(axis=0)), slope


def fill_gaps(values: Floats, known: Floats, freqs_hz: Floats) -> Floats:
    """Interpolate each column (frequency, series) over the channels where it is not known."""
    filled = np.where(known, values, 0.0)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        have = known[:, column]
        filled[:, column] = np.interp(freqs_hz, freqs_hz[have], values[have, column])
    return filled
