"""HEALPix FITS maps, and their passage to the ICRS grid."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.geometry import pixel_directions
from bayescal_ns.sky.reading import first_bytes, reading

_ASTROPY_FRAMES = {"icrs": "icrs", "galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}
_FRAME_WORDS = {
    **dict.fromkeys(("c", "q", "celestial", "equatorial", "icrs", "fk5"), "icrs"),
    **dict.fromkeys(("g", "galactic"), "galactic"),
    **dict.fromkeys(("e", "ecliptic"), "ecliptic"),
}
_PREFIXES = {"": 1.0, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_OVERSAMPLING = 4
"""A turned map is sampled this many times finer than the grid, so a pixel averages 16 samples."""
_FINEST_SAMPLING = 512
"""The nside at which oversampling stops, which bounds it to three million directions."""
_NO_ROTATION = 1e-6
"""A turn of under 0.2″ is far within a pixel, so the map is already on the ICRS grid."""
_SURELY_HZ = 1e6
"""A number this large is no radio frequency in MHz or GHz, so it needs no unit."""


@dataclass(frozen=True)
class FitsMap:
    """A map in RING order, with None for whatever its header leaves unsaid."""

    stokes: Floats  # (1 or 4, pixel), in ``unit``; NaN where blank; U is the IAU's
    frame: str | None
    unit: str | None  # "k" or "jy/sr"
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
    blank = healpy.mask_bad(values) | ~np.isfinite(values)
    unit, scale = _unit(str(header.get(f"TUNIT{1 + first_column}") or header.get("BUNIT", "")))
    values = np.where(blank, np.nan, values * scale)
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
    return FitsMap(values, frame, unit, freq_hz=_frequency(header), notes=tuple(notes))


def _unit(text: str) -> tuple[str | None, float]:
    text = text.replace(" ", "")
    if match := re.fullmatch(r"([um]?)(?:K|[Kk]elvin|KELVIN)(?:_?RJ)?", text):
        return "k", _PREFIXES[match[1]]
    if match := re.fullmatch(r"([umkM]?)(?i:Jy(?:/sr|\.?sr\^?-1))", text):
        return "jy/sr", _PREFIXES[match[1]]
    return None, 1.0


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


def to_icrs(frame: Any) -> Floats:
    """Return the matrix that takes unit vectors to ICRS from an astropy frame, or a named one."""
    if isinstance(frame, str):
        frame = _ASTROPY_FRAMES[frame]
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


def read_map(path: Path, key: str, nside: int, frame: str | None = None) -> Floats:
    """Return a FITS map's mean over each ICRS pixel, in RING order. mK and µK become kelvin.

    ``key`` names the setting in messages, and ``frame`` serves a file without COORDSYS.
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
    return regrid(found.stokes[0], to_icrs(frame), nside)
