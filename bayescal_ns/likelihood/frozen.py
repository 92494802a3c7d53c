"""⟨ln L⟩ over a fixed cloud of gains, as a function of the noise level and the missing sky."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.pooled import PooledLikelihood, PooledState
from bayescal_ns.likelihood.solvers.local import LocalSolver
from bayescal_ns.likelihood.solvers.solver import Covariance


@dataclass(frozen=True, eq=False)
class FrozenGains:
    """To second order in the steps δ from the cloud's centre, ⟨χ²⟩ = χ²(r) + ⟨χ²(J δ)⟩.

    All of that is reduced to the pools once, so a call visits no single baseline.
    """

    solver: LocalSolver
    scale: float  # of the noise, at which the rest was reduced
    ratio: Floats
    columns: Floats  # (frequency, row of the pools, column): r, and each J δ
    outside: float  # the χ² that no sky can explain
    freedom: float  # real numbers in the data

    @classmethod
    def of(cls, likelihood: PooledLikelihood, state: PooledState, steps: Floats) -> "FrozenGains":
        """``steps`` holds a change of θ in each row."""
        cells, predicted = state.cells, state.calibrated - state.unexplained
        freedom = likelihood.samples.freedom
        columns = [state.pooled]
        total = np.vdot(state.residual, state.residual).real + 2 * cells.scatter.sum()
        for step in steps:
            log_amplitude, angle = likelihood.gains.log_gains(step / np.sqrt(len(steps)))
            change = predicted * (log_amplitude + 1j * angle)
            total += np.vdot(change, change).real
            if likelihood.noise.has_fixed_weights:
                total += 4 * (freedom * log_amplitude**2).sum()
            columns.append(state.pool(change))
        stacked = np.stack(columns, axis=-1)
        return cls(
            solver=likelihood.solver,
            scale=likelihood.noise.scale,
            ratio=state.ratio,
            columns=stacked,
            outside=float(total - np.vdot(stacked, stacked)),
            freedom=2 * likelihood.samples.total_freedom,
        )

    def __call__(self, scale: float, terms: Sequence[Covariance]) -> tuple[float, Floats]:
        """Return ⟨ln L⟩ up to a constant, and √2 ln rms of each independent residual."""
        louder, log_rms = scale / self.scale, np.zeros(0)
        if terms:
            factor = self.solver.factor(terms, self.ratio / louder**2)
            inside, log_rms = factor.chi2(self.columns), factor.log_rms.ravel()
        else:
            inside = float(np.vdot(self.columns, self.columns))
        chi2 = (self.outside + inside) / louder**2
        value = -self.freedom * np.log(louder) - log_rms.sum() - chi2 / 2
        others = np.sqrt(max(self.freedom - len(log_rms), 0)) * np.log(louder)
        return float(value), np.sqrt(2) * np.r_[log_rms + np.log(louder), others]
