"""What inference needs to know about a model whose curvature is too costly to build often.

The parameters u have a normal prior with a block-diagonal covariance. Each hyperparameter changes
either that prior or the likelihood.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from bayescal_ns.arrays import Bools, Floats

Averaged = Callable[[Floats], tuple[float, Floats]]
"""Of h: the mean of ln L over draws of u, up to a constant, and a signature of the data's
distribution, whose Jacobian J gives about the Fisher information JᵀJ on h."""


class Expansion(Protocol):
    """ln L at one u and h. Its derivatives are computed when they are asked for."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Floats: ...

    def curvature(self, exact: bool) -> Floats:
        """Return −∂² ln L, or unless ``exact`` a positive matrix near it."""

    def averaged(self, steps: Floats) -> Averaged:
        """Return the likelihood of h, averaged over u ± each row of ``steps``."""


class LargeProblem(ABC):
    n_hyper: int
    prior_hypers: Bools
    """Which hyperparameters change the prior on u."""
    is_folded: bool = False
    """Whether distant values of h can give one likelihood, which ``features`` then shows."""

    def features(self, h: Floats) -> Floats:
        """Return a few numbers that fix the likelihood, and in which it is smooth."""
        return h

    @abstractmethod
    def covariances(self, h: Floats) -> list[Floats]:
        """Return the prior's blocks in order, as stacks (block, size, size)."""

    @abstractmethod
    def expand(self, u: Floats, h: Floats) -> Expansion: ...

    @abstractmethod
    def start(self) -> Floats:
        """Return the u from which to look for the mode."""

    @abstractmethod
    def theta(self, u: Floats) -> Floats:
        """Return the parameters in the form in which draws are kept."""

    @abstractmethod
    def call_flops(self, h: Floats) -> float:
        """Return the cost of one likelihood call."""

    @abstractmethod
    def show(self, h: Floats) -> str:
        """Name the hyperparameters and their values, for a message."""
