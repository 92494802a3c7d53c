"""Sums of XᵀX for many thin X, each of which touches only some columns."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import blas

from bayescal_ns.arrays import Floats, Ints

_SCATTER_ROWS = 150
"""Clearing a product and putting it in its place costs about as much as this many of its rows."""

SignedRows = tuple[float, Ints, Floats]
"""A sign, the ascending columns that are touched, and the rows X on those columns."""


def subtract_products(matrix: Floats, parts: Iterable[SignedRows]) -> None:
    """Take Σ sign XᵀX from a symmetric matrix in Fortran order, in place.

    Consecutive parts share one product for as long as that is cheaper than two.
    """
    waiting: list[SignedRows] = []
    union, n_rows = np.zeros(0, int), 0
    for part in parts:
        _, touched, rows = part
        wider = np.union1d(union, touched)
        if _cost(wider, n_rows + len(rows)) > _cost(union, n_rows) + _cost(touched, len(rows)):
            _subtract_lower(matrix, union, waiting)
            waiting, wider, n_rows = [], touched, 0
        waiting.append(part)
        union, n_rows = wider, n_rows + len(rows)
    _subtract_lower(matrix, union, waiting)
    for column in range(1, len(matrix)):
        matrix[:column, column] = matrix[column, :column]


def _cost(columns: Ints, n_rows: int) -> int:
    return len(columns) ** 2 * (n_rows + _SCATTER_ROWS)


def _subtract_lower(matrix: Floats, union: Ints, parts: list[SignedRows]) -> None:
    product = np.zeros((len(union),) * 2, order="F")
    for sign in (1.0, -1.0):
        chosen = [(touched, rows) for own, touched, rows in parts if own == sign]
        stacked, start = np.zeros((sum(len(rows) for _, rows in chosen), len(union))), 0
        for touched, rows in chosen:
            stacked[start : start + len(rows), union.searchsorted(touched)] = rows
            start += len(rows)
        if stacked.size:
            blas.dsyrk(sign, stacked.T, beta=1.0, c=product, lower=True, overwrite_c=True)
    for place, column in enumerate(union.tolist()):
        np.subtract.at(matrix[:, column], union[place:], product[place:, place])
