"""Factorise the covariance in the reduced basis, from each baseline outwards.

By Woodbury's identity each baseline's own errors leave C_b⁻¹ = W − W F (I + FᵀWF)⁻¹ Fᵀ W. A pool
then measures its sky as y = A⁻¹ a, with the noise A⁻¹, where

    A = Σ_b Uᵀ C_b⁻¹ U,    a = Σ_b Uᵀ C_b⁻¹ x_b

So xᵀ C⁻¹ x = Σ x_bᵀ C_b⁻¹ x_b − aᵀ A⁻¹ a + yᵀ (S + A⁻¹)⁻¹ y, and likewise for ln det C. No
visibility is touched here. Terms of low rank are left to `solution.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.basis import Batch
from bayescal_ns.likelihood.local.compression import BatchProducts, Compressed
from bayescal_ns.likelihood.local.kernel import Conditionals
from bayescal_ns.likelihood.local.sky_blocks import SkyBlocks
from bayescal_ns.likelihood.local.triangular import diagonals, whiten
from bayescal_ns.likelihood.local.vecchia import Vecchia

_CULPRIT = "an error term"
_ROUNDING = 1e-14
"""Keeps A positive where loud errors leave less of UᵀWU than its rounding, as in a dead band."""


@dataclass(frozen=True, eq=False)
class BatchFactor:
    """With D the amplitudes over the noise scale, L Lᵀ = I + D FᵀWF D for each baseline."""

    batch: Batch
    amplitudes: Floats  # (mode,): D
    whitener: Floats  # (pool, row, mode, mode): L⁻¹
    cross: Floats  # (pool, row, mode, sky mode): L⁻¹ D FᵀWU / scale
    columns: Floats  # (pool, row, mode, part × column): L⁻¹ D FᵀWx / scale
    sky_whitener: Floats  # (pool, sky mode, sky mode): the inverse of A's Cholesky factor


class LocalFactor:
    """C = scale² / W + the terms per baseline at their ``amplitudes`` + the ``sky``.

    ``stacks`` replace the basis's own conditionals.

    Attributes
    ----------
    log_det
        That of C in units of its white part, over real and imaginary parts.
    gram
        Re xᴴ C⁻¹ x′, for the compressed columns.
    noise, measured
        A⁻¹ as (pool, mode, mode), and y as (pool, mode, part, column).
    """

    def __init__(
        self,
        compressed: Compressed,
        scale: float,
        amplitudes: Sequence[float],
        sky: SkyBlocks | None,
        stacks: list[Conditionals] | None = None,
    ) -> None:
        self.compressed, self.basis, self.scale, self.sky = compressed, compressed.basis, scale, sky
        self._amplitudes, ranks = np.array(amplitudes) / scale, self.basis.ranks
        self.log_det, self.gram = 0.0, compressed.gram / scale**2
        self.noise = np.tile(np.eye(ranks.max()), (len(ranks), 1, 1))
        self.measured = np.zeros((len(ranks), ranks.max(), 2, len(self.gram)))
        self.batches = [self._eliminate(each) for each in compressed.batches]
        stacks = stacks or (self.basis.conditionals if sky else [])
        self.vecchia = Vecchia(sky, self.noise, self.measured, stacks) if sky else None
        if self.vecchia:
            self.log_det += self.vecchia.log_det
            self.gram += self.vecchia.gram

    def _eliminate(self, products: BatchProducts) -> BatchFactor:
        """Take a batch's baselines and then its pools out of ``log_det`` and ``gram``."""
        batch, count = products.batch, len(self.gram)
        amplitudes, rank = self._amplitudes[batch.terms], batch.sky.shape[2]
        n_own, rest = len(amplitudes), np.full(rank + 2 * count, 1 / self.scale)
        rows = products.of_rows * np.outer(amplitudes, np.concatenate([amplitudes, rest]))
        diagonals(rows)[:] += 1
        self.log_det += 2 * whiten(rows, _CULPRIT)

        stacked = rows.reshape(len(rows), -1, rows.shape[-1])[..., n_own:]
        pools = products.of_pools / self.scale**2
        diagonals(pools)[:] *= 1 + _ROUNDING
        if n_own:
            pools -= stacked[..., :rank].mT @ stacked
        diagonals(pools)[:] += np.arange(rank) >= self.basis.ranks[batch.pools, None]
        self.log_det += 2 * whiten(pools, _CULPRIT)

        for columns in (stacked[..., rank:], pools[..., rank:]):
            explained = columns.reshape(-1, count)
            self.gram -= explained.T @ explained
        solved = pools[..., :rank].mT @ pools
        self.noise[batch.pools, :rank, :rank] = solved[..., :rank]
        self.measured[batch.pools, :rank] = solved[..., rank:].reshape(len(pools), rank, 2, count)
        whitener, cross, columns = np.split(rows, [n_own, n_own + rank], axis=-1)
        return BatchFactor(batch, amplitudes, whitener, cross, columns, pools[..., :rank])
