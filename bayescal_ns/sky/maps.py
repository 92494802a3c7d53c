"""HEALPix FITS maps, and their passage to the ICRS grid."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.geometry import pixel_directions
from bayescal_ns.sky.map_units import MapUnit, is_another_quantity, parse_unit, stated_unit
from bayescal_ns.sky.reading import first_bytes, reading

_ASTROPY_FRAMES = {"icrs": "icrs", "galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}
_FRAME_WORDS = {
    **dict.fromkeys(("c", "q", "celestial", "equatorial", "icrs", "fk5"), "icrs"),
    **dict.fromkeys(("g", "galactic"), "galactic"),
    **dict.fromkeys(("e", "ecliptic"), "ecliptic"),
}
_OVERSAMPLING = 4
"""A turned map is sampled this many times finer than the grid, so a pixel averages 16 samples."""
_FINEST_SAMPLING = 512
"""The nside at which oversampling stops, which bounds it to three million directions."""
_NO_ROTATION = 1e-6
"""A turn of under 0.2″ is far within a pixel, so the map is already on the ICRS grid."""
_SAME_MARK_RTOL = 1e-6
"""The mark of a blank pixel may be stored in single precision."""
_SURELY_HZ = 1e6
"""A number this large is no radio frequency in MHz or GHz, so it needs no unit."""


@dataclass(frozen=True)
class FitsMap:
    """A map in RING order, with None for whatever its header leaves unsaid."""

    stokes: Floats  # (1 or 4, pixel), in ``unit``; NaN where blank; U is the IAU's
    frame: str | None
    unit: MapUnit | None  # None too for one that is no temperature or surface brightness
    unit_text: str  # as the header has it
    freq_hz: float | None
    notes: tuple[str, ...]


def read_fits_map(path: Path) -> FitsMap:
    """Return the first column of the file, with Q and U where the next two are named so."""
    import healpy

    first_bytes(path)
    with reading(path, "a HEALPix FITS map"):
        with fits.open(path) as file:
            header = file[0].header.copy()
            header.update(file[1].header)
            names = [name.upper() for name in file[1].columns.names]
            ordering = str(header.get("ORDERING", "")).strip()
            if ordering not in ("RING", "NESTED", "NEST"):
                raise BayesCalError(f"{path}: the header has no ORDERING; set it to RING or NESTED")
            explicit = header.get("INDXSCHM") == "EXPLICIT" or header.get("OBJECT") == "PARTIAL"
            first_column = 1 if explicit else 0  # an explicit map begins with its pixel numbers
            names = names[first_column:]
            polarised = [re.split(r"[_\- ]", name)[0] for name in names[1:3]] == ["Q", "U"]
            fields = (0, 1, 2) if polarised else (0,)
            values = np.atleast_2d(healpy.read_map(file, field=fields, nest=None, dtype=float))
        if ordering != "RING":
            values = np.atleast_2d(healpy.reorder(values, n2r=True))
    unit_texts = []
    for field in fields:
        column = 1 + first_column + field
        values[field, _is_blank(values[field], header, column)] = np.nan
        unit_texts.append(stated_unit(str(header.get(f"TUNIT{column}") or header.get("BUNIT", ""))))
        values[field] *= _to_first_unit(path, unit_texts[0], unit_texts[field])
    notes = []
    if len(names) > len(fields):
        notes.append(f"{path}: only {', '.join(names[: len(fields)])} of its columns is read")
    if polarised:
        convention = str(header.get("POLCCONV", "")).strip().upper()
        if convention not in ("IAU", "COSMO"):
            notes.append(f"{path}: has no POLCCONV, so U is taken in HEALPix's COSMO convention")
        values[2] *= 1 if convention == "IAU" else -1
        values = np.vstack([values, np.zeros_like(values[0])])
    frame = _FRAME_WORDS.get(str(header.get("COORDSYS", "")).strip().lower())
    unit = parse_unit(unit_texts[0])
    return FitsMap(values, frame, unit, unit_texts[0], _frequency(header), tuple(notes))


def _is_blank(values: Floats, header: Any, column: int) -> Bools:
    import healpy

    marks = [healpy.UNSEEN]
    with suppress(KeyError, TypeError, ValueError):  # absent, or not a number
        marks.append(float(header["BAD_DATA"]))
    if (null := header.get(f"TNULL{column}")) is not None:
        scaled = null * header.get(f"TSCAL{column}", 1) + header.get(f"TZERO{column}", 0)
        marks.append(scaled)
    marked = np.isclose(values[:, None], marks, rtol=_SAME_MARK_RTOL, atol=0).any(axis=1)
    return marked | ~np.isfinite(values)


def _to_first_unit(path: Path, first_text: str, text: str) -> float:
    """Return the factor that gives Q or U the unit of I."""
    if text in ("", first_text):
        return 1.0
    first, own = parse_unit(first_text), parse_unit(text)
    if first is None or own is None or replace(own, scale=first.scale) != first:
        raise BayesCalError(f"{path}: I is in {first_text!r}, but Q or U in {text!r}; use one unit")
    return own.scale / first.scale


def _frequency(header: Any) -> float | None:
    """Return the frequency where its unit is stated, or is beyond doubt."""
    for key in ("FREQ", "FREQUENC", "RESTFREQ", "RESTFRQ"):
        number = re.match(r"\s*\d+\.?\d*(?:[eE]\+?\d+)?", str(header.get(key, "")))
        if number is None or float(number[0]) == 0:
            continue
        unit = re.search(r"(?<![a-z])([kmg]?)hz", f"{header[key]} {header.comments[key]}".lower())
        if unit is not None:
            return float(number[0]) * {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[unit[1]]
        if float(number[0]) >= _SURELY_HZ:
            return float(number[0])
    return None


def settle(label: object, key: str, in_file: str | None, given: str | None) -> str:
    """Return what the file or the configuration says; they must not disagree."""
    settled = in_file or given
    if settled is None:
        raise BayesCalError(f"{label}: the file does not give its {key}; set {key} beside its path")
    if given not in (None, settled):
        raise BayesCalError(f"{label}: the file's {key} is {in_file}, not {given}; remove {key}")
    return settled


def settle_unit(label: str, found: FitsMap, given: str | None, notes: list[str]) -> MapUnit:
    """Return the unit of a map of the known sky."""
    text = found.unit_text
    if found.unit is not None:
        settle(label, "unit", found.unit.base, given)
        return found.unit
    if text and is_another_quantity(text):
        raise BayesCalError(f"{label}: its unit is {text!r}; convert the map to K or Jy/sr")
    if text and given is None:
        raise BayesCalError(
            f"{label}: its unit {text!r} is not understood; write it in the header as K, mK, "
            "K_CMB, Jy/sr, MJy/sr or the like"
        )
    if text:
        notes.append(f"{label}: its unit {text!r} is not understood, and is taken as {given!r}")
    return MapUnit(settle(label, "unit", None, given))


def to_icrs(frame: Any) -> Floats:
    """Return the matrix that takes unit vectors to ICRS from an astropy frame, or a named one."""
    if isinstance(frame, str):
        frame = _ASTROPY_FRAMES.get(frame, frame)
    axes = SkyCoord([0, 90, 0] * units.deg, [0, 0, 90] * units.deg, frame=frame)
    return axes.icrs.cartesian.xyz.value


def regrid(values: Floats, rotation: Floats, nside: int) -> Floats:
    """Return the mean over each ICRS pixel of a RING map in the frame that ``rotation`` leaves."""
    import healpy

    own_nside = healpy.npix2nside(len(values))
    fine = max(nside, min(_OVERSAMPLING * nside, _FINEST_SAMPLING))
    if healpy.isnsideok(own_nside, nest=True):
        if np.allclose(rotation, np.eye(3), atol=_NO_ROTATION):
            return healpy.ud_grade(values, nside)
        own_nside = min(own_nside, fine)
        values = healpy.ud_grade(values, own_nside)
    pixels = healpy.vec2pix(own_nside, *(pixel_directions(fine) @ rotation).T)
    return healpy.ud_grade(values[pixels], nside)


def read_map(
    path: Path, key: str, nside: int, frame: str | None = None, kelvin_at_hz: float | None = None
) -> Floats:
    """Return a FITS map's mean over each ICRS pixel, in RING order. mK and µK become kelvin.

    ``key`` names the setting in messages, and ``frame`` serves a file without COORDSYS. With
    ``kelvin_at_hz`` the result is a Rayleigh-Jeans temperature; that frequency serves a file
    without FREQ.
    """
    try:
        found = read_fits_map(Path(path))
        frame = settle(path, "frame", found.frame, frame)
    except BayesCalError as error:
        raise BayesCalError(f"{key}: {error}") from None
    if frame not in _ASTROPY_FRAMES:
        raise BayesCalError(f"{key}: unknown frame; use one of: {', '.join(_ASTROPY_FRAMES)}")
    if blank := np.isnan(found.stokes[0]).sum():
        raise BayesCalError(f"{key}: {path}: {blank} pixels are blank; give them a value, or zero")
    if found.unit is not None:
        scale = found.unit.scale
        if kelvin_at_hz is not None:
            scale = found.unit.in_kelvin(found.freq_hz or kelvin_at_hz)
    elif kelvin_at_hz is not None and found.unit_text:
        raise BayesCalError(
            f"{key}: {path}: its unit is {found.unit_text!r}; give a map in K, mK, K_CMB, Jy/sr, "
            "MJy/sr or the like"
        )
    else:
        scale = 1.0
    return regrid(scale * found.stokes[0], to_icrs(frame), nside)
