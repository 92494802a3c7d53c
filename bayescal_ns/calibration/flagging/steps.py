"""Abrupt changes of an antenna's gain, in a block of channels or of integrations.

A smooth fit hides most of a step, so each block is tested as one more term of that fit:

    Δχ² = |bᵀ r|² / (bᵀ b − |Qᵀ b|²)

Here b is the block, r the residual and Q an orthonormal basis of what is smooth, all weighted.
Neither the sky nor a cable has sharp edges, so a step counts only if it leaves little behind.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.network import chunks, divide
from bayescal_ns.calibration.residual_gains import smooth_modes, weighted_modes
from bayescal_ns.observation.types import Span
from bayescal_ns.units import SECONDS_PER_DAY

_LEAST_CHI2 = 25.0
"""Noise gives one block this once in e²⁵, and an array has at most a few million blocks."""
_CLEAR = 5.0
"""Times the Δχ² of the next block. Ripples and smooth errors give many blocks nearly the same."""
_LN_CHANCES = 14.0
"""Of the number of blocks in an array that are independent, over the rate of false steps."""
_MOST_BLOCKS = 2
"""Of one antenna at once."""
_LEAST_STEP, _DRIFT_PER_S, _MOST_DRIFT = 0.01, 1e-4, 0.2
"""In ln g. In time, a step must also exceed what the gain may drift by."""
_SPARE_CHANNELS = 4
"""Beyond the smooth modes. With fewer, any misfit is one block or two."""
_BANDS = 1, 4
"""A step in time is sought in the whole band, and in each quarter."""
_FEWEST_DIFFERENCES = 5
"""The median of so many passes over both edges of a block."""
_LARGER_SIDE = 0.75
"""A side with more than this share of the samples is kept, whatever it has lost."""
_TRIALS_PER_DELAY = 4


@dataclass(frozen=True)
class Step:
    antenna: int
    score: float  # its Δχ² over the least that counts
    size: complex  # of ln g in the ``cells``, against the rest
    cells: Bools  # (time, frequency)
    axis: str


@dataclass(frozen=True)
class _Blocks:
    """The best block of each series, and those that follow once it is fitted."""

    chi2: Floats  # (block, series)
    left: Floats  # (block, series): the χ² that remains
    size: Complexes  # (series,)
    inside: Bools  # (series, sample)


def find_steps(departure: Complexes, information: Floats, span: Span) -> list[Step]:
    """Both arrays are (time, frequency, antenna): g / g_smooth − 1, and one over its variance."""
    weights = information.sum(axis=0)
    steady = divide((information * departure).sum(axis=0), weights)
    # A step in time can pass for one in frequency where the flags differ, but not the reverse.
    return list(_in_time(departure - steady, information, span)) or list(
        _in_frequency(steady.T, weights.T, span)
    )


def _in_time(changes: Complexes, information: Floats, span: Span) -> Iterator[Step]:
    n_times, n_channels, _ = changes.shape
    information = information / _roughness(changes, information)
    drift = min(_DRIFT_PER_S * SECONDS_PER_DAY * np.ptp(span.times_jd), _MOST_DRIFT)
    bands = (band for n in _BANDS for band in np.array_split(np.arange(n_channels), n))
    best: dict[int, Step] = {}
    for band in (each for each in bands if len(each) and n_times > 1):
        weights = information[:, band].sum(axis=1).T
        values = divide((information * changes)[:, band].sum(axis=1).T, weights)
        found = _best_blocks(values, weights, np.ones((n_times, 1)), 1)
        scores = found.chi2[0] / _limit(found.chi2[0], weights, n_times - 1)
        for antenna in np.flatnonzero((scores > 1) & (np.abs(found.size) > _LEAST_STEP + drift)):
            inside, size = _faulty_side(found, antenna, weights[antenna] > 0)
            cells = np.broadcast_to(inside[:, None], (n_times, n_channels))
            if antenna not in best or scores[antenna] > best[antenna].score:
                best[antenna] = Step(int(antenna), scores[antenna], size, cells, "time")
    yield from best.values()


def _roughness(changes: Complexes, information: Floats) -> Floats:
    """Return how far each (frequency, antenna) scatters beyond its stated variance, or one."""
    pairs = divide(information[1:] * information[:-1], information[1:] + information[:-1])
    chi2 = np.where(pairs > 0, pairs * np.abs(np.diff(changes, axis=0)) ** 2, np.nan)
    is_known = np.count_nonzero(pairs, axis=0) >= _FEWEST_DIFFERENCES
    return np.where(is_known, np.fmax(spikes.median(chi2, 0), 1), 1)


def _in_frequency(values: Complexes, weights: Floats, span: Span) -> Iterator[Step]:
    modes = smooth_modes(span.freqs_hz)
    weights = (
        weights * (np.count_nonzero(weights, axis=1) >= modes.shape[1] + _SPARE_CHANNELS)[:, None]
    )
    if not weights.any():
        return
    found = _best_blocks(values, weights, modes, _MOST_BLOCKS + 1)
    # Many antennas may have a step, so what is usual is taken from their second blocks.
    limit = _limit(found.chi2[1], weights, len(modes) - modes.shape[1])
    is_clear = found.chi2[:-1] > np.maximum(limit, _CLEAR * found.chi2[1:])
    # Fisher's test against what is left, for gains that are rough in every channel.
    freedom = np.count_nonzero(weights, axis=1) - modes.shape[1] - np.c_[1 : _MOST_BLOCKS + 1]
    is_clear &= freedom >= _SPARE_CHANNELS - 1
    is_clear &= found.chi2[:-1] > found.left[:-1] * np.expm1(_LN_CHANCES / freedom.clip(1))
    for antenna in np.flatnonzero(is_clear.any(axis=0) & (np.abs(found.size) > _LEAST_STEP)):
        explained = found.chi2[: is_clear[:, antenna].argmax() + 1, antenna].sum()
        ripple = _of_best_ripple(values[antenna], weights[antenna], modes, span.freqs_hz)
        if explained > ripple + limit / 2:
            inside, size = _faulty_side(found, antenna, weights[antenna] > 0)
            cells = np.broadcast_to(inside, (len(span.times_jd), len(inside)))
            yield Step(int(antenna), found.chi2[0, antenna] / limit, size, cells, "frequency")


def _limit(chi2: Floats, weights: Floats, freedom: int) -> float:
    """Raise the least Δχ² by as much as the median antenna's exceeds that of noise."""
    usual = spikes.median(np.where(weights.any(axis=1), chi2, np.nan), 0)
    return float(_LEAST_CHI2 * np.fmax(usual / np.log(2 * freedom), 1))


def _best_blocks(values: Complexes, weights: Floats, modes: Floats, count: int) -> _Blocks:
    """Add ``count`` blocks in turn to the fit of ``modes`` to each series (series, sample)."""
    root, bases = np.sqrt(weights), weighted_modes(modes, weights)
    residual = root * values
    residual -= (bases @ (bases.mT @ residual[..., None]))[..., 0]
    chi2, left, sizes, blocks = [], [], [], []
    for _ in range(count):
        parts = chunks(len(root), root.shape[1] ** 2)
        inside = np.concatenate([_best_block(residual[at], root[at], bases[at]) for at in parts])
        block = root * inside
        block -= (bases @ (bases.mT @ block[..., None]))[..., 0]
        norm = np.linalg.norm(block, axis=1, keepdims=True)
        block = divide(block, norm)
        overlap = (block * residual).sum(axis=1, keepdims=True)
        residual, bases = residual - overlap * block, np.dstack([bases, block])
        chi2.append(np.abs(overlap[:, 0]) ** 2)
        left.append((np.abs(residual) ** 2).sum(axis=1))
        sizes.append(divide(overlap, norm)[:, 0])
        blocks.append(inside)
    return _Blocks(np.array(chi2), np.array(left), sizes[0], blocks[0])


def _best_block(residual: Complexes, root: Floats, bases: Floats) -> Bools:
    """Try every pair of edges, by differences of running sums."""

    def running(values: Complexes) -> Complexes:
        return np.insert(np.cumsum(values, axis=1), 0, 0, axis=1)

    def between(edges: Complexes) -> Complexes:
        return edges[:, None, :] - edges[:, :, None]

    smooth, whole = running(root[..., None] * bases), between(running(root**2))
    own = (smooth**2).sum(axis=2)
    norms = whole - (own[:, None, :] + own[:, :, None] - 2 * smooth @ smooth.mT)
    is_new = (whole > 0) & (norms > 1e-6 * whole)
    chi2 = divide(np.abs(between(running(root * residual))) ** 2, norms * is_new)
    start, stop = np.divmod(chi2.reshape(len(root), -1).argmax(axis=1), root.shape[1] + 1)
    places = np.arange(root.shape[1])
    return np.asarray((places >= start[:, None]) & (places < stop[:, None]))


def _of_best_ripple(values: Complexes, weights: Floats, modes: Floats, freqs_hz: Floats) -> float:
    """Return the Δχ² of the best sinusoid, which a cable reflection would give."""
    root, basis = np.sqrt(weights), weighted_modes(modes, weights[None])[0]
    cycles = np.arange(1, _TRIALS_PER_DELAY * len(values) // 2) / _TRIALS_PER_DELAY
    waves = root[:, None] * np.exp(2j * np.pi * np.outer(freqs_hz / np.ptp(freqs_hz), cycles))
    waves -= basis @ (basis.T @ waves)
    norms = (np.abs(waves) ** 2).sum(axis=0)
    both = (np.abs((root * values) @ each) ** 2 for each in (waves, waves.conj()))
    return float(divide(np.maximum(*both), norms * (norms > 1e-6 * weights.sum())).max())


def _faulty_side(found: _Blocks, series: int, has_data: Bools) -> tuple[Bools, complex]:
    """One edge has two sides: take the smaller, or if they are alike the one that lost signal."""
    inside, size = found.inside[series], complex(found.size[series])
    edges = np.count_nonzero(np.diff(inside[has_data]))
    share = inside[has_data].mean()
    is_loss = abs(size.real) > abs(size.imag) and max(share, 1 - share) <= _LARGER_SIDE
    is_other = size.real > 0 if is_loss else share > 0.5
    return (~inside, -size) if edges == 1 and is_other else (inside, size)
