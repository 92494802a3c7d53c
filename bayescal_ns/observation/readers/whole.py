"""Sources that pyuvdata gives only whole: miriad, MIR, flex-pol files and objects in memory."""

from pathlib import Path
from typing import Any

import numpy as np
from pyuvdata import UVData

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.readers.reader import Block, Reader, SourceChangedError


def from_file(path: Path, kind: str, **options: Any) -> UVData:
    """Read with pyuvdata, but without its checks and repairs."""
    # A header's claim to be rectangular outlives edits that make it false, so it is not trusted.
    unchecked = {"run_check": False, "run_check_acceptability": False}
    return UVData.from_file(
        str(path), file_type=kind, blts_are_rectangular=False, **unchecked, **options
    )


def require_same_rows(found: UVData, header: UVData, rows: Ints, channels: Ints) -> None:
    """Raise `SourceChangedError` unless what was ``found`` is this part of the header."""
    if not (
        np.array_equal(found.baseline_array, header.baseline_array[rows])
        and np.array_equal(found.time_array, header.time_array[rows])
        and np.array_equal(found.freq_array, header.freq_array[channels])
    ):
        raise SourceChangedError


def whole_arrays(path: Path, kind: str, header: UVData) -> tuple[Complexes, Bools, Floats]:
    """Return the values, flags and weights of the file that gave this header."""
    whole = from_file(path, kind)
    require_same_rows(whole, header, np.arange(header.Nblts), np.arange(header.Nfreqs))
    return whole.data_array, whole.flag_array, whole.nsample_array


class WholeFileReader(Reader):
    """Reads the file again for each block, so that a job holds only one file at a time."""

    reads_in_part = False

    def __init__(self, path: Path, kind: str) -> None:
        self._path, self._kind = path, kind
        self.header = from_file(path, kind).copy(metadata_only=True)

    def read(self, rows: Ints, channels: Ints, column: int) -> Block:
        return Block(rows, *(array[rows[:, None], channels, column] for array in self.read_all()))

    def read_all(self) -> tuple[Complexes, Bools, Floats]:
        return whole_arrays(self._path, self._kind, self.header)


class ObjectReader(Reader):
    """Never changes the caller's object."""

    def __init__(self, data: UVData) -> None:
        if data.flex_spw_polarization_array is not None:
            data = data.copy()
            data.remove_flex_pol()
        self._data = data
        self.header = data.copy(metadata_only=True)

    def read(self, rows: Ints, channels: Ints, column: int) -> Block:
        arrays = (self._data.data_array, self._data.flag_array, self._data.nsample_array)
        return Block(rows, *(array[rows[:, None], channels, column] for array in arrays))
