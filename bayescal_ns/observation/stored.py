"""One visibility file or object, read a block at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import ceil

import numpy as np
from pyuvdata import UVData
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.config.sections import Geometry, Source
from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS, distinct, locate
from bayescal_ns.observation.baselines import row_antennas
from bayescal_ns.observation.feeds import stored_as
from bayescal_ns.observation.messages import label, reading
from bayescal_ns.observation.readers.choice import open_reader
from bayescal_ns.observation.readers.reader import Block, SourceChangedError
from bayescal_ns.observation.repairs import repair_header
from bayescal_ns.observation.weights import WeightUnit, find_unit

_SINGLE_PRECISION = 1e-5
_BLOCK_SAMPLES = 16_000_000
"""pyuvdata reads a uvh5 header again for each block, so blocks are large: about 350 MB."""


class StoredVisibilities:
    """The repaired metadata of one source, and access to any of its rows and channels.

    ``column`` is that of a Measurement Set. With ``count_samples`` the weights become numbers of
    samples, as the noise needs them. ``geometry`` is as in ``[data]``, where None refuses a source
    whose uvw and positions disagree, other than at the antennas that are ``left_out``.
    """

    def __init__(
        self,
        source: Source,
        key: str,
        notes: list[str],
        column: str | None = None,
        count_samples: bool = False,
        geometry: Geometry | None = "positions",
        header_only: bool = False,
        left_out: Sequence[int | str] = (),
    ) -> None:
        self.label = label(source, key)
        if isinstance(source, UVData) and source.metadata_only and not header_only:
            raise BayesCalError(f"{self.label} has no data; read it with read_data=True")
        self._source, self._key = source, key
        assumed: list[str] = []
        with self._reading(notes):
            self._reader = open_reader(source, key, column, assumed)
            self.metadata = meta = self._reader.header
            self._is_backward = repair_header(meta, geometry, self.label, assumed, left_out)
            try:
                meta.check()
            except ValueError as error:
                if not isinstance(source, UVData):
                    raise
                # Objects are often edited by hand, which leaves stale parts that we never read.
                assumed.append(f"it is used although pyuvdata says: {one_line(error)}")
            self._weight_unit = find_unit(self._reader, assumed) if count_samples else WeightUnit()
        notes += [note for text in assumed if (note := f"{self.label}: {text}") not in notes]
        first = distinct(meta.time_array, SAME_TIME_DAYS)
        self.times_jd: Floats = meta.time_array[first]
        self.lsts: Floats = meta.lst_array[first]
        self.row_time: Ints = locate(meta.time_array, self.times_jd)
        self.x_orientation: str | None = meta.telescope.get_x_orientation_from_feeds()
        self.renumbered: dict[int, int] = {}

    def adopt(self, table: AntennaTable, notes: list[str]) -> None:
        """Name and number its antennas as a table that holds them all does."""
        if AntennaTable.of(self.metadata.telescope).identity == table.identity:
            return
        self.metadata = self.metadata.copy()  # the reader checks the file against its own
        self.renumbered = table.impose(self.metadata)
        if self.renumbered:
            notes.append(
                f"{self.label} numbers its antennas otherwise, so they are matched by name"
            )

    def is_copy_of(self, other: "StoredVisibilities") -> bool:
        """Whether both hold the same samples, however they were saved."""
        ours, theirs = self.metadata, other.metadata
        if (ours.Nblts, ours.Nfreqs, ours.Npols) != (theirs.Nblts, theirs.Nfreqs, theirs.Npols):
            return False
        axes = (self.times_jd, other.times_jd), (ours.freq_array, theirs.freq_array)
        for pair, slack in zip(axes, (2 * SAME_TIME_DAYS, SAME_FREQUENCY_HZ), strict=True):
            if locate(*pair, slack).min() < 0:
                return False
        if set(ours.polarization_array) != set(theirs.polarization_array):
            return False
        if set(map(frozenset, ours.get_antpairs())) != set(map(frozenset, theirs.get_antpairs())):
            return False
        first, second = self._sorted_amplitudes(), other._sorted_amplitudes()
        return bool(np.allclose(first, second, rtol=_SINGLE_PRECISION, atol=0, equal_nan=True))

    def _sorted_amplitudes(self) -> Floats:
        """No order of the rows and channels, and no phasing or conjugation, changes these."""
        meta = self.metadata
        blocks = self.blocks(
            np.arange(meta.Nblts), np.arange(meta.Nfreqs), meta.polarization_array.max()
        )
        return np.sort(np.concatenate([np.abs(each.values).ravel() for each in blocks]))

    @property
    def is_reversed_in_casa(self) -> bool:
        """Whether CASA would see its baselines the other way round than is usual there."""
        turned = self._reader.is_conjugated
        return turned is not None and turned == self._is_backward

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
        """Yield the ascending ``rows`` in unphased blocks, with ``channels`` in the order given."""
        if not (len(rows) and len(channels)):
            return
        column = list(self.metadata.polarization_array).index(polarization)
        n_blocks = ceil(len(rows) * (np.ptp(channels) + 1) / _BLOCK_SAMPLES)
        for some in np.array_split(rows, n_blocks if self._reader.reads_in_part else 1):
            with self._reading():
                block = self._reader.read(some, channels, column)
            if self._is_backward:
                np.conjugate(block.values, out=block.values)
            self._unphase(block, channels)
            counts = self._weight_unit.to_counts(block.nsamples, self.metadata, some, channels)
            yield replace(block, nsamples=counts)

    def oriented_blocks(
        self, rows: Ints, channels: Ints, polarization: int, is_reversed: Bools
    ) -> Iterator[tuple[int, Block]]:
        """Yield the same with reversed rows turned round, and what each was read from."""
        for number, holds in stored_as(polarization, is_reversed[rows]):
            if number in self.metadata.polarization_array:
                for block in self.blocks(rows[holds], channels, number):
                    np.conjugate(
                        block.values, out=block.values, where=is_reversed[block.rows, None]
                    )
                    yield number, block

    def whole(self) -> UVData:
        """Return a new UVData of every sample, phased and weighted as it is stored."""
        whole = self.metadata.copy()
        with self._reading():
            whole.data_array, whole.flag_array, whole.nsample_array = self._reader.read_all()
            if self._is_backward:
                np.conjugate(whole.data_array, out=whole.data_array)
            # No writer accepts an autocorrelation that has an imaginary part.
            whole.check(check_autos=True, fix_autos=True)
        return whole

    @contextmanager
    def _reading(self, notes: list[str] | None = None) -> Iterator[None]:
        with reading(self._source, self._key, notes):
            try:
                yield
            except SourceChangedError:
                raise BayesCalError(
                    f"{self.label} has changed since the job read its header; run the job again"
                ) from None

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
