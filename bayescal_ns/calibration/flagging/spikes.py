"""Samples that stand above their neighbours in time or frequency.

Values have shape (time, frequency, series) and are NaN where missing. Every scale is measured from
the values themselves, so a misstated noise level has no effect.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.calibration.flagging.running import largest_steps, series_steps, window_medians
from bayescal_ns.calibration.network import chunks

TIME, FREQUENCY = 0, 1
FEWEST_TO_VOTE = 3
"""Two entries could not outvote a spike."""
_WINDOW = 7
"""The median of seven passes over a spike up to three samples wide."""
_POOLED_KINDS = 9
"""How many neighbouring kinds of baseline share an estimate of their roughness."""
_STEPS = 8.0
"""The threshold in median steps between neighbours: 7.6σ for white Gaussian noise."""
_FEW_SAMPLES = 20
"""The threshold grows by this over the number of samples, as a median of few may be low."""
_WHITE_STEP = 0.6
"""The median step of unrelated amplitudes, over their median: no sky is rougher."""
_EDGE_MARGIN = 1.5
"""The end channels have neighbours on one side only, and a spectrum may be steep there."""
_CELL_SHARE = 0.25
"""Where this share of a cell's series are hit, the rest will not be clean."""
_TYPICAL_SAMPLES = 1000
_LOUDEST = 1e18
"""Times a typical value: still a spike, and its square fits in single precision."""


def median(values: Floats, axis: int) -> Floats:
    """Return the median of what is not NaN; much faster than numpy's, and silent."""
    if values.shape[axis] == 0:
        return values.sum(axis=axis) * np.nan
    rows = np.moveaxis(values, axis, -1)
    shape, rows = rows.shape[:-1], rows.reshape(-1, rows.shape[-1])
    found = np.empty(len(rows), np.result_type(values, np.float32))
    for some in chunks(*rows.shape):
        ordered = np.array(rows[some], order="C")  # numpy sorts such rows twice as fast
        ordered.sort()
        count, each = np.count_nonzero(~np.isnan(ordered), axis=1), np.arange(len(ordered))
        found[some] = (ordered[each, np.maximum(count - 1, 0) // 2] + ordered[each, count // 2]) / 2
    return found.reshape(shape)[()]


def in_single_precision(values: Floats) -> Floats:
    """Return them over a typical one, so that no unit overflows. They then sort twice as fast."""
    some = values.ravel()[:: max(values.size // _TYPICAL_SAMPLES, 1)]
    typical = median(some[some > 0] if (some > 0).any() else values[values > 0], 0)
    unit = np.float64(typical if typical > 0 else 1)
    return (np.minimum(values, _LOUDEST * unit) / unit).astype(np.float32)


def series_median(values: Floats) -> Floats:
    return median(values.reshape(len(values) * values.shape[1], values.shape[2]), 0)


def running_median(values: Floats, axis: int, width: int = _WINDOW) -> Floats:
    """Return the median of the nearest ``width`` entries; NaN where fewer than three are known."""
    along = np.moveaxis(values, axis, 0)
    length, width = len(along), min(width, len(along))
    medians = window_medians(_as_columns(along), width, FEWEST_TO_VOTE)
    medians = medians[np.clip(np.arange(length) - width // 2, 0, length - width)]
    return np.moveaxis(medians.reshape(along.shape), 0, axis)


def _as_columns(values: Floats) -> Floats:
    return np.ascontiguousarray(values, float).reshape(len(values), -1)


def running_low(values: Floats, axis: int) -> Floats:
    """Return the lower tercile of the nearest entries, which is the least of two or three."""
    length = values.shape[axis]
    width = min(_WINDOW, length)
    ordered = np.sort(sliding_window_view(values, width, axis=axis), axis=-1)
    rank = np.maximum(np.sum(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0) // 3
    lows = np.take_along_axis(ordered, rank, -1)[..., 0]
    return lows.take(np.clip(np.arange(length) - width // 2, 0, length - width), axis)


def _pooled(values: Floats, kinds: Ints) -> Floats:
    """Raise each series' value to that of similar ones, since its own may be low by chance."""
    known = np.isfinite(values)
    if not known.any():
        return values
    present, slots = np.unique(kinds[known], return_inverse=True)
    means = np.bincount(slots, values[known]) / np.bincount(slots)
    typical = np.fmax(means, running_median(means, 0, _POOLED_KINDS))
    return np.fmax(values, np.interp(kinds, present, typical))


@dataclass(frozen=True, eq=False)
class Brightness:
    """Of amplitudes, whose ``usual`` value is each series' median."""

    amplitudes: Floats
    usual: Floats

    @classmethod
    def of(cls, amplitudes: Floats) -> "Brightness":
        return cls(amplitudes, series_median(amplitudes))

    @cached_property
    def envelope(self) -> Floats:
        """How much brighter than usual all series are, smoothly over time and frequency."""
        with np.errstate(invalid="ignore", divide="ignore"):
            cells = median(self.amplitudes / self.usual, 2)
        over_time = np.fmax(running_median(median(cells, FREQUENCY), 0), 1)
        over_frequency = np.fmax(running_median(median(cells, TIME), 0), 1)
        return (over_time[:, None] * over_frequency)[..., None]


def excess(values: Floats, axis: int) -> Floats:
    """Return the height above the neighbours along one axis, as far as it is gained abruptly.

    The crest of a fringe also stands above its neighbours, but is reached gradually.
    """
    result = np.empty_like(values)
    for series in chunks(values.shape[2], len(values) * values.shape[1]):
        turned = values[..., series].swapaxes(0, axis)
        part = _as_columns(turned)
        # A spike makes two large steps, so a third shows a steep or rough sky.
        jump, background = largest_steps(part)
        height = np.clip(part - running_median(part, 0), -jump, jump)
        # Spikes side by side look like a rough sky too, so a third of the height always counts.
        abrupt = np.maximum(jump - 2 * background, np.abs(height) / 3)
        height = np.clip(height, -abrupt, abrupt)
        result[..., series] = height.reshape(turned.shape).swapaxes(0, axis)
    return result


def threshold(
    values: Floats, brightness: Brightness, kinds: Ints, axis: int, floor: float
) -> tuple[Ints, Floats]:
    """Return the series that may hold a spike, and the height that their roughness does not reach.

    The scale is the median absolute step between neighbours, a relative of the median absolute
    deviation (MAD) that a trend hardly moves: _STEPS (1 + _FEW_SAMPLES / n) median|x[i+1] − x[i]|.
    Series of one kind see the same sky, and neighbouring kinds a similar one. The height is at
    least ``floor`` times the amplitude, below which a spike cannot be told from a gain.
    """
    level = _pooled(brightness.usual, kinds)
    steps, longest = series_steps(np.ascontiguousarray(values), axis)
    steps = np.fmin(_pooled(series_median(steps), kinds), _WHITE_STEP * level)
    # The other axis adds nothing to the count, because the sky may be constant along it.
    known = np.isfinite(values)
    n_kinds = min(len(np.unique(kinds[known.any(axis=(0, 1))])), _POOLED_KINDS)
    independent = max(known.any(axis=(1 - axis, 2)).sum() * n_kinds, 1)
    height = np.fmax(_STEPS * (1 + _FEW_SAMPLES / independent) * steps, floor * level)
    # No `excess` is more than its series' longest step.
    suspects, margin = np.flatnonzero(longest > height), np.ones((values.shape[FREQUENCY], 1))
    if axis == FREQUENCY:
        margin[[0, -1]] = _EDGE_MARGIN
    return suspects, height[suspects] * margin * (brightness.envelope if len(suspects) else 1)


def spread_to_cells(found: Bools, tested: Bools) -> Bools:
    """Flag a whole cell where several of its series, and `_CELL_SHARE` of them, are hit."""
    hits = found.sum(axis=2, keepdims=True)
    return found | ((hits >= 2) & (hits >= _CELL_SHARE * tested.sum(axis=2, keepdims=True)))
