"""Fixing the degeneracies of H smoothly over frequency and time."""

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band, fill_gaps, wrap
from bayescal_ns.calibration.network import divide, unit

_LARGEST_GRID = 2**22
"""Points of the FFT (64 MB) beyond which its oversampling falls from 6 towards 2."""
_SETTLED = 1e-10
"""A change of ln h that is far below any noise, and ends the levelling."""


_ERRATIC, _LEAST_DEPARTURE = 5.0, 0.1
"""An antenna is erratic if its ln h strays this many times as far as the median's, and this far."""

_FEWEST_VOTERS = 6
"""Fewer antennas leave too little, beyond an offset and two tilts, to judge one by."""


def strongest_plane_wave(coordinates: Ints, phasors: Complexes) -> Floats:
    """Return the phase at each antenna of the offset and tip-tilt that best match ``phasors``.

    They are at the peak of |Σ_p phasor_p exp(−i k·x_p)|, from a zero-padded FFT over the lattice.
    """
    cells = coordinates - coordinates.min(axis=0)
    sides = cells.max(axis=0) + 1
    oversampling = np.clip((_LARGEST_GRID / sides.prod()) ** (1 / len(sides)), 2, 6)
    grid = np.zeros(int(oversampling) * sides, complex)
    np.add.at(grid, tuple(cells.T), phasors)
    spectrum = np.fft.fftn(grid)
    peak = np.unravel_index(np.abs(spectrum).argmax(), grid.shape)
    return np.angle(spectrum[peak]) + 2 * np.pi * cells @ (np.array(peak) / grid.shape)


def degeneracies(coordinates: Floats) -> Floats:
    """Return the phase patterns that redundancy cannot see, as columns: an offset and the tilts."""
    return np.column_stack([np.ones(len(coordinates)), coordinates - coordinates.mean(axis=0)])


class _CellFit:
    """Least squares of some patterns over the antennas that each cell has."""

    def __init__(self, patterns: Floats, good: Bools) -> None:
        self._patterns, self._good = patterns, good
        normal = np.einsum("tfp,pa,pb->tfab", good, patterns, patterns, optimize=True)
        self._inverse = np.linalg.pinv(normal, hermitian=True)

    def __call__(self, values: Floats) -> Floats:
        moments = (values * self._good) @ self._patterns
        return (self._inverse @ moments[..., None])[..., 0] @ self._patterns.T


def _level(values: Floats, good: Bools, patterns: Floats, steps: Floats) -> Floats:
    """Take ``patterns`` out of each cell, as if its missing antennas had their usual values.

    The usual value is the mean over time, interpolated over the channels that have none.
    """
    fit = _CellFit(patterns, good)
    values = values - fit(values)
    if (good.all(axis=2) == good.any(axis=2)).all():
        return values
    projector = patterns @ np.linalg.pinv(patterns)
    count = good.sum(axis=0)
    for _ in range(200):
        usual = fill_gaps(divide((values * good).sum(axis=0), count), count > 0, steps)
        change = fit(values - usual + usual @ projector)
        values = values - change
        if np.abs(change).max() < _SETTLED:
            break
    return values


def smooth_gauge(
    gains: Complexes, good: Bools, model: Complexes, coordinates: Ints, band: Band
) -> tuple[Complexes, float, Bools]:
    """Fix the gauge on the antennas that behave, and return also which are erratic.

    Redundancy solves a gain that jumps, but through the gauge the jump would enter all the others.
    """
    voters, patterns = np.ones(len(coordinates), bool), degeneracies(coordinates)
    while True:
        fixed, scatter = fix_gauge(
            gains[..., voters], good[..., voters], model[:, voters], coordinates[voters], band
        )
        excess = _excess(fixed, good[..., voters], patterns[voters], band)
        worst = np.flatnonzero(voters)[excess > max(1, excess.max() / 2)]
        if not len(worst) or voters.sum() - len(worst) < max(_FEWEST_VOTERS, len(voters) / 2):
            break
        voters[worst] = False
    if not voters.all():
        change = _gauge_change(fixed / gains[..., voters], good[..., voters], coordinates, voters)
        fixed = np.where(good, gains * change, 1)
    return fixed, scatter, ~voters


def _excess(gains: Complexes, good: Bools, patterns: Floats, band: Band) -> Floats:
    """Return how far each antenna strays over time or frequency, in units of what is allowed."""
    count = good.sum(axis=(0, 1))
    mean = divide((gains * good).sum(axis=0), good.sum(axis=0))
    size = divide((np.abs(gains) * good).sum(axis=(0, 1)), count)
    ramp = size * np.exp(1j * band.phases(*band.fit(unit(mean))))
    # The gauge takes up a share of each antenna's own departure: its leverage.
    shown = 1 - np.einsum("pk,kp->p", patterns, np.linalg.pinv(patterns))
    ratios = []
    for departure in (gains - mean) / size, (gains - ramp) / size:
        rms = np.sqrt(divide((np.abs(departure) ** 2 * good).sum(axis=(0, 1)), count))
        ratios.append(divide(rms, shown * max(_ERRATIC * np.median(rms), _LEAST_DEPARTURE)))
    return np.max(ratios, axis=0)


def _gauge_change(ratio: Complexes, good: Bools, coordinates: Ints, known: Bools) -> Complexes:
    """Carry a change of gauge, which is ``ratio`` at the ``known`` antennas, to them all."""
    change, patterns = np.ones((*good.shape[:2], len(known)), complex), degeneracies(coordinates)
    for cell in zip(*np.nonzero(good.any(axis=2)), strict=True):
        places, own = np.flatnonzero(known)[good[cell]], ratio[cell][good[cell]]
        phasors = np.zeros(len(known), complex)
        phasors[places] = unit(own)
        wave = strongest_plane_wave(coordinates, phasors)
        rest = np.linalg.lstsq(patterns[places], np.angle(own * np.exp(-1j * wave[places])))[0]
        change[cell] = np.abs(own).mean() * np.exp(1j * (wave + patterns @ rest))
    return change


def fix_gauge(
    gains: Complexes, good: Bools, model: Complexes, coordinates: Ints, band: Band
) -> tuple[Complexes, float]:
    """Return the gains in the smooth gauge, and the rms of their phases about the delay model.

    ``gains`` (time, frequency, antenna) must already follow ``model``, the phasors of a delay and
    an offset for each antenna, well enough that their difference does not wrap. Every antenna is
    good somewhere.
    """
    patterns = degeneracies(coordinates)
    projector = patterns @ np.linalg.pinv(patterns)
    fit = _CellFit(patterns, good)
    phasors = unit(gains) * good
    for _ in range(3):
        phasors = phasors * np.exp(-1j * fit(np.angle(phasors * model.conj())))
        offset, slope = band.fit(phasors.sum(axis=0))
        model = np.exp(1j * band.phases(offset, slope))
    rest = _level(np.angle(phasors * model.conj()), good, patterns, band.steps)

    def smallest(angles: Floats) -> Floats:
        angles = wrap(angles - strongest_plane_wave(coordinates, np.exp(1j * angles)))
        return angles - projector @ angles

    # Of all equivalent models take the smallest, so that gains near one leave D near one.
    slope = smallest(slope) if band.regular else slope - projector @ slope
    phase = band.phases(smallest(offset), slope) + rest
    amplitude = np.log(np.where(good, np.abs(gains), 1))
    amplitude = _level(amplitude, good, patterns[:, :1], band.steps)
    scatter = float(np.sqrt(np.mean(rest[good] ** 2)))
    return np.where(good, np.exp(amplitude + 1j * phase), 1), scatter
