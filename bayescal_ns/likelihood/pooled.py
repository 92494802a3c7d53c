"""The marginal likelihood of a whole array, in which redundant baselines share their missing sky.

Each row keeps its own gain, V_sim and weight w. The rows of a pool see one sky, so only their
weighted mean residual involves it, and their scatter about that mean is noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.gain_modes import GainModes
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.noise import Cells, NoiseLaw
from bayescal_ns.likelihood.pooled_factor import PooledFactor, Pools, RowErrors, by_cell
from bayescal_ns.likelihood.samples import Samples
from bayescal_ns.likelihood.solvers.local import LocalSolver
from bayescal_ns.likelihood.solvers.solver import Covariance


@dataclass(frozen=True, eq=False)
class PooledState:
    """Everything that ln L needs at one set of gains, as in ``State``."""

    cells: Cells
    factor: PooledFactor
    root_weight: Floats
    calibrated: Complexes
    residual: Complexes

    @cached_property
    def chi2(self) -> float:
        return self.factor.chi2(self.residual[None]) + 2 * float(self.cells.scatter.sum())

    @property
    def log_likelihood(self) -> float:
        return self.cells.log_norm - 0.5 * (self.chi2 + self.factor.log_det)

    @cached_property
    def unexplained(self) -> Complexes:
        return self.factor.solve(self.residual)

    @property
    def leverage(self) -> Floats:
        return self.factor.leverage


@dataclass(frozen=True, eq=False)
class PooledLikelihood:
    """ln L as a function of the gain parameters, at one value of every hyperparameter."""

    samples: Samples
    known: Complexes  # (frequency, time, row): V_sim
    gains: GainMap
    noise: NoiseLaw
    terms: Sequence[Covariance]
    solver: LocalSolver
    pools: Pools
    errors: RowErrors

    def __call__(self, theta: Floats) -> float:
        return self.state(theta).log_likelihood

    def with_noise_times(self, factor: float) -> "PooledLikelihood":
        return replace(self, noise=replace(self.noise, scale=factor * self.noise.scale))

    def state(self, theta: Floats) -> PooledState:
        log_amplitude, angle = self.gains.bounded_log_gains(theta)
        cells = self.noise.cells(self.samples, log_amplitude)
        weight = 2 * self.samples.nominal.weight * cells.ratio
        root_weight = np.sqrt(weight)
        calibrated = root_weight * (cells.mean * np.exp(-log_amplitude - 1j * angle))
        factor = PooledFactor(weight, self.pools, self.solver, self.terms, self.errors)
        residual = calibrated - root_weight * self.known
        return PooledState(cells, factor, root_weight, calibrated, residual)

    def gradient(self, state: PooledState, modes: GainModes) -> Floats:
        cells, alpha = state.cells, state.unexplained
        overlap = alpha.conj() * state.calibrated
        by_amplitude = overlap.real + 2 * cells.scaling * (cells.scatter - self.samples.freedom)
        if not self.noise.has_fixed_weights:
            by_amplitude -= (
                np.abs(alpha) ** 2 + state.leverage + state.factor.extra_pull(state.residual)
            )
        return modes.gradient(by_cell(by_amplitude), by_cell(-overlap.imag))

    def curvature(self, state: PooledState, modes: GainModes, exact: bool) -> Floats:
        """Return −∂² ln L, or unless ``exact`` its Gauss-Newton part, which is always positive."""
        cells, alpha = state.cells, state.unexplained
        if not exact:
            return self.information(state, modes, state.calibrated - alpha)
        overlap, fixed = alpha.conj() * state.calibrated, 1 - cells.scaling
        own = overlap.real + 4 * cells.scaling * cells.scatter - 2 * fixed * np.abs(alpha) ** 2
        if not self.noise.has_fixed_weights:
            own += state.factor.log_det_curvature()
        slopes = 2 * fixed * alpha - state.calibrated, -1j * state.calibrated
        return _products(state.factor, modes, *slopes, rest=(own, -overlap.imag, -overlap.real))

    def information(
        self, state: PooledState, modes: GainModes, predicted: Complexes, by_noise: float = 1.0
    ) -> Floats:
        """Return Jᵀ C⁻¹ J for data that are ``predicted``, in units of the noise.

        Noise that follows the gain measures its amplitude too, which counts ``by_noise`` times.
        """
        own = 4 * by_noise * state.cells.scaling * self.samples.freedom
        return _products(state.factor, modes, -predicted, -1j * predicted, rest=(own, 0.0, 0.0))


def _products(
    factor: PooledFactor,
    modes: GainModes,
    by_amplitude: Complexes,
    by_phase: Complexes,
    rest: tuple[Floats | float, ...],
) -> Floats:
    """Return Jᵀ C⁻¹ J, plus each cell's own second derivatives. The slopes are overwritten."""
    by_amplitude *= factor.damping
    by_phase *= factor.damping
    matrix = modes.curvature(
        by_cell(np.abs(by_amplitude) ** 2 + rest[0]),
        by_cell((by_amplitude.conj() * by_phase).real + rest[1]),
        by_cell(np.abs(by_phase) ** 2 + rest[2]),
    )
    factor.subtract_explained(matrix, modes, by_amplitude, by_phase)
    return matrix
