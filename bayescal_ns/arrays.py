"""Short names for array types, and one layout that scipy builds slowly."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Distinct names tell the reader the dtype; numpy's stubs cannot follow it through arithmetic.
Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]


def block_diagonal(blocks: Floats) -> Floats:
    """Lay a stack (block, row, column) along the diagonal of a matrix."""
    count, n_rows, n_columns = blocks.shape
    matrix = np.zeros((count, n_rows, count, n_columns))
    matrix[np.arange(count), :, np.arange(count)] = blocks
    return matrix.reshape(count * n_rows, count * n_columns)
