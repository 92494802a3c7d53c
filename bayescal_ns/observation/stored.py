"""One visibility file or object, read a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
from pyuvdata import UVData
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation import files
from bayescal_ns.observation.axes import SAME_TIME_DAYS, distinct, locate
from bayescal_ns.observation.baselines import row_antennas
from bayescal_ns.observation.formats import file_format
from bayescal_ns.observation.messages import label

_BLOCK_SAMPLES = 16_000_000
"""pyuvdata reads the header again for each block, so blocks are large: about 350 MB."""


@dataclass(frozen=True)
class Block:
    """Unphased samples of one polarisation. The arrays are the caller's to overwrite."""

    rows: Ints
    values: Complexes  # (row, channel)
    flags: Bools
    nsamples: Floats


class StoredVisibilities:
    """The metadata of one source, and access to any of its rows and channels."""

    def __init__(self, source: Source, key: str, notes: list[str]) -> None:
        self.label = label(source, key)
        self.metadata = meta = files.read_visibilities(source, key, notes, read_data=False)
        self._source, self._key = source, key
        in_memory = isinstance(source, UVData)
        if meta.flex_spw_polarization_array is not None:
            raise BayesCalError(f"{self.label} is flex-pol; call its remove_flex_pol() first")
        self._partial = not in_memory and file_format(source, key) in files.READ_IN_PART
        first = distinct(meta.time_array, SAME_TIME_DAYS)
        self.times_jd: Floats = meta.time_array[first]
        self.lsts: Floats = meta.lst_array[first]
        self.row_time: Ints = locate(meta.time_array, self.times_jd)
        self.x_orientation: str | None = meta.telescope.get_x_orientation_from_feeds()

    def check_no_repeats(self) -> None:
        """Refuse two rows for one measurement, of which either might be the right one."""
        numbers = np.sort(self.metadata.telescope.antenna_numbers)
        low, high = np.sort(row_antennas(self.metadata, numbers), axis=1).T
        codes = (self.row_time * len(numbers) + low) * len(numbers) + high
        if len(np.unique(codes)) < len(codes):
            raise BayesCalError(
                f"{self.label} holds a baseline twice at one time; keep one copy with UVData.select"
            )

    def locate_rows(self, times_jd: Floats) -> Ints:
        """Return each row's index into ``times_jd``, or −1 if its time is not there.

        Either time may stand for others within `SAME_TIME_DAYS`, so twice that is allowed.
        """
        return locate(self.times_jd, times_jd, 2 * SAME_TIME_DAYS)[self.row_time]

    def blocks(self, rows: Ints, channels: Ints, polarization: int) -> Iterator[Block]:
        """Yield the ascending ``rows`` in blocks, with ``channels`` in the order given."""
        if not (len(rows) and len(channels)):
            return
        n_blocks = ceil(len(rows) * (np.ptp(channels) + 1) / _BLOCK_SAMPLES)
        for some in np.array_split(rows, n_blocks if self._partial else 1):
            read = self._read_part if self._partial else self._take_from_whole
            block = read(some, channels, polarization)
            self._unphase(block, channels)
            yield block

    def _read_part(self, rows: Ints, channels: Ints, polarization: int) -> Block:
        meta = self.metadata
        band = np.arange(channels.min(), channels.max() + 1)  # HDF5 reads a range fastest
        part = files.read_part(self._source, self._key, rows, band, polarization)
        if not (
            np.array_equal(part.baseline_array, meta.baseline_array[rows])
            and np.array_equal(part.time_array, meta.time_array[rows])
            and np.array_equal(part.freq_array, meta.freq_array[band])
        ):
            raise BayesCalError(
                f"{self.label} no longer matches its header, so it has changed or is flex-pol; "
                "write it again with pyuvdata, and rerun"
            )
        wanted = slice(None) if np.array_equal(band, channels) else channels - band[0]
        arrays = (part.data_array, part.flag_array, part.nsample_array)
        values, flags, nsamples = (array[:, wanted, 0] for array in arrays)
        # pyuvdata's check turns round a file whose uvw point backwards; only the metadata had it.
        if np.vdot(part.uvw_array, meta.uvw_array[rows]) < 0:
            values = values.conj()
        return Block(rows, values, flags, nsamples)

    def _take_from_whole(self, rows: Ints, channels: Ints, polarization: int) -> Block:
        whole = files.read_untouched(self._source, self._key)
        column = list(self.metadata.polarization_array).index(polarization)
        arrays = (whole.data_array, whole.flag_array, whole.nsample_array)
        values, flags, nsamples = (array[rows[:, None], channels, column] for array in arrays)
        return Block(rows, values, flags, nsamples)

    def _unphase(self, block: Block, channels: Ints) -> None:
        """Do to the samples what ``UVData.unproject_phase`` does, without its copies."""
        meta = self.metadata
        centres = meta.phase_center_catalog
        phased = [number for number in centres if centres[number]["cat_type"] != "unprojected"]
        if not phased:
            return
        is_phased = np.isin(meta.phase_center_id_array[block.rows], phased)
        delays = np.where(is_phased, meta.uvw_array[block.rows, 2], 0.0) / speed_of_light
        with np.errstate(invalid="ignore"):
            for column, frequency in enumerate(meta.freq_array[channels]):
                block.values[:, column] *= np.exp(2j * np.pi * frequency * delays)
