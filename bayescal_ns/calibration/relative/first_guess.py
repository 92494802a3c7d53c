"""What relative calibration starts from: typical amplitudes for the whole span."""

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.network import AMPLITUDE, Network, chunks, divide
from bayescal_ns.calibration.relative.least_squares import power
from bayescal_ns.observation.types import Observation

_TYPICAL_CELLS = 256
"""A start needs only rough means, so this many cells stand for all."""
_RIDGE = 1e-6
"""Fixes the overall scale, which redundancy leaves open; each baseline weighs one."""


def samples(observation: Observation, cells: Ints) -> tuple[Complexes, Floats]:
    """Return the visibilities and weights of some cells, counted over time and then frequency."""
    at = np.unravel_index(cells, observation.good.shape[:2])
    return observation.visibilities[at], observation.good[at] / observation.variance[at]


def typical_values(observation: Observation) -> tuple[Floats, Floats]:
    """Return each baseline's mean ln|V| and its total S/N², as geometric means.

    These are little moved by interference. Every cell is read only if some baseline is flagged
    in the whole of a first sample.
    """
    good = observation.good
    total, n_baselines = good.sum(axis=(0, 1)), good.shape[2]
    cells = np.flatnonzero(good.any(axis=2))
    count, log_power, log_weight = np.zeros((3, n_baselines))
    for sample in cells[:: 1 + len(cells) // _TYPICAL_CELLS], cells:
        for part in chunks(len(sample), n_baselines):
            data, weights = samples(observation, sample[part])
            squares = power(data)
            used = (weights > 0) & (squares > 0)
            count += used.sum(axis=0)
            log_power += np.log(np.where(used, squares, 1)).sum(axis=0)
            log_weight += np.log(np.where(used, weights, 1)).sum(axis=0)
        if ((count > 0) == (total > 0)).all():
            break
    strength = total * (count > 0) * np.exp(divide(log_power + log_weight, count))
    return divide(log_power, 2 * count), strength


def first_amplitudes(network: Network, log_amplitude: Floats, used: Bools) -> Floats:
    """Return each antenna's |h| by logarithmic calibration ("logcal") of the ``used`` baselines.

    That is the unweighted linear fit of ln|V_pq| = ln|h_p| + ln|h_q| + ln|y_group|.
    """
    means = divide(network.by_group(used * log_amplitude), network.by_group(used))
    pull = network.by_antenna(used * (log_amplitude - means[network.group]))
    curvature = network.curvature(used[None].astype(float), AMPLITUDE)[0]
    return np.exp(np.linalg.solve(curvature + _RIDGE * np.eye(len(pull)), pull))
