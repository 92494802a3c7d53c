"""Open visibility and gain files with pyuvdata, telling the format from the content."""

from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import reduce
from io import StringIO
from itertools import pairwise
from pathlib import Path

import numpy as np
from pyuvdata import UVCal, UVData

from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.observation.axes import SAME_TIME_DAYS
from bayescal_ns.observation.formats import expect_format
from bayescal_ns.observation.messages import quiet, reading
from bayescal_ns.observation.stored import StoredVisibilities

_GAIN_FORMATS = ("calh5", "calfits", "ms_cal")
_GAINS_OF_A_RUN = "gains.calh5"


def gain_file(source: Source) -> Source:
    """A finished run's folder stands for its gains."""
    if isinstance(source, Path) and (source / _GAINS_OF_A_RUN).is_file():
        return source / _GAINS_OF_A_RUN
    return source


def read_uvcal(source: Source, key: str, notes: list[str] | None = None) -> UVCal:
    """Read a gain file or a run's, or copy a UVCal. ``key`` names the setting in messages."""
    if isinstance(source, UVCal):
        return source.copy()
    source = gain_file(source)
    kind = expect_format(source, key, _GAIN_FORMATS, "gains (calh5, calfits or a UVCal)")
    with reading(source, key, notes):
        return UVCal.from_file(str(source), file_type=kind.removesuffix("_cal"))


def read_visibilities(
    sources: Source | Sequence[Source],
    key: str,
    notes: list[str] | None = None,
    read_data: bool = True,
    column: str | None = None,
) -> UVData:
    """Read visibility files, or copy UVData objects, into one UVData.

    Warnings that matter are appended to ``notes``. Without ``read_data`` it holds only metadata.
    ``column`` is that of a Measurement Set. Weights stay as they are stored.
    """
    if not isinstance(sources, list | tuple):
        sources = [sources]  # type: ignore[list-item]
    notes = [] if notes is None else notes
    stored = (StoredVisibilities(source, key, notes, column) for source in sources)
    return combine([each.whole() if read_data else each.metadata for each in stored], key)


def combine(parts: Sequence[UVData], key: str) -> UVData:
    """Join the files of one observation, which may differ in time, channel or polarisation."""
    if len({part.telescope.get_x_orientation_from_feeds() for part in parts}) > 1:
        raise BayesCalError(f"{key}: the files differ in feed orientation; give them the same one")
    if not all(_ascends(part) for part in parts) and not _share_channels(parts):
        parts = [_in_ascending_order(part) for part in parts]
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


def _ascends(part: UVData) -> bool:
    return bool((np.diff(part.freq_array) > 0).all() and (part.channel_width > 0).all())


def _share_channels(parts: Sequence[UVData]) -> bool:
    return len({(part.freq_array.tobytes(), part.channel_width.tobytes()) for part in parts}) == 1


def _in_ascending_order(part: UVData) -> UVData:
    """Formats differ in whether a descending channel has a negative width."""
    part = part.copy()
    part.channel_width = np.abs(part.channel_width)
    with quiet():
        part.reorder_freqs(channel_order="freq", run_check=False)
    return part
