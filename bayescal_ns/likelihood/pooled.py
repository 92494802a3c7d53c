"""The marginal likelihood of a whole array, in which redundant baselines share their missing sky.

Each row keeps its own gain, V_sim and weight w. The rows of a pool see one sky, so only their
weighted mean residual involves it, and their scatter about that mean is noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.likelihood.gain_modes import GainModes
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.noise import Cells, NoiseLaw
from bayescal_ns.likelihood.products import subtract_products
from bayescal_ns.likelihood.samples import Samples, per_row, to_rows
from bayescal_ns.likelihood.solvers.local import LocalSolver, Vecchia
from bayescal_ns.likelihood.solvers.solver import Covariance


@dataclass(frozen=True, eq=False)
class Pools:
    """Runs of consecutive rows that share their missing sky."""

    edges: Ints  # (pool + 1,)
    nominal: Floats  # (frequency, time, pool): the summed nominal weight of the real parts
    lift: Complexes  # (frequency, time or 1, row): the boresight's fringe on a row's offset

    def total(self, rows: Floats) -> Floats:
        return np.add.reduceat(rows, self.edges[:-1], axis=-1)

    def spread(self, pools: Floats) -> Floats:
        return np.repeat(pools, np.diff(self.edges), axis=-1)


@dataclass(frozen=True, eq=False)
class PooledState:
    """Everything that ln L needs at one set of gains. The first four are as in ``State``."""

    cells: Cells
    root_weight: Floats
    calibrated: Complexes
    residual: Complexes
    pools: Pools
    ratio: Floats  # (frequency, row of the pools): their weight over the nominal one
    share: Complexes  # each row's entry in the unit vector along which its pool's sky lies
    factor: Vecchia | None  # of the pools; None with no missing sky

    def pool(self, whitened: Complexes) -> Floats:
        return to_rows(self.pools.total(self.share.conj() * whitened))

    @cached_property
    def pooled(self) -> Floats:
        return self.pool(self.residual)

    @cached_property
    def chi2(self) -> float:
        chi2 = float(np.vdot(self.residual, self.residual).real)
        if self.factor:
            # On a wild trial step, rounding could make the part outside the pools negative.
            outside = max(chi2 - float(np.vdot(self.pooled, self.pooled)), 0)
            chi2 = outside + self.factor.chi2(self.pooled)
        return chi2 + 2 * float(self.cells.scatter.sum())

    @property
    def log_likelihood(self) -> float:
        return self.cells.log_norm - 0.5 * (self.chi2 + (self.factor.log_det if self.factor else 0))

    @cached_property
    def unexplained(self) -> Complexes:
        if not self.factor:
            return self.residual
        sky = self.pooled - self.factor.solve(self.pooled[..., None])[..., 0]
        sky = sky.view(complex).reshape(self.pools.nominal.shape)
        return self.residual - self.share * self.pools.spread(sky)

    def shared_out(self, pooled_rows: Floats) -> Floats:
        """Share a quantity of the pools' real rows out by weight."""
        cells = pooled_rows.reshape(*self.pools.nominal.shape, 2).sum(axis=-1)
        return np.abs(self.share) ** 2 * self.pools.spread(cells)

    @cached_property
    def leverage(self) -> Floats | float:
        return self.shared_out(self.factor.leverage) if self.factor else 0.0

    @cached_property
    def extra_pull(self) -> Floats | float:
        return self.shared_out(self.factor.extra_pull(self.pooled)) if self.factor else 0.0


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

    def __call__(self, theta: Floats) -> float:
        return self.state(theta).log_likelihood

    def state(self, theta: Floats) -> PooledState:
        log_amplitude, angle = self.gains.bounded_log_gains(theta)
        cells, pools = self.noise.cells(self.samples, log_amplitude), self.pools
        weight = 2 * self.samples.nominal.weight * cells.ratio
        root_weight, total = np.sqrt(weight), pools.total(weight)
        calibrated = root_weight * (cells.mean * np.exp(-log_amplitude - 1j * angle))
        ratio = per_row(total / np.where(total > 0, pools.nominal, 1))
        return PooledState(
            cells=cells,
            root_weight=root_weight,
            calibrated=calibrated,
            residual=calibrated - root_weight * self.known,
            pools=pools,
            ratio=ratio,
            share=pools.lift * (root_weight * pools.spread(np.where(total > 0, total, 1) ** -0.5)),
            factor=self.solver.factor(self.terms, ratio) if self.terms else None,
        )

    def gradient(self, state: PooledState, modes: GainModes) -> Floats:
        cells, alpha = state.cells, state.unexplained
        overlap = alpha.conj() * state.calibrated
        by_amplitude = overlap.real + 2 * cells.scaling * (cells.scatter - self.samples.freedom)
        if not self.noise.has_fixed_weights:
            by_amplitude -= np.abs(alpha) ** 2 + state.leverage + state.extra_pull
        return modes.gradient(_by_cell(by_amplitude), _by_cell(-overlap.imag))

    def curvature(self, state: PooledState, modes: GainModes, exact: bool) -> Floats:
        """Return −∂² ln L, or unless ``exact`` its Gauss-Newton part, which is always positive.

        ½ ln det(I + S) has the curvature 2(δ_ij L_ii − L_ij²) in ln |D|, for L = I − (I + S)⁻¹.
        Each row's share of that is lumped on its diagonal, which suits smooth changes.
        """
        cells, alpha = state.cells, state.unexplained
        noise = 4 * cells.scaling * cells.scatter
        rest: tuple[Floats | float, ...]
        if exact:
            overlap, fixed = alpha.conj() * state.calibrated, 1 - cells.scaling
            by_amplitude, by_phase = 2 * fixed * alpha - state.calibrated, -1j * state.calibrated
            own = overlap.real + noise - 2 * fixed * np.abs(alpha) ** 2
            if state.factor and not self.noise.has_fixed_weights:
                squared = state.shared_out(state.factor.squared_leverage())
                own += 2 * (state.leverage - np.abs(state.share) ** 2 * squared)
            rest = own, -overlap.imag, -overlap.real
        else:
            predicted = state.calibrated - alpha
            by_amplitude, by_phase = -predicted, -1j * predicted
            rest = 4 * cells.scaling * self.samples.freedom, 0.0, 0.0
        matrix = modes.curvature(
            _by_cell(np.abs(by_amplitude) ** 2 + rest[0]),
            _by_cell((by_amplitude.conj() * by_phase).real + rest[1]),
            _by_cell(np.abs(by_phase) ** 2 + rest[2]),
        )
        if state.factor:
            pooled = [_by_cell(state.share.conj() * each) for each in (by_amplitude, by_phase)]
            columns = modes.summed_columns(pooled[0], pooled[1], self.pools.edges)
            subtract_products(matrix, state.factor.explained(columns))
        return matrix


def _by_cell(values: Floats) -> Floats:
    return values.reshape(-1, values.shape[-1])
