"""Write visibilities, from one file or from many that are read in turn."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.io import fits
from pyuvdata import UVData

from bayescal_ns.arrays import Bools, Ints
from bayescal_ns.atomic import new_folder, replacing
from bayescal_ns.errors import BayesCalError
from bayescal_ns.guarded import guarded
from bayescal_ns.observation.axes import SAME_TIME_DAYS, distinct, locate
from bayescal_ns.results.destinations import cut_names, writing

FORMATS = (".uvh5", ".uvfits", ".ms")
_BYTES_BESIDE_VALUE = 9
"""Of a sample's flag and weight."""
_UVH5_ARRAYS = ("Data/visdata", "Data/flags", "Data/nsamples")


class Mosaic:
    """Puts parts into the arrays of a whole, by value. What no part holds is flagged.

    The arrays are the visibilities, flags and nsamples, in memory or in an HDF5 file.
    """

    def __init__(self, whole: UVData, arrays: Sequence[Any]) -> None:
        self._whole, self._arrays = whole, arrays
        self._times = whole.time_array[distinct(whole.time_array, SAME_TIME_DAYS)]
        self._baselines = np.unique(whole.baseline_array)
        self._row_codes = self._codes(whole)
        # The rows that are written, for each set of channels and polarisations.
        self._written: dict[tuple[frozenset[int], frozenset[int]], Bools] = {}
        for start in range(0, whole.Nblts, whole.Nbls):
            flags = arrays[1][start : start + whole.Nbls]
            arrays[1][start : start + whole.Nbls] = np.ones_like(flags)

    def add(self, part: UVData, label: object) -> None:
        rows, channels = locate(self._codes(part), self._row_codes), self._channels(part)
        polarizations = locate(part.polarization_array, self._whole.polarization_array)
        self._claim(rows, channels, polarizations, label)
        band = slice(channels.min(), channels.max() + 1)
        values = part.data_array, part.flag_array, part.nsample_array
        # HDF5 is quick only on whole slabs, which are kept to the size of the part.
        for start in range(rows.min(), rows.max() + 1, part.Nblts):
            slab = slice(start, min(start + part.Nblts, rows.max() + 1))
            inside = (rows >= slab.start) & (rows < slab.stop)
            place = np.ix_(rows[inside] - start, channels - band.start, polarizations)
            for array, new in zip(self._arrays, values, strict=True) if inside.any() else ():
                block = array[slab, band]
                block[place] = new[inside]
                array[slab, band] = block

    def _codes(self, data: UVData) -> Ints:
        """Return one number for each pair of a time and a baseline."""
        baselines = self._whole.antnums_to_baseline(data.ant_1_array, data.ant_2_array)
        times = locate(data.time_array, self._times)
        return times * len(self._baselines) + np.searchsorted(self._baselines, baselines)

    def _channels(self, part: UVData) -> Ints:
        channels = np.zeros(part.Nfreqs, int)
        for window in part.spw_array:
            own = part.flex_spw_id_array == window
            among = np.flatnonzero(self._whole.flex_spw_id_array == window)
            channels[own] = among[locate(part.freq_array[own], self._whole.freq_array[among])]
        return channels

    def _claim(self, rows: Ints, channels: Ints, polarizations: Ints, label: object) -> None:
        key = frozenset(channels.tolist()), frozenset(polarizations.tolist())
        is_repeat = len(np.unique(rows)) < len(rows) or any(
            key[0] & other[0] and key[1] & other[1] and written[rows].any()
            for other, written in self._written.items()
        )
        if is_repeat:
            raise BayesCalError(f"{label} repeats samples; list each part of one observation once")
        self._written.setdefault(key, np.zeros(self._whole.Nblts, bool))[rows] = True


def write_parts(
    whole: UVData, dtype: Any, parts: Iterable[tuple[UVData, object]], path: Path
) -> list[str]:
    """Write the ``parts``, each with its label, under the header ``whole``.

    Only uvh5 can be written in parts. The other formats are put together in memory.
    """

    def fill(arrays: Sequence[Any]) -> None:
        mosaic = Mosaic(whole, arrays)
        for part, label in parts:
            mosaic.add(part, label)
            del part

    def write_uvh5(scratch: Path) -> None:
        with writing(path, ".uvh5"):
            kind = f"c{np.dtype(dtype).itemsize}"
            whole.initialize_uvh5_file(str(scratch), data_write_dtype=kind)
        with h5py.File(scratch, "r+") as file:
            fill([file[name] for name in _UVH5_ARRAYS])

    if path.suffix.lower() == ".uvh5":
        with replacing(path) as scratch:
            guarded(lambda: write_uvh5(scratch), scratch, _bytes_of(whole, dtype))
        return []
    shape = whole.Nblts, whole.Nfreqs, whole.Npols
    fill(arrays := [np.zeros(shape, each) for each in (dtype, bool, np.float32)])
    whole.data_array, whole.flag_array, whole.nsample_array = arrays
    return write_visibilities(whole, path)


def write_visibilities(data: UVData, path: Path) -> list[str]:
    """Write ``data``, which this may change, and return notes on what the format costs."""
    kind, notes = path.suffix.lower(), []
    drifting = any(each["cat_type"] == "unprojected" for each in data.phase_center_catalog.values())
    if drifting and kind != ".uvh5":
        notes.append(f"{path}: this format needs a phase centre; it is the zenith at the start")
    if kind == ".uvfits":
        with writing(path, ".uvh5"):
            notes += [f"{path}: {loss}" for loss in _fit_for_uvfits(data)]

    def write(scratch: Path) -> None:
        with writing(path, ".uvh5"):
            if kind == ".uvh5":
                data.write_uvh5(str(scratch))
            elif kind == ".ms":
                _make_native(data)
                data.write_ms(str(scratch), force_phase=True)
            else:
                with _unpadded_group_names():
                    data.write_uvfits(str(scratch), force_phase=True)

    with (new_folder if kind == ".ms" else replacing)(path) as scratch:
        guarded(lambda: write(scratch), scratch, _bytes_of(data, data.data_array.dtype))
    return notes


def _bytes_of(data: UVData, dtype: Any) -> int:
    return data.Nblts * data.Nfreqs * data.Npols * (np.dtype(dtype).itemsize + _BYTES_BESIDE_VALUE)


def _make_native(data: UVData) -> None:
    """casacore refuses the big-endian arrays that come from FITS, even by way of other formats."""
    for holder in data, data.telescope:
        for parameter in (getattr(holder, name) for name in holder):
            if isinstance(array := parameter.value, np.ndarray) and not array.dtype.isnative:
                parameter.value = array.astype(array.dtype.newbyteorder("="))


def _fit_for_uvfits(data: UVData) -> Iterator[str]:
    """Make the header one that FITS can hold, and yield what is lost."""
    if weightless := np.count_nonzero((data.nsample_array <= 0) & ~data.flag_array):
        yield f"{weightless} samples have no positive nsamples, which in uvfits is a flag"
    yield from cut_names(data.telescope.antenna_names, "uvfits")
    if len(np.unique(np.sign(np.diff(data.freq_array)))) > 1:
        data.reorder_freqs(channel_order="freq")
    kept = {key: value for key, value in data.extra_keywords.items() if _is_card(key, value)}
    if lost := ", ".join(key for key in data.extra_keywords if key not in kept):
        yield f"uvfits cannot hold these keywords, which are left out: {lost}"
    data.extra_keywords = kept


def _is_card(key: str, value: Any) -> bool:
    if key.upper() == "COMMENT":  # pyuvdata gives each of its lines a card
        value = str(value).replace("\n", " ")
    try:
        fits.Card(key[:8], value)
    except ValueError:
        return False
    return True


@contextmanager
def _unpadded_group_names() -> Iterator[None]:
    """pyuvdata 3.2.8 pads names such as "UU" with spaces, on which astropy 8.0.3 fails."""
    original = fits.GroupData

    def unpadded(*values: Any, parnames: Sequence[str], **options: Any) -> Any:
        return original(*values, parnames=[name.strip() for name in parnames], **options)

    fits.GroupData = unpadded
    try:
        yield
    finally:
        fits.GroupData = original
