"""A covariance that is local in the uv plane: each group's own modes, and their correlations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints

Pair = tuple[int, int, int]
"""Groups g ≥ h, and a sense: 1 for their covariance alone, −1 for their pseudo-covariance alone,
which is that of g with h's mirror image, and 0 for both."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The modes of consecutive groups, strongest first, and padded with zeros to one rank."""

    groups: slice
    vectors: Complexes  # (group, cell, mode), where the cells run over (frequency, time)
    power: Floats  # (group, mode)


@dataclass(frozen=True, eq=False)
class LocalModes:
    """Group g sees L_g a_g, in units of its nominal noise.

    The real and imaginary parts of the amplitudes a are standard normal. ``links`` holds their
    correlation for each of ``Neighbourhood.pairs``, real and imaginary parts alternating.
    """

    batches: list[Batch]
    links: dict[Pair, Floats]
    scale: Floats | float = 1.0  # (frequency, group): a factor on each row of L


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """For each group, the earlier groups on which it is conditioned.

    Unless every neighbour is kept, each is taken either as it is or as its mirror image. That is
    the average of the covariance over an overall phase, so it is still positive.
    """

    earlier: list[Ints]
    senses: list[Ints]  # of each of those: 1, or −1 for its mirror image; 0 for both
    count: int  # the most that any may have
    tour: Ints  # all the groups, in an order that keeps near ones together

    @property
    def is_complete(self) -> bool:
        return self.count >= len(self.earlier) - 1 and self.count > 0

    @property
    def weakest(self) -> float:
        """The signal-to-noise power below which a mode is left out.

        A mode of power λ holds λ/2 nats at most, and moves ln L by about √λ at random. That is
        the same for every competitor, and small beside what conditioning on few neighbours loses.
        """
        return 1e-8 if self.is_complete else min(1e-4 * len(self.earlier), 0.03)

    def members(self, group: int) -> list[tuple[int, int]]:
        """Return its neighbours and then the group itself, each with its sense."""
        found = zip(self.earlier[group].tolist(), self.senses[group].tolist(), strict=True)
        return [*found, (group, 0 if self.is_complete else 1)]

    @cached_property
    def pairs(self) -> list[Pair]:
        """Those that some group's conditional needs, in order."""
        found: set[Pair] = set()
        for group, earlier in enumerate(self.earlier):
            if len(earlier) or self.is_complete:
                members = self.members(group)
                found.update((g, h, s * t) for g, s in members for h, t in members if g >= h)
        return sorted(found)


def taper(power: Floats, weakest: float | Floats) -> Floats:
    """Fade a mode out as its power nears ``weakest``, so that ln L stays smooth in everything."""
    return (1 - (weakest / np.maximum(power, weakest)) ** 2) ** 2


def as_real(matrices: Complexes) -> Floats:
    """Return the real matrices that do the same to alternating real and imaginary parts."""
    *lead, rows, columns = matrices.shape
    real = np.empty((*lead, rows, 2, columns, 2))
    real[..., 0, :, 0] = real[..., 1, :, 1] = matrices.real
    real[..., 0, :, 1], real[..., 1, :, 0] = -matrices.imag, matrices.imag
    return real.reshape(*lead, 2 * rows, 2 * columns)


def split_rows(matrices: Complexes) -> Floats:
    """Return each row's real part, followed by its imaginary part."""
    *lead, rows, columns = matrices.shape
    return np.stack([matrices.real, matrices.imag], axis=-2).reshape(*lead, 2 * rows, columns)
