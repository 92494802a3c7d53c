"""Gains that the user gives, matched to an observation."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pyuvdata.utils import jnum2str

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.calibration.files import mwa_solutions
from bayescal_ns.calibration.files.given_mwa import solutions_on
from bayescal_ns.calibration.types import GivenGains
from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.files import gain_file, read_uvcal
from bayescal_ns.observation.formats import file_format
from bayescal_ns.observation.types import FileAxes, Observation, Span
from bayescal_ns.units import SECONDS_PER_DAY

_SAME_CHANNEL = 0.01
"""In channel widths, and at least 1 Hz: files round their frequencies differently."""
_TIME_SLACK_DAYS = 0.01 / SECONDS_PER_DAY
"""Keeps a time at the very edge of a solution's interval inside it, despite rounding."""


def _read(source: Source, key: str, version: object = None) -> tuple[Any, tuple[str, ...]]:
    """Return a UVCal and the notes on reading it. ``version`` only keys the cache."""
    notes: list[str] = []
    return read_uvcal(source, key, notes), tuple(notes)


_read_once = lru_cache(maxsize=2)(_read)
"""Reads each of the two gain files once for all spans, and again if it changes."""


def match_gains(
    source: Source, key: str, observation: Observation, *, any_time: bool = False
) -> GivenGains:
    """Return the gains that ``[calibration] key`` names, on the axes of ``observation``."""
    key, array = f"[calibration] {key}", observation.array
    wanted = observation.span, array.names, array.numbers, observation.file_axes
    given = gains_on(source, key, *wanted, any_time=any_time)
    is_table = isinstance(source, Path) and file_format(gain_file(source), key) == "ms_cal"
    if not (is_table and observation.is_reversed_in_casa):
        return given
    note = f"{key}: the data's baselines point against CASA's, so this table is conjugated"
    return GivenGains(given.gains.conj(), given.good, (*given.notes, note))


def gains_on(
    source: Source,
    key: str,
    span: Span,
    names: Sequence[str],
    numbers: Ints,
    axes: FileAxes | None,
    *,
    any_time: bool,
) -> GivenGains:
    """Return the gains of ``source`` for these antennas, at the channels and times of ``span``.

    With ``any_time``, a file from other times gives its nearest solution, and a note says so.
    """
    source = gain_file(source)
    if isinstance(source, Path) and source.is_file():
        if (kind := file_format(source, key)) in mwa_solutions.FORMATS:
            assert axes is not None
            solutions = mwa_solutions.read_solutions(source, kind, key)
            return solutions_on(solutions, f"{key} ({source})", span, names, axes, any_time)
        status = source.stat()
        cal, remarks = _read_once(source, key, (status.st_mtime_ns, status.st_size))
    else:
        cal, remarks = _read(source, key)
    label = f"{key} ({source})" if isinstance(source, Path) else key
    notes = list(remarks)
    jones = _match_jones(cal, span.polarization, label, notes)
    antennas = _match_antennas(cal, names, numbers, label, notes)
    channels = _match_channels(cal, span.freqs_hz)
    times, covered = _match_times(cal, span.times_jd)
    if not (channels >= 0).any():
        raise BayesCalError(
            f"{label}: has none of the channels of {span.key}; give gains on the "
            "data's channels, or narrow [data] frequency_mhz"
        )
    if not covered.all() and (any_time or (cal.Ntimes == 1 and cal.time_range is None)):
        if cal.Ntimes > 1 or not any_time:
            notes.append(f"{label}: lacks some of the data's times; its nearest solution is used")
        covered[:] = True
    if not covered.any():
        raise BayesCalError(
            f"{label}: has none of the times of {span.key}; give the gains of this "
            "observation, or narrow [data] time_jd"
        )
    for name, found in ("antennas", antennas >= 0), ("channels", channels >= 0), ("times", covered):
        if not found.all():
            notes.append(f"{label}: lacks {np.sum(~found)} of the data's {len(found)} {name}")

    def pick(values: Any) -> Any:
        return values[..., jones][np.ix_(antennas, channels, times)].T

    if cal.cal_type == "delay":
        # The sign is that of uvcalibrate's default delay_convention, "minus".
        gains = np.exp(-2j * np.pi * pick(cal.delay_array) * span.freqs_hz[:, None])
    else:
        gains = pick(cal.gain_array).astype(complex)
    good = ~pick(cal.flag_array) & np.isfinite(gains) & (gains != 0)
    good &= covered[:, None, None] & (channels >= 0)[:, None] & (antennas >= 0)
    gains = np.ascontiguousarray(np.where(good, gains, 1))
    if cal.gain_convention == "multiply":
        gains = 1 / gains
    return GivenGains(gains, np.ascontiguousarray(good), tuple(notes))


def _match_jones(cal: Any, polarization: str, label: str, notes: list[str]) -> int:
    if cal.flex_jones_array is not None:
        raise BayesCalError(
            f"{label}: stores each feed in its own spectral window; rewrite it after "
            "UVCal.remove_flex_jones()"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        orientation = cal.telescope.get_x_orientation_from_feeds()
    if orientation is None and polarization in ("ee", "nn"):
        notes.append(f"{label}: has no feed orientation; its x feed is taken to point east")
        orientation = "east"
    for naming in (orientation, None):
        names = [jnum2str(int(jones), x_orientation=naming)[1:] for jones in cal.jones_array]
        if polarization in names:
            return names.index(polarization)
    held = ", ".join(jnum2str(int(j), x_orientation=orientation)[1:] for j in cal.jones_array)
    raise BayesCalError(
        f"{label}: has gains for {held} but not {polarization}; give a file that has them, or "
        "set [data] polarizations"
    )


def _match_antennas(
    cal: Any, wanted: Sequence[str], numbers: Ints, label: str, notes: list[str]
) -> Ints:
    """Match by name, as uvcalibrate does, and by number where the files name them differently."""
    telescope = cal.telescope
    names = [str(name).strip() for name in telescope.antenna_names]
    name_of = dict(zip(telescope.antenna_numbers, names, strict=True))
    by_name = {name_of[number]: row for row, number in enumerate(cal.ant_array)}
    by_number = {number: row for row, number in enumerate(cal.ant_array)}
    rows = np.array([by_name.get(name.strip(), -1) for name in wanted])
    numbered = np.array([by_number.get(number, -1) for number in numbers])
    if (rows >= 0).any():
        if ((numbered != rows) & (rows >= 0)).any():
            notes.append(f"{label}: numbers its antennas differently; they are matched by name")
        return rows
    if not (numbered >= 0).any():
        raise BayesCalError(
            f"{label}: has none of the data's antennas, by name or number; give this array's gains"
        )
    notes.append(f"{label}: names its antennas differently; they are matched by number")
    return numbered


def _match_channels(cal: Any, freqs_hz: Floats) -> Ints:
    if cal.wide_band:
        low, high = cal.freq_range.T
        miss = np.maximum(low - freqs_hz[:, None], freqs_hz[:, None] - high)
        tolerance = np.ones(len(low))
    else:
        miss = np.abs(freqs_hz[:, None] - cal.freq_array)
        tolerance = np.maximum(_SAME_CHANNEL * np.abs(cal.channel_width), 1.0)
    nearest = miss.argmin(axis=1)
    return np.where(miss.min(axis=1) <= tolerance[nearest], nearest, -1)


def _match_times(cal: Any, times_jd: Floats) -> tuple[Ints, Bools]:
    if cal.time_range is not None:
        centres, reach = cal.time_range.mean(axis=1), np.ptp(cal.time_range, axis=1) / 2
    else:
        centres, reach = cal.time_array, cal.integration_time / 2 / SECONDS_PER_DAY
    distance = np.abs(times_jd[:, None] - centres)
    inside = distance <= reach + _TIME_SLACK_DAYS
    covered = inside.any(axis=1)
    return np.where(inside | ~covered[:, None], distance, np.inf).argmin(axis=1), covered
