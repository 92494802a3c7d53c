"""Which antennas, and which cells, redundancy can calibrate."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.spatial import KDTree

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.calibration.basis import extent, ideal_positions
from bayescal_ns.calibration.network import AMPLITUDE, NULL_CURVATURE, NULL_LENGTH, PHASE, Network
from bayescal_ns.calibration.relative.propagation import PlacementOrder
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Observation

_NEAR_MISS = 0.25
"""Of the shortest baseline. Distinct groups of a lattice lie at least a whole one apart."""
_MOST_STRAYS = 1 / 3
"""A lattice that leaves out this share of the antennas is more likely an accident."""
_MOST_STRAYS_IF_SUSPECT = 0.1
"""The same, where groups that nearly coincide already point at wrong positions."""


def _near_misses(observation: Observation) -> float | None:
    """Return the usual gap between groups if most nearly coincide, as wrong positions make them."""
    vectors = observation.vectors
    gaps = KDTree(np.concatenate([vectors, -vectors])).query(vectors, k=2)[0][:, 1]
    close = gaps < _NEAR_MISS * np.linalg.norm(vectors, axis=1).min()
    return float(np.median(gaps[close])) if close.mean() > 0.5 else None


def too_little_redundancy(
    observation: Observation, tolerance_m: float, why: str, strays: Sequence[int] = ()
) -> BayesCalError:
    """Return the error, which points at the tolerance if the positions look wrong."""
    cure = 'use mode = "sky"'
    if (gap := _near_misses(observation)) is not None:
        cure += (
            ", or, if the array is regular, check the antenna positions or raise "
            f"redundancy_tolerance_m from {tolerance_m:g} (groups lie {gap:.2g} m apart)"
        )
    elif strays:
        cure += ", check the antenna positions"
    if strays:
        cure += f", or leave the others out with [data] exclude_antennas = {list(strays)}"
    return BayesCalError(
        f"[calibration] mode: too little redundancy in {observation.span.key} "
        f"({len(observation.pairs)} baselines in {len(observation.vectors)} groups; {why}); {cure}"
    )


def _is_rigid(network: Network, used: Bools, coordinates: Ints) -> bool:
    """Say whether these baselines leave only the scale, the offset and every tip-tilt open.

    The ranks of the normal matrices come from LAPACK's pivoted Cholesky factorisation.
    """
    present = network.by_antenna(used) > 0
    count, dimensions = int(present.sum()), coordinates.shape[1]
    if count == 0:
        return False
    if np.linalg.matrix_rank(coordinates[present] - coordinates[present][0]) < dimensions:
        return False
    for sign, open_ in (AMPLITUDE, 1), (PHASE, 1 + dimensions):
        matrix = network.curvature(used[None].astype(float), sign)[0]
        if dpstrf(matrix, tol=NULL_CURVATURE * max(matrix.max(), 1.0))[2] != count - open_:
            return False
    return True


def place_core(
    observation: Observation, network: Network, strength: Floats, tolerance_m: float
) -> PlacementOrder:
    """Return the order of the antennas that redundancy ties into one rigid lattice."""
    ideal = ideal_positions(observation, tolerance_m)
    lengths = np.linalg.norm(observation.vectors, axis=1)[network.group]
    live = core = network.by_antenna(strength) > 0
    while (used := network.redundant(network.both(core) & (strength > 0))).any():
        order = PlacementOrder(network, strength * used, lengths)
        coordinates = order.coordinates
        dimensions = len(extent(ideal[order.placed], tolerance_m))
        if (order.placed == core).all() and coordinates.shape[1] == dimensions:
            if not (order.rigid and _is_rigid(network, used, coordinates)):
                break
            most = _MOST_STRAYS if _near_misses(observation) is None else _MOST_STRAYS_IF_SUSPECT
            if (live & ~core).sum() / live.sum() < most:
                return order
            why = f"only {core.sum()} of {live.sum()} antennas lie on one lattice"
            strays = observation.array.numbers[live & ~core].tolist()
            raise too_little_redundancy(observation, tolerance_m, why, strays)
        # Keep the antennas that hang on no more seeds than their positions call for.
        kept = order.placed
        for count in range(len(order.seeds), 1, -1):
            span = coordinates[order.seeds[:count]]
            beyond = coordinates - coordinates @ np.linalg.pinv(span) @ span
            kept = order.placed & (np.abs(beyond).max(axis=1, initial=0) < NULL_LENGTH)
            if np.linalg.matrix_rank(span) <= len(extent(ideal[kept], tolerance_m)):
                break
        if (kept == core).all():
            break
        core = kept
    why = "they leave too many antennas' gains undetermined"
    alone = live & (network.by_antenna(network.redundant(strength > 0)) == 0)
    if 0 < alone.sum() < live.sum():
        why += (
            f", and antennas {observation.array.numbers[alone].tolist()} are in no redundant group"
        )
    raise too_little_redundancy(observation, tolerance_m, why)


def solvable_antennas(network: Network, good: Bools, order: PlacementOrder) -> tuple[Bools, Bools]:
    """Return which antennas have a redundant baseline in each cell, and which cells are rigid."""
    core = network.both(order.placed)
    present = np.zeros((*good.shape[:2], network.n_antennas), bool)
    rigid = np.zeros(good.shape[:2], bool)
    verdicts: dict[bytes, tuple[Bools, bool]] = {}
    for cell in np.ndindex(rigid.shape):
        pattern = np.packbits(good[cell] & core).tobytes()
        if pattern not in verdicts:
            used = network.redundant(good[cell] & core)
            antennas = network.by_antenna(used) > 0
            verdicts[pattern] = antennas, _is_rigid(network, used, order.coordinates)
        present[cell], rigid[cell] = verdicts[pattern]
    return present, rigid
