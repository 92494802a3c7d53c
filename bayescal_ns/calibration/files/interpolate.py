"""Gains between their samples, along time or along frequency.

ln g is linear between two neighbours. Its phase is known only up to whole turns, so each step is
taken in three parts: the antenna's delay, a phase common to all antennas, and a small remainder.
The common phase cancels in every visibility, and may jump from one fit to the next.
"""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import OFF_GRID
from bayescal_ns.calibration.network import NULL_LENGTH, divide, unit
from bayescal_ns.observation.axes import locate

_LARGEST_TURN = 2 * np.pi / 3
"""Beyond this, the other way round the circle is less than twice as far, so either may be meant."""
_NEIGHBOURS = 1.5
"""In widths: midway between samples that touch, and samples with one missing between them."""


@dataclass(frozen=True)
class GainGrid:
    """Arrays of shape (sample, series, antenna). A gain that is not good is one."""

    gains: Complexes
    good: Bools
    error: Floats

    def take(self, samples: Ints) -> "GainGrid":
        return GainGrid(self.gains[samples], self.good[samples], self.error[samples])

    def swapped(self) -> "GainGrid":
        """Exchange the first two axes."""
        return GainGrid(*(each.swapaxes(0, 1) for each in (self.gains, self.good, self.error)))


@dataclass(frozen=True)
class SampledAxis:
    """Where the samples lie. Each covers its width, and ``hold`` more on either side."""

    centres: Floats  # ascending
    widths: Floats
    tolerance: float  # places this close are the same
    hold: float = 0.0

    @classmethod
    def of(cls, centres: Floats, widths: Floats, round_off: float) -> "SampledAxis":
        """A width counts only up to the next sample, so that none covers a flagged neighbour."""
        steps = np.diff(centres, prepend=-np.inf, append=np.inf)
        widths = np.minimum(np.abs(widths), np.minimum(steps[:-1], steps[1:]))
        return cls(centres, widths, max(round_off, OFF_GRID * widths.min()))

    def has(self, places: Floats) -> Bools:
        return locate(places, self.centres, self.tolerance) >= 0

    def are_neighbours(self, first: Ints, second: Ints) -> Bools:
        width = (self.widths[first] + self.widths[second]) / 2
        distance = np.abs(self.centres[second] - self.centres[first])
        return (first != second) & (distance <= _NEIGHBOURS * width + 2 * self.hold)


@dataclass(frozen=True)
class Provenance:
    """For each place that was asked for, how any of its gains were made."""

    interpolated: Bools
    held: Bools
    distance: Floats  # to the nearest sample


def phase_slopes(grid: GainGrid, axis: SampledAxis) -> Floats:
    """Return each antenna's change of phase per unit of the axis, or NaN if the steps do not tell.

    The steps between neighbours are exp(i δ) exp(i s_p), with δ common to the antennas. The leading
    eigenvector of their Gram matrix gives the s_p, apart from a constant, whatever the δ are.
    """
    n_antennas, lower = grid.gains.shape[-1], np.arange(len(axis.centres) - 1)
    lower = lower[axis.are_neighbours(lower, lower + 1)]
    if not len(lower):
        return np.full(n_antennas, np.nan)
    distances = axis.centres[lower + 1] - axis.centres[lower]
    spacing = np.quantile(distances, 0.5, method="lower")
    lower = lower[np.abs(distances - spacing) <= axis.tolerance]
    steps = unit(grid.gains[lower + 1] / grid.gains[lower])
    steps = (steps * (grid.good[lower] & grid.good[lower + 1])).reshape(-1, n_antennas)

    direction = np.linalg.eigh(steps.T @ steps.conj()).eigenvectors[:, -1]
    is_measured = steps.any(axis=0) & (np.abs(direction) > NULL_LENGTH)
    direction = unit(direction) * is_measured
    own = np.angle(direction * direction.sum().conj())
    common = np.angle((steps @ np.exp(-1j * own)).sum())
    return np.where(is_measured & (np.abs(own) < _LARGEST_TURN), (common + own) / spacing, np.nan)


def interpolate(
    grid: GainGrid, axis: SampledAxis, places: Floats, slopes: Floats
) -> tuple[GainGrid, Provenance]:
    """Return the gains at ``places``, given each antenna's change of phase per unit of the axis.

    A gain is the sample's own at its centre, interpolated between good neighbours, held (along its
    slope) within what a good sample covers, and otherwise not good.
    """
    nearest = locate(places, axis.centres)
    offset = np.where(axis.has(places), 0.0, places - axis.centres[nearest])
    beyond = np.clip(nearest + np.sign(offset).astype(int), 0, len(axis.centres) - 1)
    step = axis.centres[beyond] - axis.centres[nearest]
    near, far = grid.take(nearest), grid.take(beyond)

    def column(values: Floats) -> Floats:
        return values[:, None, None]

    can_move = near.good & np.isfinite(slopes) & column(offset != 0)
    slopes = np.nan_to_num(slopes)
    is_between = can_move & far.good & column(axis.are_neighbours(nearest, beyond))
    ratio = np.where(is_between, far.gains / near.gains * np.exp(-1j * slopes * column(step)), 1)
    common = np.angle((unit(ratio) * is_between).sum(axis=2, keepdims=True))
    remainder = np.where(is_between, np.log(ratio * np.exp(-1j * common)), 0)
    interpolated = is_between & (np.abs(remainder.imag) < _LARGEST_TURN)
    reach = axis.widths[nearest] / 2 + axis.hold - axis.tolerance
    held = can_move & ~is_between & column(np.abs(offset) < reach)

    share = column(divide(offset, step))
    # Held gains turn by the common phase too, or it would not cancel on their baselines.
    change = share * (remainder + 1j * common) + 1j * slopes * column(offset)
    good = interpolated | held | (near.good & column(offset == 0))
    error = near.error + share * interpolated * (far.error - near.error)
    return (
        GainGrid(np.where(good, near.gains * np.exp(change), 1), good, np.where(good, error, 0)),
        Provenance(interpolated.any(axis=(1, 2)), held.any(axis=(1, 2)), np.abs(offset)),
    )
