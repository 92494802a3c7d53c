"""Gather the raw samples of a span from its files, and flag those that cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, locate
from bayescal_ns.observation.baselines import pair_table, row_antennas
from bayescal_ns.observation.readers.reader import Block
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.units import SECONDS_PER_DAY


class Cause(IntEnum):
    """Why a sample is not used. The first that applies is the one counted."""

    NONE = 0
    ABSENT = 1
    FLAGGED = 2
    NOT_FINITE = 3
    ZERO = 4
    NSAMPLES = 5
    EXCLUDED = 6
    BAD_AUTO = 7
    NO_NOISE = 8


CAUSE_NAMES = {
    Cause.ABSENT: "absent from the file",
    Cause.FLAGGED: "flagged in the file",
    Cause.NOT_FINITE: "NaN or infinite",
    Cause.ZERO: "exactly zero",
    Cause.NSAMPLES: "nsamples not positive",
    Cause.EXCLUDED: "in exclude_mhz",
    Cause.BAD_AUTO: "bad autocorrelation",
    Cause.NO_NOISE: "no noise estimate",
}
_CURES = {
    Cause.NSAMPLES: "if the data are sound, set nsample_array to 1",
    Cause.EXCLUDED: "narrow [data] exclude_mhz",
    Cause.BAD_AUTO: 'choose another [noise] type, such as "differences"',
    Cause.NO_NOISE: 'choose another [noise] type, such as "constant"',
}


@dataclass(frozen=True)
class RawSamples:
    """Arrays over (time, frequency, baseline), except ``autos``, which is over antennas."""

    values: Complexes
    cause: Ints
    exposure: Floats  # channel width × integration time × nsamples
    autos: Floats | None


def causes(block: Block) -> Ints:
    """Return the `Cause` of each sample of a block."""
    cause = np.zeros(block.values.shape, dtype=np.uint8)
    cause[~((block.nsamples > 0) & np.isfinite(block.nsamples))] = Cause.NSAMPLES
    cause[block.values == 0] = Cause.ZERO
    cause[~np.isfinite(block.values)] = Cause.NOT_FINITE
    cause[block.flags] = Cause.FLAGGED
    return cause


def count_causes(cause: Ints) -> dict[Cause, int]:
    """Count the samples lost to each cause that occurs."""
    lost = cause[cause != Cause.NONE]
    counts = {each: int(np.count_nonzero(lost == each)) for each in CAUSE_NAMES}
    return {each: count for each, count in counts.items() if count}


def explain_loss(counts: dict[Cause, int]) -> str:
    """Return "causes; cure" for a selection of which nothing is left."""
    listed = ", ".join(f"{CAUSE_NAMES[each]}: {count}" for each, count in counts.items())
    # The last cause took the samples that had survived the others, so its cure brings some back.
    cure = _CURES.get(max(counts, default=Cause.NONE), "choose other channels, times or files")
    return f"({listed}); {cure}"


def read_samples(
    sources: Sequence[StoredVisibilities], array: Array, pairs: Ints, span: Span, polarization: int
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

    for source in sources:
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

        for block in source.blocks(rows, channel[covered], polarization):
            found = causes(block)
            auto, cross = is_auto[block.rows], ~is_auto[block.rows]
            power = block.values[auto].real
            at = (time[block.rows[auto], None], covered, first[block.rows[auto], None])
            autos[at] = np.where((found[auto] == Cause.NONE) & (power > 0), power, np.nan)

            reverse = first[block.rows] != pairs[column[block.rows], 0]
            np.conjugate(block.values, out=block.values, where=reverse[:, None])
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
