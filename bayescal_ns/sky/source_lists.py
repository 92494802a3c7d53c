"""Sources from a table with our own columns, or with GLEAM's."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.components import (
    Components,
    complete_power_law,
    tabulated_spectra,
    unit_vectors,
    usable_stokes,
)
from bayescal_ns.sky.maps import settle, to_icrs
from bayescal_ns.sky.spectra import PowerLaw, Spectrum
from bayescal_ns.sky.tables import Table
from bayescal_ns.textfiles import misspelt_columns

GLEAM_ANGLES = ("raj2000", "dej2000")
_STOKES = ("flux_jy", "q_jy", "u_jy", "v_jy")
_OPTIONAL = {
    **dict.fromkeys((*_STOKES[1:], "flux_error_jy"), "Jy"),
    "frequency_mhz": "MHz",
    "spectral_index": "",
}
# GLEAM's columns have one name at VizieR, and another in the survey's own FITS file.
_GLEAM_BAND = re.compile(r"(?:fint|int_flux_)(\d{3})")
_GLEAM_AT_200_MHZ = ("fintfit200", "int_flux_fit_200", "fintwide", "int_flux_wide")
_GLEAM_NAMES = ("gleam", "name")


def own_columns(entry: KnownSky) -> tuple[str, str, str]:
    """Return the columns that a table of our own kind must have."""
    is_icrs = entry.frame in (None, "icrs")
    return ("ra_deg", "dec_deg", "flux_jy") if is_icrs else ("lon_deg", "lat_deg", "flux_jy")


def from_own_table(table: Table, entry: KnownSky, notes: list[str]) -> Components:
    label, (lon, lat, flux) = str(table.path), own_columns(entry)
    found = table.read({lon: "deg", lat: "deg", flux: "Jy"}, _OPTIONAL, ("name",))
    count = len(found[flux])
    doubts = misspelt_columns(table.header, (lon, lat, flux, "name"), list(_OPTIONAL))
    notes.extend(f"{label}: {doubt}" for doubt in doubts)

    def column(name: str, absent: float = np.nan) -> Floats:
        return np.array(found[name]) if name in found else np.full(count, absent)

    errors, index = column("flux_error_jy"), column("spectral_index")
    if np.any(errors < 0):
        raise BayesCalError(f"{label}: flux_error_jy is negative; leave unknown errors empty")
    if np.sum(index > 0) > count / 2:
        notes.append(f"{label}: most spectral_index values are positive, read as S ∝ ν^+index")
    stokes = np.array([column(name, 0.0) for name in _STOKES])
    stokes, _ = usable_stokes(label, stokes, "sources", notes)
    try:
        law = complete_power_law(label, entry, 1e6 * column("frequency_mhz"), index, notes)
    except BayesCalError as error:
        raise BayesCalError("; ".join([str(error), *doubts])) from None
    rotation = to_icrs(entry.frame or "icrs")
    return Components(
        label=label,
        directions=unit_vectors(label, found, lon, lat) @ rotation.T,
        rotation=rotation,
        flux=PowerLaw(stokes, *law),
        flux_error=PowerLaw(errors[None], *law),
        names=source_names(table.path, found.get("name", [""] * count)),
    )


def source_names(path: Path, names: list[str]) -> tuple[str, ...]:
    return tuple(name or f"{path.stem}-{row}" for row, name in enumerate(names, 1))


def from_gleam_table(table: Table, entry: KnownSky, notes: list[str]) -> Components:
    """Take the sub-band fluxes if there are several, or else a power law."""
    label = str(table.path)
    settle(label, "frame", "icrs", entry.frame)
    freqs_hz = _gleam_fluxes(table)
    errors = [f"e_{name}" if name.startswith("fint") else f"err_{name}" for name in freqs_hz]
    optional = {**dict.fromkeys([*freqs_hz, *errors], "Jy"), "alpha": ""}
    found = table.read(dict.fromkeys(GLEAM_ANGLES, "deg"), optional, _GLEAM_NAMES)
    if len(freqs_hz) == 1:
        notes.append(f"{label}: spectra are power laws through its {next(iter(freqs_hz))}")
    flux, error, kept = _gleam_spectra(label, entry, found, freqs_hz, errors, notes)
    unnamed = [""] * len(found[GLEAM_ANGLES[0]])
    names = source_names(table.path, found.get("gleam", found.get("name", unnamed)))
    rotation = to_icrs("fk5")
    return Components(
        label=label,
        directions=unit_vectors(label, found, *GLEAM_ANGLES)[kept] @ rotation.T,
        rotation=rotation,
        flux=flux,
        flux_error=error,
        names=tuple(names[row] for row in kept),
    )


def _gleam_fluxes(table: Table) -> dict[str, float]:
    """Return the columns of flux to use, with their frequencies."""
    matches = filter(None, map(_GLEAM_BAND.fullmatch, table.header))
    bands = {match[0]: 1e6 * int(match[1]) for match in matches}
    at_200_mhz = [name for name in _GLEAM_AT_200_MHZ if name in table.header]
    if len(bands) < 2 and at_200_mhz:
        return {at_200_mhz[0]: 200e6}
    if not bands:
        raise BayesCalError(
            f"{table.path}: has GLEAM's positions, but none of its integrated fluxes, such as "
            "Fint151 or int_flux_fit_200; add them, or name the columns ra_deg, dec_deg and flux_jy"
        )
    return bands


def _gleam_spectra(
    label: str,
    entry: KnownSky,
    found: dict[str, Any],
    freqs_hz: dict[str, float],
    error_names: list[str],
    notes: list[str],
) -> tuple[Spectrum, Spectrum, Ints]:
    blank = np.full(len(found[GLEAM_ANGLES[0]]), np.nan)
    stokes = np.array([[found[name] for name in freqs_hz]])
    errors = np.array([[found.get(name, blank) for name in error_names]])
    errors[errors < 0] = np.nan  # the source finder's mark of a fit that failed
    at_hz = np.array(list(freqs_hz.values()))
    if len(at_hz) > 1:
        flux, error, kept = tabulated_spectra(label, entry, at_hz, stokes, errors, "sources", notes)
        assert error is not None
        return flux, error, kept
    stokes, kept = usable_stokes(label, stokes[:, 0], "sources", notes)
    index = np.array(found.get("alpha", blank))[kept]
    law = complete_power_law(label, entry, np.repeat(at_hz, len(kept)), index, notes)
    flux = PowerLaw(stokes, *law)
    return flux, replace(flux, values=errors[:, 0, kept]), kept
