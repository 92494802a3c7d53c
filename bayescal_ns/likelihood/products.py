"""Sums of XᵀX for many thin X, each of which touches only some columns."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import blas

from bayescal_ns.arrays import Floats, Ints

_ROWS_PER_PRODUCT = 2048
"""With fewer, scattering each product costs more than forming it. With more, little is sparse."""

SignedRows = tuple[float, Ints, Floats]
"""A sign, the ascending columns that are touched, and the rows X on those columns."""


def subtract_products(matrix: Floats, parts: Iterable[SignedRows]) -> None:
    """Take Σ sign XᵀX from a symmetric matrix in Fortran order, in place."""
    waiting, n_rows = [], 0
    for part in parts:
        waiting.append(part)
        n_rows += len(part[2])
        if n_rows >= _ROWS_PER_PRODUCT:
            _subtract_lower(matrix, waiting)
            waiting, n_rows = [], 0
    if n_rows:
        _subtract_lower(matrix, waiting)
    for column in range(1, len(matrix)):
        matrix[:column, column] = matrix[column, :column]


def _subtract_lower(matrix: Floats, parts: list[SignedRows]) -> None:
    union = np.unique(np.concatenate([touched for _, touched, _ in parts]))
    product = np.zeros((len(union),) * 2, order="F")
    for sign in (1.0, -1.0):
        chosen = [(touched, rows) for own, touched, rows in parts if own == sign]
        stacked, start = np.zeros((sum(len(rows) for _, rows in chosen), len(union))), 0
        for touched, rows in chosen:
            stacked[start : start + len(rows), union.searchsorted(touched)] = rows
            start += len(rows)
        if stacked.size:
            blas.dsyrk(sign, stacked.T, beta=1.0, c=product, lower=True, overwrite_c=True)
    for place, column in enumerate(union):
        matrix[:, column][union[place:]] -= product[place:, place]
