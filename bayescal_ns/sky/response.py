"""The visibility of a unit source: the beam times the fringe."""

from collections.abc import Iterator

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.types import Span
from bayescal_ns.sky.beams import Beam
from bayescal_ns.sky.geometry import aberrate

_PHASE_TOLERANCE = 1e-11
"""Stepping a fringe from channel to channel may put its phase out by this much, in radians."""
_LEAST_PHASE_PER_HZ = 1e-30
"""Avoids a division by zero where no fringe turns with frequency."""
_CACHED_FRINGES = 16_384
"""This many fringes and their steps stay in the processor's cache."""
_LEAST_DIRECTIONS = 16
"""With very many groups, a chunk still holds this many directions to share the loop's overhead."""
_CHUNK_VALUES = 200_000
"""Directions times channels in one chunk of the sky, which bounds the memory of a sum."""
_HORIZON_DEG = 90.0


def response(
    beam: Beam,
    rotation: Floats,
    directions: Floats,
    vectors: Floats,
    freqs_hz: Floats,
    zenith_cut_deg: float = _HORIZON_DEG,
) -> Complexes:
    """Return the visibility (frequency, group, direction) of 1 Jy in each ICRS direction.

    It is the kernel of the measurement equation: B(l, ν) exp(2πi ν b·l/c), for a power beam B.
    """
    enu = directions @ rotation.T
    seen = within_cut(enu, zenith_cut_deg)
    power = np.zeros((len(freqs_hz), len(enu)))
    if seen.any():
        power[:, seen] = beam.power(enu[seen], freqs_hz)
    result = np.empty((len(freqs_hz), len(vectors), len(enu)), complex)
    for channel, fringe in enumerate(fringes(enu, vectors, freqs_hz)):
        np.multiply(fringe, power[channel], out=result[channel])
    return result


def within_cut(enu: Floats, zenith_cut_deg: float) -> Bools:
    """Return which east-north-up unit vectors lie inside the zenith cut."""
    return enu[:, 2] > np.cos(np.radians(zenith_cut_deg))


def fringes(
    enu: Floats, vectors: Floats, freqs_hz: Floats, dtype: type = complex
) -> Iterator[Complexes]:
    """Yield exp(+2πi b·l/λ) as (group, direction) for each channel, reusing one array.

    Over evenly spaced channels each fringe is the last one times a fixed step, and a product is
    some twenty times cheaper than an exponential.
    """
    phase_per_hz = (2 * np.pi / speed_of_light) * (vectors @ enu.T)
    slack_hz = _PHASE_TOLERANCE / np.abs(phase_per_hz).max(initial=_LEAST_PHASE_PER_HZ)
    spacing_hz = (freqs_hz[-1] - freqs_hz[0]) / max(len(freqs_hz) - 1, 1)
    if np.ptp(np.diff(freqs_hz, append=freqs_hz[-1] + spacing_hz)) > slack_hz:
        spacing_hz = np.median(np.diff(freqs_hz))
    fringe = np.empty(phase_per_hz.shape, dtype)
    step = None
    reached_hz = np.inf
    for freq_hz in freqs_hz:
        reached_hz += spacing_hz
        if abs(freq_hz - reached_hz) <= slack_hz:
            if step is None:
                step = _phasor(phase_per_hz * spacing_hz, np.empty_like(fringe))
            fringe *= step
        else:
            _phasor(phase_per_hz * freq_hz, fringe)
            reached_hz = freq_hz
        yield fringe


def _phasor(phase: Floats, out: Complexes) -> Complexes:
    phase = phase.astype(out.real.dtype, copy=False)
    np.cos(phase, out=out.real)
    np.sin(phase, out=out.imag)
    return out


def sum_fringes(weights: Floats, enu: Floats, vectors: Floats, freqs_hz: Floats) -> Complexes:
    """Return the visibilities (frequency, sky, group) of fluxes (frequency, sky, direction)."""
    total = np.zeros((*weights.shape[:2], 2 * len(vectors)))
    size = max(_CACHED_FRINGES // max(len(vectors), 1), _LEAST_DIRECTIONS)
    for start in range(0, len(enu), size):
        part = slice(start, start + size)
        # With the arguments swapped a fringe is (direction, group), and the product is a real one.
        for channel, fringe in enumerate(fringes(vectors, enu[part], freqs_hz)):
            total[channel] += weights[channel, :, part] @ fringe.view(float)
    return total.view(complex)


def visible_chunks(
    directions: Floats, rotation: Floats, span: Span, time: int
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the indices and apparent east-north-up vectors of what is up, a few at a time."""
    enu = aberrate(directions, span.times_jd[time]) @ rotation.T
    seen = np.flatnonzero(within_cut(enu, _HORIZON_DEG))
    size = max(_CHUNK_VALUES // len(span.freqs_hz), 1)
    for start in range(0, len(seen), size):
        indices = seen[start : start + size]
        yield indices, enu[indices]
