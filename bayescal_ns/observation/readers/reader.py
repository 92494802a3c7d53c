"""What every reader gives: a header, and any rows and channels of one polarisation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from pyuvdata import UVData

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True)
class Block:
    """Samples of one polarisation. The arrays are the caller's to overwrite."""

    rows: Ints
    values: Complexes  # (row, channel)
    flags: Bools
    nsamples: Floats


class SourceChangedError(Exception):
    """The rows that were read are not those of the header."""


class Reader(ABC):
    """Holds no open file, so that it may outlive a fork."""

    header: UVData
    reads_in_part = True
    counts_samples = True
    """False where the weights are known not to be pyuvdata's numbers of samples."""
    is_conjugated: bool | None = None
    """Whether the samples are the conjugates of those stored, in a format that CASA reads."""

    @abstractmethod
    def read(self, rows: Ints, channels: Ints, column: int) -> Block:
        """Read the ascending ``rows``, with ``channels`` in the order given.

        ``column`` is the polarisation's place in the header.
        """

    def read_all(self) -> tuple[Complexes, Bools, Floats]:
        """Return new arrays (row, channel, polarisation) of the values, flags and weights."""
        rows, channels = np.arange(self.header.Nblts), np.arange(self.header.Nfreqs)
        for column in range(self.header.Npols):
            block = self.read(rows, channels, column)
            parts = (block.values, block.flags, block.nsamples)
            if column == 0:
                whole = [np.empty((*part.shape, self.header.Npols), part.dtype) for part in parts]
            for array, part in zip(whole, parts, strict=True):
                array[..., column] = part
        return whole[0], whole[1], whole[2]

    def weights(self, rows: Ints, channels: Ints, column: int) -> Floats:
        """Return the ``nsamples`` of `read`."""
        return self.read(rows, channels, column).nsamples
