"""The baselines that a job reads, in an order that does not depend on the file."""

from dataclasses import dataclass

import numpy as np
from pyuvdata import UVData

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.config.sections import CalibrationSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.groups import DECIMALS, levelled, redundant_groups, separate_groups
from bayescal_ns.observation.types import Array

_LIMIT_SLACK_M = 1e-3
"""Limits are inclusive, also of a length that round-off has moved."""


@dataclass(frozen=True)
class Baselines:
    """The fields of the same names in `Observation`. Baselines run in order of group."""

    pairs: Ints
    group: Ints
    vectors: Floats
    in_fit: Bools


def row_antennas(meta: UVData, numbers: Ints) -> Ints:
    """Return each row's two indices into ``numbers``, with −1 for an antenna not among them."""
    return locate(np.column_stack([meta.ant_1_array, meta.ant_2_array]), numbers, 0)


def cross_pairs(ends: Ints) -> Ints:
    """Return each cross-correlation among the rows once, lower index first."""
    low, high = np.sort(ends, axis=1).T
    size = high.max() + 1
    codes = np.unique((low * size + high)[(low >= 0) & (low != high)])
    return np.column_stack(np.divmod(codes, size))


def pair_table(pairs: Ints, values: Ints, n_antennas: int) -> Ints:
    """Return a symmetric table that gives the value of two antennas, or −1 if they are no pair.

    A spare row and column answer the index −1 of an antenna that is left out.
    """
    table = np.full((n_antennas + 1, n_antennas + 1), -1)
    table[pairs[:, 0], pairs[:, 1]] = table[pairs[:, 1], pairs[:, 0]] = values
    return table


def select_baselines(
    meta: UVData,
    array: Array,
    limits_m: tuple[float, float] | None,
    calibration: CalibrationSettings,
    notes: list[str],
) -> Baselines:
    """Group the baselines, and drop those beyond the limits unless H is to be solved from them."""
    pairs = cross_pairs(row_antennas(meta, array.numbers))
    if calibration.mode == "sky":
        pairs, _, group, vectors = separate_groups(array.positions, pairs)
    else:
        tolerance = calibration.redundancy_tolerance_m
        pairs, _, group, vectors = redundant_groups(array.positions, pairs, tolerance)
        vectors = levelled(vectors, array.positions, pairs, group)

    lengths = np.linalg.norm(vectors, axis=1)
    if lengths.max() < _LIMIT_SLACK_M:
        raise BayesCalError(
            "[data] visibilities puts every antenna at one place; repair its antenna_positions"
        )
    low, high = limits_m or (0.0, np.inf)
    in_fit = (lengths >= low - _LIMIT_SLACK_M) & (lengths <= high + _LIMIT_SLACK_M)
    if not in_fit.any():
        raise BayesCalError(
            f"[data] baseline_m = [{low:g}, {high:g}] selects nothing; the data have lengths "
            f"from {lengths.min():.2f} to {lengths.max():.2f} m, so include one"
        )
    if calibration.mode == "sky" or calibration.relative_gains is not None:
        kept = in_fit[group]
        pairs, group = pairs[kept], np.searchsorted(np.flatnonzero(in_fit), group[kept])
        vectors, in_fit = vectors[in_fit], in_fit[in_fit]
        alone = np.delete(array.numbers, np.unique(pairs))
        if len(alone):
            notes.append(f"baseline_m leaves no baseline to antennas {alone.tolist()}")

    midpoints = np.round(array.positions[pairs].mean(axis=1), DECIMALS)
    order = np.lexsort((*midpoints.T, group))
    return Baselines(pairs=pairs[order], group=group[order], vectors=vectors, in_fit=in_fit)
