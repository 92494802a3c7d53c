"""A run's gains on other data's axes, with all that its fits rejected or never saw.

A joined run's gains pass smoothly over those data, and no gain can flag a single baseline.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyuvdata import UVCal, UVData

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.calibration.files.resample import Fitted, Resampler
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS, locate
from bayescal_ns.observation.baselines import pair_table
from bayescal_ns.observation.feeds import JONES_TERMS
from bayescal_ns.observation.messages import quiet
from bayescal_ns.results import gains
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.jones import Leakages, leakages_on
from bayescal_ns.results.records import FitRecord, Jump
from bayescal_ns.results.store import Store

_SLACK_DAYS = 2 * SAME_TIME_DAYS
_CROSS_HANDS = (
    "the cross hands lack the phase between the feeds, which the run did not determine; "
    "calibrate that before you use them, or Stokes U and V"
)


class _Extent(NamedTuple):
    """A fit that read data: a piece of a joined run, or any fit of another."""

    store: Store
    key: str
    jones: int
    times_jd: list[float]  # its first and last


class Coverage:
    """``cal`` holds the run's gains on its own axes. ``hold_s`` is that of `Resampler`."""

    def __init__(self, run: Finished, cal: UVCal, hold_s: float) -> None:
        self._extents: list[_Extent] = []
        self._jumps: list[tuple[int, Jump]] = []  # with their feeds
        self.is_joined = False
        for fit in map(run.store.load_fit, run.ledger.by_fit):
            self.is_joined |= bool(fit.pieces)
            whole = [{"key": fit.key, "sign": 1, "times_jd": fit.times_jd[[0, -1]].tolist()}]
            store = run.store.pieces if fit.pieces else run.store
            counted = (each for each in fit.pieces or whole if each["sign"] > 0)
            self._extents += [_Extent(store, e["key"], fit.jones, e["times_jd"]) for e in counted]
            self._jumps += [(fit.jones, Jump(**each)) for each in fit.jumps]
        self._crossed = run.store.load_cross_hands()
        self._knows_phase = gains.knows_phase_between_feeds(run.ledger)
        is_oriented = gains.has_oriented_feeds(run.ledger)
        self._resampler = Resampler(cal, hold_s, is_oriented, on_nodes=self.is_joined)

    def gains_for(self, header: UVData, label: str) -> tuple[UVCal, list[str]]:
        """Return the gains on the axes of ``header``, and notes on all that is not as fitted."""
        fits = list(self._fits_during(header.time_array))
        fitted = {jones: self._fitted(jones, fits) for jones in {e.jones for e in self._extents}}
        with quiet():
            cal, notes = self._resampler.at(header, label, fitted)
        numbers, feeds = self._resampler.counterparts(cal, header)
        for fit in fits:
            if fit.rejected is None:
                continue
            antennas = locate(numbers, fit.antenna_numbers, 0)
            channels = locate(cal.freq_array, fit.freqs_hz, SAME_FREQUENCY_HZ)
            times = locate(cal.time_array, fit.read_jd, _SLACK_DAYS)
            # Index −1, for what the fit lacks, then finds False.
            rejected = np.pad(fit.rejected.T, (0, 1))[np.ix_(antennas, channels, times)]
            cal.flag_array |= rejected[..., None] & (feeds == fit.jones)
        for jones, jump in self._jumps:
            unsure = np.outer(numbers == jump.antenna, jump.may_lie_at(cal.time_array))
            cal.flag_array |= unsure[:, None, :, None] & (feeds == jones)
        hands = (JONES_TERMS[each] for each in header.polarization_array)
        if len(fitted) > 1 and not self._knows_phase and any(a != b for a, b in hands):
            notes.append(_CROSS_HANDS)
        return cal, notes

    def leakages(self, cal: UVCal, header: UVData | None) -> Leakages | None:
        """``cal`` is what `gains_for` gave for this header, or with none the run's own gains."""
        own = self._resampler.counterparts(cal, header) if header else (None, None)
        return leakages_on(self._crossed, cal, *own)

    def counterparts(self, data: UVData, cal: UVCal) -> tuple[Ints, dict[int, int]]:
        """Return the run's numbers for the antennas of each row, as (2, row), and for each feed."""
        numbers, feeds = self._resampler.counterparts(cal, data)
        ends = numbers[locate(np.array([data.ant_1_array, data.ant_2_array]), cal.ant_array)]
        return ends, dict(zip(cal.jones_array.tolist(), feeds.tolist(), strict=True))

    def flag_baselines(self, data: UVData, cal: UVCal) -> None:
        """Flag the samples that a fit rejected though their antennas have gains.

        ``cal`` is what `gains_for` gave for these data. A cross hand shares either feed's flags.
        """
        ends, feeds = self.counterparts(data, cal)
        hands = np.array([[feeds[e] for e in JONES_TERMS[p]] for p in data.polarization_array])
        for fit in self._fits_during(data.time_array):
            if fit.rejected_pairs is None or fit.rejected_samples is None:
                continue
            count = len(fit.rejected_pairs)
            table = pair_table(fit.rejected_pairs, np.arange(count), len(fit.antenna_numbers))
            baselines = table[tuple(locate(ends, fit.antenna_numbers, 0))]
            times = locate(data.time_array, fit.read_jd, _SLACK_DAYS)
            rows = np.flatnonzero((baselines >= 0) & (times >= 0))
            channels = locate(data.freq_array, fit.freqs_hz, SAME_FREQUENCY_HZ)
            rejected = fit.rejected_samples[times[rows, None], channels, baselines[rows, None]]
            rejected &= channels >= 0
            data.flag_array[rows] |= rejected[..., None] & (hands == fit.jones).any(axis=1)

    def rejected_baselines(self, times_jd: Floats) -> list[str]:
        """Name the baselines that `flag_baselines` would touch at these times."""
        names = (
            "–".join(fit.antenna_names[end] for end in sorted(pair))
            for fit in self._fits_during(times_jd)
            for pair in ([] if fit.rejected_pairs is None else fit.rejected_pairs)
        )
        return list(dict.fromkeys(names))

    def _fits_during(self, times_jd: Floats) -> Iterator[FitRecord]:
        return (each.store.load_fit(each.key) for each in self._extents if _meets(each, times_jd))

    def _fitted(self, jones: int, fits: list[FitRecord]) -> Fitted:
        """The fits that are not at hand are far in time, and only their ends matter."""
        own = [fit for fit in fits if fit.jones == jones]
        keys = {fit.key for fit in own}
        far = [e.times_jd for e in self._extents if e.jones == jones and e.key not in keys]
        times = [fit.fitted_jd for fit in own]
        freqs = [fit.freqs_hz[fit.counts.any(axis=(1, 2))] for fit in own]
        return Fitted(np.concatenate([*times, *far]), np.concatenate(freqs) if own else None)


def _meets(extent: _Extent, times_jd: Floats) -> bool:
    first, last = extent.times_jd
    return bool(first <= times_jd.max() + _SLACK_DAYS and last >= times_jd.min() - _SLACK_DAYS)
