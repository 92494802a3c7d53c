"""pyuvdata's numbers for feeds and their products."""

_CIRCULAR = {-1: (-1, -1), -2: (-2, -2), -3: (-1, -2), -4: (-2, -1)}
LINEAR = {-5: (-5, -5), -6: (-6, -6), -7: (-5, -6), -8: (-6, -5)}
JONES_TERMS = _CIRCULAR | LINEAR
"""For each polarisation, the terms of a baseline's two antennas."""

_BY_LETTER = {"r": -1, "l": -2, "x": -5, "y": -6}


def jones_of(letter: str, x_orientation: str | None) -> int | None:
    """Return None for e or n, if it is not known which way x points."""
    if letter in _BY_LETTER:
        return _BY_LETTER[letter]
    if x_orientation is None:
        return None
    return _BY_LETTER["x" if x_orientation.startswith(letter) else "y"]
