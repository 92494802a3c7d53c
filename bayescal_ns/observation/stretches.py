"""Sort a night's files into stretches of time, each of which can be opened by itself."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.observation.axes import SAME_TIME_DAYS
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S
from bayescal_ns.observation.listings import Listing
from bayescal_ns.units import SECONDS_PER_DAY

START_OF_MJD = 2400000.5
MODEL_REACH_S = 360.0
"""Beyond the longest gap across which a model is interpolated."""
_MODEL_NEIGHBOURS = 3
"""On each side: enough to interpolate past a flagged one, and to tell the model's spacing."""


def runs_of_files(
    of_data: Sequence[Listing], time_jd: tuple[float, float] | None = None
) -> list[list[int]]:
    """Return the indices of the files that share times, earliest first."""
    low, high = np.add(time_jd or (-np.inf, np.inf), [-SAME_TIME_DAYS, SAME_TIME_DAYS])
    selected = [
        index
        for index, each in enumerate(of_data)
        if ((each.times_jd >= low) & (each.times_jd <= high)).any()
    ]
    runs: list[list[int]] = []
    end = -np.inf
    for index in sorted(selected, key=lambda index: of_data[index].times_jd[0]):
        times = of_data[index].times_jd
        if times[0] > end + 2 * SAME_TIME_DAYS:
            runs.append([])
        runs[-1].append(index)
        end = max(end, times[-1])
    return runs


def gathered(times_jd: Sequence[Floats], average_s: float) -> list[list[int]]:
    """Return the indices of the stretches that share an interval, given each one's times.

    They go by their start, on a fixed grid, so that more files leave the other intervals alone.
    """

    def slot(index: int) -> object:
        seconds = (times_jd[index] - START_OF_MJD) * SECONDS_PER_DAY
        return ("alone", index) if np.ptp(seconds) > average_s / 2 else seconds[0] // average_s

    return [list(indices) for _, indices in groupby(range(len(times_jd)), slot)]


class ModelIndex:
    """Finds the model files that lie near some LSTs."""

    def __init__(self, of_model: Sequence[Listing], tolerance_s: float | None) -> None:
        self._lsts = np.concatenate([[], *(each.lsts for each in of_model)])
        self._owner = np.repeat(np.arange(len(of_model)), [len(each.lsts) for each in of_model])
        self._reach_s = MODEL_REACH_S + (tolerance_s or 0)

    def near(self, lsts: Floats) -> tuple[list[int], float]:
        """Return their indices, and the seconds to the nearest, which counts however far it is."""
        seconds = _seconds_between(self._lsts, lsts[0])
        last = (lsts[-1] - lsts[0]) % (2 * np.pi) / SIDEREAL_RAD_PER_S
        before, after = -seconds, _seconds_between(self._lsts, lsts[-1])
        apart = np.minimum(np.abs(before), np.abs(after))
        apart[seconds % (2 * np.pi / SIDEREAL_RAD_PER_S) <= last] = 0
        nearest = float(apart.min(initial=np.inf))
        chosen = apart <= nearest
        for side in before, after:
            outside = (side > 0) & (side <= self._reach_s)
            furthest = np.unique(np.ceil(side[outside]))[:_MODEL_NEIGHBOURS].max(initial=0)
            chosen |= outside & (side <= furthest)
        return np.unique(self._owner[chosen]).tolist(), nearest

    def is_too_far(self, seconds: float) -> bool:
        return len(self._lsts) > 0 and seconds > self._reach_s


def _seconds_between(lsts: Floats, origin: float) -> Floats:
    return ((lsts - origin + np.pi) % (2 * np.pi) - np.pi) / SIDEREAL_RAD_PER_S
