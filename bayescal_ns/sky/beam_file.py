"""Beams from pyuvdata's UVBeam."""

import copy
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pyuvdata import UVBeam
from pyuvdata.utils import polstr2num

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Span
from bayescal_ns.sky.beams import Beam, azimuth, zenith_angle
from bayescal_ns.sky.reading import first_bytes, reading
from bayescal_ns.sky.spectra import SAME_HZ, check_covers, interpolation_weights

_SPARE_CHANNELS = 3
"""Channels of the file kept on each side of the band, to steady the ends of the spline."""
_HORIZON_SLACK_RAD = 1e-6
"""A grid that ends at the horizon may miss it by the round-off of single precision."""
_ABOVE_HORIZON = 1e-9
"""A ring of HEALPix pixels lies on the horizon, and their height is zero only to round-off."""
_TILE_CHANNEL_HZ = 1.28e6
"""The MWA's embedded-element file has one beam for each coarse channel."""

_FEEDS = {-1: "r", -2: "l", -5: "x", -6: "y"}
_STOKES_I = 1
"""Like the keys of `_FEEDS`, one of pyuvdata's polarisation numbers."""


class FileBeam(Beam):
    """One polarisation of an E-field or power beam, scaled to a peak of one at each frequency.

    The field is interpolated over the sky, but the power over frequency: a field's phase can turn
    between a file's channels, and interpolating it would put false dips in the spectrum.
    """

    def __init__(self, source: Any, span: Span) -> None:
        if isinstance(source, str | os.PathLike):
            path = Path(source)
            self._label = str(path)
            whole, told = _read(path, first_bytes(path), path.stat().st_mtime_ns)
        else:
            self._label, whole, told = "beam.path", source, ()
            if not hasattr(whole, "beam_type"):
                raise BayesCalError(f"beam.path: {type(whole).__name__} is no beam; give a UVBeam")
        notes = list(told)
        check_covers(self._label, whole.freq_array, span.freqs_hz)
        with reading(self._label, "a beam"):
            self._beam = whole.select(
                freq_chans=_channels_near(whole.freq_array, span.freqs_hz),
                inplace=False,
                run_check=False,
                **self._choose_polarization(whole, span.polarization, notes),
            )
            self._reach = self._find_reach(notes)
            self._normalise()
            self._field(np.array([[0.0, 0.0, 1.0]]), self._beam.freq_array[:1])
        self.notes = tuple(notes)

    def __getstate__(self) -> dict[str, Any]:
        """pyuvdata's cached splines cannot be pickled for other ranks; they are made again."""
        beam = copy.copy(self._beam)
        vars(beam).pop("saved_interp_functions", None)
        return {**vars(self), "_beam": beam}

    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        return self._response(enu, freqs_hz, polarised=False)[0]

    def stokes(self, enu: Floats, freqs_hz: Floats) -> Floats | None:
        if self._beam.beam_type == "power":
            return None
        return self._response(enu, freqs_hz, polarised=True)

    def _response(self, enu: Floats, freqs_hz: Floats, polarised: bool) -> Floats:
        given_hz = np.sort(self._beam.freq_array)
        weights = interpolation_weights(self._label, given_hz, np.asarray(freqs_hz))
        used = weights.any(axis=0)
        inside = zenith_angle(enu) <= self._reach
        result = np.zeros((4 if polarised else 1, len(weights), len(enu)))
        if not inside.any():
            return result
        field = self._field(enu[inside], given_hz[used])
        if self._beam.beam_type == "power":
            rows = [field[0].real]
        else:
            # UVBeam's components point along azimuth and away from the zenith.
            across, up = field[0], -field[1]
            rows = [np.abs(up) ** 2 + np.abs(across) ** 2]
            if polarised:
                product = 2 * up * across.conj()
                rows += [np.abs(up) ** 2 - np.abs(across) ** 2, product.real, product.imag]
        result[:, :, inside] = weights[:, used] @ np.array(rows)
        return result

    def _field(self, enu: Floats, freqs_hz: Floats) -> Complexes:
        """Return (component, frequency, direction) at some of the file's own frequencies."""
        angle = azimuth(enu)
        if self._beam.pixel_coordinate_system == "az_za":
            first = self._beam.axis1_array[0]
            angle = first + (angle - first) % (2 * np.pi)
        values, _ = self._beam.interp(
            az_array=angle,
            za_array=zenith_angle(enu),
            freq_array=freqs_hz,
            reuse_spline=True,
            check_azza_domain=False,
            return_basis_vector=False,
        )
        return _turn(values[:, 0], -angle) if self._has_ring_at_zenith else values[:, 0]

    @property
    def _has_ring_at_zenith(self) -> bool:
        """Whether a field is given around the zenith, where its axes spin, but not at it.

        Interpolating across that ring would cancel the field, so it is kept on axes that stay put.
        """
        return self._beam.beam_type == "efield" and self._beam.pixel_coordinate_system == "healpix"

    def _choose_polarization(self, beam: UVBeam, name: str, notes: list[str]) -> dict[str, Any]:
        try:
            number = polstr2num(name, x_orientation=beam.get_x_orientation_from_feeds())
        except KeyError:
            number = 0
        if beam.beam_type == "efield":
            if _FEEDS.get(number) in list(beam.feed_array):
                return {"feeds": [_FEEDS[number]]}
        elif number in beam.polarization_array:
            return {"polarizations": [number]}
        elif _STOKES_I in beam.polarization_array:
            notes.append(f"{self._label}: has no {name} beam, so its Stokes I beam is used")
            return {"polarizations": [_STOKES_I]}
        raise BayesCalError(
            f"{self._label}: has no beam for polarisation {name}; "
            "fit another polarisation, or use a file that has it"
        )

    def _find_reach(self, notes: list[str]) -> float:
        """Return the largest zenith angle that the file holds."""
        beam = self._beam
        if beam.pixel_coordinate_system == "healpix":
            _fill_sphere(beam, self._label, notes)
            return np.pi
        azimuths, zenith_angles = beam.axis1_array, beam.axis2_array
        if (
            beam.pixel_coordinate_system != "az_za"
            or np.ptp(azimuths) < 2 * np.pi - 2 * np.diff(azimuths).max()
            or zenith_angles.min() > np.diff(zenith_angles).max()
        ):
            raise BayesCalError(
                f"{self._label}: does not cover the zenith and every azimuth; "
                "regrid it to az_za or HEALPix over the whole sky"
            )
        reach = float(zenith_angles.max())
        if reach < np.pi / 2 - _HORIZON_SLACK_RAD:
            notes.append(
                f"{self._label}: ends {np.degrees(reach):g}° from the zenith, "
                "and is taken as zero beyond"
            )
        return reach

    def _normalise(self) -> None:
        beam = self._beam
        # Splines left by an earlier use of an in-memory beam are of the unscaled values.
        vars(beam).pop("saved_interp_functions", None)
        if beam.beam_type == "efield":
            basis = beam.basis_vector_array
            beam.data_array = np.einsum("vpf...,vc...->cpf...", beam.data_array, basis)
            if self._has_ring_at_zenith:
                import healpy

                nested = beam.ordering == "nested"
                _, angle = healpy.pix2ang(beam.nside, beam.pixel_array, nest=nested)
                beam.data_array = _turn(beam.data_array, angle)
            power = (np.abs(beam.data_array) ** 2).sum(axis=0)[0]
        else:
            beam.data_array = beam.data_array.sum(axis=0, keepdims=True)
            power = beam.data_array[0, 0].real
        beam.Naxes_vec = len(beam.data_array)
        peak = power.max(axis=tuple(range(1, power.ndim)), keepdims=True)
        if not np.all(np.isfinite(power)) or peak.min() <= 0:
            raise BayesCalError(
                f"{self._label}: has values that are not finite, or a channel with no positive "
                "power; repair it, in linear units"
            )
        beam.data_array = beam.data_array / (np.sqrt(peak) if beam.beam_type == "efield" else peak)


@lru_cache(maxsize=1)
def _read(path: Path, start: bytes, modified_ns: int) -> tuple[UVBeam, tuple[str, ...]]:
    """Read once for all fits; ``modified_ns`` makes a changed file miss the cache."""
    notes: list[str] = []
    file_type = "beamfits" if start.startswith((b"SIMPLE", b"\x1f\x8b")) else None
    with reading(path, "a pyuvdata beam", notes):
        beam = UVBeam.from_file(str(path), file_type=file_type)
    return beam, tuple(notes)


def read_tile(path: Path, delays: tuple[int, ...], freqs_hz: Floats) -> UVBeam:
    """Return the MWA's full embedded-element beam (Sokolowski et al. 2017) for some delays."""
    first_bytes(path)
    margin = _SPARE_CHANNELS * _TILE_CHANNEL_HZ
    band = float(freqs_hz.min() - margin), float(freqs_hz.max() + margin)
    return _read_tile(path, delays, band, path.stat().st_mtime_ns)


@lru_cache(maxsize=1)
def _read_tile(
    path: Path, delays: tuple[int, ...], band_hz: tuple[float, float], modified_ns: int
) -> UVBeam:
    with reading(path, "the MWA's embedded-element beam, in this band"):
        return UVBeam.from_file(
            str(path),
            file_type="mwa_beam",
            mwa_model_type="fee",
            delays=np.tile(delays, (2, 1)),
            freq_range=band_hz,
            pixels_per_deg=1,
        )


def _turn(field: Complexes, angle: Floats) -> Complexes:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([cos * field[0] + sin * field[1], cos * field[1] - sin * field[0]])


def _channels_near(given_hz: Floats, wanted_hz: Floats) -> Floats:
    order = np.argsort(given_hz)
    band = [wanted_hz.min() - SAME_HZ, wanted_hz.max() + SAME_HZ]
    first, last = np.searchsorted(given_hz[order], band)
    return np.sort(order[max(first - _SPARE_CHANNELS, 0) : last + _SPARE_CHANNELS])


def _fill_sphere(beam: UVBeam, label: str, notes: list[str]) -> None:
    """Give a HEALPix beam every pixel, which pyuvdata's interpolation needs."""
    import healpy

    pixels = np.arange(12 * beam.nside**2)
    absent = np.setdiff1d(pixels, beam.pixel_array)
    _, _, height = healpy.pix2vec(beam.nside, absent, nest=beam.ordering == "nested")
    if np.any(height > _ABOVE_HORIZON):
        notes.append(f"{label}: lacks pixels above the horizon, which are taken as zero")
    for name in ("data_array", "basis_vector_array"):
        values = getattr(beam, name)
        if values is not None:
            filled = np.zeros((*values.shape[:-1], len(pixels)), values.dtype)
            filled[..., beam.pixel_array] = values
            setattr(beam, name, filled)
    beam.pixel_array, beam.Npixels = pixels, len(pixels)
