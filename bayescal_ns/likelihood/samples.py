"""The fitted visibilities, and their average in each cell: a channel, an integration and a group.

The averages are sufficient statistics for the gains and the sky. The scatter about them is kept,
because it is part of ln L and depends on the noise level.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints


class Averages(NamedTuple):
    mean: Complexes
    weight: Floats  # summed
    scatter: Floats  # Σ weight |value − mean|²


@dataclass(frozen=True)
class Samples:
    """The raw visibilities that are fitted, as flat arrays."""

    shape: tuple[int, int, int]  # of the cells: (frequency, time, group)
    cell: Ints  # flat index into ``shape``
    values: Complexes  # V / H
    relative_power: Floats  # |H|²
    precision: Floats  # of the values, at unit noise scale and unit D
    # Where H was solved from these samples: the complex degrees of freedom that it took from each
    # cell's scatter, and ln |D| of the reference, at which allowing for them changes nothing.
    absorbed: float | Floats = 0.0
    log_reference: float | Floats = 0.0

    def total(self, values: Floats | None) -> Floats:
        """Sum over each cell."""
        return np.bincount(self.cell, values, np.prod(self.shape)).reshape(self.shape)

    def spread(self, cells: float | Floats) -> Floats:
        """Give each sample the value of its cell."""
        return np.broadcast_to(cells, self.shape).ravel()[self.cell]

    def average(self, weights: Floats) -> Averages:
        weight = self.total(weights)
        weighted = weights * self.values
        summed = self.total(weighted.real) + 1j * self.total(weighted.imag)
        mean = summed / np.where(weight > 0, weight, 1)
        scatter = self.total(weights * np.abs(self.values - self.spread(mean)) ** 2)
        return Averages(mean, weight, scatter)

    @cached_property
    def count(self) -> Floats:
        return self.total(None).astype(float)

    @cached_property
    def freedom(self) -> Floats:
        """The count, less what solving H used up. Without this the noise would seem too low."""
        return self.count - self.absorbed

    @cached_property
    def total_freedom(self) -> float:
        return float(self.freedom.sum())

    @cached_property
    def nominal(self) -> Averages:
        return self.average(self.precision)

    @cached_property
    def log_norm(self) -> float:
        """−Σ ln(π variance) of the raw noise that goes with ``nominal``."""
        return -float(np.log(np.pi * self.relative_power / self.precision).sum())


def to_rows(cells: Complexes) -> Floats:
    """Turn (frequency, time, group) complex values into (frequency, row) real ones."""
    return np.ascontiguousarray(cells, dtype=complex).view(float).reshape(len(cells), -1)


def per_row(cells: Floats) -> Floats:
    """Repeat a real value for the real and the imaginary row of each cell."""
    return np.repeat(cells.reshape(len(cells), -1), 2, axis=1)
