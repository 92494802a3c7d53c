"""Choose the beam that ``[beam]`` describes."""

from bayescal_ns.config.sections import BeamSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.sky.beam_file import FileBeam
from bayescal_ns.sky.beams import AiryBeam, Beam, FixedGaussianBeam, GaussianBeam


def make_beam(settings: BeamSettings, array: Array, span: Span) -> Beam:
    """Return the beam of the span's polarisation."""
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
