"""uvfits files. pyuvdata loads all of one even for its header, so it is shown one without data.

A uvfits row is a FITS random group: some parameters, then (window, channel, polarisation) of
(real, imaginary, weight), all of one number type.
"""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits
from astropy.io.fits.hdu.base import BITPIX2DTYPE

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.readers.reader import Block, Reader, SourceChangedError
from bayescal_ns.observation.readers.whole import from_file

_FITS_BLOCK_BYTES = 2880
"""The standard pads each header and each data unit to a multiple of this."""
_GZIP_START = b"\x1f\x8b"
_CHUNK_NUMBERS = 2_000_000
"""Other polarisations lie between the wanted numbers, so rows are sifted a few MB at a time."""
_AXES = ("COMPLEX", "STOKES", "FREQ")


class UvfitsReader(Reader):
    is_conjugated = True

    def __init__(self, path: Path, label: str) -> None:
        self._path = path
        with self._open() as stream:
            self._cards = cards = fits.Header.fromfile(stream)
            self._data_start = stream.tell()
            self._dtype = np.dtype(BITPIX2DTYPE[cards["BITPIX"]]).newbyteorder(">")
            self._n_parameters = cards["PCOUNT"]
            n_data = prod(cards[f"NAXIS{axis}"] for axis in range(2, cards["NAXIS"] + 1))
            self._row_bytes = (self._n_parameters + n_data) * self._dtype.itemsize
            self._parameters = self._parameters_of(stream, np.arange(cards["GCOUNT"]))
            stream.seek(self._data_start + _padded(cards["GCOUNT"] * self._row_bytes))
            tables = stream.read()
        if not tables:
            raise EOFError("the file is truncated")
        with TemporaryDirectory() as folder:
            outline = Path(folder) / path.name
            outline.write_bytes(self._without_data() + tables)
            self.header = from_file(outline, "uvfits", read_data=False)
        axes = tuple(str(cards.get(f"CTYPE{axis}")).strip().upper() for axis in (2, 3, 4))
        n_samples = self.header.Nfreqs * self.header.Npols
        if axes != _AXES or n_data != n_samples * cards["NAXIS2"]:
            raise BayesCalError(
                f"{label} has axes other than {', '.join(_AXES)} and IF in that order, or windows "
                "without an AIPS FQ table; export it again, or give a Measurement Set"
            )
        if self.header.integration_time is None:
            raise BayesCalError(
                f"{label} has one integration and does not give its length; "
                "write it with INTTIM, or with two integrations"
            )
        self.counts_samples = "pyuvdata" in str(cards.get("HISTORY", ""))

    def read(self, rows: Ints, channels: Ints, column: int) -> Block:
        n_parts, n_polarizations = self._cards["NAXIS2"], self.header.Npols
        first, per_channel = int(channels.min()), n_polarizations * n_parts
        count = (int(channels.max()) + 1 - first) * per_channel
        start = self._n_parameters + first * per_channel
        step = max(1, _CHUNK_NUMBERS // count)
        # A weight that the file leaves out stays 1.
        parts = np.ones((len(rows), len(channels), 3), np.result_type(self._dtype, np.float32))
        with self._open() as stream:
            if fits.Header.fromfile(stream) != self._cards:
                raise SourceChangedError
            if self._parameters_of(stream, rows).tobytes() != self._parameters[rows].tobytes():
                raise SourceChangedError
            for at in range(0, len(rows), step):
                stored = self._numbers(stream, rows[at : at + step], start, count)
                stored = stored.reshape(len(stored), -1, n_polarizations, n_parts)
                wanted = stored[:, channels - first, column]
                scaled = wanted * self._cards.get("BSCALE", 1) + self._cards.get("BZERO", 0)
                parts[at : at + step, :, :n_parts] = scaled
        real, imaginary, weights = np.moveaxis(parts, -1, 0)
        # Baselines point the other way in uvfits, and a weight's sign is its flag.
        with np.errstate(invalid="ignore"):
            return Block(rows, real - 1j * imaginary, weights <= 0, np.abs(weights))

    @contextmanager
    def _open(self) -> Iterator[BufferedIOBase]:
        with self._path.open("rb") as stream:
            is_packed = stream.peek().startswith(_GZIP_START)
            yield gzip.GzipFile(fileobj=stream) if is_packed else stream

    def _parameters_of(self, stream: BufferedIOBase, rows: Ints) -> Floats:
        return self._numbers(stream, rows, 0, self._n_parameters)

    def _numbers(self, stream: BufferedIOBase, rows: Ints, start: int, count: int) -> Floats:
        """Return ``count`` numbers of each row, from its number ``start`` on."""
        size = count * self._dtype.itemsize
        offset = self._data_start + start * self._dtype.itemsize
        content = bytearray()
        for row in rows.tolist():
            stream.seek(offset + row * self._row_bytes)
            content += stream.read(size)
        if len(content) < size * len(rows):
            raise EOFError("the file is truncated")
        return np.frombuffer(content, self._dtype).reshape(len(rows), count)

    def _without_data(self) -> bytes:
        """Return the primary unit with an empty COMPLEX axis, which leaves only the parameters."""
        cards = self._cards.copy()
        cards["NAXIS2"] = 0
        parameters = self._parameters.tobytes()
        return cards.tostring().encode() + parameters.ljust(_padded(len(parameters)), b"\0")


def _padded(size: int) -> int:
    return size + -size % _FITS_BLOCK_BYTES
