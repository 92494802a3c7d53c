"""Apply ``[data]`` to the metadata: which antennas, polarisations, windows and intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyuvdata import UVData
from pyuvdata.utils import polnum2str

from bayescal_ns.antennas import find_antenna, find_feed
from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.sections import DataSettings
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS, distinct, locate, split
from bayescal_ns.observation.positions import enu_positions
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.units import SECONDS_PER_DAY

_PARALLEL_HANDS = (-1, -2, -5, -6)  # rr, ll, xx, yy
_LIMIT_SLACK_MHZ = 2e-5
"""Limits are inclusive, also of a frequency that was once held in single precision."""
_SAME_DIAMETER_RATIO = 1.01
"""One beam serves every antenna, so the file's diameters are used only if they agree to 1%."""
_UNEQUAL_AVERAGING = 1.5
"""Averaging by baseline joins at least two integrations; rounding changes their length far less."""


def select_array(meta: UVData, excluded: tuple[int | str, ...], notes: list[str]) -> Array:
    """Describe the antennas that have cross-correlations and are not excluded."""
    telescope = meta.telescope
    names = [str(name).strip() for name in telescope.antenna_names]
    dropped = excluded_antennas(excluded, list(telescope.antenna_numbers), names, notes)
    ends = np.column_stack([meta.ant_1_array, meta.ant_2_array])
    ends = ends[ends[:, 0] != ends[:, 1]]
    if not len(ends):
        raise BayesCalError("[data] visibilities has no cross-correlations; give the full file")
    numbers = np.unique(ends[~np.isin(ends, dropped).any(axis=1)]).astype(int)
    if not len(numbers):
        raise BayesCalError("[data] exclude_antennas leaves no baseline; exclude fewer")
    index = locate(numbers, np.asarray(telescope.antenna_numbers))
    return Array(
        name=str(telescope.name),
        numbers=numbers,
        names=tuple(names[i] for i in index),
        positions=enu_positions(telescope)[index],
        latitude=float(telescope.location.lat.rad),
        longitude=float(telescope.location.lon.rad),
        height_m=float(telescope.location.height.to_value("m")),
        diameter_m=_common_diameter(telescope.antenna_diameters, index, notes),
    )


def polarization_names(meta: UVData) -> dict[str, int]:
    """Map the name of each polarisation (ee or nn where the feeds are known) to its number."""
    return dict(zip(meta.get_pols(), map(int, meta.polarization_array), strict=True))


def select_polarizations(present: dict[str, int], wanted: tuple[str, ...] | None) -> dict[str, int]:
    """Return those of the `polarization_names` that are to be fitted."""
    usable = {name: present[name] for name in sorted(present) if present[name] in _PARALLEL_HANDS}
    if not usable:
        raise BayesCalError(
            f"[data] visibilities holds only {', '.join(present)}; "
            "give a file with a parallel-hand polarisation (ee, nn, xx, yy, rr or ll)"
        )
    if wanted is None:
        return usable
    if not wanted:
        raise BayesCalError("[data] polarizations is empty; remove it to fit them all")
    spellings = {polnum2str(n): name for name, n in usable.items()} | {n: n for n in usable}
    chosen = {}
    for entry in wanted:
        word = entry.strip().lower()
        if word not in spellings:
            unoriented = word in ("ee", "nn") and {"xx", "yy"} & set(usable)
            cause = "is not a parallel-hand polarisation of the data"
            if unoriented:
                cause = "needs the feed orientation, which the data do not give"
            raise BayesCalError(
                f"[data] polarizations: {entry!r} {cause}; use {' or '.join(usable)}"
            )
        chosen[spellings[word]] = usable[spellings[word]]
    return chosen


class HeaderAxes(NamedTuple):
    """What `select_spans` needs of a header. Times may repeat."""

    freq_array: Floats
    time_array: Floats
    lst_array: Floats


def select_spans(
    meta: UVData | HeaderAxes, settings: DataSettings, polarizations: list[str]
) -> list[Span]:
    """Return one span for each polarisation, window and interval, in that order."""
    channels = distinct(meta.freq_array, SAME_FREQUENCY_HZ)
    if len(channels) < len(meta.freq_array):
        raise BayesCalError(
            "[data] visibilities has two channels at one frequency; "
            "select one spectral window with pyuvdata"
        )
    channels = _in_band(channels, meta, settings)
    rows = distinct(meta.time_array, SAME_TIME_DAYS)
    rows = _within(rows, meta.time_array, settings.time_jd, SAME_TIME_DAYS, "time_jd")
    intervals = split(rows, settings.interval_integrations)
    if settings.average_s is not None:
        intervals = [
            each for some in intervals for each in _to_average(some, meta, settings.average_s)
        ]
    return [
        Span(
            polarization=name,
            window=window,
            interval=interval,
            freqs_hz=meta.freq_array[its_channels],
            times_jd=meta.time_array[its_rows],
            lsts=meta.lst_array[its_rows],
        )
        for name in polarizations
        for window, its_channels in enumerate(split(channels, settings.window_channels))
        for interval, its_rows in enumerate(intervals)
    ]


def _to_average(rows: Ints, meta: UVData | HeaderAxes, average_s: float) -> list[Ints]:
    """Cut into equal lengths of time. Short files that were gathered may overhang by a half."""
    seconds = (meta.time_array[rows] - meta.time_array[rows[0]]) * SECONDS_PER_DAY
    count = max(round(seconds[-1] / average_s), 1)
    slots = np.minimum(count * seconds // max(seconds[-1], average_s), count - 1)
    return np.split(rows, np.flatnonzero(np.diff(slots)) + 1)


def is_averaged_by_baseline(meta: UVData) -> bool:
    """Tell whether some cross-correlations have fewer and longer integrations than others."""
    rows = meta.ant_1_array != meta.ant_2_array
    _, baseline, counts = np.unique(
        meta.baseline_array[rows], return_inverse=True, return_counts=True
    )
    seconds = np.bincount(baseline, meta.integration_time[rows]) / counts
    is_longer = seconds > _UNEQUAL_AVERAGING * seconds.min(initial=np.inf)
    return bool(np.any(is_longer & (_UNEQUAL_AVERAGING * counts < counts.max(initial=0))))


def excluded_channels(freqs_hz: Floats, bands_mhz: tuple[tuple[float, float], ...]) -> Ints:
    """Return the indices of the channels that lie in any of the bands."""
    low, high = np.reshape(bands_mhz, (-1, 2)).T
    mhz = freqs_hz[:, None] / 1e6
    inside = (mhz >= low - _LIMIT_SLACK_MHZ) & (mhz <= high + _LIMIT_SLACK_MHZ)
    return np.flatnonzero(inside.any(axis=1))


def band_hz(meta: UVData, settings: DataSettings) -> Floats:
    """Return the frequencies that ``frequency_mhz`` selects."""
    return meta.freq_array[_in_band(np.arange(meta.Nfreqs), meta, settings)]


def _in_band(channels: Ints, meta: UVData | HeaderAxes, settings: DataSettings) -> Ints:
    mhz = meta.freq_array / 1e6
    return _within(channels, mhz, settings.frequency_mhz, _LIMIT_SLACK_MHZ, "frequency_mhz")


def _within(
    index: Ints, values: Floats, limits: tuple[float, float] | None, slack: float, key: str
) -> Ints:
    if limits is None:
        return index
    kept = index[(values[index] >= limits[0] - slack) & (values[index] <= limits[1] + slack)]
    if not len(kept):
        raise BayesCalError(
            f"[data] {key} = {list(limits)} selects nothing; the data have {len(index)} "
            f"values from {values.min():.12g} to {values.max():.12g}, so include one"
        )
    return kept


def excluded_antennas(
    entries: Sequence[int | str], numbers: list[int], names: Sequence[str], notes: list[str]
) -> list[int]:
    """Return the numbers of those that are left out whole. A single feed is flagged instead."""
    dropped = []
    for entry in entries:
        if meant := find_antenna(entry, numbers, names):
            notes.append(f"exclude_antennas: {meant.remark}")
            dropped.append(int(numbers[meant.row]))
        elif feed := find_feed(entry, numbers, names):
            notes.append(f"exclude_antennas: the feed {feed[1]} alone, where {feed[0].remark}")
        else:
            raise _no_such_antenna(entry, numbers, names)
    return dropped


def _no_such_antenna(entry: int | str, numbers: list[int], names: Sequence[str]) -> BayesCalError:
    cure = f"use a name such as {names[0]!r}, or a number from {min(numbers)} to {max(numbers)}"
    if isinstance(entry, str) and not entry.isdigit():
        cure = suggest(entry, names)
    return BayesCalError(f"[data] exclude_antennas: there is no antenna {entry!r}; {cure}")


def _common_diameter(diameters: Floats | None, index: Ints, notes: list[str]) -> float | None:
    if diameters is None:
        return None
    used = np.asarray(diameters, dtype=float)[index]
    if used.min() > 0 and used.max() < _SAME_DIAMETER_RATIO * used.min():
        return float(np.median(used))
    notes.append(f"the file's dish diameters ({used.min():g} to {used.max():g} m) are not used")
    return None
