"""Gather the raw samples of a span from its files, and flag those that cannot be used."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, locate
from bayescal_ns.observation.baselines import pair_table, row_antennas
from bayescal_ns.observation.causes import Cause, causes
from bayescal_ns.observation.exclusions import Excluded
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.units import SECONDS_PER_DAY


@dataclass(frozen=True)
class RawSamples:
    """Arrays over (time, frequency, baseline), except ``autos``, which is over antennas."""

    values: Complexes
    cause: Ints
    exposure: Floats  # channel width × integration time × nsamples
    autos: Floats | None


def read_samples(
    sources: Mapping[StoredVisibilities, Excluded],
    array: Array,
    pairs: Ints,
    span: Span,
    polarization: int,
) -> RawSamples:
    """Read the baselines ``pairs``, conjugating those stored reversed, and the autocorrelations."""
    n_antennas, shape = len(array.numbers), (len(span.times_jd), len(span.freqs_hz), len(pairs))
    values, exposure = np.zeros(shape, dtype=complex), np.ones(shape)
    cause = np.full(shape, Cause.ABSENT, dtype=np.uint8)
    autos = np.full((*shape[:2], n_antennas), np.nan)
    auto_seconds = np.zeros((shape[0], n_antennas))  # zero where there is no row
    cross_seconds = np.zeros(shape[0])
    has_autos = False
    column_of = pair_table(pairs, np.arange(len(pairs)), n_antennas)

    for source, excluded in sources.items():
        meta = source.metadata
        time = source.locate_rows(span.times_jd)
        if polarization not in meta.polarization_array or time.max() < 0:
            continue
        channel = locate(span.freqs_hz, meta.freq_array, SAME_FREQUENCY_HZ)
        covered = np.flatnonzero(channel >= 0)
        first, second = row_antennas(meta, array.numbers).T
        column = column_of[first, second]
        is_auto = (first == second) & (first >= 0)
        has_autos |= bool(is_auto.any())
        rows = np.flatnonzero((time >= 0) & (is_auto | (column >= 0)))
        autos_here, crosses_here = rows[is_auto[rows]], rows[~is_auto[rows]]
        auto_seconds[time[autos_here], first[autos_here]] = meta.integration_time[autos_here]
        np.maximum.at(cross_seconds, time[crosses_here], meta.integration_time[crosses_here])
        widths = np.abs(meta.channel_width[channel[covered]])

        is_reversed = first != pairs[column, 0]
        for number, block in source.oriented_blocks(
            rows, channel[covered], polarization, is_reversed
        ):
            found = causes(block)
            found = np.where(
                found, found, excluded.of_samples(block.rows, channel[covered], number)
            )
            auto, cross = is_auto[block.rows], ~is_auto[block.rows]
            power = block.values[auto].real
            at = (time[block.rows[auto], None], covered, first[block.rows[auto], None])
            autos[at] = np.where((found[auto] == Cause.NONE) & (power > 0), power, np.nan)

            crosses = block.rows[cross]
            at = (time[crosses, None], covered, column[crosses, None])
            if (cause[at] != Cause.ABSENT).any():
                raise BayesCalError(
                    f"{source.label} repeats samples of an earlier file; list each part once"
                )
            values[at], cause[at] = block.values[cross], found[cross]
            seconds = meta.integration_time[crosses, None]
            with np.errstate(invalid="ignore"):
                exposure[at] = block.nsamples[cross] * seconds * widths
    _share_autos(autos, span.times_jd * SECONDS_PER_DAY, auto_seconds, cross_seconds)
    return RawSamples(values, cause, exposure, autos=autos if has_autos else None)


def _share_autos(autos: Floats, seconds: Floats, of_autos: Floats, of_crosses: Floats) -> None:
    """Where a time lacks an antenna's autocorrelation, take the mean of those that overlap it.

    That happens in data that are averaged by baseline. The last two are integration times.
    """
    for time in np.flatnonzero((of_autos == 0).any(axis=1) & of_autos.any()):
        reach = np.maximum(of_autos, of_crosses[time]) / 2
        overlaps = (of_autos > 0) & (np.abs(seconds - seconds[time])[:, None] < reach)
        used = overlaps[:, None] & np.isfinite(autos)
        with np.errstate(invalid="ignore"):
            mean = np.sum(autos, axis=0, where=used) / used.sum(axis=0)
        autos[time] = np.where(of_autos[time] > 0, autos[time], mean)
