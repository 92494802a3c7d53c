"""Turn the weights of a file into numbers of samples, whatever program wrote them."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from pyuvdata import UVData

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.observation.readers.reader import Reader

_SURVEY_ROWS = 100
"""The conventions lie factors apart, which the median of so many rows tells with ease."""
_CASA_PER_HZ_S = 2.0
"""CASA weighs a cross-correlation by 2 Δν τ."""
_CASA_RANGE = (0.25, 4.0)
"""Flags before averaging lower its weights, and channels that overlap raise them."""
_MWA_PER_HZ_S = 1e-4
"""cotter, Birli and hyperdrive weigh 1 s of 10 kHz as 1."""
_MWA_RANGE = (0.5, 1.05)
"""Flags and the passband only lower these. Above them are nights or baselines that were summed."""


@dataclass(frozen=True)
class WeightUnit:
    """The weight of one whole sample: ``size``, times Δν τ if ``per_exposure``."""

    size: float = 1.0
    per_exposure: bool = False

    def to_counts(self, weights: Floats, header: UVData, rows: Ints, channels: Ints) -> Floats:
        if self.per_exposure:
            with np.errstate(divide="ignore", invalid="ignore"):
                return weights / (self.size * _exposures(header, rows, channels))
        return weights if self.size == 1 else weights / self.size


def find_unit(reader: Reader, notes: list[str]) -> WeightUnit:
    """Tell the convention mostly from the values, which pyuvdata copies between formats."""
    weights, exposures = _survey(reader)
    if not len(weights):
        return WeightUnit()
    typical, density = float(np.median(weights)), float(np.median(weights / exposures))
    is_mwa = str(reader.header.telescope.name).strip().upper() == "MWA"
    if typical > 1 and _CASA_RANGE[0] <= density / _CASA_PER_HZ_S <= _CASA_RANGE[1]:
        notes.append("its weights are CASA's, so 2 Δν τ counts as one sample")
        return WeightUnit(_CASA_PER_HZ_S, per_exposure=True)
    if typical > 1 and is_mwa and _MWA_RANGE[0] <= density / _MWA_PER_HZ_S <= _MWA_RANGE[1]:
        notes.append("its weights are the MWA's, so Δν τ / (10 kHz s) counts as one sample")
        return WeightUnit(_MWA_PER_HZ_S, per_exposure=True)
    too_large_to_count = typical > 1 and density > _CASA_PER_HZ_S
    if typical == 1 or (reader.counts_samples and not too_large_to_count):
        return WeightUnit()
    notes.append(
        f"its weights are no sample counts, so their median, {typical:.4g}, counts as one sample"
    )
    # Where Δν τ varies, the weights may or may not hold it already.
    if np.std(np.log(weights / exposures)) < np.std(np.log(weights)):
        return WeightUnit(density, per_exposure=True)
    return WeightUnit(typical)


def _survey(reader: Reader) -> tuple[Floats, Floats]:
    """Return positive weights from cross-correlations throughout the file, and their Δν τ."""
    header = reader.header
    crosses = np.flatnonzero(header.ant_1_array != header.ant_2_array)
    channels = np.arange(header.Nfreqs)
    stride = ceil(len(crosses) / _SURVEY_ROWS) if reader.reads_in_part else min(len(crosses), 1)
    for column in range(header.Npols):
        for start in range(stride):
            rows = crosses[start::stride]
            weights = reader.weights(rows, channels, column).astype(float)
            exposures = _exposures(header, rows, channels)
            usable = np.isfinite(weights) & (weights > 0) & (exposures > 0)
            if usable.any():
                return weights[usable], exposures[usable]
    return np.empty(0), np.empty(0)


def _exposures(header: UVData, rows: Ints, channels: Ints) -> Floats:
    return np.outer(header.integration_time[rows], np.abs(header.channel_width[channels]))
