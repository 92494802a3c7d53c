"""The noise in relative gains that were solved from the data."""

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.calibration.network import Network, chunks
from bayescal_ns.calibration.relative import gauge, least_squares
from bayescal_ns.calibration.relative.least_squares import inverse_curvatures, power, predict
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.observation.types import Observation


def relative_variance(observation: Observation, calibration: Calibration) -> tuple[Floats, Floats]:
    """Return the variances of ln|h| and of arg h, each with shape (time, frequency, antenna).

    They are those of the linearised fit in the fixed gauge, at the stated noise level, and zero
    where H is given or not good.
    """
    variances = np.zeros((2, *calibration.relative.shape))
    if not calibration.solved:
        return variances[0], variances[1]
    network = Network.of(observation)
    patterns = gauge.degeneracies(calibration.basis.phase)
    times, channels = np.nonzero(calibration.relative_good.any(axis=2))
    for part in chunks(len(times), network.cell_size):
        at = times[part], channels[part]
        information = information_of(observation, calibration, network, at)
        inverses = inverse_curvatures(network, information)
        present = network.by_antenna(network.redundant(observation.good[at])) > 0
        variances[:, *at] = least_squares.gauge_variances(inverses, present, patterns)
    return variances[0], variances[1]


def information_of(
    observation: Observation, calibration: Calibration, network: Network, at: tuple[Ints, Ints]
) -> Floats:
    """Return the S/N² of each baseline that helped to solve H, at some times and channels."""
    weights = network.redundant(observation.good[at]) / observation.variance[at]
    if calibration.noise_gain_power is not None:
        weights = weights / network.products(calibration.noise_gain_power[at[1]])
    model = predict(network, observation.visibilities[at], weights, calibration.relative[at])
    return weights * power(model)
