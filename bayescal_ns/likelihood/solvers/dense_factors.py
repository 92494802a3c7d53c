"""Exact factorisations of I + S, each the cheapest for some shape of problem."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy.linalg import blas, lapack

from bayescal_ns.arrays import Floats, block_diagonal
from bayescal_ns.likelihood.solvers.solver import Factor, Identity

Components = list[tuple[Floats, Floats]]
"""Columns of Λ: each a spectrum, times fixed modes of shape (frequency, row, mode)."""

_PANEL_ROWS = 96
"""ΛᵀΛ is summed in panels this high, which skips most of its unused triangle."""
_RESOLVED_DIFFERENCE = 1e-8
"""A difference below this share of its terms has lost half its digits, and may be negative."""
_WHITE = Identity()


class _Cholesky(Factor):
    """Holds the lower Cholesky factor of I + ``_inner()``."""

    def __init__(self) -> None:
        floor = 1.0
        while True:
            matrix = self._inner()
            diagonal = np.einsum("ii->i", matrix)
            rounding = len(matrix) * np.finfo(float).eps * diagonal.max()
            diagonal += floor
            self._lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
            if not failed:
                break
            if not np.isfinite(rounding):
                raise FloatingPointError("the covariance of the missing sky is not finite")
            # Only a sky 10⁸ times the noise gets here, when the noise is lost in rounding.
            floor = 10 * max(floor, rounding)
        self.log_det = 2 * float(np.log(np.diagonal(self._lower)).sum())

    @abstractmethod
    def _inner(self) -> Floats:
        """Return a new matrix, of which only the lower triangle is read."""

    def _forward(self, columns: Floats) -> Floats:
        if columns.ndim == 1:
            return blas.dtrsv(self._lower, columns, lower=True)
        return blas.dtrsm(1.0, self._lower, columns, lower=True)

    def _inverse_times(self, columns: Floats) -> Floats:
        return lapack.dpotrs(self._lower, columns, lower=True)[0]


class Woodbury(_Cholesky):
    """S = Λ Λᵀ. Best when the modes are few.

    Woodbury's identity gives (I + Λ Λᵀ)⁻¹ = I − Λ (I + ΛᵀΛ)⁻¹ Λᵀ, and Sylvester's
    det(I + Λ Λᵀ) = det(I + ΛᵀΛ).
    ``row_scale`` multiplies every component.
    """

    def __init__(self, components: Components, row_scale: Floats | float) -> None:
        self._components, self._row_scale = components, row_scale
        starts = np.cumsum([0] + [modes.shape[-1] for _, modes in components]).tolist()
        self._spans, self._size = list(pairwise(starts)), starts[-1]
        super().__init__()

    @cached_property
    def _modes(self) -> Floats:
        joined = np.empty((*self._components[0][1].shape[:2], self._size))
        for (shape, modes), (start, end) in zip(self._components, self._spans, strict=True):
            np.multiply(modes, shape[:, None, None] * self._row_scale, out=joined[..., start:end])
        return joined

    @property
    def _flat(self) -> Floats:
        return self._modes.reshape(-1, self._size)

    def _on_modes(self, columns: Floats) -> Floats:
        """Return Λᵀ times each channel's part of the columns, as (frequency, column, mode)."""
        return columns.mT @ self._modes

    def _inner(self) -> Floats:
        return blas.dsyrk(1.0, self._flat.T, lower=True)

    def chi2(self, x: Floats) -> float:
        # The sum of two squares loses no digits, unlike |x|² less the explained part.
        amplitudes = self._inverse_times(x.ravel() @ self._flat)
        residual = x.ravel() - self._flat @ amplitudes
        return float(residual @ residual + amplitudes @ amplitudes)

    def solve(self, columns: Floats) -> Floats:
        flat = columns.reshape(len(self._flat), -1)
        explained = self._flat @ self._inverse_times(self._flat.T @ flat)
        return (flat - explained).reshape(columns.shape)

    def gram(self, blocks: Floats) -> Floats:
        explained = self._forward(self._on_modes(blocks).reshape(-1, self._size).T)
        return _WHITE.gram(blocks) - explained.T @ explained

    @cached_property
    def leverage(self) -> Floats:
        return self.row_leverage()

    def row_leverage(self) -> Floats:
        whitened = self._forward(self._flat.T)
        return np.einsum("ij,ij->j", whitened, whitened).reshape(self._modes.shape[:2])


class ChannelWoodbury(Woodbury):
    """The same, where all components share their modes and the weights follow the channel alone.

    ``grams`` holds the modes' products within each channel, as (mode, frequency, mode). Summing
    those is far cheaper than forming Λ and ΛᵀΛ.
    """

    def __init__(self, components: Components, grams: Floats) -> None:
        self._grams = grams
        self._widest = max((modes for _, modes in components), key=lambda modes: modes.shape[-1])
        super().__init__(components, 1.0)

    def _panels(self) -> Iterator[tuple[tuple[slice, slice], Floats, Floats]]:
        """Cover the upper triangle of ΛᵀΛ: yield each place, its weights and its grams."""
        spans = zip((shape for shape, _ in self._components), self._spans, strict=True)
        for (left, (top, bottom)), (right, (start, end)) in combinations_with_replacement(spans, 2):
            for row in range(0, bottom - top, _PANEL_ROWS):
                last, skipped = min(row + _PANEL_ROWS, bottom - top), row if top == start else 0
                place = np.s_[top + row : top + last, start + skipped : end]
                yield place, left * right, self._grams[row:last, :, skipped : end - start]

    def _inner(self) -> Floats:
        upper = np.empty((self._size,) * 2)
        for place, weights, grams in self._panels():
            np.matmul(weights, grams, out=upper[place])
        return upper.T

    def _on_modes(self, columns: Floats) -> Floats:
        shared = columns.mT @ self._widest
        parts = [s[:, None, None] * shared[..., : modes.shape[-1]] for s, modes in self._components]
        return np.concatenate(parts, axis=-1)

    def solve(self, columns: Floats) -> Floats:
        amplitudes = self._inverse_times(self._on_modes(columns).sum(axis=0).T)
        shared = np.zeros((len(columns), self._widest.shape[-1], columns.shape[-1]))
        for (shape, _), (start, end) in zip(self._components, self._spans, strict=True):
            shared[:, : end - start] += shape[:, None, None] * amplitudes[start:end]
        return columns - self._widest @ shared

    def chi2(self, x: Floats) -> float:
        explained = self._forward(self._on_modes(x[..., None]).sum(axis=(0, 1)))
        total = float(np.vdot(x, x))
        remainder = total - float(explained @ explained)
        return remainder if remainder > _RESOLVED_DIFFERENCE * total else super().chi2(x)

    @cached_property
    def leverage(self) -> Floats:
        """Only its sum over each channel is needed when the weights follow the channel alone."""
        upper = np.triu(lapack.dpotri(self._lower, lower=True)[0].T)
        upper[np.diag_indices_from(upper)] /= 2
        total = sum(
            weights * (grams @ upper[place][..., None]).sum(axis=(0, 2))
            for place, weights, grams in self._panels()
        )
        n_freq, n_rows, _ = self._components[0][1].shape
        return np.broadcast_to(2 * np.reshape(total, (-1, 1)) / n_rows, (n_freq, n_rows))


class Diagonalised(Factor):
    """S = scale Λ Λᵀ, where Λ's columns are orthogonal. A new scale needs no factorisation."""

    def __init__(self, modes: Floats, power: Floats, scale: float) -> None:
        self._modes, self._flat = modes, modes.reshape(-1, len(power))
        self._scale, self._weights = scale, scale / (1 + scale * power)
        self.log_det = float(np.log1p(scale * power).sum())

    def chi2(self, x: Floats) -> float:
        amplitudes = self._weights * (x.ravel() @ self._flat)
        residual = x.ravel() - self._flat @ amplitudes
        return float(residual @ residual + amplitudes @ amplitudes / self._scale)

    def solve(self, columns: Floats) -> Floats:
        flat = columns.reshape(len(self._flat), -1)
        explained = self._flat @ (self._weights[:, None] * (self._flat.T @ flat))
        return (flat - explained).reshape(columns.shape)

    def gram(self, blocks: Floats) -> Floats:
        explained = (blocks.mT @ self._modes).reshape(-1, len(self._weights)) * self._weights**0.5
        return _WHITE.gram(blocks) - explained @ explained.T

    @property
    def leverage(self) -> Floats:
        return self._modes**2 @ self._weights


class ChannelBasis(_Cholesky):
    """S = E (Σ K ∘ M) Eᵀ, with orthonormal columns E within each channel.

    A second spectral component adds no dimensions, so this is best when channels are few.
    ``mixing`` multiplies each channel's block of Σ K ∘ M from both sides.
    """

    def __init__(
        self, basis: Floats, terms: list[tuple[Floats, Floats]], mixing: Floats | None = None
    ) -> None:
        self._basis, self._terms, self._mixing = basis, terms, mixing
        super().__init__()

    def _inner(self) -> Floats:
        n_freq, _, rank = self._basis.shape
        size = n_freq * rank
        first, *others = (
            kernel.reshape(n_freq, rank, size) * np.repeat(spectral, rank, axis=1)[:, None, :]
            for kernel, spectral in self._terms
        )
        total = sum(others, first)
        if self._mixing is not None:
            half = (self._mixing @ total).reshape(size, size)
            total = self._mixing @ half.T.reshape(n_freq, rank, size)
        return total.reshape(size, size).T

    def chi2(self, x: Floats) -> float:
        inside = x[:, None, :] @ self._basis
        outside = x - (inside @ self._basis.mT)[:, 0]
        return _WHITE.chi2(outside) + _WHITE.chi2(self._forward(inside.ravel()))

    def solve(self, columns: Floats) -> Floats:
        inside = self._basis.mT @ columns
        kept = self._inverse_times(inside.reshape(len(self._lower), -1)).reshape(inside.shape)
        return columns + self._basis @ (kept - inside)

    def gram(self, blocks: Floats) -> Floats:
        inside = self._basis.mT @ blocks
        kept = self._forward(block_diagonal(inside))
        return _WHITE.gram(blocks - self._basis @ inside) + kept.T @ kept

    @cached_property
    def leverage(self) -> Floats:
        n_freq, _, rank = self._basis.shape
        inverse = lapack.dtrtri(self._lower, lower=True)[0]
        explained = np.empty((n_freq, rank, rank))
        for channel in range(n_freq):
            start = channel * rank
            columns = np.tril(inverse[start:, start : start + rank])
            explained[channel] = np.eye(rank) - columns.T @ columns
        return ((self._basis @ explained) * self._basis).sum(axis=-1)
