"""How much of each group's scatter is fitted away when H is solved from the data."""

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.network import AMPLITUDE, PHASE, Network, chunks, divide
from bayescal_ns.calibration.relative.least_squares import inverse_curvatures
from bayescal_ns.calibration.relative.uncertainty import information_of
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.observation.types import Observation


def absorbed_freedom(observation: Observation, calibration: Calibration) -> Floats:
    """Return the complex degrees of freedom that H took, as (time, frequency, group).

    Their total is the number of gains less the degeneracies. A group's share is its part of the
    trace of the hat matrix, which follows |V|²/σ²: bright baselines set the gains.
    """
    network, good = Network.of(observation), observation.good
    degenerate = calibration.basis.phase.shape[1] + 2
    solved = np.maximum(calibration.relative_good.sum(axis=-1) - degenerate / 2, 0)
    scatter = np.maximum(network.by_group(good) - 1, 0)
    shares = np.zeros(scatter.shape)
    times, channels = np.nonzero(solved)
    for part in chunks(len(times), network.cell_size):
        at = times[part], channels[part]
        # The degeneracies cancel only in double precision, whatever the file's.
        information = information_of(observation, calibration, network, at).astype(float)
        shares[at] = _leverage(network, information).clip(0, scatter[at])
    total = np.minimum(solved, scatter.sum(axis=-1))
    # The trace falls short where an antenna has next to no signal; the rest goes by the scatter.
    room = scatter - shares
    shares += room * divide(total - shares.sum(axis=-1), room.sum(axis=-1))[..., None]
    return np.maximum(shares, 0)


def _leverage(network: Network, information: Floats) -> Floats:
    """Sum w (a − ā)ᵀ C⁻¹ (a − ā) over each group, for a = e_p ± e_q and its weighted mean ā."""
    p, q, shape = network.first, network.second, (-1, network.n_antennas, network.n_groups)
    at_p, at_q = (each(information).reshape(shape).mT for each in network.couplings)
    weight, total = network.by_group(information), np.zeros(at_p.shape[:2])
    inverses = inverse_curvatures(network, information)
    for sign, inverse in zip((AMPLITUDE, PHASE), inverses, strict=True):
        # Rounding leaves the inverse asymmetric, and cancels only if both triangles are read.
        own = inverse[:, p, p] + inverse[:, q, q] + sign * (inverse[:, p, q] + inverse[:, q, p])
        summed = at_p + sign * at_q
        shared = ((summed @ inverse) * summed).sum(axis=-1)
        total += network.by_group(information * own) - divide(shared, weight)
    # Amplitude and phase each take half of a complex number.
    return total / 2
