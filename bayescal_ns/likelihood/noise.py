"""The variance N of each raw visibility, and how it follows the gain G = H D."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.samples import Samples


@dataclass(frozen=True)
class Cells:
    """The averages at one noise level and gain amplitude. Arrays are (frequency, time, group)."""

    mean: Complexes  # of V / H
    ratio: Floats  # the precision of mean / D over the nominal weight; may broadcast
    scatter: Floats  # Σ |V − H mean|² / N
    log_norm: float  # −Σ ln(π N)
    scaling: float | Floats  # the share of N that grows as |D|²


@dataclass(frozen=True)
class NoiseLaw(ABC):
    """Independent complex Gaussian noise, given by a stated variance σ² and a ``scale`` s."""

    scale: float = 1.0
    has_fixed_weights: ClassVar[bool] = False
    """Whether the calibrated data have the same noise at every gain."""
    reweights_cells: ClassVar[bool] = False
    """Whether one gain for a whole channel still changes its cells' weights unequally."""

    def at(self, scale: float, receiver_sigma: float) -> "NoiseLaw":
        """Return this noise at a competitor's own level."""
        if receiver_sigma:
            return ReceiverNoise(scale, self, receiver_sigma)
        return replace(self, scale=scale)

    @abstractmethod
    def precision(self, variance: Floats, relative_power: Floats) -> Floats:
        """Return ``Samples.precision``, given σ² and |H|²."""

    @abstractmethod
    def cells(self, samples: Samples, log_amplitude: Floats) -> Cells:
        """Average the samples, given ln |D| in a shape that broadcasts to the cells."""

    @abstractmethod
    def typical_ratio(self, log_amplitude: Floats) -> float:
        """Return about what ``Cells.ratio`` is at this ln |D|, at unit scale."""

    @abstractmethod
    def stated(self, samples: Samples) -> tuple[Floats, Floats, dict[str, bool]]:
        """Return what a fingerprint holds: ln σ², the same at the reference gain, and the kind."""


class RawNoise(NoiseLaw):
    """N = s² σ², whatever the gain. Noise that is measured from the raw data is of this kind."""

    def precision(self, variance: Floats, relative_power: Floats) -> Floats:
        return relative_power / variance

    def cells(self, samples: Samples, log_amplitude: Floats) -> Cells:
        mean, _, scatter = samples.nominal
        log_norm = samples.log_norm - 2 * np.log(self.scale) * samples.total_freedom
        ratio = np.exp(2 * log_amplitude) / self.scale**2
        return Cells(mean, ratio, scatter / self.scale**2, log_norm, scaling=0.0)

    def typical_ratio(self, log_amplitude: Floats) -> float:
        return float(np.exp(2 * log_amplitude.mean()))

    def stated(self, samples: Samples) -> tuple[Floats, Floats, dict[str, bool]]:
        log_variance = np.log(samples.relative_power / samples.precision)
        return log_variance, log_variance, {"scales": False}


@dataclass(frozen=True)
class AmplifiedNoise(NoiseLaw):
    """N = s² σ² |G|²: noise that enters before the gain (Sims et al. 2022, section 3.4)."""

    has_fixed_weights: ClassVar[bool] = True

    def precision(self, variance: Floats, relative_power: Floats) -> Floats:
        return 1 / variance

    def cells(self, samples: Samples, log_amplitude: Floats) -> Cells:
        mean, _, scatter = samples.nominal
        amplified = samples.freedom * log_amplitude + samples.absorbed * samples.log_reference
        log_norm = samples.log_norm - 2 * np.log(self.scale) * samples.total_freedom
        ratio = np.full((len(mean), 1, 1), self.scale**-2)
        scatter = scatter * ratio * np.exp(-2 * log_amplitude)
        return Cells(mean, ratio, scatter, log_norm - 2 * amplified.sum(), scaling=1.0)

    def typical_ratio(self, log_amplitude: Floats) -> float:
        return 1.0

    def stated(self, samples: Samples) -> tuple[Floats, Floats, dict[str, bool]]:
        log_variance = -np.log(samples.precision)
        at_reference = log_variance + 2 * samples.spread(samples.log_reference)
        return log_variance, at_reference, {"scales": True}


@dataclass(frozen=True)
class ReceiverNoise(NoiseLaw):
    """N = that of ``before`` + σ_r². The weights within a cell change, so each is computed."""

    before: NoiseLaw = AmplifiedNoise()
    receiver_sigma: float = 0.0

    reweights_cells: ClassVar[bool] = True

    def precision(self, variance: Floats, relative_power: Floats) -> Floats:
        return self.before.precision(variance, relative_power)

    def cells(self, samples: Samples, log_amplitude: Floats) -> Cells:
        power, grows = np.exp(2 * log_amplitude), float(self.before.has_fixed_weights)
        own = self.scale**2 * samples.spread(power**grows) / samples.precision
        variance = own + self.receiver_sigma**2 / samples.relative_power
        mean, weight, scatter = samples.average(1 / variance)
        used = samples.count > 0
        ratio = weight * power / np.where(used, samples.nominal.weight, 1)
        excess = 2 * (log_amplitude - grows * samples.log_reference)
        log_norm = (samples.absorbed * (excess - np.log(np.where(used, ratio, 1)))).sum()
        log_norm -= np.log(np.pi * variance * samples.relative_power).sum()
        scaling = grows * samples.total(own / variance) / np.maximum(samples.count, 1)
        return Cells(mean, ratio, scatter, float(log_norm), scaling)

    def typical_ratio(self, log_amplitude: Floats) -> float:
        return self.before.typical_ratio(log_amplitude)

    def stated(self, samples: Samples) -> tuple[Floats, Floats, dict[str, bool]]:
        return self.before.stated(samples)
