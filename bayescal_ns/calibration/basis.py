"""The gains that relative calibration leaves open."""

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.network import NULL_LENGTH, Network, ever
from bayescal_ns.calibration.types import GainBasis
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.groups import lattice_positions
from bayescal_ns.observation.types import Observation

_AXES = ("east", "north", "up")
_LARGEST_SHIFT = 3
"""In tolerances. An antenna that must move further shows that unlike baselines share a group."""
_ALIGNED = 0.99
"""A line of antennas takes the name of an axis if their cosine exceeds this (8°)."""


def sky_basis(observation: Observation) -> GainBasis:
    """Return one amplitude curve and one phase curve for each antenna."""
    names = observation.array.names
    return GainBasis(np.eye(len(names)), np.eye(len(names)), names, names, radian=1.0)


def ideal_positions(observation: Observation, tolerance_m: float) -> Floats:
    """Return the antennas' places on their lattice, if they lie near one."""
    real = observation.array.positions - observation.array.positions.mean(axis=0)
    ideal = lattice_positions(real, observation.pairs, observation.group)
    shift = np.linalg.norm(ideal - real, axis=1).max()
    if shift > _LARGEST_SHIFT * tolerance_m:
        raise BayesCalError(
            f"[calibration] redundancy_tolerance_m = {tolerance_m:g} joins baselines that no "
            f"lattice makes equal (an antenna would move {shift:.1f} m); lower it, or use "
            'mode = "sky"'
        )
    return ideal


def extent(positions: Floats, tolerance_m: float) -> Floats:
    """Return, as rows, the principal directions in which the antennas spread beyond tolerance."""
    if len(positions) < 2:
        return np.zeros((0, 3))
    centred = positions - positions.mean(axis=0)
    directions = np.linalg.svd(centred, full_matrices=False)[2]
    wide = np.ptp(centred @ directions.T, axis=0) > tolerance_m
    wide[0] = True
    return directions[wide]


def redundant_basis(observation: Observation, ideal: Floats, tolerance_m: float) -> GainBasis:
    """Return the overall amplitude and the tip-tilt phases of the antennas with good data."""
    network = Network.of(observation)
    used = ever(observation.good)
    directions = extent(ideal[network.by_antenna(used) > 0], tolerance_m)
    on_lattice = ideal[network.by_antenna(network.redundant(used)) > 0]
    names: tuple[str, ...]
    if len(directions) == 1:
        axis = int(np.abs(directions[0]).argmax())
        line = directions[0] * np.sign(directions[0, axis])
        phase = ideal @ line[:, None]
        names = (_AXES[axis] if line[axis] > _ALIGNED else "along",)
    else:
        names = _AXES if len(extent(on_lattice, tolerance_m)) == 3 else _AXES[:2]
        phase = ideal[:, : len(names)]
    lengths = np.linalg.norm(phase[network.first[used]] - phase[network.second[used]], axis=1)
    shortest = lengths[lengths > NULL_LENGTH * lengths.max()].min()
    amplitude = np.full((len(ideal), 1), 0.5)
    return GainBasis(amplitude, phase, ("amplitude",), names, radian=float(1 / shortest))
