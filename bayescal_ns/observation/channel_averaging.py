"""Average neighbouring channels into bins, in sky mode.

The data are first divided by the shape d that rough gains have within each bin, so that no cable's
delay decorrelates them. To first order in the error of d, a bin's gain G then has

    ln G = Σ share × (ln g − ln d)

A channel has no more weight than its mirror image about the middle of its bin. Whatever the flags,
every baseline's average then belongs to that middle.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.observation.fringe import path_fringe
from bayescal_ns.observation.types import Observation

_GAP = 1.5
"""In channels. No bin spans a wider step."""


@dataclass(frozen=True, eq=False)
class ChannelBins:
    """Each array is over the channels that were read."""

    freqs_hz: Floats
    bins: Ints
    shares: Floats  # of its bin's weight; equal in a bin that has no data
    log_shapes: Complexes  # (frequency, antenna): ln d
    has_data: Ints  # one or zero

    @classmethod
    def side_by_side(cls, parts: list["ChannelBins"]) -> "ChannelBins":
        starts = np.cumsum([0] + [each.bins[-1] + 1 for each in parts[:-1]])
        moved = [replace(e, bins=e.bins + start) for e, start in zip(parts, starts, strict=True)]
        return cls(**{key: np.concatenate([vars(e)[key] for e in moved]) for key in vars(moved[0])})


def channels_of_bins(freqs_hz: Floats, count: int) -> list[Ints]:
    """Cut ascending channels into runs of ``count``. The last before a gap may be shorter."""
    steps = np.diff(freqs_hz)
    gaps = np.flatnonzero(steps > _GAP * steps.min(initial=np.inf)) + 1
    runs = np.split(np.arange(len(freqs_hz)), gaps)
    return [run[start : start + count] for run in runs for start in range(0, len(run), count)]


def middles(freqs_hz: Floats, count: int) -> Floats:
    return np.array([freqs_hz[each].mean() for each in channels_of_bins(freqs_hz, count)])


def in_bins(
    observation: Observation, count: int, log_gains: Complexes
) -> tuple[Observation, ChannelBins]:
    """``log_gains`` are rough, unwrapped, and (frequency, antenna). Each baseline is a group."""
    span, (first, second) = observation.span, observation.pairs.T
    members, middle_hz = channels_of_bins(span.freqs_hz, count), middles(span.freqs_hz, count)
    shape = len(span.times_jd), len(members), len(first)
    (data, model), variance = np.zeros((2, *shape), complex), np.zeros(shape)
    shares, log_shapes = np.zeros(len(span.freqs_hz)), np.zeros_like(log_gains)
    has_data, paths_m = np.zeros(len(shares), int), span.boresight @ observation.vectors.T
    for index, channels in enumerate(members):
        log_shapes[channels] = log_gains[channels] - log_gains[channels].mean(axis=0)
        shapes = np.exp(log_shapes[channels])
        products = shapes[:, first] * shapes[:, second].conj()
        noise = observation.variance[:, channels]
        noise = noise if observation.noise_in_jy else noise / np.abs(products) ** 2
        is_usable = observation.good[:, channels] & observation.model_good[:, channels]
        weight = np.minimum(is_usable / noise, (is_usable / noise)[:, ::-1])
        total = weight.sum(axis=1, keepdims=True)
        weight /= np.where(total > 0, total, 1)
        fringe = path_fringe(paths_m, span.freqs_hz[channels] - middle_hz[index])
        turned = weight * fringe.swapaxes(0, 1).conj()
        data[:, index] = (turned * observation.visibilities[:, channels] / products).sum(axis=1)
        model[:, index] = (turned * observation.model[:, channels]).sum(axis=1)
        variance[:, index] = (weight**2 * noise).sum(axis=1)
        summed = weight.sum(axis=(0, 2))
        shares[channels] = summed / summed.sum() if summed.any() else 1 / len(channels)
        has_data[channels] = is_usable.any(axis=(0, 2)) & summed.any()
    good = variance > 0
    binned = replace(
        observation,
        span=replace(span, freqs_hz=middle_hz),
        visibilities=data,
        good=good,
        variance=np.where(good, variance, 1),
        autos=None,
        model=model,
        model_good=good,
    )
    bins = np.repeat(np.arange(len(members)), [len(each) for each in members])
    return binned, ChannelBins(span.freqs_hz, bins, shares, log_shapes, has_data)
