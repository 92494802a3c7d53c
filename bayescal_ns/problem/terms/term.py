"""What a problem asks of each Gaussian error that it integrates out."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.likelihood.structures import Structure
from bayescal_ns.plugins import BayesCalError, ErrorTerm, PixelErrors, Plugin, Prior, SkyPrior


def require_numbers(**edges_ns: float) -> None:
    for name, edge in edges_ns.items():
        if isinstance(edge, Prior):
            raise BayesCalError(f"{name} sets a band's modes, so cannot be sampled; give a number")


class Term(Protocol):
    """One part of a competitor, on one fit."""

    kernel_hypers: Bools
    """Which hyperparameters change more than an amplitude or a spectrum."""

    def covariances(self, h: Floats) -> Sequence[Structure]:
        """Return what it adds to C. At every h they have the same structures, in one order."""


class Structured(Plugin):
    """A plug-in that gives its own structures. Any of its options may be sampled."""

    def for_fit(self, data: Any) -> Self:
        """Return it with any option fixed that this ``FitData`` has no use for."""
        return self

    @abstractmethod
    def structures(self, data: Any) -> Sequence[Structure]:
        """Return its parts at unit strength, given the ``FitData``. They read no sampled number."""

    @abstractmethod
    def strengths(self, x: Floats) -> Sequence[float | Floats]:
        """Return each part's amplitude at x = ν/ν₀, or its M if it is per pool and has none."""

    def posterior_mean(self, data: Any, structures: Sequence[Any], state: Any) -> dict[str, Any]:
        """Return its fields of ``Subtractable``, given its fitted parts and the ``LocalState``."""
        return {}


class CovarianceTerm(Structured, ErrorTerm):
    """One that is listed among a model's ``errors``. docs/architecture.md has the recipe.

    Set ``kind = "baseline"`` if redundant mode must keep each baseline in a row of its own.
    """

    def pattern(self, field: Any) -> float:
        return 1.0


class SkyTerm(Structured, SkyPrior):
    """One that is listed in a model's ``sky_prior``. It has its own spectrum."""

    follows_spectrum = False
    needs_local: ClassVar[bool] = False

    def pattern(self, field: Any) -> PixelErrors:
        return PixelErrors()
