"""Cut a band and a time range into fits of a size that runs well."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Floats
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS, distinct, split
from bayescal_ns.observation.channel_averaging import middles
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S
from bayescal_ns.observation.stretches import gathered
from bayescal_ns.pipeline.init_text import Choice
from bayescal_ns.units import SECONDS_PER_DAY

_MOST_CELLS = 256
"""Channels × integrations. The local covariance costs their square for each group."""
_MOST_CHANNELS = 128
"""Channels tell spectra apart, so they come first; this leaves room for two integrations."""
_WIDEST_HZ = 40e6
"""The number of modes of each gain grows with the bandwidth."""
_WIDEST_BIN_HZ = 400e3
"""Such bins keep two thirds of a reflection at 1,200 ns, which is that of a cable of 150 m."""
_LONGEST_S = 300.0
"""The gains of a fit are constant in time, which real ones are for a few minutes."""
_AVERAGES_S = 480.0, 360.0, 240.0, 180.0, 120.0, 60.0, 30.0, 16.0, 8.0
"""The first is a fifth of the time that the sky takes to cross HERA's beam at 150 MHz."""
_MOST_TURN = 0.25
"""Of the aperture: how far a long baseline may move, as the sky turns, within an average."""
_SAVING = 3
"""Averaging must divide the number of fits by this, as it blurs what lies outside the beam."""
_NARROWEST_SHARE = 0.5
"""Windows shrink to this share at most to avoid a gap in the band: narrow ones spoil all fits."""
_STEADY_HOURS, _HOURS_PER_TERM, _HIGHEST_ORDER = 0.25, 2.0, 4
"""Gains follow the temperature, which takes hours to turn."""
_ANY_DRIFT = {"log_uniform": [1e-3, 1.0]}


def choose_spans(
    freqs_hz: Floats,
    stretches: Sequence[Floats],
    average_s: float | None = None,
    bin_hz: float = 0.0,
) -> list[Choice]:
    """Return the keys of ``[data]`` that cut and average the band and the night, if needed.

    ``stretches`` holds the times of each run of files, since only an average spans two.
    """
    freqs, seconds = np.sort(freqs_hz), _seconds(max(stretches, key=len))
    per_bin = _channels_in_a_bin(freqs, bin_hz)
    freqs = middles(freqs, per_bin)
    width = _run_length(freqs, _MOST_CHANNELS, _WIDEST_HZ, _NARROWEST_SHARE)
    channels = max(map(len, split(np.arange(len(freqs)), width)))
    interval = _run_length(seconds, _MOST_CELLS // channels, _LONGEST_S, 0)
    choices = []
    if per_bin > 1:
        reason = (
            f"The data are flagged, and then fitted in bins of {per_bin} channels. The gains are "
            "still given in every channel."
        )
        choices.append(Choice({"average_channels": per_bin}, reason))
    if width < len(freqs):
        most = per_bin * _MOST_CHANNELS
        reason = (
            f"The {len(freqs_hz)} channels are cut into windows, which are fitted in overlapping "
            f"pairs of up to about {most} channels and {_WIDEST_HZ / 1e6:g} MHz."
        )
        choices.append(Choice({"window_channels": per_bin * ceil(width / 2)}, reason))
    apart = sum(len(split(np.arange(len(_seconds(each))), interval)) for each in stretches)
    if average_s and apart >= _SAVING * _averages(stretches, average_s):
        reason = (
            f"The data are flagged, and then averaged over {average_s:g} s, in which "
            "the gains are steady and the sky hardly moves."
        )
        choices.append(Choice({"average_s": average_s}, reason))
    elif interval < len(seconds):
        reason = (
            f"The {len(seconds)} integrations are cut so that a fit has at most {_MOST_CELLS} "
            f"channels × integrations, whose square sets its cost, and {_LONGEST_S / 60:g} minutes."
        )
        choices.append(Choice({"interval_integrations": interval}, reason))
    return choices


def widest_bin(lengths_m: Floats) -> float:
    """Return the hertz over which the horizon turns nine baselines in ten by under a quarter."""
    return min(_WIDEST_BIN_HZ, speed_of_light / (4 * float(np.quantile(lengths_m, 0.9))))


def _channels_in_a_bin(freqs: Floats, bin_hz: float) -> int:
    """A band that one fit holds is not averaged. Whole bins keep the fit's channels even."""
    steps = np.diff(freqs)
    if len(freqs) <= _MOST_CHANNELS or np.ptp(steps) > SAME_FREQUENCY_HZ:
        return 1
    most = min(int(bin_hz / steps[0]), ceil(len(freqs) / _MOST_CHANNELS))
    return next((count for count in range(most, 1, -1) if len(freqs) % count == 0), 1)


def longest_average(lengths_m: Floats, aperture_m: float) -> float | None:
    """Return the seconds over which nine baselines in ten keep the signal of the whole beam."""
    most = _MOST_TURN * aperture_m / (np.quantile(lengths_m, 0.9) * SIDEREAL_RAD_PER_S)
    return next((each for each in _AVERAGES_S if each <= most), None)


def _averages(stretches: Sequence[Floats], average_s: float) -> int:
    """Count the intervals that averaging would leave."""
    groups = gathered(stretches, average_s)
    lengths = (_seconds(np.concatenate([stretches[i] for i in each]))[-1] for each in groups)
    return sum(max(round(each / average_s), 1) for each in lengths)


def has_several_pieces(freqs_hz: Floats, stretches: Sequence[Floats]) -> bool:
    return bool(choose_spans(freqs_hz, [np.concatenate(stretches)]))


def choose_drift(stretches: Sequence[Floats]) -> list[Choice]:
    """Return a time model, if the night is long enough for the gains to drift."""
    hours = _seconds(np.concatenate(stretches))[-1] / 3600
    if hours < _STEADY_HOURS:
        return []
    order = min(ceil(hours / _HOURS_PER_TERM), _HIGHEST_ORDER)
    values = {
        "gain_prior": {"type": "antenna", "drifting": "broad"},
        "time_model": {"type": "polynomial", "order": order, "phase_drift": _ANY_DRIFT},
    }
    reason = "Each antenna's scale, phase and delay may drift; the evidence decides by how much."
    return [Choice(values, reason)]


def _seconds(times_jd: Floats) -> Floats:
    days = times_jd[distinct(times_jd, SAME_TIME_DAYS)]
    return (days - days[0]) * SECONDS_PER_DAY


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
