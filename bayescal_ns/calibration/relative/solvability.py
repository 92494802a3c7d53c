"""Which antennas, and which cells, redundancy can calibrate."""

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.spatial import KDTree

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.calibration.basis import extent
from bayescal_ns.calibration.network import AMPLITUDE, PHASE, Network
from bayescal_ns.calibration.relative.propagation import Plan
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Observation


def _near_misses(observation: Observation) -> float | None:
    """Return the usual gap between groups if most nearly coincide, as wrong positions make them."""
    vectors = observation.vectors
    gaps = KDTree(np.concatenate([vectors, -vectors])).query(vectors, k=2)[0][:, 1]
    close = gaps < 0.25 * np.linalg.norm(vectors, axis=1).min()
    return float(np.median(gaps[close])) if close.mean() > 0.5 else None


def too_little_redundancy(
    observation: Observation, tolerance_m: float, why: str, *, strays: bool = False
) -> BayesCalError:
    """Return the error, which points at the tolerance if the positions look wrong."""
    cure = 'use mode = "sky"'
    if (gap := _near_misses(observation)) is not None:
        cure += (
            ", or, if the array is regular, check the antenna positions or raise "
            f"redundancy_tolerance_m from {tolerance_m:g} (groups lie {gap:.2g} m apart)"
        )
    elif strays:
        cure += ", check the antenna positions, or list the others in [data] exclude_antennas"
    return BayesCalError(
        f"[calibration] mode: too little redundancy in {observation.span.key} "
        f"({len(observation.pairs)} baselines in {len(observation.vectors)} groups; {why}); {cure}"
    )


def _is_rigid(network: Network, used: Bools, coordinates: Ints) -> bool:
    """Say whether these baselines leave only the scale, the offset and every tip-tilt open."""
    present = network.by_antenna(used) > 0
    count, dimensions = int(present.sum()), coordinates.shape[1]
    if count == 0:
        return False
    if np.linalg.matrix_rank(coordinates[present] - coordinates[present][0]) < dimensions:
        return False
    for sign, open_ in (AMPLITUDE, 1), (PHASE, 1 + dimensions):
        matrix = network.curvature(used[None].astype(float), sign)[0]
        if dpstrf(matrix, tol=1e-9 * max(matrix.max(), 1.0))[2] != count - open_:
            return False
    return True


def plan_core(
    observation: Observation, network: Network, strength: Floats, ideal: Floats, tolerance_m: float
) -> Plan:
    """Return the plan for the antennas that redundancy ties into one rigid lattice."""
    lengths = np.linalg.norm(observation.vectors, axis=1)[network.group] + 1e-3
    live = core = network.by_antenna(strength) > 0
    while (used := network.redundant(network.both(core) & (strength > 0))).any():
        plan = Plan(network, strength * used, lengths)
        coordinates = plan.coordinates
        dimensions = len(extent(ideal[plan.placed], tolerance_m))
        if (plan.placed == core).all() and coordinates.shape[1] == dimensions:
            if not (plan.rigid and _is_rigid(network, used, coordinates)):
                break
            # A lattice that leaves many antennas out is more likely an accident of bad positions.
            if (live & ~core).sum() < live.sum() / (3 if _near_misses(observation) is None else 10):
                return plan
            why = f"only {core.sum()} of {live.sum()} antennas lie on one lattice"
            raise too_little_redundancy(observation, tolerance_m, why, strays=True)
        # Keep the antennas that hang on no more seeds than their positions call for.
        kept = plan.placed
        for count in range(len(plan.seeds), 1, -1):
            span = coordinates[plan.seeds[:count]]
            beyond = coordinates - coordinates @ np.linalg.pinv(span) @ span
            kept = plan.placed & (np.abs(beyond).max(axis=1, initial=0) < 1e-6)
            if np.linalg.matrix_rank(span) <= len(extent(ideal[kept], tolerance_m)):
                break
        if (kept == core).all():
            break
        core = kept
    raise too_little_redundancy(
        observation, tolerance_m, "they leave too many antennas' gains open"
    )


def solvable_antennas(network: Network, good: Bools, plan: Plan) -> tuple[Bools, Bools]:
    """Return which antennas have a redundant baseline in each cell, and which cells are rigid."""
    core = network.both(plan.placed)
    present = np.zeros((*good.shape[:2], network.n_antennas), bool)
    rigid = np.zeros(good.shape[:2], bool)
    verdicts: dict[bytes, tuple[Bools, bool]] = {}
    for cell in np.ndindex(rigid.shape):
        pattern = np.packbits(good[cell] & core).tobytes()
        if pattern not in verdicts:
            used = network.redundant(good[cell] & core)
            antennas = network.by_antenna(used) > 0
            verdicts[pattern] = antennas, _is_rigid(network, used, plan.coordinates)
        present[cell], rigid[cell] = verdicts[pattern]
    return present, rigid
