"""Estimate the noise from differences of neighbouring integrations or channels.

The sky can only add to a difference, so the simplest one that is as quiet as any other is used.
Its squares are pooled into a product of one factor per antenna and one per channel.
"""

from dataclasses import dataclass
from math import ceil, comb

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.fringe import fringe_step, path_fringe
from bayescal_ns.observation.groups import baseline_vectors
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.units import SECONDS_PER_DAY

_ORDERS = {1: "first", 2: "second", 3: "third"}
_TRIAL_BASELINES = 1000
"""Differences are compared on at most this many baselines, which bounds the cost of trying six."""
_QUIET_SIGMAS, _QUIET_MARGIN = 3, 0.02
"""A mean ln|difference|² ties with the lowest within this many standard errors, plus about 2%."""
_GAP_STEPS = 1.5
"""No difference spans a step this many times the usual one: a missing sample makes it two."""
_AIM_PER_ANTENNA = 200
"""The mean of n squared complex differences has a fractional error of 1/√n: here 7%."""
_LEAST_PER_ANTENNA = 20
"""With fewer differences the error is over 22%, and the antenna gets no estimate."""
_LEAST_PER_CHANNEL = 50
"""With fewer differences the error is over 14%, and the channel shares a neighbour's factor."""
_CLIP = 6.0
"""A square this many times its expectation is dropped, as noise alone is once in e⁶ ≈ 400."""
_CLIPPED_MEAN = 1 - _CLIP / np.expm1(_CLIP)
"""The mean of a unit exponential variate that lies below `_CLIP`."""
_LOG_SCATTER = np.pi / np.sqrt(6)
"""The standard deviation of the logarithm of an exponential variate."""
_SWEEPS, _CLIP_ROUNDS = 12, 3
"""Each stage of the fit makes a fixed number of sweeps; the second clips afresh in each round."""
_DAMPING = 0.75
"""Both antennas of a baseline move at once, so full steps would overshoot and not settle."""


@dataclass(frozen=True)
class _Stencil:
    along_time: bool
    order: int


def variance_from_differences(
    values: Complexes,
    good: Bools,
    relative: Floats,
    array: Array,
    pairs: Ints,
    span: Span,
    notes: list[str],
) -> Floats:
    """Return the factor (frequency, baseline) that turns ``relative`` into the noise variance.

    It is NaN where there are too few differences.
    """
    vectors = baseline_vectors(array.positions, pairs)

    def squares(stencil: _Stencil, some: slice) -> Floats:
        cubes = (cube[..., some] for cube in (values, good, relative))
        return _squares(stencil, span, array.latitude, vectors[some], *cubes)

    trial = slice(None, None, ceil(len(pairs) / _TRIAL_BASELINES))
    levels = {}
    for stencil in (_Stencil(time, order) for time in (True, False) for order in _ORDERS):
        logs = np.log(squares(stencil, trial))
        if (count := np.count_nonzero(np.isfinite(logs))) >= _LEAST_PER_ANTENNA:
            levels[stencil] = (np.nanmean(logs), _LOG_SCATTER / np.sqrt(count))
    if not levels:
        return np.full(values.shape[1:], np.nan)

    quietest = min(level + _QUIET_SIGMAS * error for level, error in levels.values())
    quiet = [each for each, (level, _) in levels.items() if level <= quietest + _QUIET_MARGIN]
    chosen = quiet[0]
    axis = "integrations" if chosen.along_time else "channels"
    note = f"the noise comes from {_ORDERS[chosen.order]} differences of {axis}"
    if len(quiet) == 1:
        note += "; no other difference confirms that the sky cancels, so it may be too high"
    notes.append(note)
    variance = _pool(squares(chosen, slice(None)), pairs, span.freqs_hz)
    if not chosen.along_time and chosen.order % 2 == 1:  # these lie half a channel too high
        variance[1:] = np.sqrt(variance[1:] * variance[:-1])
    return variance


def _squares(
    stencil: _Stencil,
    span: Span,
    latitude: float,
    vectors: Floats,
    values: Complexes,
    good: Bools,
    relative: Floats,
) -> Floats:
    """Return |difference|² over its relative variance, placed at its middle; NaN if it has none.

    The difference of order n is Σ_k (−1)^k C(n, k) V_k, and its variance Σ_k C(n, k)² σ_k².
    """
    order = stencil.order
    weights = [(-1) ** k * comb(order, k) for k in range(order + 1)]
    result, boresight = np.full(values.shape, np.nan), span.boresight
    if stencil.along_time:
        axis, out = (span.times_jd - span.times_jd[0]) * SECONDS_PER_DAY, result
    else:
        axis = span.freqs_hz
        if span.pointing and not span.pointing.is_zenith:
            values = values * path_fringe(-boresight @ vectors.T, axis).swapaxes(0, 1)
        values, good, relative, out = (a.swapaxes(0, 1) for a in (values, good, relative, result))
    for start in range(len(axis) - order):
        steps = np.diff(axis[start : start + order + 1])
        if steps.max() > _GAP_STEPS * np.median(np.diff(axis)):
            continue
        difference, expected = np.zeros(values.shape[1:], complex), np.zeros(values.shape[1:])
        for k, weight in enumerate(weights, start):
            term = weight * values[k]
            if stencil.along_time and k > start:
                seconds = axis[k] - axis[start]
                step = fringe_step(vectors, span.freqs_hz, latitude, boresight[start], seconds)
                term *= step.conj()
            difference += term
            expected += weight**2 * relative[k]
        usable = good[start : start + order + 1].all(axis=0) & (difference != 0)
        out[start + order // 2] = np.where(usable, np.abs(difference) ** 2 / expected, np.nan)
    return result


def _pool(squares: Floats, pairs: Ints, freqs_hz: Floats) -> Floats:
    """Fit runs of channels, each as short as leaves a typical antenna enough differences."""
    counts = np.isfinite(squares).sum(axis=0)
    per_antenna = _antenna_sums(counts.sum(axis=0), pairs)
    n_runs = max(1, int(np.median(per_antenna[per_antenna > 0]) // _AIM_PER_ANTENNA))
    per_channel = counts.sum(axis=1)
    middles = (np.cumsum(per_channel) - per_channel / 2) / per_channel.sum()
    measured = np.flatnonzero(per_channel)
    run = (middles[measured] * n_runs).astype(int)
    # A thinly sampled channel must not be a run of its own.
    run = np.floor(run / max(1.0, n_runs / len(measured))).astype(int)
    variance = np.full(counts.shape, np.nan)
    for each in np.unique(run):
        channels = measured[run == each]
        variance[channels] = _fit_run(squares[:, channels], pairs)
    return variance[measured[locate(freqs_hz, freqs_hz[measured])]]


def _fit_run(squares: Floats, pairs: Ints) -> Floats:
    """Fit a_p a_q c_ν to the squares, updating the antennas and the channels in turn."""
    valid = np.isfinite(squares)
    counts = valid.sum(axis=0)
    rich = np.flatnonzero(counts.sum(axis=1) >= _LEAST_PER_CHANNEL)
    channels = np.arange(len(counts))
    shared = locate(channels, rich) if len(rich) else np.zeros_like(channels)

    # The mean logarithm gives a start that neither interference nor unequal gains can upset.
    logs = np.where(valid, np.log(squares) + np.euler_gamma, 0).sum(axis=0)
    fit = np.zeros(counts.shape)
    for _ in range(_SWEEPS):
        fit += _channel_means(logs - counts * fit, counts, shared, empty=0)[:, None]
        per_antenna = _antenna_means(logs - counts * fit, counts, pairs, empty=0)
        fit += per_antenna[pairs].sum(axis=1) * _DAMPING
    variance = np.exp(fit)
    for _ in range(_CLIP_ROUNDS):
        kept = valid & (squares < _CLIP * variance)
        sums, n_kept = np.where(kept, squares, 0).sum(axis=0) / _CLIPPED_MEAN, kept.sum(axis=0)
        for _ in range(_SWEEPS // _CLIP_ROUNDS):
            per_antenna = _antenna_means(sums / variance, n_kept, pairs, empty=1)
            variance *= per_antenna[pairs].prod(axis=1) ** _DAMPING
            variance *= _channel_means(sums / variance, n_kept, shared, empty=1)[:, None]
    enough = _antenna_sums(counts.sum(axis=0), pairs) >= _LEAST_PER_ANTENNA
    return np.where(enough[pairs].all(axis=1), variance, np.nan)


def _antenna_sums(per_baseline: Floats, pairs: Ints) -> Floats:
    return np.bincount(pairs.ravel(), np.repeat(per_baseline, 2))


def _antenna_means(sums: Floats, counts: Ints, pairs: Ints, empty: float) -> Floats:
    total, number = (_antenna_sums(each.sum(axis=0), pairs) for each in (sums, counts))
    return np.where(number > 0, total / np.maximum(number, 1), empty)


def _channel_means(sums: Floats, counts: Ints, shared: Ints, empty: float) -> Floats:
    total, number = (np.bincount(shared, each.sum(axis=1)) for each in (sums, counts))
    return np.where(number > 0, total / np.maximum(number, 1), empty)[shared]
