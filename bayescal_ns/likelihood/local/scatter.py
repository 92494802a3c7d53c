"""Add many small matrices into their places in a stack."""

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Floats, Ints


class Scatter:
    """The places may repeat."""

    def __init__(self, places: Ints) -> None:
        self._places, rows = np.unique(places, return_inverse=True)
        self._sums = csr_array((np.ones(len(places)), (rows, np.arange(len(places)))))

    def add(self, matrices: Floats, into: Floats) -> None:
        """Smaller matrices go into the corner of theirs."""
        count, rows, columns = matrices.shape
        summed = self._sums @ matrices.reshape(count, rows * columns)
        into[self._places, :rows, :columns] += summed.reshape(len(summed), rows, columns)
