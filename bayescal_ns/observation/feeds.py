"""pyuvdata's numbers for feeds and their products."""

import numpy as np

from bayescal_ns.arrays import Bools

_CIRCULAR = {-1: (-1, -1), -2: (-2, -2), -3: (-1, -2), -4: (-2, -1)}
LINEAR = {-5: (-5, -5), -6: (-6, -6), -7: (-5, -6), -8: (-6, -5)}
JONES_TERMS = _CIRCULAR | LINEAR
"""For each polarisation, the terms of a baseline's two antennas."""

CROSS_HANDS = {(-5, -6): (-7, -8), (-1, -2): (-3, -4)}
"""Those of each pair of feeds."""
SWAPPED_FEEDS = {-5: -6, -6: -5, -7: -8, -8: -7}
"""What a file whose x points the other way calls each."""
_MIRRORS = {-7: -8, -8: -7, -3: -4, -4: -3}

_BY_LETTER = {"r": -1, "l": -2, "x": -5, "y": -6}


def stored_as(polarization: int, is_reversed: Bools) -> list[tuple[int, Bools]]:
    """Return the polarisations in which rows hold this one, and which rows those are.

    V_pq^xy is the conjugate of V_qp^yx, so a row that is stored reversed has it in the other hand.
    """
    if polarization not in _MIRRORS:
        return [(polarization, np.ones(len(is_reversed), bool))]
    return [(polarization, ~is_reversed), (_MIRRORS[polarization], is_reversed)]


def jones_of(letter: str, x_orientation: str | None) -> int | None:
    """Return None for e or n, if it is not known which way x points."""
    if letter in _BY_LETTER:
        return _BY_LETTER[letter]
    if x_orientation is None:
        return None
    return _BY_LETTER["x" if x_orientation.startswith(letter) else "y"]
