"""The solutions of hyperdrive (FITS) and of mwa-reduce (.bin).

Both hold a matrix S for each time, tile and channel, with the calibrated V = S_p V_pq S_q†. Their
baselines point from q to p, so their V is the conjugate of ours, and S = conj(J)⁻¹. A matrix that
has a NaN flags all four correlations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.atomic import replacing
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.formats import MWAOCAL
from bayescal_ns.observation.messages import reading
from bayescal_ns.observation.metafits import Metafits, gps_seconds

if TYPE_CHECKING:
    from pyuvdata import UVCal

SUFFIXES, FORMATS = (".fits", ".bin"), ("hyperdrive", "mwaocal")
_PLACES = {-5: (0, 0), -6: (1, 1), -7: (0, 1), -8: (1, 0)}
_HEADER = np.dtype([("intro", "S16"), ("shape", "<u4", 4), ("times", "<f8", 2)])


@dataclass(frozen=True, eq=False)
class Solutions:
    """A file may lack any of the last three."""

    matrices: Complexes  # (time, tile, channel, 2, 2)
    names: list[str] | None = None
    freqs_hz: Floats | None = None
    gps_s: Floats | None = None  # (time, 2): the start and the end of each block


def read_solutions(path: Path, kind: str, key: str) -> Solutions:
    with reading(path, key):
        if kind == "mwaocal":
            shape = np.fromfile(path, _HEADER, 1)["shape"][0].tolist()
            values = np.fromfile(path, "<c16", offset=_HEADER.itemsize)
            if shape[3] != 4 or values.size != np.prod(shape):
                raise EOFError("the file is truncated")
            return Solutions(values.reshape(*shape[:3], 2, 2))
        with fits.open(path, memmap=False) as file:
            values = np.array(file["SOLUTIONS"].data, float).view(complex)
            names, freqs_hz = (
                _column(file, "TILES", "TileName"),
                _column(file, "CHANBLOCKS", "Freq"),
            )
            ends = [_column(file, "TIMEBLOCKS", name) for name in ("Start", "End")]
        has_freqs = freqs_hz is not None and np.isfinite(freqs_hz).all() and freqs_hz.all()
        has_times = all(each is not None and each.any() for each in ends)
        return Solutions(
            values.reshape(*values.shape[:3], 2, 2),
            None if names is None else [str(name).strip() for name in names],
            freqs_hz if has_freqs else None,
            np.column_stack(ends) if has_times else None,  # type: ignore[arg-type]
        )


def _column(file: fits.HDUList, table: str, name: str) -> np.ndarray | None:
    if table not in file or name.lower() not in map(str.lower, file[table].columns.names):
        return None
    return np.array(file[table].data[name].tolist())


def write_solutions(cal: "UVCal", metafits: Metafits | None, path: Path) -> list[str]:
    """Return notes. Without a metafits, the tiles are in the order of the data's own table."""
    if not set(cal.jones_array) <= set(_PLACES):
        raise BayesCalError(f"{path}: this format is for linear feeds; end the name in .calh5")
    notes: list[str] = []
    times, channels = cal.time_array.argsort(), cal.freq_array.argsort()
    names, matrices = _by_tile(cal, metafits, path, notes)
    matrices = matrices[times][:, :, channels]
    middles, halves = gps_seconds(cal.time_array[times]), cal.integration_time[times] / 2
    # hyperdrive takes the first block for any time that lies in none, so they hold whole scans.
    gps_s = np.column_stack([middles - halves, middles + halves])
    found = Solutions(matrices, names, cal.freq_array[channels], gps_s)
    with replacing(path) as scratch:
        if path.suffix.lower() == ".fits":
            _as_fits(found, metafits, cal.history).writeto(scratch, overwrite=True)
        else:
            scratch.write_bytes(_as_bin(found, notes))
    return notes


def _by_tile(
    cal: "UVCal", metafits: Metafits | None, path: Path, notes: list[str]
) -> tuple[list[str], Complexes]:
    names = [str(name).strip() for name in cal.telescope.antenna_names]
    tiles = locate(cal.ant_array, np.asarray(cal.telescope.antenna_numbers))
    if metafits:
        listed = metafits.tiles_of(names, "the data")
        if lacking := [names[row] for row in tiles if listed[row] < 0]:
            raise BayesCalError(
                f"{path}: {metafits.path} lacks the tile {lacking[0]}; give these data's metafits"
            )
        names, tiles = list(metafits.names), listed[tiles]
    else:
        notes.append(
            f"with no [data] metafits, the {len(names)} tiles are in the order of the data's table"
        )
    own = np.tile(np.eye(2, dtype=complex), (*cal.gain_array.shape[:3], 1, 1))
    for column, jones in enumerate(cal.jones_array):
        own[..., *_PLACES[jones]] = cal.gain_array[..., column].conj()
    own, flags = np.linalg.inv(own), cal.flag_array[..., :2]
    is_flagged = flags.any(axis=-1)
    own[is_flagged] = complex(np.nan, np.nan)
    if (is_flagged != flags.all(axis=-1)).any():
        notes.append("this format cannot flag one feed of a tile, so where one is flagged both are")
    matrices = np.full((len(names), *own.shape[1:]), complex(np.nan, np.nan))
    matrices[tiles] = own
    return names, np.moveaxis(matrices, 2, 0)


def _starts_of_blocks(matrices: Sequence[Complexes] | Complexes) -> list[int]:
    """Return where each run of equal solutions begins."""
    later = range(1, len(matrices))
    return [0, *(t for t in later if not np.array_equal(matrices[t], matrices[t - 1], True))]


def _as_bin(found: Solutions, notes: list[str]) -> bytes:
    assert found.gps_s is not None
    matrices = found.matrices
    solved = [each for each in matrices if np.isfinite(each).any()]
    if solved and len(_starts_of_blocks(solved)) == 1:
        if len(solved) < len(matrices):
            notes.append("its one solution also serves the integrations that have no gains")
        matrices = solved[0][None]
    elif len(matrices) > 1:
        notes.append(
            "it has a solution for each integration, and hyperdrive applies only the first of a "
            ".bin; for hyperdrive, end the name in .fits"
        )
    header = MWAOCAL, (*matrices.shape[:3], 4), found.gps_s.mean(axis=1)[[0, -1]]
    return np.array([header], _HEADER).tobytes() + matrices.astype("<c16").tobytes()


def _as_fits(found: Solutions, metafits: Metafits | None, history: str) -> fits.HDUList:
    assert found.gps_s is not None and found.names is not None
    starts = np.array(_starts_of_blocks(found.matrices))
    start_s, end_s = found.gps_s[starts, 0], found.gps_s[np.append(starts[1:], 0) - 1, 1]
    matrices = np.ascontiguousarray(found.matrices[starts])
    is_absent, (_, n_tiles, n_channels) = np.isnan(matrices[..., 0, 0]), matrices.shape[:3]
    primary = fits.PrimaryHDU()
    primary.header["SOFTWARE"] = "bayescal-ns"
    for line in history.splitlines():
        primary.header.add_history(line)
    tiles = [
        fits.Column("Antenna", "J", array=np.arange(n_tiles)),
        fits.Column("Flag", "I", array=is_absent.all(axis=(0, 2))),
        fits.Column("TileName", f"{max(8, *map(len, found.names))}A", array=found.names),
    ]
    if metafits:
        primary.header["OBSID"] = str(metafits.obsid)
        tiles.append(fits.Column("DipoleGains", "32D", array=metafits.dipole_gains.reshape(-1, 32)))
        tiles.append(fits.Column("DipoleDelays", "16J", array=metafits.delays.min(axis=1)))
    times = {"Start": start_s, "End": end_s, "Average": (start_s + end_s) / 2}
    tables = {
        "TIMEBLOCKS": [fits.Column(name, "D", array=values) for name, values in times.items()],
        "TILES": tiles,
        "CHANBLOCKS": [
            fits.Column("Index", "J", array=np.arange(n_channels)),
            fits.Column("Flag", "X", array=is_absent.all(axis=(0, 1))[:, None]),
            fits.Column("Freq", "D", array=found.freqs_hz),
        ],
    }
    image = fits.ImageHDU(matrices.view(float).reshape(*matrices.shape[:3], 8), name="SOLUTIONS")
    others = (fits.BinTableHDU.from_columns(each, name=name) for name, each in tables.items())
    return fits.HDUList([primary, image, *others])
