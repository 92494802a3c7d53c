"""uvh5 files, of which pyuvdata reads any part."""

from pathlib import Path

import h5py
import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.readers.reader import Block, Reader
from bayescal_ns.observation.readers.whole import from_file, require_same_rows, whole_arrays


def is_flex_pol(path: Path) -> bool:
    """Tell whether polarisations are stored as spectral windows, unlike in the header we get."""
    with h5py.File(path, "r") as file:
        return "Header/flex_spw_polarization_array" in file


class Uvh5Reader(Reader):
    def __init__(self, path: Path) -> None:
        self._path = path
        self.header = from_file(path, "uvh5", read_data=False)

    def read(self, rows: Ints, channels: Ints, column: int) -> Block:
        band = np.arange(channels.min(), channels.max() + 1)  # HDF5 reads a range fastest
        part = from_file(
            self._path,
            "uvh5",
            blt_inds=rows,
            freq_chans=band,
            polarizations=[self.header.polarization_array[column]],
            multidim_index=True,
        )
        require_same_rows(part, self.header, rows, band)
        wanted = slice(None) if np.array_equal(band, channels) else channels - band[0]
        arrays = (part.data_array, part.flag_array, part.nsample_array)
        return Block(rows, *(array[:, wanted, 0] for array in arrays))

    def read_all(self) -> tuple[Complexes, Bools, Floats]:
        return whole_arrays(self._path, "uvh5", self.header)

    def weights(self, rows: Ints, channels: Ints, column: int) -> Floats:
        """Spare pyuvdata's second reading of the header."""
        with h5py.File(self._path, "r") as file:
            stored = file["Data/nsamples"][rows]
        # Old files have one more axis, of length one.
        return stored.reshape(len(rows), self.header.Nfreqs, -1)[:, channels, column]
