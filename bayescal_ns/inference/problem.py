"""What inference needs to know about a model.

A few *hyperparameters* h set a likelihood of, and a prior on, many nearly Gaussian *parameters* θ.
Both are handled as standard normal variables, so that every prior is N(0, I).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import erf

from bayescal_ns.arrays import Bools, Floats

_ROOT_TWO = np.sqrt(2.0)


def with_part(h: Floats, own: Bools, x: Floats) -> Floats:
    """Return the hyperparameters with ``x`` in the place of some."""
    whole = h.copy()
    whole[own] = x
    return whole


@dataclass(frozen=True)
class LatentPrior:
    """θ = mean + basis · z, where z is x ~ N(0, I), or where ``uniform`` x mapped onto ±1."""

    mean: Floats
    basis: Floats
    uniform: Bools

    @property
    def size(self) -> int:
        return len(self.uniform)

    @cached_property
    def is_normal(self) -> bool:
        return not self.uniform.any()

    def link(self, x: Floats) -> Floats:
        return x if self.is_normal else np.where(self.uniform, erf(x / _ROOT_TWO), x)

    def slope(self, x: Floats) -> Floats:
        return np.where(self.uniform, np.sqrt(2 / np.pi) * np.exp(-0.5 * x**2), 1.0)

    def __call__(self, x: Floats) -> Floats:
        return self.mean + self.basis @ self.link(x)


class Likelihood(Protocol):
    """ln L of θ, at fixed hyperparameters."""

    @property
    def factor_is_fixed(self) -> bool:
        """Whether calls after the first are cheap."""

    def __call__(self, theta: Floats) -> float: ...

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Return ln L, its gradient, a positive part of −∂² ln L, and the rest of it."""


class Problem(Protocol):
    """A model of the data. Each ``h`` is the hyperparameters as standard normal variables."""

    @property
    def n_hyper(self) -> int: ...

    @property
    def prior_hypers(self) -> Bools:
        """Which hyperparameters change the prior on θ."""

    def prior(self, h: Floats) -> LatentPrior: ...

    def likelihood(self, h: Floats, slack: float = 1.0) -> Likelihood:
        """It may be ``slack`` times less accurate than usual, if that makes it cheaper."""

    def features(self, h: Floats) -> Floats:
        """Return a few numbers that fix the evidence at ``h``, and in which it is smooth."""

    def starts(self) -> list[Floats]:
        """Return values of θ from which to look for the mode."""

    def equivalent(self, first: Floats, second: Floats) -> bool:
        """Whether two modes of θ describe the same thing, and so count once."""

    def call_flops(self, h: Floats) -> float:
        """Return the cost of one likelihood call at a new θ."""

    def factor_flops(self, h: Floats) -> float:
        """Return what the first call at new hyperparameters costs on top of that."""

    def show(self, h: Floats) -> str:
        """Name the hyperparameters and their values, for a message."""
