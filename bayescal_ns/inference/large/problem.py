"""What inference needs to know about a model whose curvature is too costly to build often.

The parameters u have a normal prior with a block-diagonal covariance. Each hyperparameter changes
either that prior or the likelihood.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from bayescal_ns.arrays import Bools, Floats


class Expansion(Protocol):
    """ln L at one u and h. Its derivatives are exact, and are computed when they are asked for."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Floats:
        """By u."""

    @property
    def spread(self) -> float:
        """−½ ⟨δᵀ F δ⟩ over the steps δ that were frozen, for Fisher's matrix F at this h."""

    def hyper_gradient(self, with_spread: bool = False) -> Floats:
        """Return that of ``value``, or ``value + spread``, by the likelihood's hyperparameters."""

    def curvature(self, exact: bool) -> Floats:
        """Return −∂² ln L by u, or unless ``exact`` Fisher's matrix, which is always positive."""

    def curvature_bound(self) -> Floats:
        """Return a matrix that is no less than Fisher's, and cheap."""

    def frozen(self, steps: Floats) -> Callable[[Floats], "Expansion"]:
        """Return the expansion about this u at any h, more cheaply. Each row is a step of u."""


class LargeProblem(ABC):
    """Z = ∫ L(u, h) N(u; 0, Σ(h)) N(h; 0, I) du dh, for a block-diagonal Σ."""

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
