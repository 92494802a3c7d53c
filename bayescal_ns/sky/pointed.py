"""Beams that point away from the zenith: dishes that turn, and the MWA's tiles."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Floats
from bayescal_ns.observation.metafits import TERMINATED
from bayescal_ns.observation.pointing import DELAY_STEP_M, DIPOLES_M, steered_towards
from bayescal_ns.observation.types import ZENITH, Pointing
from bayescal_ns.sky.beams import Beam

_DIPOLE_HEIGHT_M = 0.278
"""Above the tile's ground screen."""

_LONGEST_TILE_PATH_M = 10.0
"""Across the tile's diagonal, to its image in the screen, and through the longest delay."""

_ALONG_AXIS = 1e-9
"""A dish that points this near its mount's axis has no defined rotation about it."""


class TurnedBeam(Beam):
    """A zenith beam, turned in each integration. On its own it is that of the middle one.

    Its north then points at the zenith on an alt-az mount and at the pole on an equatorial one,
    as pyuvdata's feed angles count.
    """

    def __init__(self, beam: Beam, pointing: Pointing, latitude: float) -> None:
        self._beam, self._pointing, self._latitude = beam, pointing, latitude
        self.notes = beam.notes

    @property
    def aperture_m(self) -> float | None:
        return self._beam.aperture_m

    def overlap_m(self, freqs_hz: Floats) -> float:
        return self._beam.overlap_m(freqs_hz)

    def at(self, integration: int) -> Beam:
        moment = Pointing(self._pointing.directions[[integration]], self._pointing.mount)
        return TurnedBeam(self._beam, moment, self._latitude)

    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        local = enu @ self._axes().T
        in_front, power = local[:, 2] > 0, np.zeros((len(freqs_hz), len(enu)))
        if in_front.any():
            power[:, in_front] = self._beam.power(local[in_front], freqs_hz)
        return power

    def stokes(self, enu: Floats, freqs_hz: Floats) -> None:
        """How the feeds turn with the dish is not known."""

    def _axes(self) -> Floats:
        """Return the beam's own east, north and up, as rows."""
        up = self._pointing.directions[len(self._pointing.directions) // 2]
        pole = np.array([0, np.cos(self._latitude), np.sin(self._latitude)])
        east = np.cross(ZENITH if self._pointing.mount == "alt-az" else pole, up)
        east = east / size if (size := np.linalg.norm(east)) > _ALONG_AXIS else np.eye(3)[0]
        return np.array([east, np.cross(up, east), up])


@dataclass(frozen=True)
class TileBeam(Beam):
    """Sixteen short dipoles over a ground screen, with no coupling, and one where it is steered.

    The power is |Σ_k exp(ik (x_k·l − c τ_k))|² sin²(k h n) (1 − (d·l)²), for dipoles along d.
    """

    delays: tuple[int, ...]
    polarization: str

    @property
    def aperture_m(self) -> float:
        return _LONGEST_TILE_PATH_M

    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        directions = np.vstack([enu, steered_towards(self.delays)])
        wavenumbers = 2 * np.pi / speed_of_light * np.asarray(freqs_hz)
        field = np.zeros((len(wavenumbers), len(directions)), complex)
        for place, delay in zip(DIPOLES_M, self.delays, strict=True):
            if delay != TERMINATED:
                paths = directions @ place - DELAY_STEP_M * delay
                field += np.exp(1j * np.outer(wavenumbers, paths))
        screen = np.sin(np.outer(wavenumbers, _DIPOLE_HEIGHT_M * directions[:, 2].clip(0)))
        # The MWA's x dipoles run east.
        along = directions[:, 0 if self.polarization in ("ee", "xx") else 1]
        power = np.abs(field * screen) ** 2 * (1 - along**2)
        return power[:, :-1] / power[:, -1:]

    def stokes(self, enu: Floats, freqs_hz: Floats) -> None:
        """Polarised sources need the embedded-element file."""
