"""One catalogue or map of the known sky, in the form that every format is brought to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.spectra import Spectrum, Tabulated, fill_gaps

_SAME_FREQUENCY_RTOL = 1e-6
"""A file may hold its frequency in single precision."""
_RADIO_HZ = (1e6, 1e12)
"""A reference frequency outside this range has the wrong unit."""


@dataclass(frozen=True)
class Components:
    """Sources, or the pixels of a map, each of which is then a point source at its centre."""

    label: str
    directions: Floats  # (component, 3): ICRS
    rotation: Floats  # from the file's frame to ICRS; Q and U refer to that frame's north
    flux: Spectrum  # Jy: Stokes I alone, or the IAU's I, Q, U and V
    flux_error: Spectrum | None = None  # Jy: of Stokes I
    names: tuple[str, ...] = ()  # of sources
    nside: int | None = None  # of a map
    pixels: Ints | None = None  # of a map: RING indices in the file's frame
    axes: Floats | None = None  # (component, 2, 3): as `gaussian_axes` gives; zero for a point

    @property
    def part(self) -> str:
        """The part of the known sky that it belongs to."""
        return "sources" if self.nside is None else "diffuse"


def unit_vectors(label: str, columns: Mapping[str, Any], lon_name: str, lat_name: str) -> Floats:
    """Return the directions (component, 3) that two columns give in degrees."""
    for name, limit in ((lon_name, 360), (lat_name, 90)):
        if len(wrong := np.flatnonzero(np.abs(columns[name]) > limit)):
            raise BayesCalError(
                f"{label}: {name} holds {columns[name][wrong[0]]:g}; "
                f"give {-limit} to {limit} degrees"
            )
    lon, lat = np.radians(columns[lon_name]), np.radians(columns[lat_name])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def usable_stokes(label: str, stokes: Floats, noun: str, notes: list[str]) -> tuple[Floats, Ints]:
    """Return the components of (Stokes, ..., component) that have a flux, and their indices."""
    intensity = stokes[0].reshape(-1, stokes.shape[-1])
    kept = np.flatnonzero(np.isfinite(intensity).all(axis=0))
    if not len(kept):
        raise BayesCalError(f"{label}: none of its {noun} has a flux; check the file")
    if blank := stokes.shape[-1] - len(kept):
        notes.append(f"{label}: {blank} {noun} have no flux, and are left out")
    if negative := (intensity[:, kept] < 0).any(axis=0).sum():
        notes.append(f"{label}: {negative} {noun} have a negative flux, which is kept")
    stokes = stokes[..., kept]
    if unknown := (~np.isfinite(stokes[1:])).sum():
        notes.append(f"{label}: {unknown} blank values of Q, U or V are taken as zero")
        stokes = np.nan_to_num(stokes, posinf=0.0, neginf=0.0)
    return (stokes if stokes[1:].any() else stokes[:1]), kept


def complete_power_law(
    label: str, entry: KnownSky, reference_hz: Floats, flux_index: Floats, notes: list[str]
) -> tuple[Floats, Floats]:
    """Return reference frequencies and flux indices, with their NaNs filled from the entry."""
    no_reference, no_index = np.isnan(reference_hz), np.isnan(flux_index)
    _check_frequencies(label, "its frequency", reference_hz[~no_reference])
    if entry.reference_mhz is not None:
        given_hz = 1e6 * entry.reference_mhz
        _check_frequencies(label, "reference_mhz", np.array([given_hz]))
        agrees = np.allclose(reference_hz, given_hz, rtol=_SAME_FREQUENCY_RTOL)
        if not no_reference.any() and not agrees:
            raise BayesCalError(f"{label}: gives another frequency; remove reference_mhz")
        reference_hz = np.where(no_reference, given_hz, reference_hz)
    elif no_reference.any():
        raise BayesCalError(
            f"{label}: gives no frequency for {no_reference.sum()} of its {len(no_reference)} "
            "fluxes; set reference_mhz beside its path"
        )
    if entry.beta is not None:
        if not no_index.any():
            raise BayesCalError(f"{label}: gives its own spectral indices; remove beta")
        notes.append(
            f"{label}: {no_index.sum()} fluxes follow beta = {entry.beta:g}, "
            f"that is S ∝ ν^{2 - entry.beta:g}"
        )
        flux_index = np.where(no_index, 2 - entry.beta, flux_index)
    elif no_index.any():
        raise BayesCalError(
            f"{label}: gives no spectral index for {no_index.sum()} of its {len(no_index)} fluxes; "
            "set beta (T ∝ ν^−beta, so 2.8 for S ∝ ν^−0.8) beside its path"
        )
    return reference_hz, flux_index


def _check_frequencies(label: str, what: str, freqs_hz: Floats) -> None:
    if np.any(freqs_hz <= 0):
        raise BayesCalError(f"{label}: a reference frequency is not positive; correct it")
    if len(high := freqs_hz[freqs_hz >= _RADIO_HZ[1]]):
        raise BayesCalError(
            f"{label}: {what} is {high[0] / 1e6:g} MHz, which is plainly a number of Hz; "
            f"write {high[0] / 1e12:g}"
        )
    if len(low := freqs_hz[freqs_hz < _RADIO_HZ[0]]):
        raise BayesCalError(
            f"{label}: {what} is {low[0] / 1e6:g} MHz, below any radio sky's; check its unit"
        )


def tabulated_spectra(
    label: str,
    entry: KnownSky,
    freqs_hz: Floats,
    stokes: Floats,
    errors: Floats | None,
    noun: str,
    notes: list[str],
) -> tuple[Spectrum, Spectrum | None, Ints]:
    """Return splines through (quantity, frequency, component) in Jy, and the components kept."""
    if entry.beta is not None or entry.reference_mhz is not None:
        raise BayesCalError(f"{label}: gives its own spectra; remove beta and reference_mhz")
    order = np.argsort(freqs_hz)
    freqs_hz, stokes = freqs_hz[order], stokes[:, order]
    if np.any(np.diff(freqs_hz) <= 0):
        raise BayesCalError(f"{label}: lists one frequency twice; remove one")
    blank = np.isnan(stokes[0])
    if gapped := (blank.any(axis=0) & ~blank.all(axis=0)).sum():
        notes.append(f"{label}: {gapped} {noun} have blank channels, filled from their neighbours")
    fill_gaps(stokes, freqs_hz)
    stokes, kept = usable_stokes(label, stokes, noun, notes)
    notes.append(f"{label}: spectra are splines through its {len(freqs_hz)} frequencies")
    flux = Tabulated(label, stokes, freqs_hz)
    if errors is None:
        return flux, None, kept
    errors = errors[:, order][..., kept]
    fill_gaps(errors, freqs_hz)
    # Straight lines, because a cubic through positive errors can go negative.
    return flux, Tabulated(label, errors, freqs_hz, degree=1), kept
