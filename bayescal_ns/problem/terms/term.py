"""What a problem asks of each Gaussian error that it integrates out."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.likelihood.structures import Structure
from bayescal_ns.plugins import ErrorTerm


class Term(Protocol):
    """One part of a competitor, on one fit."""

    kernel_hypers: Bools
    """Which hyperparameters change more than an amplitude or a spectrum."""

    def covariances(self, h: Floats) -> Sequence[Structure]:
        """Return what it adds to C. At every h they have the same structures, in one order."""


class CovarianceTerm(ErrorTerm):
    """A term of any structure, for both covariances. docs/architecture.md has the recipe.

    Like any plug-in it is listed among a model's ``errors``, and any of its options may be sampled.
    Set ``kind = "baseline"`` if redundant mode must keep each baseline in a row of its own.
    """

    @abstractmethod
    def structures(self, data: Any) -> Sequence[Structure]:
        """Return its parts at unit strength, given the ``FitData``. They read no sampled number."""

    @abstractmethod
    def strengths(self, x: Floats) -> Sequence[float | Floats]:
        """Return each part's amplitude, or for one per pool its M, at x = ν/ν₀."""

    def pattern(self, field: Any) -> float:
        return 1.0
