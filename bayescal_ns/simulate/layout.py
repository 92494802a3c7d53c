"""Antenna positions, and the baselines between them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.simulate.scenario import Layout
from bayescal_ns.simulate.streams import stream
from bayescal_ns.textfiles import read_table

_DEFAULT_RINGS = 3
_DEFAULT_ANTENNAS = 30
_TRIES_PER_ANTENNA = 1000
"""Random placing gives up after this many tries for each antenna, taking the disc to be full."""
_DISC_SPACINGS = 0.75
"""Times spacing × √antennas: about the smallest radius that random placing fills unjammed."""
_SAME_PLACE_M = 1e-3
"""A run compares positions to the millimetre, so antennas closer than that coincide."""
_SAME_VECTOR_DECIMALS = 6
"""Baselines that agree to this many decimals of a metre share one sky visibility."""


@dataclass(frozen=True)
class SimulatedBaselines:
    """The cross-correlations, and their exactly redundant groups."""

    pairs: Ints  # (baseline, 2), with p < q
    group: Ints  # (baseline,)
    reversed: Bools  # (baseline,): x_q − x_p is minus the group's vector
    vectors: Floats  # (group, 3)

    def expand(self, by_group: Complexes) -> Complexes:
        """Return visibilities (..., baseline) from visibilities (..., group)."""
        values = by_group[..., self.group]
        return np.conjugate(values, out=values, where=self.reversed)


def antenna_positions(layout: Layout, seed: int) -> Floats:
    """Return east, north and up (antenna, 3), in metres."""
    if layout.type == "hexagon":
        return _hexagon(layout.rings or _DEFAULT_RINGS, layout.spacing_m)
    if layout.type == "random":
        return _scatter(layout, stream(seed, "layout"))
    if isinstance(layout.positions, Path | str):
        table = read_table(Path(layout.positions), ("east_m", "north_m"), ("up_m",))
        up = np.nan_to_num(table.get("up_m", np.zeros(len(table["east_m"]))))
        return np.column_stack([table["east_m"], table["north_m"], up])
    rows = [] if layout.positions is None else list(layout.positions)
    if any(len(row) not in (2, 3) for row in rows):
        raise BayesCalError(
            "array.positions: an entry is not a position; write [east, north] or [east, north, up]"
        )
    return np.array([(*row, 0.0)[:3] for row in rows], float).reshape(-1, 3)


def _hexagon(rings: int, spacing_m: float) -> Floats:
    steps = range(-rings, rings + 1)
    cells = np.array([(i, j) for j in steps for i in steps if abs(i + j) <= rings])
    return spacing_m * cells @ np.array([[1, 0, 0], [0.5, np.sqrt(0.75), 0]])


def _scatter(layout: Layout, random: np.random.Generator) -> Floats:
    count = layout.antennas or _DEFAULT_ANTENNAS
    radius_m = layout.radius_m or _DISC_SPACINGS * layout.spacing_m * np.sqrt(count)
    placed = np.empty(0, complex)
    for _ in range(_TRIES_PER_ANTENNA * count):
        point = radius_m * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
        if np.all(np.abs(placed - point) >= layout.spacing_m):
            placed = np.append(placed, point)
        if len(placed) == count:
            return np.column_stack([placed.real, placed.imag, np.zeros(count)])
    raise BayesCalError(
        f"array.radius_m: {count} antennas {layout.spacing_m:g} m apart do not fit within "
        f"{radius_m:g} m; raise it, or lower spacing_m"
    )


def find_baselines(positions: Floats, max_baseline_m: float | None) -> SimulatedBaselines:
    """Return every pair of antennas no further apart than the limit."""
    if len(positions) < 2:
        raise BayesCalError("array: fewer than two antennas make no baseline; add some")
    pairs = np.column_stack(np.triu_indices(len(positions), 1))
    vectors = positions[pairs[:, 1]] - positions[pairs[:, 0]]
    lengths = np.linalg.norm(vectors, axis=1)
    if lengths.min() < _SAME_PLACE_M:
        p, q = pairs[lengths.argmin()]
        raise BayesCalError(f"array.positions: antennas {p} and {q} coincide; remove one")
    if max_baseline_m is not None:
        kept = lengths <= max_baseline_m + 10.0**-_SAME_VECTOR_DECIMALS
        if not kept.any():
            raise BayesCalError(
                f"array.max_baseline_m: the shortest baseline is {lengths.min():.1f} m; raise it"
            )
        pairs, vectors = pairs[kept], vectors[kept]
    rounded = np.round(vectors, _SAME_VECTOR_DECIMALS)
    sign = np.where(rounded[:, 1] != 0, np.sign(rounded[:, 1]), np.copysign(1, rounded[:, 0]))
    northward = rounded * sign[:, None] + 0.0  # the sum turns −0 into 0
    _, first, group = np.unique(northward, axis=0, return_index=True, return_inverse=True)
    group_vectors = vectors[first] * sign[first, None]
    return SimulatedBaselines(pairs, group.ravel(), reversed=sign < 0, vectors=group_vectors)
