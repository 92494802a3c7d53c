"""Open visibility and gain files with pyuvdata, telling the format from the content."""

import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import reduce
from io import StringIO
from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np
from pyuvdata import UVCal, UVData

from bayescal_ns.arrays import Ints
from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.observation.axes import SAME_TIME_DAYS
from bayescal_ns.observation.formats import file_format
from bayescal_ns.observation.messages import label, quiet, reading

READ_IN_PART = ("uvh5", "uvfits")
_VISIBILITY_FORMATS = ("uvh5", "uvfits", "miriad", "ms", "mir")
_GAIN_FORMATS = ("calh5", "calfits", "ms_cal")
_UVW_TOLERANCE_M = 1.0
"""That of pyuvdata's own check, so that a header is turned round whenever its data would be."""


def read_uvcal(source: Source, key: str, notes: list[str] | None = None) -> UVCal:
    """Read a gain file, or copy a UVCal. ``key`` names the setting in messages."""
    if isinstance(source, UVCal):
        return source.copy()
    kind = _expect(source, key, _GAIN_FORMATS, "gains (calh5, calfits or a UVCal)")
    with reading(source, key, notes):
        return UVCal.from_file(str(source), file_type=kind.removesuffix("_cal"))


def read_visibilities(
    sources: Source | Sequence[Source],
    key: str,
    notes: list[str] | None = None,
    read_data: bool = True,
) -> UVData:
    """Read visibility files, or copy UVData objects, into one UVData.

    Warnings that matter are appended to ``notes``. Without ``read_data`` it holds only metadata.
    """
    if not isinstance(sources, list | tuple):
        sources = [sources]  # type: ignore[list-item]
    return combine([_read_one(source, key, notes, read_data) for source in sources], key)


def read_part(source: Source, key: str, rows: Ints, channels: Ints, polarization: int) -> UVData:
    """Read part of a uvh5 or uvfits file as it is stored, without pyuvdata's checks and repairs."""
    with reading(source, key):
        return _from_file(
            source,
            file_format(source, key),
            blt_inds=rows,
            freq_chans=channels,
            polarizations=[polarization],
            multidim_index=True,
            run_check=False,
        )


def read_untouched(source: Source, key: str) -> UVData:
    """Read a whole file, without the repair that would make a negative autocorrelation positive.

    A UVData is returned as it is.
    """
    if isinstance(source, UVData):
        return source
    with reading(source, key):
        return _from_file(source, file_format(source, key), check_autos=False, fix_autos=False)


def combine(parts: Sequence[UVData], key: str) -> UVData:
    """Join the files of one observation, which may differ in time, channel or polarisation."""
    if len({part.telescope.get_x_orientation_from_feeds() for part in parts}) > 1:
        raise BayesCalError(f"{key}: the files differ in feed orientation; give them the same one")
    # Adding copes with any split, but is slow; so files that differ only in time are chained.
    chains: dict[tuple[bytes, bytes], list[UVData]] = {}
    for part in sorted(parts, key=lambda each: each.time_array.min()):
        axes = (part.freq_array.tobytes(), part.polarization_array.tobytes())
        chains.setdefault(axes, []).append(part)
    options = {"run_check": False, "ignore_name": True}
    try:
        with quiet(), redirect_stdout(StringIO()):  # pyuvdata prints each mismatch
            pieces = []
            for chain in chains.values():
                times = pairwise(each.time_array for each in chain)
                overlap = any(late.min() <= early.max() + SAME_TIME_DAYS for early, late in times)
                if len(chain) == 1 or overlap:
                    pieces += chain
                else:
                    pieces.append(chain[0].fast_concat(chain[1:], "blt", **options))
            return reduce(lambda whole, piece: whole.__add__(piece, **options), pieces)
    except ValueError as error:
        raise BayesCalError(
            f"{key}: the files cannot be joined ({one_line(error)}); "
            "list each part of one observation once"
        ) from error


def _read_one(source: Source, key: str, notes: list[str] | None, read_data: bool) -> UVData:
    if isinstance(source, UVData):
        if source.metadata_only:
            raise BayesCalError(f"{label(source, key)} has no data; read it with read_data=True")
        with reading(source, key, notes):
            return source.copy(metadata_only=not read_data)
    wanted = "visibilities (uvh5, uvfits, miriad, MS or a UVData)"
    kind = _expect(source, key, _VISIBILITY_FORMATS, wanted)
    with reading(source, key, notes):
        # The other formats give their full metadata only together with their data.
        if kind in READ_IN_PART and not read_data:
            return _read_header(source, kind)
        data = _from_file(source, kind)
        return data if read_data else data.copy(metadata_only=True)


def _from_file(source: Source, kind: str, **options: Any) -> UVData:
    # A header's claim to be rectangular outlives edits that make it false, so it is not trusted.
    options = {"blts_are_rectangular": False, "ignore_single_chan": False} | options
    return UVData.from_file(str(source), file_type=kind, **options)


def _read_header(source: Source, kind: str) -> UVData:
    """Read metadata, turning backward uvw round, which pyuvdata can do only when it has data."""
    meta = _from_file(source, kind, read_data=False, run_check=False)
    expected = meta.copy()
    expected.set_uvws_from_antenna_positions()
    forward = np.allclose(expected.uvw_array, meta.uvw_array, atol=_UVW_TOLERANCE_M)
    backward = np.allclose(-expected.uvw_array, meta.uvw_array, atol=_UVW_TOLERANCE_M)
    if backward and not forward:
        meta.uvw_array *= -1
        warnings.warn("UVW orientation appears to be flipped", stacklevel=1)
    meta.check()
    return meta


def _expect(source: Source, key: str, formats: tuple[str, ...], wanted: str) -> str:
    if not isinstance(source, str | PathLike):
        raise BayesCalError(f"{label(source, key)} is of the wrong kind; give {wanted}")
    kind = file_format(source, key)
    if kind not in formats:
        raise BayesCalError(f"{label(source, key)} is a {kind} file; give {wanted}")
    return kind
