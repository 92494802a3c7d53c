"""Pair the channels of a model with the data's, although their labels may be shifted."""

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, distinct, locate

_SAME_CHANNEL = 0.01
"""Channels must match to this fraction of their width, because none is interpolated."""


def pair_channels(data_hz: Floats, model_hz: Floats, width_hz: float) -> Ints:
    """Return the model channel of each of the ascending ``data_hz``, or −1 if it has none."""
    return locate(data_hz, model_hz, _tolerance_hz(data_hz, width_hz))


def label_shift_hz(data_hz: Floats, model_hz: Floats, width_hz: float) -> float:
    """Return how far the model's labels lie above the data's: one shift, of under one step.

    It is zero if any labels agree, or if the grids differ by more than a shift. Otherwise the
    channels below or those above may be meant. The choice goes to the side that pairs every
    channel of both, then to the nearer, then to the one that pairs more, and then to the lower.
    """
    data_hz, model_hz = (each[distinct(each, SAME_FREQUENCY_HZ)] for each in (data_hz, model_hz))
    if pair_channels(data_hz, model_hz, width_hz).max() >= 0:
        return 0.0
    tolerance = _tolerance_hz(data_hz, width_hz)
    step = np.diff(data_hz).min() if len(data_hz) > 1 else width_hz
    padded = np.concatenate([[-np.inf], model_hz, [np.inf]])
    above = np.searchsorted(padded, data_hz)
    counts: dict[float, int] = {}
    for offsets in padded[above - 1] - data_hz, padded[above] - data_hz:
        offsets = offsets[np.abs(offsets) <= step + tolerance]
        if len(offsets):
            shift = float(np.quantile(offsets, 0.5, method="lower"))
            count = np.count_nonzero(np.abs(offsets - shift) <= tolerance)
            if count > len(offsets) / 2:
                counts[shift] = int(count)
    if not counts:
        return 0.0
    complete = [shift for shift in counts if counts[shift] == len(data_hz) == len(model_hz)]
    nearest = [shift for shift in counts if abs(shift) <= min(map(abs, counts)) + tolerance]
    return max(complete or nearest, key=counts.__getitem__)


def _tolerance_hz(data_hz: Floats, width_hz: float) -> float:
    return _SAME_CHANNEL * float(np.diff(data_hz).min(initial=width_hz))
