"""Order statistics of a few neighbours along the first axis, compiled. NaN is missing.

Each loop runs over the series innermost and has no branch, so that it vectorises.
"""

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.compiled import compiled


@compiled
def _insert(ascending: Floats, filled: int, entries: Floats) -> None:
    """Add one entry to each column, whose first ``filled`` rows are in order."""
    carried = ascending[filled]
    carried[:] = entries
    for rank in range(filled):
        row = ascending[rank]
        for series in range(len(row)):
            old, new = row[series], carried[series]
            row[series] = old if old < new else new
            carried[series] = new if old < new else old


@compiled
def window_medians(values: Floats, width: int, fewest: int) -> Floats:
    """Return the median of each ``width`` rows in turn; NaN where under ``fewest`` are known."""
    length, count = values.shape
    medians, ascending = np.empty((length - width + 1, count)), np.empty((width, count))
    last_if_missing = np.where(np.isnan(values), np.inf, values)
    for start in range(len(medians)):
        known = np.zeros(count, np.int64)
        for offset in range(width):
            _insert(ascending, offset, last_if_missing[start + offset])
            for series in range(count):
                known[series] += not np.isnan(values[start + offset, series])
        for series in range(count):
            n = known[series]
            middle = ascending[max(n - 1, 0) // 2, series] + ascending[n // 2, series]
            medians[start, series] = middle / 2 if n >= fewest else np.nan
    return medians


@compiled
def largest_steps(values: Floats) -> tuple[Floats, Floats]:
    """Return the largest of the four steps nearest each entry, and the third largest of six.

    Steps pass over gaps.
    """
    length, count = values.shape
    steps, last = np.zeros((length + 5, count)), values[0].copy()
    for row in range(1, length):
        for series in range(count):
            value = values[row, series]
            step = abs(value - last[series])
            steps[row + 2, series] = 0.0 if np.isnan(step) else step
            last[series] = last[series] if np.isnan(value) else value
    largest, third = np.empty((length, count)), np.empty((length, count))
    ascending = np.empty((6, count))
    for row in range(length):
        for filled, offset in enumerate((1, 2, 3, 4, 0, 5)):
            _insert(ascending, filled, steps[row + offset])
            if filled == 3:
                largest[row] = ascending[3]
        third[row] = ascending[3]
    return largest, third


@compiled
def series_steps(values: Floats, axis: int) -> tuple[Floats, Floats]:
    """Return |diff| along an axis of (time, frequency, series), and each series' longest step.

    The longest may pass over a gap.
    """
    n_times, n_channels, count = values.shape
    steps = np.empty((n_times - (axis == 0), n_channels - (axis == 1), count), values.dtype)
    longest = np.zeros(count, values.dtype)
    for across in range(values.shape[1 - axis]):
        last = np.full(count, np.nan, values.dtype)
        for along in range(values.shape[axis]):
            time, channel = (along, across) if axis == 0 else (across, along)
            row = values[time, channel]
            for series in range(count):
                step = abs(row[series] - last[series])
                longest[series] = step if step > longest[series] else longest[series]
                last[series] = last[series] if np.isnan(row[series]) else row[series]
            if along:
                time, channel = time - (axis == 0), channel - (axis == 1)
                for series in range(count):
                    steps[time, channel, series] = abs(row[series] - values[time, channel, series])
    return steps, longest
