"""Sums of XᵀX for many thin X, each of which touches only some columns."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy.linalg import blas

from bayescal_ns.arrays import Floats, Ints

_SCATTER_ROWS = 120
"""Putting a product in its place costs about as much as this many of its rows."""
_STACK_ROWS, _STRIP_COLUMNS = 1000, 128

SignedRows = tuple[float, Ints, Floats]
"""A sign, the ascending columns that are touched, and the rows X on those columns."""


def subtract_products(matrix: Floats, parts: Iterable[SignedRows]) -> None:
    """Take Σ sign XᵀX from a symmetric matrix in Fortran order, in place.

    Only its lower triangle is read. A part that touches many columns is spread over all of them,
    and shares one product with others.
    """
    size = len(matrix)
    wide: dict[float, list[SignedRows]] = {1.0: [], -1.0: []}
    for part in parts:
        sign, touched, rows = part
        if len(touched) ** 2 * (len(rows) + _SCATTER_ROWS) < size**2 * len(rows):
            _subtract_narrow(matrix, *part)
            continue
        wide[sign].append(part)
        if sum(len(each[2]) for each in wide[sign]) > _STACK_ROWS:
            _subtract_wide(matrix, sign, wide[sign])
            wide[sign] = []
    for sign, waiting in wide.items():
        _subtract_wide(matrix, sign, waiting)
    mirror_lower(matrix)


def mirror_lower(matrix: Floats) -> None:
    """Copy the lower triangle to the upper one, with no temporary of the matrix's size."""
    for start in range(0, len(matrix), _STRIP_COLUMNS):
        strip, below = slice(start, start + _STRIP_COLUMNS), slice(start + _STRIP_COLUMNS, None)
        matrix[strip, below] = matrix[below, strip].T
        matrix[strip, strip] = np.tril(matrix[strip, strip]) + np.tril(matrix[strip, strip], -1).T


def _subtract_narrow(matrix: Floats, sign: float, touched: Ints, rows: Floats) -> None:
    flat, touched = matrix.T.reshape(-1), touched.astype(int)
    for start, end in pairwise([*range(0, len(touched), _STRIP_COLUMNS), len(touched)]):
        places = len(matrix) * touched[start:end, None] + touched[start:]
        product = (sign * rows[:, start:end]).T @ rows[:, start:]
        np.subtract.at(flat, places.ravel(), product.ravel())


def _subtract_wide(matrix: Floats, sign: float, parts: list[SignedRows]) -> None:
    stacked, start = np.zeros((len(matrix), sum(len(rows) for *_, rows in parts))), 0
    for _, touched, rows in parts:
        stacked[touched, start : start + len(rows)] = rows.T
        start += len(rows)
    if start:
        blas.dsyrk(-sign, stacked.T, 1.0, matrix, trans=True, lower=True, overwrite_c=True)
