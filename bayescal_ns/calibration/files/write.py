"""The gains of many fits as one pyuvdata calibration object."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.atomic import replacing
from bayescal_ns.errors import BayesCalError
from bayescal_ns.guarded import guarded
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS
from bayescal_ns.observation.feeds import JONES_TERMS, LINEAR
from bayescal_ns.observation.messages import quiet
from bayescal_ns.observation.types import Span
from bayescal_ns.offline import offline

if TYPE_CHECKING:
    from pyuvdata import UVCal, UVData

_BYTES_PER_GAIN = 32


@dataclass(frozen=True)
class SpanGains:
    """The full antenna gains of one fit: the raw data are g_p conj(g_q) times the sky."""

    span: Span
    jones: int  # pyuvdata's number, e.g. −5 for Jxx
    antenna_numbers: Ints
    gains: Complexes  # (time, frequency, antenna)
    good: Bools  # (time, frequency, antenna)
    error: Floats | float = 0.0  # (time, frequency, antenna): rms of |δg / g|
    pol_convention: str = "avg"  # of the model
    measured: Bools | None = None  # (time, frequency, antenna), where others are interpolated


def blank_gains(
    metadata: "UVData",
    mode: str,
    pol_convention: str,
    times: tuple[Floats, Floats] | None = None,
    antennas: Ints | None = None,
    polarizations: Iterable[int] = (),
) -> "UVCal":
    """Return gains for the whole raw file, all flagged and equal to one.

    They are in the raw file's ``pol_convention`` if it states one, as uvcalibrate insists.
    ``times``, with the seconds of each, takes the place of the file's own, and ``antennas`` and
    ``polarizations`` add to its own.
    """
    from pyuvdata import UVCal

    jones = _jones_numbers([*metadata.polarization_array, *polarizations])
    if times is None:
        distinct, first_rows = np.unique(metadata.time_array, return_index=True)
        times = distinct, metadata.integration_time[first_rows].astype(float)
    own = np.union1d(metadata.ant_1_array, metadata.ant_2_array)
    antennas = own if antennas is None else np.union1d(own, antennas)
    shape = len(antennas), metadata.Nfreqs, len(times[0]), len(jones)
    data = {"gain_array": np.ones(shape, complex), "flag_array": np.ones(shape, bool)}
    with offline():
        cal = UVCal.new(
            cal_style="sky" if mode == "sky" else "redundant",
            gain_convention="divide",
            jones_array=jones,
            telescope=_telescope(metadata, jones),
            update_telescope_from_known=False,
            time_array=times[0],
            integration_time=times[1],
            freq_array=metadata.freq_array.astype(float),
            channel_width=metadata.channel_width.astype(float),
            flex_spw_id_array=metadata.flex_spw_id_array.copy(),
            ant_array=antennas,
            ref_antenna_name="none" if mode == "sky" else None,
            sky_catalog="model visibilities" if mode == "sky" else None,
            data=data,
            gain_scale="Jy",
            pol_convention=metadata.pol_convention or pol_convention,
        )
    cal.spw_array = np.array(metadata.spw_array)
    return cal


def filled(template: "UVCal", parts: Iterable[SpanGains], history: str) -> "UVCal":
    """Return gains on the template's axes, flagged and equal to one outside ``parts``.

    ``quality_array`` holds the fractional error of each gain, and zero where none is known.
    Where gains may be interpolated, ``total_quality_array`` holds the share that were measured.
    """
    cal = template.copy()
    cal.gain_array[:], cal.flag_array[:] = 1, True
    cal.quality_array = np.zeros(cal.gain_array.shape)
    for part in parts:
        rows = _locate(part.antenna_numbers, cal.ant_array, 0, "antennas")
        channels = _locate(part.span.freqs_hz, cal.freq_array, SAME_FREQUENCY_HZ, "channels")
        columns = _locate(part.span.times_jd, cal.time_array, SAME_TIME_DAYS, "times")
        feed = _locate(np.array([part.jones]), cal.jones_array, 0, "feeds")
        target = np.ix_(rows[1], channels[1], columns[1], feed[1])
        source = np.ix_(columns[0], channels[0], rows[0])
        scale = convention_factor(cal.pol_convention, part.pol_convention)
        good = part.good & np.isfinite(part.gains) & (part.gains != 0)
        cal.gain_array[target] = np.where(good, scale * part.gains, 1)[source].T[..., None]
        cal.flag_array[target] = ~good[source].T[..., None]
        cal.quality_array[target] = np.where(good, part.error, 0)[source].T[..., None]
        if part.measured is not None:
            if cal.total_quality_array is None:
                cal.total_quality_array = np.zeros(cal.gain_array.shape[1:])
            share = (part.measured & good).sum(axis=2) / np.maximum(good.sum(axis=2), 1)
            cells = np.ix_(channels[1], columns[1], feed[1])
            cal.total_quality_array[cells] = share[np.ix_(columns[0], channels[0])].T[..., None]
    cal.history = f"{history} {cal.pyuvdata_version_str}"
    return cal


def convention_factor(of_gains: str, of_model: str) -> float:
    """Return the factor on gains that were fitted in one pol_convention, to serve another."""
    return 1.0 if of_gains == of_model else float(np.sqrt(2.0 if of_gains == "sum" else 0.5))


def bytes_of(cal: "UVCal") -> int:
    """Return a bound on the size of the arrays in a file of any format."""
    return _BYTES_PER_GAIN * cal.gain_array.size


def write_calh5(cal: "UVCal", path: Path) -> None:
    with replacing(path) as scratch, quiet():
        guarded(lambda: cal.write_calh5(scratch), scratch, bytes_of(cal))


def _jones_numbers(polarizations: Iterable[int]) -> Ints:
    terms = (JONES_TERMS.get(int(pol), ()) for pol in polarizations)
    needed = {jones for pair in terms for jones in pair}
    if not needed:
        raise BayesCalError(
            "[data] visibilities: antenna gains do not apply to Stokes parameters; give the data "
            "in feed polarisations such as xx and yy"
        )
    return np.array(sorted(needed, reverse=True))


def _locate(values: Floats, axis: Floats, tolerance: float, name: str) -> tuple[Ints, ...]:
    """Return the indices into ``values`` and into ``axis`` of the entries that are the same."""
    same = np.abs(np.asarray(values)[:, None] - axis) <= tolerance
    if not same.any(axis=1).all():
        raise BayesCalError(
            f"[data] visibilities: lacks {name} that were fitted; use the file of that run"
        )
    return np.nonzero(same)


def _telescope(metadata: "UVData", jones: Ints) -> Any:
    """Return the telescope with what a gain file requires and a visibility file may leave out."""
    telescope = metadata.telescope.copy()
    if telescope.mount_type is None:
        telescope.mount_type = ["other"] * telescope.Nants
    if telescope.feed_array is None or telescope.feed_angle is None:
        # uvcalibrate then matches the feeds as x and y, so the orientation has no effect.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            feeds = ["x", "y"] if jones[0] in LINEAR else ["r", "l"]
            telescope.set_feeds_from_x_orientation("east", feeds=feeds)
    return telescope
