"""Bring a pyradiosky SkyModel, of any frame, unit and spectral type, to fluxes in Jy."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.sections import KnownSky
from bayescal_ns.sky.components import (
    Components,
    complete_power_law,
    tabulated_spectra,
    usable_stokes,
)
from bayescal_ns.sky.geometry import pixel_area, pixel_directions
from bayescal_ns.sky.maps import settle, to_icrs
from bayescal_ns.sky.reading import reading
from bayescal_ns.sky.spectra import PowerLaw
from bayescal_ns.units import jansky_per_kelvin_sr

if TYPE_CHECKING:
    from pyradiosky import SkyModel

_ANY_HZ = 1e8
"""A flat spectrum is the same about any frequency."""


def from_sky_model(label: str, sky: "SkyModel", entry: KnownSky, notes: list[str]) -> Components:
    """Return the components of a SkyModel, leaving it as it is."""
    is_map = sky.component_type == "healpix"
    noun = "pixels" if is_map else "sources"
    in_kelvin = sky.stokes.unit.is_equivalent(("K", "K sr"))
    jansky, kelvin = ("Jy/sr", "K") if is_map else ("Jy", "K sr")
    settle(label, "unit", "k" if in_kelvin else jansky.lower(), entry.unit)
    settle(label, "frame", "ecliptic" if "ecliptic" in sky.frame else sky.frame, entry.frame)

    unit = kelvin if in_kelvin else jansky
    area = pixel_area(sky.nside) if is_map else 1.0
    stokes = area * sky.stokes.to_value(unit).astype(float)
    errors = None if sky.stokes_error is None else area * sky.stokes_error[:1].to_value(unit)
    if sky.spectral_type in ("full", "subband") and sky.Nfreqs > 1:
        freqs_hz = sky.freq_array.to_value("Hz")
        if in_kelvin:
            per_kelvin = jansky_per_kelvin_sr(freqs_hz)[:, None]
            stokes, errors = stokes * per_kelvin, None if errors is None else errors * per_kelvin
        flux, error, kept = tabulated_spectra(label, entry, freqs_hz, stokes, errors, noun, notes)
    else:
        stokes, kept = usable_stokes(label, stokes[:, 0], noun, notes)
        reference_hz, index = _power_law(label, sky, entry, kept, in_kelvin, notes)
        scale = jansky_per_kelvin_sr(reference_hz) if in_kelvin else 1.0
        flux = PowerLaw(stokes * scale, reference_hz, index)
        error = None if errors is None else replace(flux, values=errors[:, 0, kept] * scale)

    with reading(label, "a sky in a celestial frame"):
        if not is_map:
            coordinates = sky.skycoord[kept]
            rotation = to_icrs(coordinates.frame.replicate_without_data())
            directions = coordinates.icrs.represent_as("unitspherical").to_cartesian().xyz.value.T
            names = tuple(str(name) for name in np.asarray(sky.name)[kept])
            return Components(label, directions, rotation, flux, flux_error=error, names=names)
        rotation = to_icrs(sky.hpx_frame)
    pixels = np.asarray(sky.hpx_inds)[kept]
    if sky.hpx_order == "nested":
        import healpy

        pixels = healpy.nest2ring(sky.nside, pixels)
    directions = pixel_directions(sky.nside)[pixels] @ rotation.T
    return Components(label, directions, rotation, flux, nside=int(sky.nside), pixels=pixels)


def _power_law(
    label: str, sky: "SkyModel", entry: KnownSky, kept: Ints, in_kelvin: bool, notes: list[str]
) -> tuple[Floats, Floats]:
    """Return each component's reference frequency and flux index."""
    reference_hz, index = np.full((2, len(kept)), np.nan)
    if sky.reference_frequency is not None:
        reference_hz = sky.reference_frequency.to_value("Hz")[kept]
    elif sky.freq_array is not None:
        reference_hz[:] = sky.freq_array.to_value("Hz")[0]
    # pyradiosky's index applies to the values in their own unit, and S ∝ ν² T.
    offset = 2.0 if in_kelvin else 0.0
    if sky.spectral_type == "spectral_index":
        index = sky.spectral_index[kept] + offset
    elif sky.spectral_type == "flat" and entry.beta is None:
        notes.append(f"{label}: its spectra are flat in {'K' if in_kelvin else 'Jy'}")
        return np.full(len(kept), _ANY_HZ), np.full(len(kept), offset)
    return complete_power_law(label, entry, reference_hz, index, notes)
