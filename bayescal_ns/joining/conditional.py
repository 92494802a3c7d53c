"""What a piece adds to the join: its own ln L, less that of the window which it shares below.

Each piece has its own sky power and noise scale, so on real data a lone window can claim to know
more than the pair that holds it. It may take away all that the pair measures, but no more.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayescal_ns.arrays import Floats
from bayescal_ns.joining.alignment import Placed
from bayescal_ns.joining.measurements import overlaps, projections
from bayescal_ns.results.records import FitRecord, PieceRecord


@dataclass(frozen=True, eq=False)
class Piece:
    """One piece's measurements, and where they lie in the whole."""

    fit: FitRecord
    record: PieceRecord
    placed: Placed
    time: Floats  # (time term,): the mean over its integrations
    sharers: float

    @property
    def modes(self) -> tuple[Floats, Floats, Floats]:
        return self.record.mixing, self.record.shapes, self.record.source

    @property
    def own_gains(self) -> Floats:
        """(curve, frequency), in the gauge of the whole."""
        return self.record.theta + self.placed.shift

    @property
    def trust(self) -> Floats:
        """One over each measurement's error, once the sky's part counts for all who share it."""
        return (1 + (self.sharers - 1) * self.record.sky_shares) ** -0.5

    @property
    def level(self) -> float:
        """Its ln L at its own gains, for its share of the sky.

        Those gains follow some of its noise. That counts 1/n times here, but is lost in full from
        the residuals, so the expected difference is made good.
        """
        overfit = self.record.leverages @ (self.trust**2 - 1 / self.sharers)
        return self.record.level / self.sharers + float(overfit) / 2

    def moved(self, gains: Floats) -> Floats:
        """Return how far gains (curve, frequency) move each measurement from its own."""
        return self.record.whitener @ projections(*self.modes, gains - self.own_gains)

    def within(self, theta: Floats) -> Floats:
        """Return its part of the whole's gains (curve, time term, frequency)."""
        return self.time @ theta[self.placed.curves][..., self.placed.channels]


@dataclass(frozen=True, eq=False)
class Contribution:
    """ln L = value + gradient · x − ½ |root x|², where x is ``trust`` times what is ``moved``."""

    value: float
    gradient: Floats
    shared: Floats  # (direction, measurement), orthonormal
    kept: Floats  # (direction,): the share of the information along each that is new

    def root(self, columns: Floats) -> Floats:
        lost = (1 - np.sqrt(self.kept)) * self.shared.T
        return columns - lost @ (self.shared @ columns)


def conditional(piece: Piece, below: Piece | None) -> Contribution:
    gradient = piece.trust * piece.record.offsets
    if below is None:
        return Contribution(piece.level, gradient, np.zeros((0, len(gradient))), np.zeros(0))
    channels = np.searchsorted(piece.placed.channels, below.placed.channels)
    offsets = below.trust * below.record.offsets
    residuals = offsets - below.trust * below.moved(piece.own_gains[:, channels])
    response = below.trust[:, None] * _response(piece, below, channels) / piece.trust
    turn, strength, shared = np.linalg.svd(response, full_matrices=False)
    pulls = strength * (residuals @ turn) / np.maximum(strength**2, 1)
    value = piece.level - below.level + float(residuals @ residuals - offsets @ offsets) / 2
    return Contribution(value, gradient - pulls @ shared, shared, np.maximum(1 - strength**2, 0))


def _response(piece: Piece, below: Piece, channels: Floats) -> Floats:
    """Return how the window's measurements move when one of the pair's moves by one."""
    (mixing, shapes, source), whitener = piece.modes, piece.record.whitener.astype(float)
    gram = whitener @ overlaps(*piece.modes, *piece.modes) @ whitener.T
    coefficients = cho_solve(cho_factor(gram), whitener).T
    across = overlaps(*below.modes, mixing, shapes[channels], source)
    return below.record.whitener @ across @ coefficients
