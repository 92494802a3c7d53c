"""Recognise a telescope, and choose its beam."""

from dataclasses import dataclass
from math import degrees, hypot, isclose

from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Array
from bayescal_ns.pipeline.init_text import Choice

_SITE_RADIUS_DEG = 0.005
"""About 500 m: room for another choice of centre, but not for MeerKAT, 2 km from HERA."""
_SAME_DIAMETER = 0.1
"""A file whose dishes differ by more than this share is of another telescope at the same site."""


@dataclass(frozen=True)
class Observatory:
    name: str
    latitude_deg: float
    longitude_deg: float
    diameter_m: float


HERA = Observatory("HERA", -30.7215, 21.4283, 14.0)
MWA = Observatory("MWA", -26.7033, 116.6708, 4.75)


def recognise(array: Array) -> Observatory | None:
    """Go by the name, or else by the site, since simulators name arrays as they please."""
    for each in (HERA, MWA):
        if array.name.strip().upper() == each.name:
            return each
    for each in (HERA, MWA):
        north = degrees(array.latitude) - each.latitude_deg
        east = degrees(array.longitude) - each.longitude_deg
        stated = array.diameter_m or each.diameter_m
        same_dish = isclose(stated, each.diameter_m, rel_tol=_SAME_DIAMETER)
        if hypot(north, east) < _SITE_RADIUS_DEG and same_dish:
            return each
    return None


def choose_beam(array: Array, diameter_m: float | None) -> Choice:
    """``diameter_m`` is the user's, which comes before the telescope's and the file's."""
    known = recognise(array)
    if diameter_m:
        reason = f"An Airy beam of the {diameter_m:g} m given."
    elif known is MWA:
        reason = "MWA, by name or site: a tile of 16 dipoles, steered by the file's delays."
        return Choice({"type": "mwa"}, reason)
    elif known is HERA:
        diameter_m, reason = (
            HERA.diameter_m,
            "HERA, by name or site: an Airy beam of its 14 m dish.",
        )
    elif diameter_m := array.diameter_m:
        reason = f"An Airy beam of the file's {diameter_m:g} m dish."
    else:
        raise BayesCalError(
            f"[data] visibilities gives no single dish diameter, and its telescope {array.name!r} "
            "is neither HERA nor the MWA; give one with --diameter-m"
        )
    return Choice({"type": "airy", "diameter_m": diameter_m}, reason)


def beam_from_file(array: Array, path: str) -> Choice:
    """An MWA tile's file holds its elements, which the observation's delays then steer."""
    if recognise(array) is MWA and path.lower().endswith(".h5"):
        reason = "MWA, by name or site: the tile in the file given, steered by the data's delays."
        return Choice({"type": "mwa", "path": path}, reason)
    return Choice({"type": "file", "path": path}, "The beam is that of the file given.")
