"""The covariance of a whole array's rows, in units of their noise, factorised from the inside out.

    C = I + white errors + each baseline's smooth errors + the pools' sky + templates

Vectors are complex, as (frequency, time, row), and columns of them have a leading axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.likelihood.gain_modes import GainModes
from bayescal_ns.likelihood.own_errors import OwnFactor, factor_beside_noise
from bayescal_ns.likelihood.products import subtract_products
from bayescal_ns.likelihood.samples import per_row
from bayescal_ns.likelihood.solvers.local import InDirections, LocalSolver
from bayescal_ns.likelihood.solvers.solver import Covariance

_CHUNK_CELLS = 3_000_000
"""Columns are taken a few at a time, since each step copies them."""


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
class RowErrors:
    """What is integrated out beside the sky, in Jy. Each multiplies standard normal numbers."""

    white: Floats | None = None  # the variance of each cell's real part
    own: list[Complexes] | None = None  # for each pool, (cell, mode)
    templates: Complexes | None = None  # (template, frequency, time, row), with real amplitudes

    def __bool__(self) -> bool:
        return any(each is not None for each in (self.white, self.own, self.templates))


@dataclass(frozen=True, eq=False)
class _Split:
    """Columns x under all but the templates: xᵀ C⁻¹ x′ = xᵀ y′ − zᵀ z′ + wᵀ w′."""

    x: Complexes
    y: Complexes  # with each baseline's own errors taken out
    z: Floats  # (entry, column): in the pools' directions
    w: Floats  # those, whitened

    def products(self, other: "_Split") -> Floats:
        left, right = (each.reshape(len(each), -1).view(float) for each in (self.x, other.y))
        return left @ right.T - self.z.T @ other.z + self.w.T @ other.w


class PooledFactor:
    """``weight`` is one over the noise variance of each cell's real part."""

    def __init__(
        self,
        weight: Floats,
        pools: Pools,
        solver: LocalSolver,
        terms: Sequence[Covariance],
        errors: RowErrors,
    ) -> None:
        self.pools, self.log_det, self.template_log_rms = pools, 0.0, np.zeros(0)
        self.damping: Floats | float = 1.0
        if errors.white is not None:
            self.damping = (1 + weight * errors.white) ** -0.5
            self.log_det -= 4 * float(np.log(self.damping).sum())
            weight = weight * self.damping**2
        root, total = np.sqrt(weight), pools.total(weight)
        # Each row's entry in the unit vector along which its pool's sky lies.
        self.share = pools.lift * (root * pools.spread(np.where(total > 0, total, 1) ** -0.5))
        self.own = self.sky = self._templates = None
        if errors.own is not None:
            self.own = OwnFactor(errors.own, by_cell(root), by_cell(self.share), pools.edges)
            self.log_det += self.own.log_det
        if terms:
            ratio = per_row(total / np.where(total > 0, pools.nominal, 1))
            self.sky = solver.factor(terms, ratio, discount=self.own.discount if self.own else None)
            self.log_det += self.sky.log_det
        if errors.templates is not None:
            self._templates = self._split(root * errors.templates)
            gram = self._templates.products(self._templates)
            self._lower = factor_beside_noise(gram)
            self.template_log_rms = np.log(np.diagonal(self._lower))
            self.log_det += 2 * float(self.template_log_rms.sum())

    def pool(self, columns: Complexes) -> Complexes:
        """Return the part that the pools' sky can explain."""
        return self.pools.total(self.share.conj() * columns)

    def _pooled_rows(self, columns: Complexes) -> Floats:
        """The same, in the solver's form (frequency, row, column)."""
        pooled = self.pool(columns).view(float)
        return np.moveaxis(pooled.reshape(*pooled.shape[:2], -1), 0, -1)

    def _own_solve(self, columns: Complexes) -> Complexes:
        if self.own is None:
            return columns
        flat = columns.reshape(len(columns), -1, columns.shape[-1])
        return self.own.solve(flat).reshape(columns.shape)

    def _split(self, columns: Complexes) -> _Split:
        solved, none = self._own_solve(columns), np.zeros((0, len(columns)))
        z, w = self.sky.split(self._pooled_rows(solved)) if self.sky else (none, none)
        return _Split(columns, solved, z, w)

    def _inner_solve(self, columns: Complexes) -> Complexes:
        solved = self._own_solve(columns)
        if self.sky is None:
            return solved
        pooled = self._pooled_rows(solved)
        sky = np.ascontiguousarray(np.moveaxis(pooled - self.sky.solve(pooled), -1, 0))
        sky = sky.view(complex).reshape(len(columns), *self.pools.nominal.shape)
        return self._own_solve(columns - self.share * self.pools.spread(sky))

    def _on_templates(self, split: _Split) -> Floats:
        assert self._templates is not None
        return solve_triangular(self._lower, self._templates.products(split), lower=True)

    def chi2(self, columns: Complexes) -> float:
        """Return xᵀ C⁻¹ x, summed over the columns."""
        total, count = 0.0, -(-columns.size // _CHUNK_CELLS)
        for some in np.array_split(columns, min(count, len(columns))):
            split = self._split(self.damping * some if np.ndim(self.damping) else some)
            # On a wild trial step, rounding could make the part outside the sky negative.
            outside = max(float(np.vdot(split.x, split.y).real) - (split.z**2).sum(), 0)
            chi2 = outside + np.vdot(split.w, split.w)
            if self._templates is not None:
                chi2 = max(chi2 - (self._on_templates(split) ** 2).sum(), 0)
            total += float(chi2)
        return total

    def _less_templates(self, x: Complexes) -> Complexes:
        """Return one column, damped, and less the templates at their posterior mean."""
        columns = (self.damping * x)[None]
        if self._templates is None:
            return columns
        amplitudes = solve_triangular(self._lower.T, self._on_templates(self._split(columns)))
        return columns - np.tensordot(amplitudes.T, self._templates.x, axes=1)

    def solve(self, x: Complexes) -> Complexes:
        return self.damping * self._inner_solve(self._less_templates(x))[0]

    @cached_property
    def _template_pulls(self) -> Complexes:
        """The columns P for which the templates take P Pᵀ from the inner C⁻¹."""
        if self._templates is None:
            return np.zeros((0, *self.share.shape), complex)
        solved = self._inner_solve(self._templates.x)
        return np.tensordot(np.linalg.inv(self._lower), solved, axes=1)

    def _on_rows(self, matrix: InDirections) -> Floats:
        """Return the diagonal of a matrix of the pools' directions, summed over a cell's parts."""
        assert self.sky is not None
        if self.own is None:
            cells = self.sky.diagonal(matrix).reshape(*self.pools.nominal.shape, 2).sum(axis=-1)
            return np.abs(self.share) ** 2 * self.pools.spread(cells)
        parts = [self.own.diagonal(g, *each) for g, each in enumerate(self.sky.by_group(matrix))]
        return np.concatenate(parts, axis=1).reshape(self.share.shape)

    @cached_property
    def _own_leverages(self) -> Floats:
        if self.own is None:
            return np.zeros(2)
        return np.reshape(self.own.leverages(), (2, *self.share.shape))

    @cached_property
    def _inner_leverage(self) -> Floats:
        total = self._own_leverages[0] + (np.abs(self._template_pulls) ** 2).sum(axis=0)
        return total + self._on_rows(self.sky.leverage_matrix) if self.sky else total

    @property
    def leverage(self) -> Floats:
        """The diagonal of L = I − C⁻¹, summed over each cell's two parts."""
        return 2 - self.damping**2 * (2 - self._inner_leverage)

    def extra_pull(self, x: Complexes) -> Floats | float:
        """See ``Vecchia.extra_pull``."""
        if self.sky is None:
            return 0.0
        pooled = self._pooled_rows(self._own_solve(self._less_templates(x)))[..., 0]
        return self.damping**2 * self._on_rows(self.sky.extra_pull(pooled))

    def log_det_curvature(self) -> Floats:
        """½ ln det C has the curvature 2(δ_ij L_ii − L_ij²) in the ln weights' roots.

        Each row's share of that is lumped on its diagonal, which suits smooth changes.
        """
        leverage, squared, kept = self._inner_leverage, self._own_leverages[1], self.damping**2
        if self.sky:
            squared = squared + np.abs(self.share) ** 2 * self._on_rows(self.sky.squared_leverage())
        return 2 * kept * (2 - leverage - kept * (2 - 2 * leverage + squared))

    def subtract_explained(
        self, matrix: Floats, modes: GainModes, by_amplitude: Complexes, by_phase: Complexes
    ) -> None:
        """Turn JᵀJ into Jᵀ C⁻¹ J in place, for a J that has been multiplied by ``damping``."""
        slopes, edges = (by_cell(by_amplitude), by_cell(by_phase)), self.pools.edges
        for pull in map(by_cell, self._template_pulls):
            row = modes.gradient(*((pull.conj() * each).real for each in slopes))
            matrix -= np.outer(row, row)
        if self.own is None:
            along = [by_cell(self.share).conj() * each for each in slopes]
            pooled = modes.summed_columns(along[0], along[1], edges)
        else:
            singly = np.arange(edges[-1] + 1)
            for touched, rows in self.own.explained(modes.summed_columns(*slopes, singly)):
                matrix.T[np.ix_(touched, touched)] -= rows.T @ rows
            pooled = self.own.pooled(modes.summed_columns(*slopes, singly))
        if self.sky:
            subtract_products(matrix, self.sky.explained(pooled))


def by_cell(values: Floats) -> Floats:
    return values.reshape(-1, values.shape[-1])
