"""Sets of antennas that lose signal on their baselines to all others, but not among themselves.

A correlator board does that. With u one on the board, a loss L is the factor
1 − L (u_p + u_q − 2 u_p u_q). Gains take up the terms in one antenna, and leave a
matrix of rank one.
"""

from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Ints
from bayescal_ns.calibration.flagging.screening import Factors

_FEWEST_ANTENNAS = 12
_CLEAR = 1.9
"""Times the next largest eigenvalue, which shows what noise and missing sky give."""
_ABOVE_NOISE = 1.35
"""Times the largest eigenvalue of noise, which 12 antennas exceed in under one of 40,000 tries."""
_ON_BOARD = 0.5
"""Of the eigenvector's largest entry."""
_LEAST_LOSS = 0.01


class Board(NamedTuple):
    antennas: Ints
    loss: float
    strength: float  # its eigenvalue, in standard deviations of one baseline's factor


def find_board(factors: Factors, pairs: Ints) -> Board | None:
    has_data = np.isfinite(factors.chi2) & (factors.size != 0)
    pairs, size = pairs[has_data], factors.size[has_data]
    if len(np.unique(pairs)) < _FEWEST_ANTENNAS:
        return None
    deviations = (
        size.real / np.abs(size) * np.sqrt(2 * (factors.chi2 / np.fmax(factors.usual, 1))[has_data])
    )
    matrix = np.zeros((pairs.max() + 1,) * 2)
    matrix[tuple(pairs.T)] = deviations
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    vector = vectors[:, -1] / vectors[np.abs(vectors[:, -1]).argmax(), -1]
    antennas = np.flatnonzero(vector > _ON_BOARD)
    within = np.isin(pairs, antennas).all(axis=1)
    if not 3 <= len(antennas) <= len(matrix) / 2 or not within.any():
        return None
    loss = float(np.median(size.real[within])) / 2 / (1 - len(antennas) / len(matrix)) ** 2
    of_noise = 2 * np.sqrt(len(np.unique(pairs)))  # the edge of Wigner's semicircle
    if values[-1] < max(_CLEAR * values[-2], _ABOVE_NOISE * of_noise) or loss < _LEAST_LOSS:
        return None
    return Board(antennas, loss, float(values[-1]))
