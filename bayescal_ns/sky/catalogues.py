"""Read one entry of ``[sky] known``, telling its format from its content."""

import os
from pathlib import Path

import numpy as np

from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.components import Components, complete_power_law, usable_stokes
from bayescal_ns.sky.geometry import jansky_per_kelvin, pixel_area, pixel_directions
from bayescal_ns.sky.maps import read_fits_map, settle, to_icrs
from bayescal_ns.sky.reading import first_bytes, reading
from bayescal_ns.sky.sky_models import from_sky_model
from bayescal_ns.sky.spectra import PowerLaw
from bayescal_ns.textfiles import read_table

_STOKES_COLUMNS = ("flux_jy", "q_jy", "u_jy", "v_jy")
_OPTIONAL_COLUMNS = (*_STOKES_COLUMNS[1:], "frequency_mhz", "spectral_index", "flux_error_jy")
_VOTABLE_HEADER_BYTES = 2**20
"""A VOTable names its columns before its rows, so only its start is searched for them."""


def read_components(entry: KnownSky, key: str, notes: list[str]) -> Components:
    """Return the entry's sources or pixels; ``key`` names an in-memory one in messages."""
    if not isinstance(entry.path, str | os.PathLike):
        if not hasattr(entry.path, "stokes"):
            raise BayesCalError(f"{key}: {type(entry.path).__name__} is no sky; give a SkyModel")
        return from_sky_model(key, entry.path, entry, notes)
    path = Path(entry.path)
    start = first_bytes(path)
    if start.startswith(b"SIMPLE  =") or (start.startswith(b"\x1f\x8b") and ".fit" in path.name):
        return _from_fits(path, entry, notes)
    if start.startswith(b"\x89HDF"):
        file_type = "skyh5"
    elif start.startswith(b"SR\0"):
        file_type = "fhd"
    elif b"<VOTABLE" in start:
        file_type = "gleam"
    elif start.lower().split()[:1] == [b"source_id"] and b"flux_jy" not in start.lower():
        file_type = "text"
    else:
        return _from_table(path, entry, notes)
    return _from_pyradiosky(path, file_type, entry, notes)


def _from_pyradiosky(path: Path, file_type: str, entry: KnownSky, notes: list[str]) -> Components:
    from pyradiosky import SkyModel

    with_error = False
    if file_type == "gleam":
        fields = first_bytes(path, _VOTABLE_HEADER_BYTES)
        if b"Fint076" not in fields:
            raise BayesCalError(
                f"{path}: a VOTable without GLEAM's sub-band fluxes; convert it to skyh5 or CSV"
            )
        with_error = b"e_Fint076" in fields
    told: list[str] = []
    with reading(path, f"pyradiosky's {file_type} format", told):
        sky = SkyModel.from_file(str(path), filetype=file_type, with_error=with_error)
    # Blank and negative fluxes get notes of their own, with counts.
    notes.extend(note for note in told if "Some Stokes" not in note)
    return from_sky_model(str(path), sky, entry, notes)


def _from_fits(path: Path, entry: KnownSky, notes: list[str]) -> Components:
    label, found = str(path), read_fits_map(path)
    notes.extend(found.notes)
    nside = round((found.stokes.shape[1] / 12) ** 0.5)
    rotation = to_icrs(settle(label, "frame", found.frame, entry.frame))
    unit = settle(label, "unit", found.unit, entry.unit)
    stokes, pixels = usable_stokes(label, found.stokes, "pixels", notes)
    stated_hz = np.full(len(pixels), found.freq_hz or np.nan)
    no_index = np.full(len(pixels), np.nan)
    reference_hz, index = complete_power_law(label, entry, stated_hz, no_index, notes)
    stokes *= jansky_per_kelvin(reference_hz, nside) if unit == "k" else pixel_area(nside)
    directions = pixel_directions(nside)[pixels] @ rotation.T
    flux = PowerLaw(stokes, reference_hz, index)
    return Components(label, directions, rotation, flux, nside=nside, pixels=pixels)


def _from_table(path: Path, entry: KnownSky, notes: list[str]) -> Components:
    label, frame = str(path), entry.frame or "icrs"
    if entry.unit is not None:
        raise BayesCalError(f"{label}: a table of sources is in Jy; remove unit")
    angles = ("ra_deg", "dec_deg") if frame == "icrs" else ("lon_deg", "lat_deg")
    table = read_table(path, (*angles, "flux_jy"), _OPTIONAL_COLUMNS, ("name",))
    count = len(table["flux_jy"])

    def column(name: str, absent: float = np.nan) -> np.ndarray:
        return np.array(table[name]) if name in table else np.full(count, absent)

    for name, low, high in ((angles[0], -360, 360), (angles[1], -90, 90)):
        if wrong := [value for value in table[name] if not low <= value <= high]:
            raise BayesCalError(f"{label}: {name} holds {wrong[0]:g}; give {low} to {high} degrees")
    errors, index = column("flux_error_jy"), column("spectral_index")
    if np.any(errors < 0):
        raise BayesCalError(f"{label}: flux_error_jy is negative; leave unknown errors empty")
    if np.sum(index > 0) > count / 2:
        notes.append(f"{label}: most spectral_index values are positive, read as S ∝ ν^+index")
    stokes = np.array([column(name, 0.0) for name in _STOKES_COLUMNS])
    stokes, _ = usable_stokes(label, stokes, "sources", notes)
    law = complete_power_law(label, entry, 1e6 * column("frequency_mhz"), index, notes)
    lon, lat = (np.radians(column(name)) for name in angles)
    directions = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    rotation = to_icrs(frame)
    names = table.get("name", [""] * count)
    return Components(
        label=label,
        directions=(rotation @ directions).T,
        rotation=rotation,
        flux=PowerLaw(stokes, *law),
        flux_error=PowerLaw(errors[None], *law),
        names=tuple(name or f"{path.stem}-{row}" for row, name in enumerate(names, 1)),
    )
