"""Match the baselines of a model file to the groups of the data, by geometry."""

from dataclasses import dataclass

import numpy as np
from pyuvdata import UVData
from scipy.spatial import KDTree

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.config.sections import CalibrationSettings
from bayescal_ns.observation.baselines import Baselines, cross_pairs, pair_table, row_antennas
from bayescal_ns.observation.groups import DECIMALS, baseline_vectors, levelled, redundant_groups
from bayescal_ns.observation.positions import enu_positions
from bayescal_ns.observation.types import Array


@dataclass(frozen=True)
class RowMatch:
    """What each row of a model file stands for; −1 where it stands for nothing."""

    twins: Ints  # its set of redundant baselines
    same: Ints  # in sky mode, the group of the very same baseline
    reverse: Bools  # stored pointing the other way from its twins
    offsets: Floats  # (row, 3): from the vector of its twins, once it points their way


class BaselineMatcher:
    """Knows the sets of redundant baselines in the data. In redundant mode they are the groups."""

    def __init__(
        self, meta: UVData, array: Array, baselines: Baselines, calibration: CalibrationSettings
    ) -> None:
        self.sky_mode = calibration.mode == "sky"
        self._tolerance_m = calibration.redundancy_tolerance_m
        self._array, self._baselines = array, baselines
        self._site = meta.telescope.location
        self._pairs, self._twins = baselines.pairs, baselines.group
        self.twins_of_group = np.arange(len(baselines.vectors))
        self.group_reversed = np.zeros(len(baselines.vectors), dtype=bool)
        self._wanted, self._twin_vectors = baselines.in_fit, baselines.vectors
        if self.sky_mode:  # here baseline i is group i
            self._pairs, self.group_reversed, self._twins, means = redundant_groups(
                array.positions, baselines.pairs, self._tolerance_m
            )
            self.twins_of_group, self._wanted = self._twins, np.ones(len(means), dtype=bool)
            self._twin_vectors = levelled(means, array.positions, self._pairs, self._twins)
        self.n_twin_sets = len(self._wanted)
        turned = np.where(self.group_reversed[:, None], -baselines.vectors, baselines.vectors)
        self.group_offsets = turned - self._twin_vectors[self.twins_of_group]
        # Only one of many equal vectors enters the tree, which is slow on ties.
        vectors = baseline_vectors(array.positions, self._pairs)
        _, self._leaves = np.unique(np.round(vectors, DECIMALS), axis=0, return_index=True)
        self._tree = KDTree(np.concatenate([vectors[self._leaves], -vectors[self._leaves]]))

    def match(self, model: UVData) -> RowMatch:
        """Assign each row of a model to the data baseline whose vector is nearest to its own."""
        order = np.argsort(model.telescope.antenna_numbers)
        at_site = self._positions_at_site(model)[order]
        own_frame = enu_positions(model.telescope)[order]
        positions = at_site if self._is_same_array(model) else own_frame
        ends = row_antennas(model, np.asarray(model.telescope.antenna_numbers)[order])
        pairs = cross_pairs(ends)
        distance, leaf = self._tree.query(baseline_vectors(positions, pairs))
        twins = self._twins[self._leaves[leaf % len(self._leaves)]]
        twins = np.where((distance <= self._tolerance_m) & self._wanted[twins], twins, -1)

        p, q = pairs.T
        backwards = leaf >= len(self._leaves)
        twins_table = pair_table(pairs, twins, len(order))
        reverse_table = np.zeros(twins_table.shape, dtype=bool)
        reverse_table[p, q], reverse_table[q, p] = backwards, ~backwards
        rows = (ends[:, 0], ends[:, 1])
        unmatched = np.full(len(ends), -1)
        own = baseline_vectors(positions, ends)
        match = RowMatch(twins_table[rows], unmatched, reverse_table[rows], np.empty(own.shape))
        if self.sky_mode:
            self._mark_same_baselines(match, at_site, ends)
        own[match.reverse] *= -1
        match.offsets[:] = (own - self._twin_vectors[match.twins]) * (match.twins >= 0)[:, None]
        return match

    def lst_shift(self, model: UVData) -> float:
        """Return what to add to a model's LSTs to make them those of the data's array centre."""
        east = (self._site.lon - model.telescope.location.lon).wrap_at("180d").rad
        return float(east) if self._is_same_array(model) else 0.0

    def _is_same_array(self, model: UVData) -> bool:
        """Tell whether the antennas stand at the data's places on Earth.

        Another array centre is then a mere label, which must not turn the model's frame or clock.
        """
        apart_m = KDTree(self._positions_at_site(model)).query(self._array.positions)[0]
        return bool(np.median(apart_m) <= self._tolerance_m)

    def _mark_same_baselines(self, match: RowMatch, positions: Floats, ends: Ints) -> None:
        """Find the rows whose antennas stand where the data's do. That outranks a near vector."""
        distance, antenna = KDTree(self._array.positions).query(positions)
        antenna[distance > self._tolerance_m] = -1
        table = pair_table(self._baselines.pairs, self._baselines.group, len(self._array.numbers))
        first, second = antenna[ends].T
        match.same[:] = table[first, second]
        found = match.same >= 0
        match.twins[found] = self._twins[match.same[found]]
        match.reverse[found] = first[found] != self._pairs[match.same[found], 0]

    def _positions_at_site(self, model: UVData) -> Floats:
        """The model's antennas about the data's array centre, which may not be its own."""
        return enu_positions(model.telescope, self._site)
