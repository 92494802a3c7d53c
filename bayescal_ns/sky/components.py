"""One catalogue or map of the known sky, in the form that every format is brought to."""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.spectra import Spectrum

_SAME_FREQUENCY_RTOL = 1e-6
"""A file may hold its frequency in single precision."""


@dataclass(frozen=True)
class Components:
    """Point sources, or the pixels of a map, each of which is then a source at its centre."""

    label: str
    directions: Floats  # (component, 3): ICRS
    rotation: Floats  # from the file's frame to ICRS; Q and U refer to that frame's north
    flux: Spectrum  # Jy: Stokes I alone, or the IAU's I, Q, U and V
    flux_error: Spectrum | None = None  # Jy: of Stokes I
    names: tuple[str, ...] = ()  # of sources
    nside: int | None = None  # of a map
    pixels: Ints | None = None  # of a map: RING indices in the file's frame

    @property
    def part(self) -> str:
        """The part of the known sky that it belongs to."""
        return "sources" if self.nside is None else "diffuse"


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
    if entry.reference_mhz is not None:
        given_hz = 1e6 * entry.reference_mhz
        agrees = np.allclose(reference_hz, given_hz, rtol=_SAME_FREQUENCY_RTOL)
        if not no_reference.any() and not agrees:
            raise BayesCalError(f"{label}: gives another frequency; remove reference_mhz")
        reference_hz = np.where(no_reference, given_hz, reference_hz)
    elif no_reference.any():
        raise BayesCalError(
            f"{label}: gives no frequency for {no_reference.sum()} of its {len(no_reference)} "
            "fluxes; set reference_mhz beside its path"
        )
    if reference_hz.min() <= 0:
        raise BayesCalError(f"{label}: a reference frequency is not positive; correct it")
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
