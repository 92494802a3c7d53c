"""The MWA's metafits: each tile's flags and dipoles, and the order of the tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.time import Time

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.observation.types import FileAxes
from bayescal_ns.offline import offline

KEY = "[data] metafits"
TERMINATED = 32
"""The delay that stands for a dipole which is switched off."""
_SLACK_S = 8.0
"""Observations start on multiples of this, and tools differ in which end of a scan they label."""


@dataclass(frozen=True, eq=False)
class Metafits:
    """Tiles are in the order of the column Antenna, and the feed X, which points east, is first."""

    path: Path
    obsid: int
    exposure_s: float
    names: tuple[str, ...]
    flagged: Bools  # (tile, feed)
    delays: Ints  # (tile, feed, dipole)
    dipole_gains: Floats  # likewise; zero for a dead one

    @property
    def pointing(self) -> tuple[int, ...]:
        """The beamformer's delays. The header's are all 32 in an observation that is marked bad."""
        return tuple(self.delays.min(axis=(0, 1)).tolist())

    def covers(self, times_jd: Floats) -> Bools:
        seconds = gps_seconds(times_jd) - self.obsid
        return (seconds > -_SLACK_S) & (seconds < self.exposure_s + _SLACK_S)

    def tiles_of(self, names: Sequence[str], label: str) -> Ints:
        """Return the tile of each of these antennas, or −1."""
        tiles = {name.lower(): tile for tile, name in enumerate(self.names)}
        found = np.array([tiles.get(str(name).strip().lower(), -1) for name in names])
        if found.max() < 0:
            raise BayesCalError(
                f"{KEY}: {self.path} has tiles such as {self.names[0]!r}, and {label} has none of "
                f"them, but {str(names[0]).strip()!r}; give the metafits of these data"
            )
        return found


@offline()
def gps_seconds(times_jd: Floats) -> Floats:
    return np.asarray(Time(times_jd, format="jd").gps)


def read_metafits(path: Path) -> Metafits:
    if not path.is_file():
        raise BayesCalError(f"{KEY}: {path} does not exist; check the path")
    status = path.stat()
    try:
        return _read(path, (status.st_mtime_ns, status.st_size))
    except (OSError, KeyError, ValueError, TypeError, IndexError) as error:
        raise BayesCalError(
            f"{KEY}: {path} is no whole metafits file ({one_line(error)}); download it again"
        ) from None


@lru_cache(maxsize=256)
def _read(path: Path, version: object) -> Metafits:
    with fits.open(path, memmap=False) as file:
        header, table = file[0].header, file["TILEDATA"].data
        rows = table[np.lexsort((np.char.strip(table["Pol"]), table["Antenna"]))]
    if "".join(rows["Pol"]) != "XY" * (len(rows) // 2):
        raise ValueError("not every tile has an X and a Y input")
    delays = np.array(rows["Delays"], int).reshape(-1, 2, 16)
    is_given = "dipamps" in map(str.lower, rows.names)
    gains = np.array(rows["DipAmps"] if is_given else delays != TERMINATED, float)
    return Metafits(
        path=path,
        obsid=int(header["GPSTIME"]),
        exposure_s=float(header["EXPOSURE"]),
        names=tuple(str(name).strip() for name in rows["TileName"][::2]),
        flagged=np.array(rows["Flag"], bool).reshape(-1, 2),
        delays=delays,
        dipole_gains=gains.reshape(delays.shape),
    )


def during(paths: Sequence[Path], times_jd: Floats) -> list[Metafits | None]:
    """Return the one that holds at each time. Where two nearly meet, it is the one under way."""
    found: list[Metafits | None] = [None] * len(times_jd)
    seconds = gps_seconds(times_jd) if paths else times_jd
    for each in sorted(map(read_metafits, paths), key=lambda each: each.obsid):
        for time in np.flatnonzero(each.covers(times_jd)):
            if found[time] is None or seconds[time] >= each.obsid:
                found[time] = each
    return found


def require_any(paths: Sequence[Path], times_jd: Floats) -> None:
    if paths and not any(during(paths, np.unique(times_jd))):
        raise BayesCalError(
            f"{KEY}: {paths[0]} is of observation {read_metafits(paths[0]).obsid}, and the data "
            f"start at GPS second {gps_seconds(times_jd.min()):.0f}; give these data's metafits"
        )


def file_axes(paths: Sequence[Path], header: Any) -> FileAxes:
    """``header`` is a UVData or a UVCal."""
    found = tile_order(paths, header.time_array)
    names = found.names if found else (str(e).strip() for e in header.telescope.antenna_names)
    return FileAxes(tuple(names), np.sort(header.freq_array))


def tile_order(paths: Sequence[Path], times_jd: Floats) -> Metafits | None:
    """Return the first that holds at these times. Any other has the same tiles, within a season."""
    own = next(filter(None, during(paths, np.unique(times_jd))), None)
    return own or (read_metafits(paths[0]) if paths else None)
