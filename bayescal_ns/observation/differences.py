"""Estimate the noise from differences of neighbouring integrations or channels.

The sky can only add to a difference, so the simplest one that is as quiet as any other is used.
A cable's delay turns the sky from one channel to the next, and a drifting phase from one
integration to the next, so differences are also tried with those turns taken out.
Its squares are pooled into a product of one factor per antenna and one per channel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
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
"""Differences are compared on at most this many baselines, which bounds the cost of trying all."""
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
    is_turned: bool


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

    turns = {}
    for time in True, False:
        steps = np.zeros(len(pairs), complex)
        for _, (first, second), usable in _neighbours(time, 1, span, array, vectors, values, good):
            steps += np.sum(np.sign(second * first.conj()), axis=0, where=usable)
        turns[time] = _antenna_turns(steps, pairs)

    def squares(stencil: _Stencil, some: slice) -> Floats:
        cubes = (cube[..., some] for cube in (values, good, relative))
        turn = turns[stencil.along_time][some] if stencil.is_turned else np.ones(1)
        return _squares(stencil, span, array, vectors[some], turn, *cubes)

    trial = slice(None, None, ceil(len(pairs) / _TRIAL_BASELINES))
    levels = {}
    for is_turned, time, order in product((False, True), (True, False), _ORDERS):
        stencil = _Stencil(time, order, is_turned)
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
    if chosen.is_turned:
        note += f", less each antenna's {'drift in phase' if chosen.along_time else 'delay'}"
    if len({(each.along_time, each.order) for each in quiet}) == 1:
        note += "; no other difference confirms that the sky cancels, so it may be too high"
    notes.append(note)
    variance = _pool(squares(chosen, slice(None)), pairs, span.freqs_hz)
    if not chosen.along_time and chosen.order % 2 == 1:  # these lie half a channel too high
        variance[1:] = np.sqrt(variance[1:] * variance[:-1])
    return variance


def _neighbours(
    along_time: bool,
    order: int,
    span: Span,
    array: Array,
    vectors: Floats,
    values: Complexes,
    good: Bools,
) -> Iterator[tuple[int, list[Complexes], Bools]]:
    """Yield each run of ``order`` + 1 neighbours: its start, its values and where all are good.

    The boresight's fringe is stopped.
    """
    boresight = span.boresight
    if along_time:
        axis = (span.times_jd - span.times_jd[0]) * SECONDS_PER_DAY
    else:
        axis = span.freqs_hz
        if span.pointing and not span.pointing.is_zenith:
            values = values * path_fringe(-boresight @ vectors.T, axis).swapaxes(0, 1)
        values, good = values.swapaxes(0, 1), good.swapaxes(0, 1)
    for start in range(len(axis) - order):
        if np.diff(axis[start : start + order + 1]).max() > _GAP_STEPS * np.median(np.diff(axis)):
            continue
        terms = list(values[start : start + order + 1])
        for k in range(1, order + 1) if along_time else ():
            seconds = axis[start + k] - axis[start]
            step = fringe_step(vectors, span.freqs_hz, array.latitude, boresight[start], seconds)
            terms[k] = terms[k] * step.conj()
        yield start, terms, np.asarray(good[start : start + order + 1].all(axis=0))


def _antenna_turns(steps: Complexes, pairs: Ints) -> Complexes:
    """Return the phasors u_p conj(u_q) that best follow each baseline's summed ``steps``.

    u is the leading eigenvector of their matrix. A baseline's own steps are left out of its two
    factors, or its noise would be fitted and so understated.
    """
    first, second = pairs.T
    matrix = np.zeros((pairs.max() + 1,) * 2, complex)
    matrix[first, second], matrix[second, first] = steps, steps.conj()
    sizes, directions = np.linalg.eigh(matrix)
    u = directions[:, -1]
    left, right = sizes[-1] * u[first] - steps * u[second], sizes[-1] * u[second]
    return np.exp(1j * np.angle(left * (right - steps.conj() * u[first]).conj()))


def _squares(
    stencil: _Stencil,
    span: Span,
    array: Array,
    vectors: Floats,
    turn: Complexes,
    values: Complexes,
    good: Bools,
    relative: Floats,
) -> Floats:
    """Return |difference|² over its relative variance, placed at its middle; NaN if it has none.

    That of order n is Σ_k (−1)^k C(n, k) V_k / turn^k, and its variance Σ_k C(n, k)² σ_k².
    """
    time, order = stencil.along_time, stencil.order
    weights = [(-1) ** k * comb(order, k) for k in range(order + 1)]
    result = np.full(values.shape, np.nan)
    out, relative = (each if time else each.swapaxes(0, 1) for each in (result, relative))
    for start, terms, usable in _neighbours(time, order, span, array, vectors, values, good):
        difference = sum(weights[k] * turn.conj() ** k * term for k, term in enumerate(terms))
        expected = sum(weight**2 * relative[k] for k, weight in enumerate(weights, start))
        usable = usable & (difference != 0)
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
