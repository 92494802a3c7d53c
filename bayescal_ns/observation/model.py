"""V_sim from model files: one value for each group, channel and integration of the data."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from pyuvdata import UVData
from scipy.sparse import csr_array

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.config.sections import CalibrationSettings, DataSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_TIME_DAYS, distinct
from bayescal_ns.observation.baselines import Baselines
from bayescal_ns.observation.causes import Cause, causes, count_causes, explain_loss
from bayescal_ns.observation.channels import label_shift_hz, pair_channels
from bayescal_ns.observation.columns import model_column
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.fringe import fringe_step
from bayescal_ns.observation.lst import LstGrid
from bayescal_ns.observation.matching import BaselineMatcher
from bayescal_ns.observation.rephasing import add_offsets, rephase_model
from bayescal_ns.observation.selection import polarization_names
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.units import jansky_per_kelvin_sr

KEY = "[data] model"
_SAME_SITE_RAD = np.radians(0.1)
"""About 11 km: room for another choice of array centre, but not for another site."""


class _Mean:
    """A running mean over (time, frequency, target)."""

    def __init__(self, n_times: int, n_targets: int, n_freqs: int) -> None:
        self._sum = np.zeros((n_times, n_freqs, n_targets), dtype=complex)
        self._count = np.zeros(self._sum.shape, dtype=np.float32)

    def add(self, time: Ints, target: Ints, covered: Ints, values: Complexes, good: Bools) -> None:
        rows = np.flatnonzero(target >= 0)
        n_targets = self._sum.shape[2]
        cells, cell = np.unique(time[rows] * n_targets + target[rows], return_inverse=True)
        gather = csr_array((np.ones(len(rows)), (cell, rows)), shape=(len(cells), len(target)))
        at = (cells[:, None] // n_targets, covered, cells[:, None] % n_targets)
        self._sum[at] += gather @ values
        self._count[at] += gather @ good

    def result(self) -> tuple[Complexes, Bools]:
        self._sum /= np.maximum(self._count, 1)
        return self._sum, self._count > 0


class ModelFiles:
    """The files of ``[data] model``, which may each hold any part of it."""

    def __init__(
        self,
        settings: DataSettings,
        calibration: CalibrationSettings,
        data: UVData,
        array: Array,
        baselines: Baselines,
        spans: list[Span],
        notes: list[str],
    ) -> None:
        self.sources = [
            StoredVisibilities(
                source,
                KEY,
                notes,
                model_column(source, settings, KEY, notes),
                geometry=settings.geometry,
                left_out=settings.exclude_antennas,
            )
            for source in settings.model
        ]
        self._array, self._baselines = array, baselines
        self._matcher = BaselineMatcher(data, array, baselines, calibration)
        self._data_oriented = data.telescope.get_x_orientation_from_feeds() is not None
        times = np.concatenate([source.times_jd for source in self.sources])
        lsts = np.concatenate([s.lsts + self._matcher.lst_shift(s.metadata) for s in self.sources])
        first = distinct(times, SAME_TIME_DAYS)
        integration_s = float(np.median(data.integration_time))
        self._grid = LstGrid(times[first], lsts[first], settings.lst_tolerance_s, integration_s)
        if settings.lst_tolerance_s is None:
            selected = (zip(span.times_jd, span.lsts, strict=True) for span in spans)
            self._grid.reach(dict(chain.from_iterable(selected)), integration_s)
        freqs = np.concatenate([source.metadata.freq_array for source in self.sources])
        width = min(_width_hz(source) for source in self.sources)
        self._shift_hz = label_shift_hz(data.freq_array, freqs, width)
        if self._shift_hz:
            notes.append(
                f"the model's channels are labelled {abs(self._shift_hz) / 1e3:.4g} kHz "
                f"{'above' if self._shift_hz > 0 else 'below'} the data's, and are taken as theirs"
            )
        for source in self.sources:
            latitude = source.metadata.telescope.location.lat.rad
            if abs(latitude - array.latitude) > _SAME_SITE_RAD:
                raise BayesCalError(
                    f"{source.label} is for latitude {np.degrees(latitude):.2f}°, and the data for "
                    f"{np.degrees(array.latitude):.2f}°; give a model of this telescope"
                )
        units = {source.metadata.vis_units for source in self.sources}
        if "uncalib" in units:
            notes.append('the model\'s units are "uncalib"; they are taken to be Jy')
        if "K str" in units:
            notes.append("the model was converted from K sr to Jy")
        if any((s.x_orientation is not None) != self._data_oriented for s in self.sources):
            notes.append(
                "only one of data and model gives its feed orientation; xx is matched to xx"
            )

    def lack(self, span: Span, polarization: int) -> str | None:
        """Return "cause; cure" if the metadata show that the model has nothing for a span."""
        sources = [s for s in self.sources if self._number(s, span, polarization) is not None]
        if not sources:
            held = sorted({name for s in self.sources for name in s.metadata.get_pols()})
            return (
                f"has no {span.polarization}, only {', '.join(held)}; "
                "give a model that has it, or set [data] polarizations"
            )
        if all(self._channels(source, span).max() < 0 for source in sources):
            freqs = np.concatenate([source.metadata.freq_array for source in sources])
            return (
                f"({_mhz(freqs)}) has no channel at a frequency of the data "
                f"({_mhz(span.freqs_hz)}), even if shifted by up to one channel; "
                "give a model on the data's channels"
            )
        near = map(self._grid.neighbours, span.times_jd, span.lsts)
        if not any(len(each.index) for each in near):
            nearest = min(np.abs(self._grid.offsets_s(lst)).min() for lst in span.lsts)
            return (
                f"(LST {_hours(self._grid.lsts)}) does not overlap the data (LST "
                f"{_hours(span.lsts)}), being {nearest:.1f} s away at best; "
                "give a model for those LSTs, or raise [data] lst_tolerance_s"
            )
        return None

    def read(self, span: Span, polarization: int, notes: list[str]) -> tuple[Complexes, Bools]:
        """Return V_sim (time, frequency, group) and where it is good."""
        if lack := self.lack(span, polarization):
            raise EmptySpanError(f"{span.key}: {KEY} {lack}")
        near = list(map(self._grid.neighbours, span.times_jd, span.lsts))
        needed = np.unique(np.concatenate([each.index for each in near]))
        values, good = self._group_means(span, polarization, needed, notes)
        exact = not any(each.offsets_s.any() for each in near)
        if exact and [each.index.tolist() for each in near] == needed[:, None].tolist():
            return values, good

        vectors = self._baselines.vectors
        model = np.zeros((len(near), len(span.freqs_hz), len(vectors)), dtype=complex)
        model_good = np.zeros(model.shape, dtype=bool)
        extrapolated, furthest = 0, 0.0
        for time, (each, towards) in enumerate(zip(near, span.boresight, strict=True)):
            fringe = partial(fringe_step, vectors, span.freqs_hz, self._array.latitude, towards)
            at = np.searchsorted(needed, each.index)
            model[time], model_good[time], seconds = self._grid.resample(
                values[at], good[at], each.offsets_s, fringe
            )
            extrapolated += int(np.count_nonzero(seconds))
            furthest = max(furthest, seconds.max())
        if offsets := [abs(each.offsets_s[0]) for each in near if each.offsets_s.any()]:
            notes.append(
                f"the model was resampled in LST at {len(offsets)} of {len(near)} integrations, "
                f"up to {max(offsets):.2f} s from its nearest one"
            )
        if extrapolated:
            notes.append(
                f"{extrapolated} model values have a good neighbour in LST on one side only, "
                f"and were taken from it, up to {furthest:.2f} s away"
            )
        return model, model_good

    def cross_hands(self, span: Span, hands: dict[str, int]) -> tuple[Complexes, Bools] | None:
        """Return both as (hand, time, frequency, group), and where both are good; or None."""
        try:
            read = [self.read(replace(span, polarization=n), p, []) for n, p in hands.items()]
        except EmptySpanError:
            return None
        values = np.array([each[0] for each in read])
        # A group that points against its twins has conjugated them, which swaps the hands.
        return np.where(self._matcher.group_reversed, values[::-1], values), read[0][1] & read[1][1]

    def _group_means(
        self, span: Span, polarization: int, needed: Ints, notes: list[str]
    ) -> tuple[Complexes, Bools]:
        matcher, n_freqs = self._matcher, len(span.freqs_hz)
        twins = _Mean(len(needed), matcher.n_twin_sets, n_freqs)
        same = _Mean(len(needed), len(matcher.twins_of_group) if matcher.sky_mode else 0, n_freqs)
        lost: Counter[Cause] = Counter()
        nearest = [np.abs(np.exp(1j * span.lsts) - np.exp(1j * x)) for x in self._grid.lsts[needed]]
        boresight = span.boresight[np.argmin(nearest, axis=1)]
        for source in self.sources:
            number = self._number(source, span, polarization)
            time = source.locate_rows(self._grid.times_jd[needed])
            if number is None or time.max() < 0:
                continue
            match = matcher.match(source.metadata)
            channel = self._channels(source, span)
            covered = np.flatnonzero(channel >= 0)
            rows = np.flatnonzero((time >= 0) & (match.twins >= 0))
            for _, block in source.oriented_blocks(rows, channel[covered], number, match.reverse):
                cause, values = causes(block), block.values
                lost.update(count_causes(cause))
                good = cause == Cause.NONE
                values[~good] = 0
                if source.metadata.vis_units == "K str":
                    values *= jansky_per_kelvin_sr(span.freqs_hz[covered])
                paths = (match.offsets[block.rows] * boresight[time[block.rows]]).sum(axis=1)
                sets = time[block.rows] * matcher.n_twin_sets + match.twins[block.rows]
                values = rephase_model(values, good, sets, paths, span.freqs_hz[covered], notes)
                twins.add(time[block.rows], match.twins[block.rows], covered, values, good)
                if matcher.sky_mode:
                    same.add(time[block.rows], match.same[block.rows], covered, values, good)

        values, good = twins.result()
        if not good.any():
            raise EmptySpanError(
                f"{span.key}: {KEY} has no usable sample {explain_loss(lost)}"
                if lost
                else f"{span.key}: {KEY} has no baseline with the vector of a selected one; give a "
                "model of this array, or check baseline_m and redundancy_tolerance_m"
            )
        if not matcher.sky_mode:
            return values, good
        own, has_own = same.result()
        good = good[..., matcher.twins_of_group] | has_own
        time, freq, group = np.nonzero(good & ~has_own)
        own[time, freq, group] = values[time, freq, matcher.twins_of_group[group]]
        if len(group):
            notes.append(
                f"{len(np.unique(group))} baselines take some or all of their model "
                "from redundant ones (within redundancy_tolerance_m)"
            )
        add_offsets(own, matcher.group_offsets, boresight, span.freqs_hz)
        return np.conjugate(own, out=own, where=matcher.group_reversed), good

    def _number(self, source: StoredVisibilities, span: Span, polarization: int) -> int | None:
        """The source's number for the span's polarisation: x may be east in one file only."""
        names = polarization_names(source.metadata)
        if self._data_oriented and source.x_orientation is not None:
            return names.get(span.polarization)
        return polarization if polarization in names.values() else None

    def _channels(self, source: StoredVisibilities, span: Span) -> Ints:
        labels = source.metadata.freq_array - self._shift_hz
        return pair_channels(span.freqs_hz, labels, _width_hz(source))


def _width_hz(source: StoredVisibilities) -> float:
    return float(np.abs(source.metadata.channel_width).min())


def _mhz(freqs_hz: Floats) -> str:
    return f"{freqs_hz.min() / 1e6:.4f}–{freqs_hz.max() / 1e6:.4f} MHz"


def _hours(lsts: Floats) -> str:
    return f"{lsts[0] * 12 / np.pi:.4f}–{lsts[-1] * 12 / np.pi:.4f} h"
