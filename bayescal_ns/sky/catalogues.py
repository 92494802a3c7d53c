"""Read one entry of ``[sky] known``, telling its format from its content."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky import hyperdrive_tables, source_lists, tables
from bayescal_ns.sky.component_lists import from_component_list, is_casa_table
from bayescal_ns.sky.components import Components, complete_power_law, usable_stokes
from bayescal_ns.sky.geometry import jansky_per_kelvin, pixel_directions
from bayescal_ns.sky.hyperdrive import from_hyperdrive_text
from bayescal_ns.sky.maps import read_fits_map, settle, settle_unit, to_icrs
from bayescal_ns.sky.reading import first_bytes, reading
from bayescal_ns.sky.sky_models import from_sky_model
from bayescal_ns.sky.spectra import PowerLaw
from bayescal_ns.textfiles import TextTable, read_text

_TableReader = Callable[[tables.Table, KnownSky, list[str]], Components]

_HYPERDRIVE_KEY = re.compile(r"""\bflux_type["']?\s*:""")
_RTS_OR_AO_LINE = re.compile(r"^(ENDSOURCE|skymodel fileformat)\b", re.MULTILINE)


def read_components(entry: KnownSky, key: str, notes: list[str]) -> Components:
    """Return the entry's sources or pixels; ``key`` names an in-memory one in messages."""
    if not isinstance(entry.path, str | os.PathLike):
        if not hasattr(entry.path, "stokes"):
            raise BayesCalError(f"{key}: {type(entry.path).__name__} is no sky; give a SkyModel")
        return from_sky_model(key, entry.path, entry, notes)
    path = Path(entry.path)
    if is_casa_table(path):
        return from_component_list(path, entry, notes)
    start = first_bytes(path)
    if start.startswith(b"SIMPLE  =") or (start.startswith(b"\x1f\x8b") and ".fit" in path.name):
        if tables.is_healpix(path):
            return _from_map(path, entry, notes)
        return _from_table(tables.read_fits_table(path), entry, notes)
    if start.startswith(b"\x89HDF"):
        return _from_pyradiosky(str(path), path, "skyh5", entry, notes)
    if start.startswith(b"SR\0"):
        return _from_pyradiosky(str(path), path, "fhd", entry, notes)
    if b"<VOTABLE" in start:
        return _from_table(tables.read_votable(path), entry, notes)
    return _from_text(path, entry, notes)


def _from_pyradiosky(
    label: str, path: Path, file_type: str, entry: KnownSky, notes: list[str]
) -> Components:
    from pyradiosky import SkyModel

    told: list[str] = []
    with reading(label, f"pyradiosky's {file_type} format", told):
        sky = SkyModel.from_file(str(path), filetype=file_type)
    # Blank and negative fluxes get notes of their own, with counts.
    notes.extend(note for note in told if "Some Stokes" not in note)
    return from_sky_model(label, sky, entry, notes)


def _from_map(path: Path, entry: KnownSky, notes: list[str]) -> Components:
    label, found = str(path), read_fits_map(path)
    notes.extend(found.notes)
    nside = round((found.stokes.shape[1] / 12) ** 0.5)
    rotation = to_icrs(settle(label, "frame", found.frame, entry.frame))
    unit = settle_unit(label, found, entry.unit, notes)
    stokes, pixels = usable_stokes(label, found.stokes, "pixels", notes)
    stated_hz = np.full(len(pixels), found.freq_hz or np.nan)
    no_index = np.full(len(pixels), np.nan)
    reference_hz, index = complete_power_law(label, entry, stated_hz, no_index, notes)
    stokes *= unit.in_kelvin(reference_hz[0]) * jansky_per_kelvin(reference_hz, nside)
    directions = pixel_directions(nside)[pixels] @ rotation.T
    flux = PowerLaw(stokes, reference_hz, index)
    return Components(label, directions, rotation, flux, nside=nside, pixels=pixels)


def _from_text(path: Path, entry: KnownSky, notes: list[str]) -> Components:
    text = read_text(path)
    first_line = text.lstrip().partition("\n")[0].lower()
    if first_line.split()[:1] == ["source_id"] and "flux_jy" not in first_line:
        # pyradiosky takes only a path, and no byte-order mark.
        with TemporaryDirectory() as folder:
            plain = Path(folder) / path.name
            plain.write_text(text.lstrip(), encoding="utf-8")
            return _from_pyradiosky(str(path), plain, "text", entry, notes)
    if _HYPERDRIVE_KEY.search(text):
        _refuse_unit(path, entry)
        return from_hyperdrive_text(path, text, entry, notes)
    if _RTS_OR_AO_LINE.search(text):
        raise BayesCalError(
            f"{path}: a source list in the RTS or AO format; "
            "convert it to YAML or FITS with `hyperdrive srclist-convert`"
        )
    return _from_table(TextTable(path, text, list(_table_readers(entry))), entry, notes)


def _table_readers(entry: KnownSky) -> dict[tuple[str, ...], _TableReader]:
    """Return each kind of table by the columns that mark it. The first that fits is taken."""
    return {
        source_lists.own_columns(entry): source_lists.from_own_table,
        hyperdrive_tables.LOBES_COLUMNS: hyperdrive_tables.from_lobes_table,
        hyperdrive_tables.GLEAM_X_COLUMNS: hyperdrive_tables.from_gleam_x_table,
        source_lists.GLEAM_ANGLES: source_lists.from_gleam_table,
    }


def _from_table(table: tables.Table, entry: KnownSky, notes: list[str]) -> Components:
    for columns, reader in _table_readers(entry).items():
        if set(columns) <= set(table.header):
            _refuse_unit(table.path, entry)
            return reader(table, entry, notes)
    raise BayesCalError(
        f"{table.path}: its table has no columns of a known source list; name them "
        f"{', '.join(source_lists.own_columns(entry))}, or give a HEALPix map its ORDERING"
    )


def _refuse_unit(path: Path, entry: KnownSky) -> None:
    if entry.unit is not None:
        raise BayesCalError(f"{path}: a table of sources is in Jy; remove unit")
