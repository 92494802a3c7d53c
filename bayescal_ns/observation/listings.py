"""The little that planning a night needs of each file. A whole header takes far longer to read."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pyuvdata.utils import XYZ_from_LatLonAlt

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import SAME_TIME_DAYS, distinct
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.offline import offline

_FORM = (
    "freq_array",
    "polarization_array",
    "flex_spw_polarization_array",
    "x_orientation",
    "pol_convention",
    "telescope_name",
    "vis_units",
)


@dataclass(frozen=True, eq=False)
class Listing:
    times_jd: Floats
    lsts: Floats
    form: str  # a digest: files that share it have the same channels, feeds and units
    table: AntennaTable
    antennas: Ints  # the numbers of those that have cross-correlations


def list_file(source: Source, key: str, column: str | None) -> Listing | str:
    """Return its listing, or else why its header cannot be read."""
    if isinstance(source, Path) and column is None and (listing := _of_uvh5(source)):
        return listing
    try:
        with offline():
            stored = StoredVisibilities(source, key, [], column)
    except BayesCalError as error:
        return str(error)
    meta = stored.metadata
    form = _digest(meta.freq_array, meta.get_pols(), meta.pol_convention, meta.vis_units)
    antennas = _crossed(meta.ant_1_array, meta.ant_2_array)
    return Listing(stored.times_jd, stored.lsts, form, AntennaTable.of(meta.telescope), antennas)


def sharing_tables(listing: Listing, seen: dict[object, AntennaTable]) -> Listing:
    """Return it with an equal table that was ``seen`` before, so that memory holds each once."""
    return replace(listing, table=seen.setdefault(listing.table.identity, listing.table))


def _of_uvh5(path: Path) -> Listing | None:
    """Return None for any other file, or a damaged one, which the whole reader then judges."""
    try:
        with h5py.File(path, "r") as file:
            header, _ = file["Header"], file["Data/visdata"]
            times, lsts = header["time_array"][()], header["lst_array"][()]
            latitude, longitude = np.radians([header[e][()] for e in ("latitude", "longitude")])
            table = AntennaTable(
                names=tuple(bytes(name).decode().strip() for name in header["antenna_names"][()]),
                numbers=header["antenna_numbers"][()].astype(int),
                positions=header["antenna_positions"][()].astype(float),
                site=XYZ_from_LatLonAlt(latitude, longitude, header["altitude"][()]),
            )
            feeds = header["feed_angle"][0] if "feed_angle" in header else None
            form = _digest(feeds, *(header[name][()] if name in header else None for name in _FORM))
            antennas = _crossed(header["ant_1_array"][()], header["ant_2_array"][()])
    except (OSError, KeyError, ValueError, TypeError):
        return None
    first = distinct(times, SAME_TIME_DAYS)
    return Listing(times[first], lsts[first], form, table, antennas)


def _crossed(first: Ints, second: Ints) -> Ints:
    return np.union1d(first[first != second], second[first != second]).astype(int)


def _digest(*values: Any) -> str:
    text = repr([np.asarray(each).tolist() for each in values])
    return hashlib.sha256(text.encode()).hexdigest()
