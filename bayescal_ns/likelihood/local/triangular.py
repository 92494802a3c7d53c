"""Cholesky factors of stacks of matrices, and solutions with them.

LAPACK's overheads are most of its time on small matrices, so those have compiled loops.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from bayescal_ns.arrays import Floats
from bayescal_ns.compiled import compiled
from bayescal_ns.errors import UnfittableError

_LARGEST_LOOPED = 24


def diagonals(matrices: Floats) -> Floats:
    """Return a view of each matrix's diagonal, which may be written to."""
    size = min(matrices.shape[-2:])
    return np.einsum("...ii->...i", matrices[..., :size, :size])


def whiten(systems: Floats, culprit: str) -> float:
    """Turn each [A X] into [L⁻¹ L⁻¹X] in place, where A = L Lᵀ. Return Σ ln det A.

    ``culprit`` names the term that can make this fail.
    """
    if not systems.size:
        return 0.0
    flat = systems.reshape(-1, *systems.shape[-2:])
    log_det = _whiten(flat) if flat.shape[1] <= _LARGEST_LOOPED else _whiten_large(flat, culprit)
    if not math.isfinite(log_det):
        raise _too_loud(culprit)
    return log_det


def _whiten_large(systems: Floats, culprit: str) -> float:
    size = systems.shape[1]
    lower = cholesky(systems[..., :size].copy(), culprit)
    log_det = 2 * float(np.log(diagonals(lower)).sum())
    for each in lower:
        lapack.dtrtri(each.T, overwrite_c=True)
    lower *= np.tri(size)
    systems[..., :size], systems[..., size:] = lower, lower @ systems[..., size:]
    return log_det


def cholesky(matrices: Floats, culprit: str) -> Floats:
    """Return the lower factors, which may take the matrices' place.

    Nothing above the diagonal is read, and what is left there has no meaning.
    """
    if matrices.shape[1] <= _LARGEST_LOOPED:
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            raise _too_loud(culprit) from None
    for matrix in matrices:
        # Transposed, it is in Fortran's order, so that nothing is copied.
        if lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)[1]:
            raise _too_loud(culprit)
    return matrices


def solve_lower(lower: Floats, columns: Floats, transposed: bool = False) -> Floats:
    """Return L⁻¹ X, or L⁻ᵀ X, for each L of a stack. One X may serve them all."""
    solved = np.array(np.broadcast_to(columns, (*lower.shape[:-1], columns.shape[-1])), order="C")
    if lower.shape[1] <= _LARGEST_LOOPED:
        _substitute(lower, solved, transposed)
    elif solved.size:
        for factor, each in zip(lower, solved, strict=True):
            blas.dtrsm(1.0, factor.T, each.T, side=1, trans_a=transposed, overwrite_b=True)
    return solved


def _too_loud(culprit: str) -> UnfittableError:
    return UnfittableError(
        f"{culprit} is so loud that the noise is lost in rounding; check the noise level, or "
        "narrow the prior on its size"
    )


@compiled
def _whiten(systems: Floats) -> float:
    """Gaussian elimination, which keeps its row operations where it has made zeros."""
    _, size, width = systems.shape
    log_det = 0.0
    for system in systems:
        for pivot in range(size):
            done = system[pivot]
            log_det += np.log(done[pivot])
            factor, done[pivot] = 1 / np.sqrt(done[pivot]), 1.0
            for entry in range(width):
                done[entry] *= factor
            for later in range(pivot + 1, size):
                row, share = system[later], done[later]
                row[pivot] = 0.0
                for entry in range(width):
                    row[entry] -= share * done[entry]
            for later in range(pivot + 1, size):
                done[later] = 0.0
    return log_det


@compiled
def _substitute(lower: Floats, columns: Floats, transposed: bool) -> None:
    count, size, width = columns.shape
    for index in range(count):
        for step in range(size):
            row = size - 1 - step if transposed else step
            for known in range(row + 1, size) if transposed else range(row):
                share = lower[index, max(row, known), min(row, known)]
                for entry in range(width):
                    columns[index, row, entry] -= share * columns[index, known, entry]
            for entry in range(width):
                columns[index, row, entry] /= lower[index, row, row]
