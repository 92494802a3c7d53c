"""Cut a band and a time range into fits of a size that runs well."""

from math import ceil

import numpy as np
from pyuvdata import UVData

from bayescal_ns.arrays import Floats
from bayescal_ns.observation.axes import SAME_TIME_DAYS, distinct, split
from bayescal_ns.pipeline.init_text import Choice
from bayescal_ns.units import SECONDS_PER_DAY

_MOST_CELLS = 256
"""Channels × integrations. The local covariance costs their square for each group."""
_MOST_CHANNELS = 128
"""Channels tell spectra apart, so they come first; this leaves room for two integrations."""
_WIDEST_HZ = 40e6
"""The number of modes of each gain grows with the bandwidth."""
_LONGEST_S = 300.0
"""The gains of a fit are constant in time, which real ones are for a few minutes."""
_NARROWEST_SHARE = 0.5
"""Windows shrink to this share at most to avoid a gap in the band: narrow ones spoil all fits."""


def choose_spans(meta: UVData) -> list[Choice]:
    """Return ``window_channels`` and ``interval_integrations``, each only if it is needed."""
    freqs = np.sort(meta.freq_array)
    days = meta.time_array[distinct(meta.time_array, SAME_TIME_DAYS)]
    seconds = (days - days[0]) * SECONDS_PER_DAY
    window = _run_length(freqs, _MOST_CHANNELS, _WIDEST_HZ, _NARROWEST_SHARE)
    channels = max(map(len, split(np.arange(len(freqs)), window)))
    interval = _run_length(seconds, _MOST_CELLS // channels, _LONGEST_S, 0)
    choices = []
    if window < len(freqs):
        reason = (
            f"The {len(freqs)} channels are cut into windows of up to about {_MOST_CHANNELS} "
            f"channels and {_WIDEST_HZ / 1e6:g} MHz. Wider is slower; gains step at each edge."
        )
        choices.append(Choice({"window_channels": window}, reason))
    if interval < len(seconds):
        reason = (
            f"The {len(seconds)} integrations are cut so that a fit has at most {_MOST_CELLS} "
            f"channels × integrations, whose square sets its cost, and {_LONGEST_S / 60:g} minutes."
        )
        choices.append(Choice({"interval_integrations": interval}, reason))
    return choices


def _run_length(axis: Floats, most: int, extent: float, least_share: float) -> int:
    """Return the size at which `split` gives runs of at most ``most`` values and ``extent``.

    If gaps in the axis leave no such size above ``least_share`` of the usual one, return that.
    """
    if len(axis) <= most and np.ptp(axis) <= extent:
        return len(axis)
    most = min(most, int(extent / np.median(np.diff(axis))) + 1)
    even = ceil(len(axis) / ceil(len(axis) / most))
    for size in range(even, int(least_share * even), -1):
        runs = split(np.arange(len(axis)), size)
        if all(len(run) <= most and np.ptp(axis[run]) <= extent for run in runs):
            return size
    return even
