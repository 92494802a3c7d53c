"""Choose the beam that ``[beam]`` describes, and point it."""

from pathlib import Path

from bayescal_ns.config.sections import BeamSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.sky.beam_file import FileBeam, read_tile
from bayescal_ns.sky.beams import AiryBeam, Beam, FixedGaussianBeam, GaussianBeam
from bayescal_ns.sky.pointed import TileBeam, TurnedBeam

_UNDELAYED = (0,) * 16


def make_beam(settings: BeamSettings, array: Array, span: Span) -> Beam:
    """Return the beam of the span's polarisation."""
    pointing = span.pointing
    if settings.type == "mwa":
        delays = (pointing and pointing.delays) or _UNDELAYED
        if isinstance(settings.path, Path):
            return FileBeam(read_tile(settings.path, delays, span.freqs_hz), span)
        return TileBeam(delays, span.polarization)
    beam = _at_zenith(settings, array, span)
    # The file of a tile's beam already holds its pointing.
    if pointing is None or pointing.is_zenith or (pointing.delays and settings.type == "file"):
        return beam
    return TurnedBeam(beam, pointing, array.latitude)


def _at_zenith(settings: BeamSettings, array: Array, span: Span) -> Beam:
    if settings.path is not None:
        return FileBeam(settings.path, span)
    if settings.fwhm_deg is not None:
        highest_hz = float(span.freqs_hz.max())
        return FixedGaussianBeam(settings.fwhm_deg, highest_hz, polarization=span.polarization)
    diameter_m = settings.diameter_m or array.diameter_m
    if not diameter_m:
        raise BayesCalError(
            "beam.diameter_m: the visibility file gives no dish diameter; set it under [beam]"
        )
    kind = AiryBeam if settings.type == "airy" else GaussianBeam
    return kind(diameter_m, polarization=span.polarization)
