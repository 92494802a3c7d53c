"""The four structures that a term of the covariance may have. All are in Jy, on calibrated data.

    C = N + Σ PerSample + Σ PerBaseline + Σ PerPool + Σ LowRank

A fit may have any number of each. Patterns and kernels are fixed, and the hyperparameters act
through the rest: an amplitude, or a spectrum and an angular spectrum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.local.kernel import LocalKernel
from bayescal_ns.likelihood.modes import Modes


class SkyCovariance(Protocol):
    """A covariance K between the visibilities, as each form of the likelihood takes it."""

    @property
    def modes(self) -> Modes: ...

    @property
    def local(self) -> LocalKernel: ...

    @property
    def strongest(self) -> float:
        """About the signal-to-noise power of its strongest mode."""


@dataclass(frozen=True, eq=False)
class PerSample:
    """Independent complex errors, whose rms is amplitude × pattern (frequency, time, row)."""

    pattern: Floats
    amplitude: float = 1.0


@dataclass(frozen=True, eq=False)
class PerBaseline:
    """Each row's own error, whose rms is amplitude × pattern (frequency, row).

    Over the row's cells, phased to the boresight, it has the correlation F Fᵀ.

    If ``follows_noise``, its rms is that at a gain of one, and changes with the gain as the noise's
    does. An error that is fixed in Jy would instead let its own loudness set the gains.
    """

    pattern: Floats
    modes: Sequence[Floats]  # for each pool, (cell, mode): F
    amplitude: float = 1.0
    follows_noise: bool = False


@dataclass(frozen=True, eq=False)
class PerPool:
    """A sky, which redundant baselines share: C(1, 2) = D(1) K(1, 2) D(2) M(ν₁, ν₂).

    If it has an ``amplitude``, C is multiplied by the square of that, and D and M are fixed.
    """

    kernel: SkyCovariance
    spectral: Floats  # (frequency, frequency): M
    angular: Floats | None = None  # (frequency, pool): D
    amplitude: float | None = None


@dataclass(frozen=True, eq=False)
class LowRank:
    """C = amplitude² Σ T Tᵀ, over the templates T in pattern (template, frequency, time, row)."""

    pattern: Complexes
    amplitude: float = 1.0


Structure = PerSample | PerBaseline | PerPool | LowRank
S = TypeVar("S", bound=Structure)


def having(structure: type[S], terms: Sequence[Structure]) -> list[S]:
    """Return the terms of one structure, in their order."""
    return [term for term in terms if isinstance(term, structure)]


def following_noise(terms: Sequence[Structure]) -> list[int]:
    """Return the places of those among the terms per baseline."""
    return [index for index, each in enumerate(having(PerBaseline, terms)) if each.follows_noise]


def with_free_shape(terms: Sequence[Structure]) -> list[PerPool]:
    """Return the skies whose M and angular spectrum vary, where the rest have an amplitude."""
    return [term for term in having(PerPool, terms) if term.amplitude is None]
