"""The part of a visibility's change with time that geometry predicts."""

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Complexes, Floats

SIDEREAL_RAD_PER_S = 2 * np.pi / 86164.0905
"""One turn in a sidereal day."""


def zenith_fringe(vectors: Floats, freqs_hz: Floats, latitude: float, seconds: float) -> Complexes:
    """Return the factor (frequency, vector) that a source now at the zenith gains in a time.

    It is exp(2πi ν b·Δl/c). As the Earth turns by h at latitude φ, the source moves east, north and
    up by Δl = (−cos φ sin h, sin φ cos φ (1 − cos h), −cos² φ (1 − cos h)).
    """
    angle = seconds * SIDEREAL_RAD_PER_S
    sin, cos, sag = np.sin(latitude), np.cos(latitude), 1 - np.cos(angle)
    moved = np.array([-cos * np.sin(angle), sin * cos * sag, -cos * cos * sag])
    return np.exp(2j * np.pi / speed_of_light * np.outer(freqs_hz, vectors @ moved))
