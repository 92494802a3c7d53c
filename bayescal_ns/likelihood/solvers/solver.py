"""What the likelihood asks of the covariance I + S, where S is in units of the noise.

Vectors are real, with the shape (frequency, row): two rows for each integration and group.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bayescal_ns.arrays import Floats, block_diagonal
from bayescal_ns.likelihood.modes import Modes


class Kernel(Protocol):
    """A covariance K between the rows, in units of the nominal noise."""

    @property
    def modes(self) -> Modes: ...


class Covariance(NamedTuple):
    """One term of S: K ∘ M, whose entry for two rows is K times M of their channels."""

    kernel: Kernel
    spectral: Floats  # (frequency, frequency): M


class Factor(ABC):
    """One factorisation of I + S."""

    log_det: float

    @abstractmethod
    def chi2(self, x: Floats) -> float:
        """Return xᵀ (I + S)⁻¹ x."""

    @abstractmethod
    def solve(self, columns: Floats) -> Floats:
        """Return (I + S)⁻¹ applied to columns of shape (frequency, row, column)."""

    @abstractmethod
    def gram(self, blocks: Floats) -> Floats:
        """Return Jᵀ (I + S)⁻¹ J, for a J with one (row, column) block on each frequency."""

    @property
    @abstractmethod
    def leverage(self) -> float | Floats:
        """The diagonal of I − (I + S)⁻¹, or its mean over any rows that share their weight."""

    def row_leverage(self) -> float | Floats:
        """Return that diagonal itself."""
        return self.leverage


class Identity(Factor):
    """S = 0."""

    log_det = 0.0
    leverage = 0.0

    def chi2(self, x: Floats) -> float:
        return float(np.vdot(x, x))

    def solve(self, columns: Floats) -> Floats:
        return columns

    def gram(self, blocks: Floats) -> Floats:
        return block_diagonal(blocks.mT @ blocks)


class Solver(ABC):
    """Factorises I + S, with S = R^½ (Σ K ∘ M) R^½. One solver serves all competitors of a fit."""

    @abstractmethod
    def factor(
        self, terms: Sequence[Covariance], ratio: Floats, steady: bool = False, slack: float = 1.0
    ) -> Factor:
        """Factorise I + S.

        Parameters
        ----------
        terms
            At least one.
        ratio
            The diagonal R: each row's weight over the nominal one. Its shape is (frequency, row),
            or (frequency, 1) where it is the same throughout a channel.
        steady
            A hint that later calls will differ from this one only in overall strength.
        slack
            So many times the usual power of faint modes may be left out.
        """

    @abstractmethod
    def flops(self, terms: Sequence[Covariance], mixed: bool, steady: bool = False) -> float:
        """Return the cost of one factorisation; ``mixed`` if weights vary within a channel."""
