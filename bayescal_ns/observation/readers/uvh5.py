"""uvh5 files, in the standard order of axes and in that of HERA's correlator."""

from pathlib import Path

import h5py
import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.readers.reader import Block, Reader, SourceChangedError
from bayescal_ns.observation.readers.whole import (
    WholeFileReader,
    from_file,
    require_same_rows,
    whole_arrays,
)


def open_uvh5(path: Path, label: str) -> Reader:
    """Return the reader that suits the file's layout."""
    with h5py.File(path, "r") as file:
        header, shape = file["Header"], file["Data/visdata"].shape
        if "flex_spw_polarization_array" in header:
            # pyuvdata rearranges the channels and polarisations of these only as a whole.
            return WholeFileReader(path, "uvh5")
        n_rows, n_channels, n_polarizations = (
            header[name].size for name in ("time_array", "freq_array", "polarization_array")
        )
    # Old files have one more axis, of length one, after the rows.
    stored = (shape[0], *shape[-2:])
    if stored == (n_rows, n_channels, n_polarizations):
        return Uvh5Reader(path)
    if stored == (n_rows, n_polarizations, n_channels):
        return TransposedUvh5Reader(path)
    raise BayesCalError(
        f"{label} has a header of {n_rows} rows, {n_channels} channels and {n_polarizations} "
        f"polarisations, but data of shape {shape}; give the file from which it was cut"
    )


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
        return stored.reshape(len(rows), self.header.Nfreqs, -1)[:, channels, column]


class TransposedUvh5Reader(Reader):
    """For data stored as (row, polarisation, channel), which pyuvdata cannot read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # The uvw must stay those with which the stored data were phased.
        self.header = from_file(path, "uvh5", read_data=False, fix_old_proj=False)

    def read(self, rows: Ints, channels: Ints, column: int) -> Block:
        band = slice(channels.min(), channels.max() + 1)
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)  # HDF5 reads a range fastest
        with h5py.File(self._path, "r") as file:
            for name in ("time_array", "ant_1_array", "ant_2_array"):
                if not np.array_equal(file["Header"][name], getattr(self.header, name)):
                    raise SourceChangedError
            arrays = []
            for name in ("visdata", "flags", "nsamples"):
                stored = file["Data"][name]
                parts = [stored[run[0] : run[-1] + 1, ..., column, band] for run in runs]
                arrays.append(np.concatenate(parts).reshape(len(rows), -1))
        values, flags, nsamples = (array[:, channels - band.start] for array in arrays)
        if values.dtype.names:  # the correlator's integers
            values = values["r"] + 1j * values["i"]
        return Block(rows, values, flags, nsamples)
