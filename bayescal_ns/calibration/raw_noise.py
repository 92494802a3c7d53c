"""Noise that is stated in Jy, put in the raw units in which flags and H are found.

The fit scales such noise by its own gains. Before it, those can only be estimated.
"""

from dataclasses import replace

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.network import Network, divide
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.observation.types import Observation


def in_raw_units(observation: Observation, gain_power: Floats) -> Observation:
    """Multiply the variance by |g_p g_q|², for a |g|² of shape (frequency, antenna)."""
    factor = Network.of(observation).products(gain_power)
    return replace(observation, variance=observation.variance * factor, noise_in_jy=False)


def typical_gain_power(observation: Observation) -> Floats:
    """Return one |g|² for all. Medians give it, as nothing has been flagged yet."""
    used = usable(observation)
    model = np.abs(observation.model).take(observation.group, axis=2)[used]
    expected = np.median(model**2 + observation.variance[used])
    found = np.median(np.abs(observation.visibilities[used]).astype(float) ** 2)
    shape = len(observation.span.freqs_hz), len(observation.array.numbers)
    return np.full(shape, np.sqrt(found / expected))


def solved_gain_power(observation: Observation, calibration: Calibration) -> Floats:
    """Return each antenna's usual |h|², times each channel's amplitude over the model's."""
    relative = np.where(calibration.relative_good, np.abs(calibration.relative) ** 2, np.nan)
    by_antenna = np.nan_to_num(spikes.series_median(relative), nan=1.0)
    by_baseline = Network.of(observation).products(by_antenna)
    found, expected = np.zeros((2, len(observation.span.freqs_hz)))
    for time, used in enumerate(usable(observation)):
        weights = used / observation.variance[time]
        model = np.abs(observation.model[time]).take(observation.group, axis=1)
        found += (weights * np.abs(observation.visibilities[time]) ** 2 / by_baseline).sum(axis=1)
        expected += (weights * model**2 + used).sum(axis=1)
    by_channel = np.sqrt(divide(found, expected))
    by_channel[expected == 0] = np.median(by_channel[expected > 0])
    return np.outer(by_channel, by_antenna)
