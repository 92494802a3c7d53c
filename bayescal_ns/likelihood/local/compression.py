"""Compress the visibilities to their products with the reduced basis, under frozen weights.

With W the weights, and F each baseline's error modes times their rms, these are FᵀWF, FᵀWU and FᵀWx
for each baseline, and UᵀWU and UᵀWx for each pool. They are sufficient for the noise scale, the
size of every term but those per sample, and the sky's covariance.
"""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.basis import Batch, ReducedBasis
from bayescal_ns.likelihood.local.cells import Columns, project


@dataclass(frozen=True, eq=False)
class BatchProducts:
    """The modes of several terms per baseline follow one another, and x is part × column."""

    batch: Batch
    of_rows: Floats  # (pool, row, mode, entry): FᵀW [F U x]
    of_pools: Floats  # (pool, sky mode, entry): UᵀW [U x]


class Compressed:
    """``weight`` is (row, cell): one over the white variance of a real part.

    ``rms`` is (term per baseline, row, cell), and ``gram`` is Re xᴴ W x′ for the ``columns``.
    """

    def __init__(self, basis: ReducedBasis, weight: Floats, rms: Floats, columns: Columns) -> None:
        self.basis, self.weight, self.rms, self.columns = basis, weight, rms, columns
        self.batches, count = [], columns.size
        self.gram = np.zeros((count, count))
        for batch in basis.batches:
            n_own, n_sky = len(batch.terms), batch.sky.shape[2]
            of_rows = np.zeros((*batch.rows.shape, n_own, n_own + n_sky + 2 * count))
            of_pools = np.empty((len(batch.rows), n_sky, n_sky + 2 * count))
            own = np.zeros((count, count))
            project(*batch.layout, weight, rms, columns, of_rows, of_pools, own)
            self.gram += own
            self.batches.append(BatchProducts(batch, of_rows, of_pools))
