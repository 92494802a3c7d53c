"""The flags of UVFlag files, on the rows and channels of a visibility file."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import h5py
import numpy as np
from pyuvdata import UVFlag

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import SAME_TIME_DAYS, distinct, locate
from bayescal_ns.observation.baselines import pair_table
from bayescal_ns.observation.feeds import SWAPPED_FEEDS
from bayescal_ns.observation.messages import label, reading
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.units import SECONDS_PER_DAY

KEY = "[data] flags"
_LEAST_OVERLAP = 0.25
"""Of the narrower sample. Neighbours on one grid then never meet, however it is rounded."""


def _version(path: Path) -> tuple[int, int]:
    if not path.is_file():
        raise BayesCalError(f"{label(path, KEY)} does not exist; check the path")
    return path.stat().st_mtime_ns, path.stat().st_size


def times_of(path: Path) -> tuple[float, float]:
    """Return a flag file's first and last time."""
    return _times_of(path, _version(path))


@lru_cache(maxsize=2**14)
def _times_of(path: Path, _: object) -> tuple[float, float]:
    if not h5py.is_hdf5(path):
        raise BayesCalError(f"{label(path, KEY)} is no UVFlag file; give one of pyuvdata's .h5")
    with reading(path, KEY), h5py.File(path, "r") as file:
        if "Data/flag_array" not in file:
            held = "metrics, not flags" if "Data/metric_array" in file else "no UVFlag"
            raise BayesCalError(f'{label(path, KEY)} holds {held}; give one in the mode "flag"')
        times = file["Header/time_array"][()]
    return float(times.min()), float(times.max())


@lru_cache(maxsize=4)
def _read(path: Path, _: object) -> UVFlag:
    """One file often serves a whole night."""
    with reading(path, KEY):
        return UVFlag(str(path), run_check=False)


def _overlaps(ours: Floats, our_widths: Floats, theirs: Floats, their_widths: Floats) -> Bools:
    first, second = np.abs(our_widths)[:, None], np.abs(their_widths)
    reach = (first + second) / 2 - _LEAST_OVERLAP * np.minimum(first, second)
    return np.abs(ours[:, None] - theirs) < reach


class FlagFile:
    """A sample is flagged if a flagged one of the file overlaps it."""

    def __init__(self, path: Path, stored: StoredVisibilities) -> None:
        self._stored, self._flags = stored, _read(path, _version(path))
        meta, flags = stored.metadata, self._flags
        times = flags.time_array[distinct(flags.time_array, SAME_TIME_DAYS)]
        days = np.zeros(len(stored.times_jd))
        np.maximum.at(days, stored.row_time, meta.integration_time / SECONDS_PER_DAY)
        # UVFlag keeps no integration time.
        self._times = _overlaps(stored.times_jd, days, times, np.full(len(times), days.min()))
        self._time_of = locate(flags.time_array, times)
        self._channels = _overlaps(
            meta.freq_array, meta.channel_width, flags.freq_array.ravel(), flags.channel_width
        )
        self._rows = self._antennas() if flags.type != "waterfall" else np.zeros(0, int)

    def _antennas(self) -> Ints:
        """Return the data's number for each antenna of the flags' table, or −1."""
        ours, theirs = (AntennaTable.of(e.telescope) for e in (self._stored.metadata, self._flags))
        rows = ours.rows_of(theirs)
        if rows.max() < 0:
            rows = locate(theirs.numbers, ours.numbers, 0)
        return np.append(ours.numbers, -1)[rows]

    def _numbers(self, theirs: Ints) -> Ints:
        table = np.asarray(self._flags.telescope.antenna_numbers)
        return np.append(self._rows, -1)[locate(theirs, table, 0)]

    def columns(self, polarization: int) -> list[int]:
        """Flags that were merged over polarisations, or made on Stokes parameters, serve all."""
        held = self._flags.polarization_array
        if held.dtype.kind != "i" or held.min() > 0:
            return list(range(len(held)))
        both = self._stored.x_orientation, self._flags.telescope.get_x_orientation_from_feeds()
        if set(both) == {"east", "north"}:
            polarization = SWAPPED_FEEDS.get(polarization, polarization)
        return np.flatnonzero(held == polarization).tolist()

    def covered(self, polarization: int) -> Bools:
        """Return the cells (time, channel) of which the file says anything."""
        cells = np.outer(self._times.any(axis=1), self._channels.any(axis=1))
        return cells & bool(self.columns(polarization))

    def _on_channels(self, flags: Bools) -> Bools:
        return flags.astype(np.float32) @ self._channels.T.astype(np.float32) > 0

    def of_antennas(self, jones: int, numbers: Ints) -> Bools:
        """Return (time, antenna, channel), from a waterfall or from flags by antenna."""
        flags, columns = self._flags, self.columns(jones)
        found = np.zeros((len(self._times), len(numbers), len(self._channels)), bool)
        for time, meets in enumerate(
            self._times[:, self._time_of] if flags.type != "baseline" else ()
        ):
            if flags.type == "waterfall":
                found[time] = self._on_channels(flags.flag_array[meets][..., columns].any((0, 2)))
            else:
                own = self._on_channels(flags.flag_array[:, :, meets][..., columns].any((2, 3)))
                rows = locate(numbers, self._numbers(flags.ant_array), 0)
                found[time] = own[rows] & (rows >= 0)[:, None]
        return found

    def of_baselines(self, polarization: int) -> Bools | None:
        """Return (row, channel), if the flags are by baseline."""
        flags, meta = self._flags, self._stored.metadata
        if flags.type != "baseline":
            return None
        numbers = np.asarray(meta.telescope.antenna_numbers)
        ours = locate(np.c_[meta.ant_1_array, meta.ant_2_array], numbers)
        theirs = locate(self._numbers(np.c_[flags.ant_1_array, flags.ant_2_array]), numbers, 0)
        found = np.zeros((meta.Nblts, meta.Nfreqs), bool)
        for time, their_time in np.argwhere(self._times):
            rows = np.flatnonzero(self._stored.row_time == time)
            own = np.flatnonzero((self._time_of == their_time) & (theirs.min(axis=1) >= 0))
            source = pair_table(theirs[own], own, len(numbers))[tuple(ours[rows].T)]
            values = flags.flag_array[source[source >= 0]][..., self.columns(polarization)]
            found[rows[source >= 0]] |= self._on_channels(values.any(axis=2))
        return found


def during(paths: Sequence[Path], times_jd: Floats, integration_s: float) -> list[Path]:
    """Return the flag files that reach these times."""
    slack = integration_s / SECONDS_PER_DAY
    limits = {path: times_of(path) for path in paths}
    early, late = times_jd.min() - slack, times_jd.max() + slack
    return [path for path, (first, last) in limits.items() if first < late and last > early]


def require_overlap(paths: Sequence[Path], times_jd: Floats, integration_s: float) -> None:
    if paths and not during(paths, times_jd, integration_s):
        raise BayesCalError(
            f"{KEY}: no file reaches the times of the data, JD {times_jd.min():.5f} to "
            f"{times_jd.max():.5f}, and {paths[0]} starts at {times_of(paths[0])[0]:.5f}; give "
            "the flags of this observation"
        )
