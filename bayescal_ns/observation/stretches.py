"""Sort a night's files into stretches of time, each of which can be opened by itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.config.sections import DataSettings, Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_TIME_DAYS
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.offline import offline

_MODEL_REACH_S = 360.0
"""Beyond the longest gap across which a model is interpolated."""


@dataclass(frozen=True, eq=False)
class Listing:
    """When a file was observed, or else why its header cannot be read."""

    times_jd: Floats
    lsts: Floats
    fault: str | None = None


def list_times(source: Source, key: str, column: str | None) -> Listing:
    try:
        with offline():
            stored = StoredVisibilities(source, key, [], column)
    except BayesCalError as error:
        return Listing(np.zeros(0), np.zeros(0), str(error))
    return Listing(stored.times_jd, stored.lsts)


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


def stretches(
    data: DataSettings, of_data: Sequence[Listing], of_model: Sequence[Listing]
) -> list[DataSettings]:
    """Return ``[data]`` for each run of files that share times, with the model files near it."""
    found, every = [], set(map(_identity, data.visibilities))
    for run in runs_of_files(of_data, data.time_jd):
        lsts = np.concatenate([of_data[index].lsts for index in run])
        distances = np.array([_seconds_apart(lsts, each.lsts) for each in of_model])
        # The nearest is kept even if it is too far, so that the refusal can say by how much.
        reach = max(_MODEL_REACH_S + (data.lst_tolerance_s or 0), distances.min(initial=np.inf))
        near = [data.model[index] for index in np.flatnonzero(distances <= reach)]
        own = tuple(data.visibilities[index] for index in sorted(run))
        # A Measurement Set that holds its own model would pass for a model file beside other data.
        others = every - set(map(_identity, own))
        model = tuple(each for each in near if _identity(each) not in others)
        found.append(replace(data, visibilities=own, model=model))
    return found


def _identity(source: Source) -> object:
    return source.resolve() if isinstance(source, Path) else id(source)


def _seconds_apart(first: Floats, second: Floats) -> float:
    turn = (np.subtract.outer(first, second) + np.pi) % (2 * np.pi) - np.pi
    return float(np.abs(turn).min(initial=np.inf) / SIDEREAL_RAD_PER_S)
