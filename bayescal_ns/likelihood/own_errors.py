"""Errors that each baseline has for itself, and that are smooth over its cells.

In units of the noise, baseline b has the covariance C_b = I + L_b L_bᴴ, where L_b is its pool's
shapes times its own weights. By Woodbury's identity C_b⁻¹ = I − E_b E_bᴴ, with
E_b = L_b (I + L_bᴴ L_b)^−½.
"""

from collections.abc import Iterable, Iterator
from itertools import islice, pairwise

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.errors import UnfittableError
from bayescal_ns.likelihood.local_modes import split_rows

Columns = Iterable[tuple[Ints, Complexes]]
"""For each row or pool in turn: which columns of a sparse matrix touch it, and (cell, column)."""


def factor_beside_noise(grams: Complexes) -> Complexes:
    """Return the Cholesky factor of I plus each matrix."""
    try:
        return np.linalg.cholesky(grams + np.eye(grams.shape[-1]))
    except np.linalg.LinAlgError:
        raise UnfittableError(
            "an error term is so loud that the noise is lost in rounding; check the noise level, "
            "or narrow the prior on that term's size"
        ) from None


class OwnFactor:
    """All the C_b. ``root_weight`` and ``share`` are (cell, row); ``edges`` part the pools."""

    def __init__(
        self, shapes: list[Complexes], root_weight: Floats, share: Complexes, edges: Ints
    ) -> None:
        self._shapes, self._root, self._share = shapes, root_weight, share
        self.rows = [slice(*ends) for ends in pairwise(edges.tolist())]
        self._whiteners, self.log_rms, self.log_det = [], [], 0.0
        for own, rows in zip(shapes, self.rows, strict=True):
            n_cells, rank = own.shape
            products = np.multiply(own.conj()[:, :, None], own[:, None, :], order="C")
            products = products.reshape(n_cells, -1)
            grams = (root_weight[:, rows].T ** 2 @ products.view(float)).view(complex)
            lower = factor_beside_noise(grams.reshape(-1, rank, rank))
            self._whiteners.append(np.linalg.inv(lower))
            log_rms = np.log(np.diagonal(lower, axis1=1, axis2=2).real)
            self.log_rms.append(log_rms.mean(axis=0))
            self.log_det += 4 * float(log_rms.sum())

    def _explaining(self, pool: int) -> Complexes:
        """Return E_bᴴ, as (row, mode, cell)."""
        whiteners, shapes = self._whiteners[pool], self._shapes[pool]
        spread = whiteners.reshape(-1, shapes.shape[1]) @ shapes.conj().T
        return spread.reshape(*whiteners.shape[:2], -1) * self._root[:, self.rows[pool]].T[:, None]

    def solve(self, columns: Complexes) -> Complexes:
        """Apply C⁻¹ to (column, cell, row)."""
        weighted = self._root * columns
        for shapes, whiteners, rows in zip(self._shapes, self._whiteners, self.rows, strict=True):
            on_modes = (shapes.conj().T @ weighted[..., rows]).T
            weighted[..., rows] = shapes @ (whiteners.conj().mT @ (whiteners @ on_modes)).T.copy()
        weighted *= self._root
        return np.subtract(columns, weighted, out=weighted)

    def discount(self, pool: int, sky: Complexes) -> Complexes:
        """Return what these errors take from the products of a pool's columns (cell, mode)."""
        explaining = self._explaining(pool) * self._share[:, self.rows[pool]].T[:, None]
        hidden = explaining.reshape(-1, len(sky)) @ sky
        return hidden.conj().T @ hidden

    def leverages(self) -> tuple[Floats, Floats]:
        """Return the diagonals of I − C⁻¹ and of its square, summed over a cell's two parts."""
        plain, squared = np.empty(self._root.shape), np.empty(self._root.shape)
        for pool, rows in enumerate(self.rows):
            explaining = self._explaining(pool)
            twice = (explaining @ explaining.conj().mT) @ explaining
            plain[:, rows] = 2 * (np.abs(explaining) ** 2).sum(axis=1).T
            squared[:, rows] = 2 * (explaining.conj() * twice).real.sum(axis=1).T
        return plain, squared

    def diagonal(self, pool: int, basis: Complexes, matrix: Complexes) -> Floats:
        """Return that of P ``matrix`` Pᴴ as (cell, row), where P is C⁻¹ on a pool's ``basis``."""
        explaining = self._explaining(pool)
        seen = self._share[:, self.rows[pool]].T[..., None] * basis
        seen -= explaining.conj().mT @ (explaining @ seen)
        return np.einsum("bcm,bcm->cb", seen @ matrix, seen.conj()).real

    def explained(self, columns: Columns) -> Iterator[tuple[Ints, Floats]]:
        """Yield each row's columns, and rows X whose XᵀX is its Jᵀ (I − C_b⁻¹) J."""
        remaining = iter(columns)
        for pool in range(len(self.rows)):
            for explaining, (touched, values) in zip(
                self._explaining(pool), remaining, strict=False
            ):
                yield touched, split_rows(explaining @ values)

    def pooled(self, columns: Columns) -> Iterator[tuple[Ints, Complexes]]:
        """Yield C⁻¹ J, summed over each pool along its sky."""
        remaining = iter(columns)
        for pool, rows in enumerate(self.rows):
            members = list(islice(remaining, rows.stop - rows.start))
            union = np.unique(np.concatenate([touched for touched, _ in members]))
            total = np.zeros((len(union), len(self._root)), complex)
            for (touched, values), explaining, share in zip(
                members, self._explaining(pool), self._share[:, rows].T, strict=True
            ):
                left = values - explaining.conj().T @ (explaining @ values)
                total[union.searchsorted(touched)] += left.T * share.conj()
            yield union, total.T
