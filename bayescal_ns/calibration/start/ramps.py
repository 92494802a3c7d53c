"""The global search for the phase offsets and slopes that best turn a model into the data.

Each function takes ``cross`` (frequency, group), the weighted data times the conjugate model, and
``design`` (group, curve), which turns phase curves into the phase of each group. A ramp has shape
(2, curve): offsets, then slopes in the units of `Band`.
"""

from itertools import combinations, product

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band, wrap
from bayescal_ns.calibration.network import NULL_LENGTH

_SHORT_GROUPS = 24
"""Starts are scored on this many of the shortest groups, which a coarse grid turns least."""
_ANCHOR_POOL = 9
"""Anchors come from this many of the shortest groups, which keeps their combinations few."""
_ANCHOR_SETS = 4
"""Several are tried, since missing sky can mislead any one."""
_DELAY_PEAKS = 3
"""Peaks tried for each anchor, since the highest need not be the instrument's delay."""
_STARTS_PER_SET = 4
"""Only the best few starts are climbed, which costs more than scoring them."""
_GROWTH = 1.7
"""Each stage of a climb reaches this much further, and so magnifies a phase error this much."""


def turned(cross: Complexes, design: Floats, steps: Floats, ramp: Floats) -> Complexes:
    """Return ``cross`` with the ramp taken out; the sum of its real parts is to be maximised."""
    offset, slope = ramp @ design.T
    return cross * np.exp(-1j * (offset + steps[:, None] * slope))


def climb(cross: Complexes, design: Floats, steps: Floats, ramp: Floats, rounds: int) -> Floats:
    """Go to the nearest maximum of Σ Re(cross e^(−iψ)), where ψ is the ramp's phase.

    This is minorise–maximise: each step is (Jᵀ|cross|J)⁻¹ Jᵀ Im(cross e^(−iψ)) with J = ∂ψ/∂ramp.
    That curvature bounds the true one, so no step falls.
    """
    powers = np.stack([np.ones_like(steps), steps])
    moments = np.einsum("af,bf,fg->abg", powers, powers, np.abs(cross), optimize=True)
    curvature = np.block([[design.T @ (design * m[:, None]) for m in row] for row in moments])
    inverse = np.linalg.pinv(curvature, rcond=1e-12, hermitian=True)
    for _ in range(rounds):
        gradient = powers @ turned(cross, design, steps, ramp).imag @ design
        step = (inverse @ gradient.ravel()).reshape(ramp.shape)
        ramp = ramp + step
        if np.abs(step @ design.T).max() < 1e-9:
            break
    return ramp


def climb_outwards(cross: Complexes, design: Floats, steps: Floats, ramp: Floats) -> Floats:
    """Climb on ever longer baselines, so that none is used before its wrap is known.

    The first stage holds the shortest, to within 10%. Each takes only a few steps, as it is but a
    start for the next.
    """
    lengths = np.linalg.norm(design, axis=1)
    limit = 1.1 * lengths[lengths > NULL_LENGTH * lengths.max()].min()
    while limit < lengths.max():
        near = lengths <= limit
        ramp = climb(cross[:, near], design[near], steps, ramp, 4)
        limit *= _GROWTH
    return climb(cross, design, steps, ramp, 12)


def _integers(reach: int, dimensions: int) -> Ints:
    return np.array(list(product(range(-reach, reach + 1), repeat=dimensions)))


def _anchor_sets(design: Floats, strength: Floats) -> list[Ints]:
    """Return sets of short, strong groups whose phases determine every curve."""
    rank = np.linalg.matrix_rank(design, tol=NULL_LENGTH * np.abs(design).max())
    lengths = np.linalg.norm(design, axis=1)
    order = np.lexsort((-strength, np.round(lengths / lengths.max(), 6)))
    pool = list(order[:_ANCHOR_POOL])
    for index in order[_ANCHOR_POOL:]:
        before = np.linalg.matrix_rank(design[pool], tol=NULL_LENGTH * lengths.max())
        if before == rank:
            break
        if np.linalg.matrix_rank(design[[*pool, index]], tol=NULL_LENGTH * lengths.max()) > before:
            pool.append(index)
    sets = np.array(list(combinations(pool, int(rank))))
    volume = np.linalg.svd(design[sets], compute_uv=False).prod(axis=1)
    size = lengths[sets].prod(axis=1)
    merit = np.where(volume > NULL_LENGTH * size, volume / np.maximum(size, 1e-300) ** 2, 0)
    merit = merit * strength[sets].min(axis=1) ** 0.25
    return [sets[i] for i in np.argsort(-merit)[:_ANCHOR_SETS] if merit[i] > 0]


def _starts(cross: Complexes, design: Floats, band: Band, anchors: Ints) -> list[Floats]:
    """Try the anchors' delay peaks in every combination and wrap, and a grid of their phases.

    The grid spans three turns of each anchor, and is coarser for three anchors to bound its size.
    """
    inverse = np.linalg.pinv(design[anchors])
    order = np.argsort(band.trial_slopes)
    height = np.abs(band.spectrum(cross[:, anchors]))[order]
    is_peak = (height >= np.roll(height, 1, axis=0)) & (height >= np.roll(height, -1, axis=0))
    peaks = band.trial_slopes[order][np.argsort(-height * is_peak, axis=0)[:_DELAY_PEAKS]]
    wraps = 2 * np.pi * _integers(1, len(anchors))
    wraps = wraps[np.argsort(np.abs(wraps).sum(axis=1), kind="stable")]
    slopes = (np.array(list(product(*peaks.T))) + wraps[:, None]).reshape(-1, len(anchors))
    slopes = slopes @ inverse.T
    per_turn = 16 if len(anchors) < 3 else 6
    offsets = _integers(3 * per_turn // 2, len(anchors)) * (2 * np.pi / per_turn) @ inverse.T
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")]
    short = np.union1d(np.argsort(np.linalg.norm(design, axis=1))[:_SHORT_GROUPS], anchors)
    cross, design = cross[:, short], design[short]
    fringes = np.exp(-1j * offsets @ design.T)
    found: dict[float, Floats] = {}
    for slope in slopes:
        summed = (cross * np.exp(-1j * np.outer(band.steps, design @ slope))).sum(axis=0)
        # Rounding makes exact aliases tie, and the first of them is the nearest zero.
        score = np.round((fringes @ summed).real / np.abs(cross).sum(), 9)
        found.setdefault(score.max(), np.stack([offsets[score.argmax()], slope]))
    return [found[score] for score in sorted(found, reverse=True)[:_STARTS_PER_SET]]


def aliases(design: Floats) -> Floats:
    """Return the small changes of the curves that turn every group by whole turns."""
    anchors = _anchor_sets(design, np.ones(len(design)))[0]
    shifts = 2 * np.pi * _integers(4, len(anchors)) @ np.linalg.pinv(design[anchors]).T
    return shifts[np.abs(wrap(shifts @ design.T)).max(axis=1) < NULL_LENGTH]


def nearest_alias(value: Floats, shifts: Floats) -> Floats:
    """Return the alias of ``value`` that is nearest zero."""
    while True:
        sizes = np.linalg.norm(value + shifts, axis=1)
        if sizes.min() >= np.linalg.norm(value) * (1 - 1e-12):
            return value
        value = value + shifts[sizes.argmin()]


def search_tilts(cross: Complexes, design: Floats, band: Band) -> Floats:
    """Return the best ramp of the tip-tilt phases, as the alias nearest zero."""
    strength = np.abs(band.spectrum(cross)).max(axis=0).astype(float) + 1e-30
    ramps = [
        climb_outwards(cross, design, band.steps, start)
        for anchors in _anchor_sets(design, strength)
        for start in _starts(cross, design, band, anchors)
    ]
    scores = [turned(cross, design, band.steps, ramp).real.sum() for ramp in ramps]
    offset, slope = climb(cross, design, band.steps, ramps[int(np.argmax(scores))], 300)
    shifts = aliases(design)
    channels = band.steps[cross.any(axis=1)]
    if len(channels) == 1:
        offset, slope = offset + channels[0] * slope, np.zeros_like(slope)
    elif band.regular:
        slope = nearest_alias(slope, shifts)
    centre = (band.steps[0] + band.steps[-1]) / 2
    return np.stack([nearest_alias(offset + centre * slope, shifts) - centre * slope, slope])
