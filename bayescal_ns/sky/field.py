"""The sky as one fit sees it: the pixels, their response, and what is known of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.sky import geometry
from bayescal_ns.sky.beams import Beam
from bayescal_ns.sky.known import KnownSkyModel
from bayescal_ns.sky.maps import read_map
from bayescal_ns.sky.response import response, within_cut

_CHUNK_VALUES = 4_000_000
"""Numbers in one chunk of the response, which bounds it to 32 MB."""
_LEAST_DIRECTIONS = 512
"""With many rows a chunk still holds this many directions, since each costs a pass over K."""


@dataclass(eq=False)
class SkyField:
    """What a sky prior may ask about. docs/plugins.md lists the public attributes.

    Parameters
    ----------
    array, span
        The antennas, and the channels and integrations of the fit.
    vectors
        The baseline of each fitted group in metres east, north and up, as (group, 3).
    model, model_good
        V_sim in Jy and where it is good, as (frequency, time, group).
    beam
        The primary beam of the span's polarisation.
    known
        The catalogues and maps of ``[sky] known``.
    nside
        The HEALPix resolution of the missing sky.
    zenith_cut_deg
        The zenith angle beyond which the missing sky is left out.
    reference_hz
        ν₀, the frequency to which temperatures and powers refer.
    stokes_i_response
        1 in the "avg" convention and ½ in "sum".
    """

    array: Array
    span: Span
    vectors: Floats
    model: Complexes
    model_good: Bools
    beam: Beam
    known: KnownSkyModel
    nside: int
    zenith_cut_deg: float
    reference_hz: float
    stokes_i_response: float
    _maps: dict[Any, Floats] = field(default_factory=dict)

    @property
    def freqs_hz(self) -> Floats:
        """The frequency of each channel, ascending."""
        return self.span.freqs_hz

    @cached_property
    def directions(self) -> Floats:
        """The ICRS unit vector of every pixel of the sphere, in RING order."""
        return geometry.pixel_directions(self.nside)

    @cached_property
    def baseline_m(self) -> Floats:
        """The length of each group, in metres."""
        return np.linalg.norm(self.vectors, axis=1)

    @property
    def baseline_wavelengths(self) -> Floats:
        """The length of each group in wavelengths, as (frequency, group)."""
        return np.outer(self.freqs_hz / speed_of_light, self.baseline_m)

    @cached_property
    def equivalent_sigma_k(self) -> float:
        """The rms of white pixels that would be as bright, in the visibilities, as V_sim."""
        return float(np.sqrt(self._angular_power(self.model).mean() / self.white_power))

    @cached_property
    def known_diffuse_power(self) -> Floats:
        """The angular power of the known diffuse sky on each group, in Jy²/sr at ν₀.

        Where V_sim comes from a model file, all of it counts as diffuse.
        """
        if self._known_diffuse is None:
            return self._angular_power(self.model)
        diffuse = self.known.visibilities(self.array, self.span, self.vectors, part="diffuse")
        return self._angular_power(self.stokes_i_response * diffuse.swapaxes(0, 1))

    @property
    def known_map(self) -> Floats:
        """The known diffuse sky at ν₀, in kelvin."""
        if self._known_diffuse is None:
            raise BayesCalError("this prior needs a known diffuse map; add one to sky.known")
        return self._known_diffuse

    @cached_property
    def _known_diffuse(self) -> Floats | None:
        return self.known.diffuse_map(self.nside, self.reference_hz)

    @cached_property
    def known_sources(self) -> Any:
        """The known point sources: ``names``, ``directions``, ``flux`` and ``flux_error``."""
        sources = self.known.sources(self.freqs_hz)
        if sources is None:
            raise BayesCalError("this prior needs known sources; add a catalogue to sky.known")
        return sources

    def read_map(self, path: Path, frame: str | None = None, *, kelvin: bool = False) -> Floats:
        """Return a HEALPix FITS map on this field's pixels.

        Parameters
        ----------
        path
            The file, whose first column is used. It may have no blank pixel.
        frame
            "icrs", "galactic" or "ecliptic", for a file without COORDSYS.
        kelvin
            Convert Jy/sr and thermodynamic kelvin to Rayleigh-Jeans kelvin, at the file's frequency
            or else at ν₀, and refuse any other unit.

        Returns
        -------
        ndarray
            The map's mean over each pixel of `directions`. mK and µK become kelvin.
        """
        key, at_hz = (path, frame, kelvin), self.reference_hz if kelvin else None
        if key not in self._maps:
            self._maps[key] = read_map(path, "sky_prior.path", self.nside, frame, at_hz)
        return self._maps[key]

    @cached_property
    def rotations(self) -> Floats:
        return geometry.rotations(self.array, self.span)

    def apparent(self, directions: Floats) -> Floats:
        """Apply aberration, which matters for a source but not for a field of random pixels."""
        return geometry.aberrate(np.asarray(directions), float(self.span.times_jd.mean()))

    def risen(self, directions: Floats) -> Ints:
        """Return the directions that are inside the zenith cut in any integration."""
        seen = [within_cut(directions @ turn.T, self.zenith_cut_deg) for turn in self.rotations]
        return np.flatnonzero(np.any(seen, axis=0))

    @cached_property
    def aperture_m(self) -> float:
        return self.beam.overlap_m(self.freqs_hz)

    @property
    def n_rows(self) -> int:
        """The real numbers in one channel: two for each integration and group."""
        return 2 * len(self.rotations) * len(self.vectors)

    def jansky_per_kelvin(self, freqs_hz: Floats) -> Floats:
        return geometry.jansky_per_kelvin(freqs_hz, self.nside)

    def responses(self, directions: Floats, freqs_hz: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield indices of risen directions, and (frequency, row, direction) for 1 Jy in each."""
        risen = self.risen(directions)
        size = max(_CHUNK_VALUES // (len(freqs_hz) * self.n_rows), _LEAST_DIRECTIONS)
        for start in range(0, len(risen), size):
            chunk = risen[start : start + size]
            rows = np.empty((len(freqs_hz), len(self.rotations), len(self.vectors), 2, len(chunk)))
            for time, turn in enumerate(self.rotations):
                values = response(
                    self.beam.at(time),
                    turn,
                    directions[chunk],
                    self.vectors,
                    freqs_hz,
                    self.zenith_cut_deg,
                )
                np.multiply(values.real, self.stokes_i_response, out=rows[:, time, :, 0])
                np.multiply(values.imag, self.stokes_i_response, out=rows[:, time, :, 1])
            yield chunk, rows.reshape(len(freqs_hz), self.n_rows, -1)

    @property
    def white_power(self) -> float:
        """The angular power, in Jy²/sr at ν₀, of independent pixels of 1 K."""
        jansky = geometry.jansky_per_kelvin(self.reference_hz, self.nside)
        return float(jansky**2 / geometry.pixel_area(self.nside))

    @cached_property
    def variance_per_power(self) -> Floats:
        """The variance of a visibility in each channel, for 1 Jy²/sr at a flat temperature.

        It is (ν/ν₀)⁴ ∫ B² dΩ, for the response B to Stokes I.
        """
        enu = self.directions @ self.rotations[0].T
        beam = self.beam.at(0).power(enu[within_cut(enu, self.zenith_cut_deg)], self.freqs_hz)
        squares = ((self.stokes_i_response * beam) ** 2).sum(axis=1)
        return geometry.pixel_area(self.nside) * squares * (self.freqs_hz / self.reference_hz) ** 4

    def _angular_power(self, visibilities: Complexes) -> Floats:
        power = np.abs(visibilities) ** 2 / self.variance_per_power[:, None, None]
        return (power * self.model_good).sum(axis=(0, 1)) / self.model_good.sum(axis=(0, 1))
