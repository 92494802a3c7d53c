"""Each antenna's gain against its own noise, which shows one that has lost most of its signal.

A low gain lowers the noise too, and does no harm. Swapped feeds or a broken cable do not.
"""

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.network import Network, divide
from bayescal_ns.observation.types import Observation

_AT_ITS_BEST = 0.9
"""The quantile of an antenna's cells that stands for it, where its noise is not known."""


def sensitivity(observation: Observation, network: Network, gains: Complexes) -> Floats:
    """Return the rms of |g_p g_q| / σ over an antenna's baselines, over the median antenna's.

    It has the shape of ``gains``, (time, frequency, antenna), and is NaN where there are no data.
    """
    autos = None if observation.noise_is_measured else observation.autos
    if autos is not None and np.isfinite(autos).mean() < _AT_ITS_BEST:
        autos = None
    level = np.empty(gains.shape)
    for time, good in enumerate(observation.good):
        noise = observation.variance[time] if autos is None else network.products(autos[time])
        used = good & np.isfinite(noise)
        power = np.where(used, network.products(np.abs(gains[time]) ** 2) / noise, 0)
        count = network.by_antenna(used.astype(float))
        level[time] = np.where(count > 0, np.sqrt(divide(network.by_antenna(power), count)), np.nan)
    level = divide(level, spikes.median(level, 2)[..., None])
    if observation.noise_is_measured or autos is not None:
        return level
    best = np.quantile(np.nan_to_num(level), _AT_ITS_BEST, axis=(0, 1))
    return level / np.where(best > 0, np.minimum(best, 1), 1)
