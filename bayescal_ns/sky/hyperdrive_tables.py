"""The tables that mwa_hyperdrive reads: its own, those of LoBES, and GLEAM-X's sky models."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.components import Components
from bayescal_ns.sky.hyperdrive import ARCSEC_PER_DEG, POINT, ListedComponent, from_listed
from bayescal_ns.sky.source_lists import GLEAM_ANGLES, source_names
from bayescal_ns.sky.tables import Table

LOBES_COLUMNS = ("ra", "dec", "mod_type")
GLEAM_X_COLUMNS = (*GLEAM_ANGLES, "s_200")
_REFERENCE_HZ = 200e6
"""Of every power law in these tables."""
_BAND = re.compile(r"int_flx(\d+\.?\d*)")
_LAWS = {"pl": ("norm_comp_pl", "alpha_pl"), "cpl": ("norm_comp_cpl", "alpha_cpl", "curve_cpl")}
_LIST_TYPES = ("nan", "")
_POLARISED = ("v_mod_type", "lin_mod_type")
"""WODEN's additions, which hyperdrive does not read either."""


def from_lobes_table(table: Table, entry: KnownSky, notes: list[str]) -> Components:
    label = str(table.path)
    matches = filter(None, map(_BAND.fullmatch, table.header))
    bands = {match[0]: 1e6 * float(match[1]) for match in matches}
    shape = ("major_dc", "minor_dc", "pa_dc")
    optional = {
        **dict.fromkeys(("norm_comp_pl", "norm_comp_cpl", *bands), "Jy"),
        **dict.fromkeys(("alpha_pl", "alpha_cpl", "curve_cpl"), ""),
        **dict.fromkeys(shape, "deg"),
    }
    found = table.read({"ra": "deg", "dec": "deg"}, optional, ("name", "mod_type", "comp_type"))
    if not set(_POLARISED).isdisjoint(table.header):
        notes.append(f"{label}: only Stokes I of its columns is read")
    count = len(found["ra"])
    column = _columns(found, optional, count)
    names = source_names(table.path, found.get("name", [""] * count))
    forms = found.get("comp_type", [""] * count)
    listed = []
    for row, (name, form, kind) in enumerate(zip(names, forms, found["mod_type"], strict=True)):
        shape_deg = None if form == "S" else _shape(label, name, [column[n][row] for n in shape])
        if form == "G" and math.isnan(column["major_dc"][row]):
            raise BayesCalError(f"{label}: {name} is a Gaussian without a size; give its MAJOR_DC")
        place = name, found["ra"][row], found["dec"][row], shape_deg
        if kind in _LAWS:
            listed.append(_power_law(place, *(column[n][row] for n in _LAWS[kind])))
        elif kind in _LIST_TYPES:
            fluxes = [flux for n, hz in bands.items() for flux in _stokes_i(hz, column[n][row])]
            listed.append(ListedComponent(*place, fluxes))
        else:
            raise BayesCalError(f"{label}: {name} has MOD_TYPE {kind}; give pl, cpl or nan")
    return from_listed(label, listed, entry, notes)


def from_gleam_x_table(table: Table, entry: KnownSky, notes: list[str]) -> Components:
    label = str(table.path)
    optional = {"s_200": "Jy", "alpha": "", "beta": "", "a": "arcsec", "b": "arcsec", "pa": "deg"}
    found = table.read(dict.fromkeys(GLEAM_ANGLES, "deg"), optional, ("name",))
    ra, dec = (found[name] for name in GLEAM_ANGLES)
    column = _columns(found, optional, len(ra))
    listed = []
    for row, name in enumerate(source_names(table.path, found.get("name", [""] * len(ra)))):
        flux, index, curvature, major, minor, angle = (column[n][row] for n in optional)
        shape_deg = _shape(label, name, [major / ARCSEC_PER_DEG, minor / ARCSEC_PER_DEG, angle])
        listed.append(_power_law((name, ra[row], dec[row], shape_deg), flux, index, curvature))
    return from_listed(label, listed, entry, notes)


def _columns(found: dict[str, Any], names: Iterable[str], count: int) -> dict[str, list[float]]:
    """Return plain lists, which are quick to index, with NaN for an absent column."""
    return {name: list(map(float, found.get(name, [math.nan] * count))) for name in names}


def _shape(label: str, name: str, shape_deg: list[float]) -> Sequence[float]:
    if all(math.isnan(width) or width == 0 for width in shape_deg[:2]):
        return POINT
    if any(map(math.isnan, shape_deg)):
        raise BayesCalError(f"{label}: {name} lacks an axis or its position angle; give all three")
    return shape_deg


def _stokes_i(freq_hz: float, flux: float) -> list[tuple[float, ...]]:
    return [] if math.isnan(flux) else [(freq_hz, flux, 0.0, 0.0, 0.0)]


def _power_law(
    place: tuple[str, float, float, Any], flux: float, index: float, curvature: float = 0.0
) -> ListedComponent:
    curvature = 0.0 if math.isnan(curvature) else curvature
    return ListedComponent(*place, _stokes_i(_REFERENCE_HZ, flux), index, curvature)
