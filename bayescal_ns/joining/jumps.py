"""Antennas whose gains jump between intervals, as when a correlator board loses a sample.

A jump multiplies the gain by exp(a + iφ + 2πiτ(ν − ν₀)) from then on. It is measured between the
intervals on either side, from their own gains, and the join then fits what is left.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.network import divide, unit
from bayescal_ns.joining.alignment import full_gains
from bayescal_ns.observation.axes import locate
from bayescal_ns.results.records import FitRecord, Jump, PieceRecord
from bayescal_ns.units import SECONDS_PER_DAY

_LEAST_JUMP, _DRIFT_PER_S, _MOST_DRIFT = 0.03, 1e-4, 0.2
"""In ln g. A jump must exceed the first, plus what the gain may drift by."""
_CLEAR = 4.0
"""Times the change that the antenna's errors, or the other antennas' changes, make likely."""
_UNDERSTATED = 8.0
"""The most that errors can be, over the stated ones. Beyond it, most antennas have jumped."""
_FLUX_ERROR = 0.2
"""A smaller change in ln |g| that all antennas share may be the sky model's."""
_EXPLAINED = 0.5
"""The share of the change that a jump may leave. Anything else is left to show as a misfit."""
_ALIKE = 0.9
"""The mean cosine of the phase between two antennas that changed alike."""


@dataclass(frozen=True, eq=False)
class Interval:
    """The gains that its pieces found by themselves, over the whole band."""

    gains: Complexes  # (frequency, antenna); zero where there are none
    errors: Floats  # (antenna,)
    first_jd: float
    last_jd: float

    @classmethod
    def of(
        cls, pieces: Iterable[tuple[FitRecord, PieceRecord]], freqs_hz: Floats, numbers: Ints
    ) -> "Interval":
        gains, errors = np.zeros((len(freqs_hz), len(numbers)), complex), np.zeros(len(numbers))
        for fit, record in pieces:
            antennas = locate(fit.antenna_numbers, numbers)
            measured = (fit.relative_good & (fit.counts.sum(axis=2).T[..., None] > 0)).any(axis=0)
            cells = np.ix_(locate(fit.freqs_hz, freqs_hz), antennas)
            gains[cells] = measured * full_gains(fit, record.theta)
            errors[antennas] = np.maximum(errors[antennas], record.row.get("gain_errors", 0))
        return cls(gains, errors, float(fit.read_jd[0]), float(fit.read_jd[-1]))


def find_jumps(intervals: Iterable[Interval], freqs_hz: Floats, numbers: Ints) -> Iterator[Jump]:
    """Compare each antenna's gains with its last ones. ``intervals`` are in order of time."""
    last = np.zeros((len(freqs_hz), len(numbers)), complex)
    last_errors, last_jd = np.zeros((2, len(numbers)))
    for interval in intervals:
        ratio = np.where(last != 0, interval.gains / np.where(last != 0, last, 1), 0)
        common, jumped = np.ones((len(freqs_hz), 1), complex), np.zeros(len(numbers), bool)
        errors = np.hypot(interval.errors, last_errors)
        if (compared := ratio.any(axis=0)).any():
            common = _common(ratio[:, compared])
            ratio /= common
            changes = _size(ratio)
            seconds = SECONDS_PER_DAY * (interval.first_jd - last_jd)
            least = _LEAST_JUMP + np.minimum(_DRIFT_PER_S * seconds, _MOST_DRIFT)
            usual = np.median(changes[compared])
            if usual > np.median((_UNDERSTATED * errors + least)[compared]):
                jumped = changes > least  # most did, as when the correlator starts again
            else:
                errors = np.maximum(errors, usual)
                jumped = changes > np.maximum(least, _CLEAR * errors)
        for row in np.flatnonzero(jumped):
            times = float(last_jd[row]), interval.first_jd
            jump = _fitted(ratio[:, row], freqs_hz, int(numbers[row]), times, float(errors[row]))
            left = ratio[:, row] / jump.factor(freqs_hz)
            if _size(left[:, None])[0] < _EXPLAINED * changes[row]:
                last[:, row] *= jump.factor(freqs_hz)  # for the channels that it now lacks
                yield jump
        last = np.where(interval.gains != 0, interval.gains / common, last)
        seen = interval.gains.any(axis=0)
        last_errors[seen], last_jd[seen] = interval.errors[seen], interval.last_jd


def _size(ratio: Complexes) -> Floats:
    """Return the rms over frequency of |ln ratio|, where that is known."""
    logs = np.log(np.where(ratio != 0, ratio, 1))
    return np.sqrt(divide((np.abs(logs) ** 2).sum(axis=0), np.count_nonzero(ratio, axis=0)))


def _common(ratio: Complexes) -> Complexes:
    """Return the factor (frequency, 1) that most antennas share. No data fix its phase."""
    turns, known = unit(ratio), (ratio != 0).astype(float)
    cosines = divide((turns.T @ turns.conj()).real, known.T @ known)
    alike = cosines[np.median(cosines, axis=1).argmax()]
    kept = alike >= max(_ALIKE, np.median(alike))
    of_kept, of_all = (each.sum(axis=1, keepdims=True) for each in (turns[:, kept], turns))
    phase = np.exp(1j * np.angle(np.where(of_kept != 0, of_kept, of_all)))
    scales = divide(np.log(np.where(ratio != 0, np.abs(ratio), 1)).sum(axis=0), known.sum(axis=0))
    scale = np.median(scales)
    return phase * np.exp(scale if abs(scale) < _FLUX_ERROR else 0)


def _fitted(
    ratio: Complexes, freqs_hz: Floats, antenna: int, times: tuple[float, float], error: float
) -> Jump:
    band = Band(freqs_hz)
    (phase,), (slope,) = band.fit(unit(ratio)[:, None])
    return Jump(
        antenna,
        *times,
        log_scale=float(np.log(np.abs(ratio[ratio != 0])).mean()),
        phase=float(phase),
        delay_ns=float(1e9 * slope / (2 * np.pi * band.spacing_hz)),
        at_hz=float(freqs_hz[len(freqs_hz) // 2]),
        error=error,
    )
