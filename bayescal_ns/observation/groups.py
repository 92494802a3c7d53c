"""Redundant groups, decided by geometry alone."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.observation.fringe import NEGLIGIBLE_PATH_M

Grouping = tuple[Ints, Bools, Ints, Floats]

DECIMALS = 3
"""Sorting on millimetres keeps the order safe from the round-off of a file format."""
_MERIDIAN_RAD = 0.02
"""Nearer the meridian, position errors could flip the east component, so north gives the sense."""


_NULL_CURVATURE = 1e-9
"""A curvature below this share of the largest is round-off."""

_UNEVEN_M = 1.0
"""Antennas further than this from a lattice in height form none; their groups are accidents."""


def baseline_vectors(positions: Floats, pairs: Ints) -> Floats:
    """Return x_q − x_p for each pair (p, q) of indices into ``positions``."""
    return positions[pairs[:, 1]] - positions[pairs[:, 0]]


def redundant_groups(positions: Floats, pairs: Ints, tolerance_m: float) -> Grouping:
    """Group the baselines that lie within ``tolerance_m`` of a common vector, or its reverse.

    Returns, in the order of ``pairs``: the pairs turned to point as their group does, which of
    them were turned, and each one's group; then each group's mean vector. Groups point east (or
    north, along the meridian) and run from short to long.
    """
    pairs = np.asarray(pairs, dtype=int).reshape(-1, 2)
    vectors = baseline_vectors(positions, pairs)
    count = len(vectors)
    # With both senses in the tree, no group is cut by the edge of a half plane.
    both = np.concatenate([vectors, -vectors])
    tree = KDTree(both)
    group = np.full(count, -1)
    flipped = np.zeros(count, dtype=bool)

    def free_near(centre: Floats) -> Ints:
        found = np.array(tree.query_ball_point(centre, tolerance_m), dtype=int)
        return found[(group[found % count] < 0) & (both[found] @ centre >= 0)]

    n_groups = 0
    for seed in _geometric_order(_pointing_east(vectors)):
        while group[seed] < 0:
            members = free_near(vectors[seed])
            if len(members) > 1:  # the seed may lie at the group's edge
                centred = free_near(both[members].mean(axis=0))
                members = centred if len(centred) else members
            group[members % count] = n_groups
            flipped[members % count] = members >= count
            n_groups += 1
    return _canonical(pairs, vectors, flipped, group)


def separate_groups(positions: Floats, pairs: Ints) -> Grouping:
    """As `redundant_groups`, but with each baseline a group of its own."""
    vectors = baseline_vectors(positions, pairs)
    group = np.empty(len(pairs), dtype=int)
    # Redundant twins tie in every key of the group order, so rank them by place first.
    midpoints = np.round(positions[pairs].mean(axis=1), DECIMALS)
    group[np.lexsort(midpoints.T)] = np.arange(len(pairs))
    return _canonical(pairs, vectors, np.zeros(len(pairs), dtype=bool), group)


def lattice_positions(positions: Floats, pairs: Ints, group: Ints) -> Floats:
    """Return the nearest centred positions at which every group is exactly redundant.

    They are the projection on the null space of AᵀA − AᵀG (GᵀG)⁻¹ GᵀA, where A takes positions to
    baselines, and G gives each baseline its group.
    """
    rows, shape = np.arange(len(pairs)), (len(pairs), len(positions))
    ends = csr_array((np.tile([-1.0, 1.0], len(rows)), (rows.repeat(2), pairs.ravel())), shape)
    by_group = csr_array((np.bincount(group)[group] ** -0.5, (group, rows))) @ ends
    values, vectors = np.linalg.eigh((ends.T @ ends - by_group.T @ by_group).toarray())
    null = vectors[:, values < _NULL_CURVATURE * max(values[-1], 1.0)]
    return null @ (null.T @ (positions - positions.mean(axis=0)))


def levelled(vectors: Floats, positions: Floats, pairs: Ints, group: Ints) -> Floats:
    """Give each group's vector the height that it has on the lattice.

    What is left of a baseline's height is then the difference of one number for each antenna.
    """
    heights = lattice_positions(positions, pairs, group)[:, 2]
    shift = np.abs(positions[:, 2] - positions[:, 2].mean() - heights).max()
    level = vectors.copy()
    if NEGLIGIBLE_PATH_M < shift < _UNEVEN_M:
        level[group, 2] = baseline_vectors(heights, pairs)
    return level


def _canonical(pairs: Ints, vectors: Floats, flipped: Bools, group: Ints) -> Grouping:
    sizes = np.bincount(group)
    means = np.zeros((len(sizes), 3))
    np.add.at(means, group, np.where(flipped[:, None], -vectors, vectors))
    means /= sizes[:, None]
    flipped = flipped ^ _points_west(means)[group]
    means = _pointing_east(means)
    order = _geometric_order(means)
    oriented = np.where(flipped[:, None], pairs[:, ::-1], pairs)
    return oriented, flipped, np.argsort(order)[group], means[order]


def _points_west(vectors: Floats) -> Bools:
    east, north, _ = vectors.T
    return np.where(np.abs(east) > _MERIDIAN_RAD * np.abs(north), east < 0, north < 0)


def _pointing_east(vectors: Floats) -> Floats:
    return np.where(_points_west(vectors)[:, None], -vectors, vectors)


def _geometric_order(vectors: Floats) -> Ints:
    east, north, up = np.round(vectors, DECIMALS).T
    return np.lexsort((up, east, north, np.round(np.linalg.norm(vectors, axis=1), DECIMALS)))
