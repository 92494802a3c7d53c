"""Every structure as the dense likelihood takes it: K ∘ M, with K as its modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.modes import Modes
from bayescal_ns.likelihood.samples import per_row, to_rows
from bayescal_ns.likelihood.solvers.solver import Covariance, Kernel
from bayescal_ns.likelihood.structures import LowRank, PerBaseline, PerPool, PerSample, Structure
from bayescal_ns.problem.data import FitData
from bayescal_ns.sky.local_kernel import boresight_fringe


@dataclass(frozen=True, eq=False)
class ColumnKernel:
    """K = Σ T Tᵀ."""

    modes: Modes


@dataclass(frozen=True, eq=False)
class RescaledKernel:
    """D K D, for a factor D on each channel and group."""

    kernel: Kernel
    scale: Floats  # (frequency, group)

    @cached_property
    def modes(self) -> Modes:
        vectors = self.kernel.modes.vectors
        rows = np.tile(per_row(self.scale), vectors.shape[1] // (2 * self.scale.shape[1]))
        return Modes(vectors * rows[..., None])


class DenseForm:
    """Keeps the kernel of each pattern, since those are fixed."""

    def __init__(self, data: FitData) -> None:
        self._data = data
        self._kernels: list[tuple[Floats, type, ColumnKernel]] = []
        self._fixed: list[RescaledKernel] = []

    def __call__(self, term: Structure) -> Covariance:
        if isinstance(term, PerPool):
            kernel = self._rescaled(term)
            power = 1.0 if term.amplitude is None else term.amplitude**2
            return Covariance(kernel, power * term.spectral)
        n_freq = len(self._data.known)
        return Covariance(self._kernel(term), np.full((n_freq, n_freq), term.amplitude**2))

    def _rescaled(self, term: PerPool) -> Kernel:
        if term.angular is None:
            return term.kernel
        for kernel in self._fixed:
            if kernel.kernel is term.kernel and kernel.scale is term.angular:
                return kernel
        kernel = RescaledKernel(term.kernel, term.angular)
        if term.amplitude is not None:
            self._fixed.append(kernel)
        return kernel

    def _kernel(self, term: PerSample | PerBaseline | LowRank) -> ColumnKernel:
        for pattern, structure, kernel in self._kernels:
            if pattern is term.pattern and structure is type(term):
                return kernel
        rows = np.stack([to_rows(each) for each in self._templates(term)], axis=-1)
        kernel = ColumnKernel(Modes(rows * self._data.root_weight[..., None]))
        self._kernels.append((term.pattern, type(term), kernel))
        return kernel

    def _templates(self, term: PerSample | PerBaseline | LowRank) -> Complexes:
        """A complex amplitude is two real ones."""
        if isinstance(term, LowRank):
            return term.pattern
        if isinstance(term, PerBaseline) and term.follows_noise:
            raise BayesCalError('a term that follows the noise needs sky.covariance = "local"')
        shape = self._data.known.shape
        if isinstance(term, PerSample):
            found = np.diag(term.pattern.ravel()).reshape(-1, *shape)
        else:
            by_row = zip(term.modes, np.eye(shape[2]), strict=True)
            modes = np.concatenate([each.T[..., None] * row for each, row in by_row])
            rms = term.pattern[:, None] * boresight_fringe(self._data.field)
            found = modes.reshape(-1, *shape) * rms
        return np.concatenate([found, 1j * found]) / np.sqrt(2)
