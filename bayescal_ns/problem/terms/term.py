"""What a problem asks of each Gaussian error that it integrates out."""

from abc import ABC, abstractmethod

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.likelihood.solvers.solver import Covariance, Kernel


class CovarianceTerm(ABC):
    """Adds K(h) ∘ M(h) to the covariance of the calibrated data.

    K, between all rows, is costly to build and seldom depends on h. M, between frequencies, is
    cheap, and carries the spectrum and the strength.
    """

    kernel_hypers: Bools
    """Which hyperparameters change K."""

    @abstractmethod
    def kernel(self, h: Floats) -> Kernel:
        """Return K: the same object for as long as it is the same matrix."""

    @abstractmethod
    def spectral(self, h: Floats) -> Floats:
        """Return M, over ν₀ followed by the channels."""

    def covariances(self, h: Floats) -> list[Covariance]:
        """Return what the solver takes. A term may split itself into several."""
        return [Covariance(self.kernel(h), self.spectral(h)[1:, 1:])]
