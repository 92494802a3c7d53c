"""Bright sources outside the beam: the Sun, Cas A, a transmitter.

A prior that the beam attenuates can hold one only by growing until it frees the gains. They are
found by a matched filter on the shortest baselines, against the missing sky that the beam does
allow and a free amplitude and tip-tilt in every channel.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S, path_fringe
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.source_search import Found, Snapshot, search
from bayescal_ns.units import SECONDS_PER_DAY

_BLURRED_RAD = 2.0
"""A template fades on baselines whose phase the error of its direction moves by this much."""


@dataclass(frozen=True, eq=False)
class OutsideSources:
    """``templates`` are (template, frequency, time, row), in Jy, for standard normal amplitudes.

    ``log_prior`` pays for the directions: the area that each may move in, over the whole sky's.
    """

    templates: Complexes
    log_prior: float
    descriptions: tuple[str, ...]


def find_outside_sources(field: SkyField, calibrated: Complexes, weight: Floats) -> OutsideSources:
    snapshot = Snapshot.of(field, calibrated, weight)
    found = search(snapshot) if snapshot else []
    return OutsideSources(
        templates=np.reshape([t for s in found for t in _templates(field, s)], (-1, *weight.shape)),
        log_prior=float(sum(np.log(min(2 * each.error**2, 1)) for each in found)),
        descriptions=tuple(_describe(each) for each in found),
    )


def _templates(field: SkyField, source: Found) -> list[Complexes]:
    """Its spectrum through the sidelobes, a slope in time, and two steps of direction and rate."""
    span, vectors = field.span, field.vectors
    seconds = (span.times_jd - span.times_jd.mean()) * SECONDS_PER_DAY
    track = field.rotations @ source.icrs
    fringe = path_fringe(track @ vectors.T, span.freqs_hz)
    radians_per_m = 2 * np.pi / speed_of_light * span.freqs_hz[:, None, None]
    fringe *= np.exp(-((radians_per_m * field.baseline_m * source.error / _BLURRED_RAD) ** 4))

    across = (2 * span.freqs_hz - span.freqs_hz[[0, -1]].sum()) / (np.ptp(span.freqs_hz) or 1)
    shapes = legvander(across, len(source.spectrum) - 1)
    seen = (shapes @ source.spectrum)[:, None, None] * fringe
    templates = [source.flux_jy * shape[:, None, None] * fringe for shape in shapes.T]
    # Over level ground only east and north show, however low the source.
    steps = [1j * radians_per_m * vectors[:, axis] * seen for axis in (0, 1)]
    templates += [source.error * each for each in steps]
    if len(seconds) > 1:
        # A transmitter does not move with the sky, and a sidelobe passes in λ over the aperture.
        moved = SIDEREAL_RAD_PER_S * seconds[:, None]
        templates += [moved * each for each in (*steps, radians_per_m * field.aperture_m * seen)]
    return templates


def _describe(source: Found) -> str:
    east, north, up = source.enu
    x, y, z = source.icrs
    return (
        f"a source that seems {source.flux_jy:.3g} Jy, at azimuth "
        f"{np.degrees(np.arctan2(east, north)) % 360:.1f}° and {np.degrees(np.arcsin(up)):.1f}° "
        f"above the horizon (RA {np.degrees(np.arctan2(y, x)) % 360:.1f}°, "
        f"Dec {np.degrees(np.arcsin(z)):.1f}°)"
    )
