"""V_sim from the catalogues and maps of ``[sky] known``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.config.sections import BeamSettings, KnownSky, SkySettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.beams import Beam, azimuth
from bayescal_ns.sky.catalogues import read_components
from bayescal_ns.sky.components import Components
from bayescal_ns.sky.gaussians import sum_gaussians
from bayescal_ns.sky.geometry import default_nside, jansky_per_kelvin, rotations
from bayescal_ns.sky.maps import regrid
from bayescal_ns.sky.response import sum_fringes, visible_chunks

Part = Literal["diffuse", "sources", "all"]

_EVERY = slice(None)


@dataclass(frozen=True)
class Catalogue:
    """The known point sources.

    Parameters
    ----------
    names
        One for each source.
    directions
        ICRS unit vectors, as (source, 3).
    flux
        Stokes I in Jy, as (frequency, source).
    flux_error
        Its error in Jy, as (frequency, source); NaN where the file gives none.
    """

    names: tuple[str, ...]
    directions: Floats
    flux: Floats
    flux_error: Floats


class KnownSkyModel:
    """The known sky. Its files are read on first use, and once.

    It is summed down to the horizon: the zenith cut belongs to the missing sky alone.
    """

    def __init__(self, settings: SkySettings, beam: BeamSettings) -> None:
        self._entries = [
            entry if isinstance(entry, KnownSky) else KnownSky(entry) for entry in settings.known
        ]
        self._beam = beam
        self._notes: list[str] = []

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about everything computed so far."""
        return tuple(dict.fromkeys(self._notes))

    @property
    def is_empty(self) -> bool:
        return not self._entries

    @cached_property
    def _components(self) -> tuple[Components, ...]:
        return tuple(
            read_components(entry, f"sky.known[{index}]", self._notes)
            for index, entry in enumerate(self._entries)
        )

    def _of(self, part: Part) -> list[Components]:
        return [each for each in self._components if part in ("all", each.part)]

    def __call__(self, array: Array, span: Span, vectors: Floats) -> Complexes:
        if self.is_empty:
            raise BayesCalError("data.model: there is no model of the sky; set it, or sky.known")
        return self.visibilities(array, span, vectors)

    def visibilities(
        self, array: Array, span: Span, vectors: Floats, part: Part = "all"
    ) -> Complexes:
        """Return (time, frequency, group) in Jy; an unpolarised 1 Jy at the beam's peak gives 1.

        This is the measurement equation, V(b, ν) = Σ_s B(l_s, ν) S_s(ν) exp(2πi ν b·l_s/c), for a
        beam B and components of flux S in the directions l.
        """
        beam = make_beam(self._beam, array, span)
        self._notes.extend(beam.notes)
        return self.through(beam, array, span, vectors, part)

    def through(
        self, beam: Beam, array: Array, span: Span, vectors: Floats, part: Part = "all"
    ) -> Complexes:
        """The same, for any beam."""
        freqs_hz = span.freqs_hz
        total = np.zeros((len(span.lsts), len(freqs_hz), len(vectors)), complex)
        for each in self._of(part):
            self._note_coarse_map(each, vectors, beam.aperture_m or array.diameter_m, freqs_hz)
            risen = False
            for time, rotation in enumerate(rotations(array, span)):
                north = rotation @ each.rotation[:, 2]
                for indices, enu in visible_chunks(each.directions, rotation, span, time):
                    risen = True
                    flux = each.flux.at(freqs_hz, indices)
                    seen = self._apparent(each, flux, beam.at(time), enu, north, span)
                    axes = None if each.axes is None else each.axes[indices] @ rotation.T
                    total[time] += _sum_sources(seen, enu, axes, vectors, freqs_hz)
            if not risen:
                self._notes.append(f"{each.label}: all of it is below the horizon in some fits")
        return total

    def _apparent(
        self, each: Components, flux: Floats, beam: Beam, enu: Floats, north: Floats, span: Span
    ) -> Floats:
        """Return the flux (frequency, direction) that the span's polarisation receives."""
        if len(flux) > 1:  # it has Q, U and V
            pattern = beam.stokes(enu, span.freqs_hz)
            if pattern is not None:
                linear = (flux[1] + 1j * flux[2]) * np.exp(-2j * _parallactic_angle(enu, north))
                flux[1], flux[2] = linear.real, linear.imag
                return np.einsum("sfn,sfn->fn", pattern, flux)
            self._notes.append(
                f"{each.label}: Q, U and V are ignored in {span.polarization}, for want of "
                "an E-field beam, or of feeds that keep a known orientation"
            )
        return flux[0] * beam.power(enu, span.freqs_hz)

    def _note_coarse_map(
        self, each: Components, vectors: Floats, diameter_m: float | None, freqs_hz: Floats
    ) -> None:
        longest_m = np.linalg.norm(vectors, axis=1).max(initial=0.0)
        # A smooth sky is summed against one response, where a covariance has the product of two.
        needed = default_nside(longest_m, diameter_m, freqs_hz.max()) // 2
        if each.nside is not None and each.nside < needed:
            self._notes.append(
                f"{each.label}: nside {each.nside} is too coarse for baselines of "
                f"{longest_m:.0f} m, whose model is wrong because each pixel acts as a point "
                f"source; resample the map to nside {needed} or more"
            )

    def diffuse_map(self, nside: int, freq_hz: float) -> Floats | None:
        """Return Stokes I of all the maps together, in kelvin and ICRS RING order."""
        maps = []
        for each in self._components:
            if each.nside is not None:
                kelvin = np.zeros(12 * each.nside**2)
                jansky = each.flux.at(np.array([freq_hz]), _EVERY)[0, 0]
                kelvin[each.pixels] = jansky / jansky_per_kelvin(freq_hz, each.nside)
                maps.append(regrid(kelvin, each.rotation, nside))
        return np.sum(maps, axis=0) if maps else None

    def sources(self, freqs_hz: Floats) -> Catalogue | None:
        """Return the sources of all the catalogues, in the order of the files."""
        catalogues, freqs_hz = self._of("sources"), np.asarray(freqs_hz, float)
        if not catalogues:
            return None
        errors = [
            np.full((len(freqs_hz), len(each.names)), np.nan)
            if each.flux_error is None
            else each.flux_error.at(freqs_hz, _EVERY)[0]
            for each in catalogues
        ]
        return Catalogue(
            names=tuple(name for each in catalogues for name in each.names),
            directions=np.vstack([each.directions for each in catalogues]),
            flux=np.hstack([each.flux.at(freqs_hz, _EVERY)[0] for each in catalogues]),
            flux_error=np.hstack(errors),
        )


def _sum_sources(
    flux: Floats, enu: Floats, axes: Floats | None, vectors: Floats, freqs_hz: Floats
) -> Complexes:
    """Return (frequency, group). Points are summed apart, being several times cheaper."""
    if axes is None:
        return sum_fringes(flux[:, None], enu, vectors, freqs_hz)[:, 0]
    wide = axes.any(axis=(1, 2))
    points = _sum_sources(flux[:, ~wide], enu[~wide], None, vectors, freqs_hz)
    return points + sum_gaussians(flux[:, wide], enu[wide], axes[wide], vectors, freqs_hz)


def _parallactic_angle(enu: Floats, pole: Floats) -> Floats:
    """Return the position angle of the zenith, from the direction of ``pole`` through east."""
    # Built from the azimuth, so that it matches the beam's own axes at the zenith too.
    angle, height = azimuth(enu), enu[:, 2]
    across = np.hypot(enu[:, 0], enu[:, 1])
    up = np.column_stack([-height * np.cos(angle), -height * np.sin(angle), across])
    return np.arctan2(np.einsum("ni,ni->n", up, np.cross(pole, enu)), up @ pole)
