"""The parts of a visibility's phase that geometry predicts."""

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation

from bayescal_ns.arrays import Complexes, Floats

SIDEREAL_RAD_PER_S = 2 * np.pi / 86164.0905
"""One turn in a sidereal day."""

NEGLIGIBLE_PATH_M = 1e-4
"""Under a thousandth of a radian below 450 MHz, and far above the round-off of a position."""


def path_fringe(paths_m: Floats, freqs_hz: Floats) -> Complexes:
    """Return exp(2πi ν path/c), as (frequency, path)."""
    return np.exp(2j * np.pi / speed_of_light * np.multiply.outer(freqs_hz, paths_m))


def fringe_step(
    vectors: Floats, freqs_hz: Floats, latitude: float, towards: Floats, seconds: float
) -> Complexes:
    """Return the factor (frequency, vector) that a source now ``towards`` gains in a time.

    It is exp(2πi ν b·Δl/c), as the direction l turns westwards about the pole.
    """
    pole = np.array([0, np.cos(latitude), np.sin(latitude)])
    later = Rotation.from_rotvec(-seconds * SIDEREAL_RAD_PER_S * pole).as_matrix() @ towards
    return path_fringe(vectors @ (later - towards), freqs_hz)
