"""Line up the time and frequency axes of files that agree only to round-off."""

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.units import SECONDS_PER_DAY

SAME_TIME_DAYS = 0.002 / SECONDS_PER_DAY
"""A Julian date in double precision resolves 40 µs, and each format rounds it again."""
SAME_FREQUENCY_HZ = 0.01
"""Far above the round-off of a frequency in double precision, and far below a channel's width."""


def distinct(values: Floats, tolerance: float) -> Ints:
    """Return the index of one of each distinct value, in ascending order of value."""
    unique, first = np.unique(values, return_index=True)
    return first[np.diff(unique, prepend=-np.inf) > tolerance]


def locate(values: Floats, axis: Floats, tolerance: float | Floats = np.inf) -> Ints:
    """Return the index of the entry of ``axis`` nearest each value, or −1 if none is in reach."""
    order = np.argsort(axis, kind="stable")
    ascending = axis[order]
    nearest = np.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)
    return np.where(np.abs(ascending[nearest] - values) <= tolerance, order[nearest], -1)


def split(values: Ints, size: int | None) -> list[Ints]:
    """Cut into runs of ``size``; a remainder under half that joins the last run."""
    if size is None:
        return [values]
    runs = max(1, (2 * len(values) + size) // (2 * size))  # the ratio, with a half rounded up
    return np.split(values, size * np.arange(1, runs))
