"""The derivatives of a beam by its width, its pointing and its sidelobes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation
from scipy.special import expit

from bayescal_ns.arrays import Floats
from bayescal_ns.observation.types import Span
from bayescal_ns.sky.beams import Beam

_KINDS = ("width", "east", "north", "sidelobes")
_STEP = 1e-3
"""Of a central difference, whose error is its square."""

_HALF_WIDTH, _FIRST_NULL, _EDGE = 0.51, 1.22, 0.03
"""In λ over the aperture, for a dish; the last is how sharply the sidelobes begin."""


@dataclass(frozen=True)
class _Slope(Beam):
    beam: Beam
    kind: str
    boresight: Floats  # (time, 3)
    unit_rad_hz: float  # λ over the aperture, times the frequency

    def overlap_m(self, freqs_hz: Floats) -> float:
        return self.beam.overlap_m(freqs_hz)

    def at(self, integration: int) -> Beam:
        return replace(
            self, beam=self.beam.at(integration), boresight=self.boresight[[integration]]
        )

    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        towards = self.boresight[len(self.boresight) // 2]
        axes = np.cross(towards, enu)
        sine = np.linalg.norm(axes, axis=1)
        angle = np.arctan2(sine, enu @ towards)
        if self.kind == "sidelobes":
            beyond = np.outer(freqs_hz / self.unit_rad_hz, angle) - _FIRST_NULL
            return self.beam.power(enu, freqs_hz) * expit(beyond / _EDGE)
        if self.kind == "width":
            turns = axes * (angle / np.maximum(sine, np.finfo(float).tiny))[:, None]
        else:
            axis = np.cross(towards, np.eye(3)[_KINDS.index(self.kind) - 1])
            turns = axis / np.linalg.norm(axis) * _HALF_WIDTH * self.unit_rad_hz / freqs_hz.mean()
        # A beam that is wider, or turned, is the old one at directions that are turned back.
        back, forth = (Rotation.from_rotvec(s * _STEP * turns).apply(enu) for s in (-1, 1))
        return (self.beam.power(back, freqs_hz) - self.beam.power(forth, freqs_hz)) / (2 * _STEP)

    def stokes(self, enu: Floats, freqs_hz: Floats) -> Floats:
        """An error in the beam is taken to act on Stokes I alone."""
        return self.power(enu, freqs_hz) * np.array([1.0, 0, 0, 0])[:, None, None]


def beam_slopes(beam: Beam, span: Span) -> list[Beam]:
    unit_rad_hz = speed_of_light / beam.overlap_m(span.freqs_hz)
    return [_Slope(beam, kind, span.boresight, unit_rad_hz) for kind in _KINDS]
