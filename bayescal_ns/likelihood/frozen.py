"""⟨ln L⟩ over a fixed cloud of gains, as a function of the noise and what is integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.pooled import PooledLikelihood, PooledState
from bayescal_ns.likelihood.pooled_factor import PooledFactor, Pools, RowErrors
from bayescal_ns.likelihood.solvers.local import LocalSolver
from bayescal_ns.likelihood.solvers.solver import Covariance

_OWN_MODES_SIGNED = 12
"""The strongest modes of a baseline's own errors stand for all in the signature."""


@dataclass(frozen=True, eq=False)
class FrozenGains:
    """To second order in the steps δ from the cloud's centre, ⟨χ²⟩ = χ²(r) + ⟨χ²(J δ)⟩.

    Where only the sky is integrated out, each pool is reduced to one row, once.
    """

    solver: LocalSolver
    pools: Pools
    scale: float  # of the noise, at which the rest was reduced
    weight: Floats
    columns: Complexes  # r, and each J δ
    outside: float  # the χ² that nothing can explain
    freedom: float  # real numbers in the data

    @classmethod
    def of(cls, likelihood: PooledLikelihood, state: PooledState, steps: Floats) -> "FrozenGains":
        """``steps`` holds a change of θ in each row."""
        predicted, freedom = state.calibrated - state.unexplained, likelihood.samples.freedom
        pools, weight, outside = (
            likelihood.pools,
            state.root_weight**2,
            2 * state.cells.scatter.sum(),
        )
        if not likelihood.errors:
            weight = pools.total(weight)
            pools = Pools(np.arange(len(pools.edges)), pools.nominal, np.ones(1))
        columns = np.empty((1 + len(steps), *weight.shape), complex)
        for index, column in enumerate(columns):
            change = state.residual
            if index:
                step = steps[index - 1] / np.sqrt(len(steps))
                log_amplitude, angle = likelihood.gains.log_gains(step)
                change = predicted * (log_amplitude + 1j * angle)
                if likelihood.noise.has_fixed_weights:
                    outside += 4 * (freedom * log_amplitude**2).sum()
            column[:] = change if likelihood.errors else state.factor.pool(change)
            outside += (np.vdot(change, change) - np.vdot(column, column)).real
        return cls(
            solver=likelihood.solver,
            pools=pools,
            scale=likelihood.noise.scale,
            weight=weight,
            columns=columns,
            outside=float(outside),
            freedom=2 * likelihood.samples.total_freedom,
        )

    def __call__(
        self, scale: float, terms: Sequence[Covariance], errors: RowErrors
    ) -> tuple[float, Floats]:
        """Return ⟨ln L⟩ up to a constant, and the signature."""
        louder = scale / self.scale
        factor = PooledFactor(self.weight / louder**2, self.pools, self.solver, terms, errors)
        chi2 = (self.outside + factor.chi2(self.columns)) / louder**2
        value = -self.freedom * np.log(louder) - (factor.log_det + chi2) / 2
        return float(value), self._signature(factor, np.log(louder))

    def _signature(self, factor: PooledFactor, log_noise: float) -> Floats:
        """Return √(2n) ln rms of each kind of independent residual, of which there are n."""
        white = -np.log(np.broadcast_to(factor.damping, self.weight.shape))
        level = log_noise + white.mean()
        kinds: list[tuple[Floats, Floats | float]] = [(factor.template_log_rms, 1.0)]
        if factor.sky:
            kinds.append((factor.sky.log_rms.ravel(), 1.0))
        if factor.own:
            table = np.zeros((len(factor.own.rows), _OWN_MODES_SIGNED))
            for row, log_rms in zip(table, factor.own.log_rms, strict=True):
                row[: len(log_rms)] = log_rms[: len(row)]
            kinds.append(
                (table.ravel(), 2.0 * (np.diff(self.pools.edges) - 1).repeat(len(table.T)))
            )
        counted = sum(np.broadcast_to(count, log_rms.shape).sum() for log_rms, count in kinds)
        in_cells = min(2 * self.weight.size, self.freedom)
        parts = [np.sqrt(2 * count) * (log_rms + level) for log_rms, count in kinds]
        others = np.array([in_cells - counted, self.freedom - max(in_cells, counted)]).clip(0)
        parts.append(np.sqrt(2 * others) * [level, log_noise])
        return np.concatenate([*parts, [2 * np.sqrt(white.size) * white.std()]])
