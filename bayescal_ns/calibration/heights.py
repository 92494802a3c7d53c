"""Relative gains from elsewhere, which may have taken up the antennas' heights."""

from dataclasses import replace

import numpy as np

from bayescal_ns.calibration.basis import ideal_positions
from bayescal_ns.calibration.network import Network
from bayescal_ns.calibration.relative.least_squares import chi_squared
from bayescal_ns.calibration.types import GivenGains
from bayescal_ns.observation.fringe import NEGLIGIBLE_PATH_M, path_fringe
from bayescal_ns.observation.types import Observation


def without_heights(given: GivenGains, observation: Observation, tolerance_m: float) -> GivenGains:
    """Take the fringe of each antenna's offset from the lattice out of H, if H holds it.

    A redundant solver that ignores positions puts exp(−2πi ν δ·l/c) into each gain. The data have
    had that removed, so the right H is the one that leaves them redundant.
    """
    network, span = Network.of(observation), observation.span
    positions = observation.array.positions
    offsets = positions - positions.mean(axis=0) - ideal_positions(observation, tolerance_m)
    paths = span.boresight @ offsets.T
    if np.abs(paths).max() < NEGLIGIBLE_PATH_M:
        return given
    corrected = given.gains * path_fringe(paths, span.freqs_hz).swapaxes(0, 1)
    chi2 = np.zeros(2)
    for time, data in enumerate(observation.visibilities):
        weights = observation.good[time] / observation.variance[time]
        for index, gains in enumerate((corrected, given.gains)):
            chi2[index] += chi_squared(network, data, weights, gains[time]).sum()
    if chi2[0] >= chi2[1]:
        return given
    note = "relative_gains held the fringe of the antennas' heights, which is taken out of them"
    return replace(given, gains=np.where(given.good, corrected, 1), notes=(*given.notes, note))
