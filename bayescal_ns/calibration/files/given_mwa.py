"""Solutions from hyperdrive or mwa-reduce, matched to an observation."""

from collections.abc import Sequence

import numpy as np

from bayescal_ns.arrays import Ints
from bayescal_ns.calibration.files.mwa_solutions import Solutions
from bayescal_ns.calibration.types import GivenGains
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, locate
from bayescal_ns.observation.metafits import gps_seconds
from bayescal_ns.observation.types import FileAxes, Span

_FEEDS = {"ee": 0, "xx": 0, "nn": 1, "yy": 1}
_NOTABLE_LEAKAGE = 0.01
_SLACK_S = 0.5


def solutions_on(
    found: Solutions, label: str, span: Span, names: Sequence[str], axes: FileAxes, any_time: bool
) -> GivenGains:
    if span.polarization not in _FEEDS:
        raise BayesCalError(f"{label}: is for linear feeds, not {span.polarization}; give others")
    notes: list[str] = []
    tiles, channels = _tiles(found, label, names, axes), _channels(found, label, span, axes)
    times = _times(found, label, span, any_time, notes)
    for name, places in ("antennas", tiles), ("channels", channels):
        if lacking := np.count_nonzero(places < 0):
            notes.append(f"{label}: lacks {lacking} of the data's {len(places)} {name}")
    matrices, feed = found.matrices[np.ix_(times, tiles, channels)], _FEEDS[span.polarization]
    (xx, xy), (yx, yy) = np.moveaxis(matrices.swapaxes(1, 2), (-2, -1), (0, 1))
    with np.errstate(all="ignore"):
        gains, leakage = ((yy, xx)[feed] / (xx * yy - xy * yx)).conj(), np.abs(xy * yx / (xx * yy))
    good = np.isfinite(gains) & (gains != 0) & (channels >= 0)[:, None] & (tiles >= 0)
    if good.any() and (size := np.sqrt(np.median(leakage[good]))) > _NOTABLE_LEAKAGE:
        notes.append(f"{label}: its leakages, of about {size:.0%}, are left out")
    return GivenGains(np.ascontiguousarray(np.where(good, gains, 1)), good.copy(), tuple(notes))


def _tiles(found: Solutions, label: str, names: Sequence[str], axes: FileAxes) -> Ints:
    listed, count = found.names or axes.tile_names, found.matrices.shape[1]
    if len(listed) != count:
        raise BayesCalError(
            f"{label}: has {count} tiles and no names, where the data have {len(listed)}; give "
            "[data] metafits, which lists them all"
        )
    rows = {name.lower(): row for row, name in enumerate(listed)}
    tiles = np.array([rows.get(name.strip().lower(), -1) for name in names])
    if tiles.max() < 0:
        raise BayesCalError(f"{label}: has none of the data's tiles by name; give this array's")
    return tiles


def _channels(found: Solutions, label: str, span: Span, axes: FileAxes) -> Ints:
    """A block of several channels serves them all, as in hyperdrive."""
    freqs_hz, count = found.freqs_hz, found.matrices.shape[2]
    if freqs_hz is None:
        if len(axes.freqs_hz) % count:
            raise BayesCalError(
                f"{label}: has {count} channels and no frequencies, where the data have "
                f"{len(axes.freqs_hz)}; give solutions for the same band"
            )
        return locate(span.freqs_hz, axes.freqs_hz) // (len(axes.freqs_hz) // count)
    width_hz = np.median(np.diff(np.sort(freqs_hz))) if count > 1 else np.ptp(axes.freqs_hz)
    channels = locate(span.freqs_hz, freqs_hz, width_hz / 2 + SAME_FREQUENCY_HZ)
    if channels.max() < 0:
        raise BayesCalError(f"{label}: has none of the channels of {span.key}; give that band's")
    return channels


def _times(found: Solutions, label: str, span: Span, any_time: bool, notes: list[str]) -> Ints:
    if len(found.matrices) == 1:
        return np.zeros(len(span.times_jd), int)
    if found.gps_s is None:
        solved = np.isfinite(found.matrices).sum(axis=(1, 2, 3, 4))
        if not any_time:
            raise BayesCalError(f"{label}: has several intervals but no times; give one with times")
        notes.append(f"{label}: has several intervals but no times, so only the fullest is used")
        return np.full(len(span.times_jd), solved.argmax())
    seconds = gps_seconds(span.times_jd)[:, None]
    outside = np.abs(seconds.clip(*found.gps_s.T) - seconds)
    if outside.min(axis=1).max() > _SLACK_S:
        if not any_time:
            raise BayesCalError(f"{label}: lacks times of {span.key}; narrow [data] time_jd")
        notes.append(f"{label}: lacks some of the data's times; its nearest solution is used")
    return outside.argmin(axis=1)
