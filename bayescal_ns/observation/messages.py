"""Translate what pyuvdata raises and warns of into our errors and notes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.offline import offline

_WARNINGS_TO_NOTE = {
    "The uvw_array does not match": "its uvw disagree with its antenna positions, which are used",
    "The lst_array is not self-consistent": "its LSTs, which are used, disagree with its times",
    "This data appears to have been phased-up": "it has pyuvdata's old, inexact phasing",
    "Fixing phases using antenna positions": "its old, inexact phasing was corrected",
}
"""The start of each pyuvdata warning that bears on the result, and what to tell the user."""
_FITS_ENDS_EARLY = ("File may have been truncated", "Error validating header for HDU")
"""astropy only warns of these, and reads on without the tables that are lost."""


def label(source: Source, key: str) -> str:
    """Name a file or object for a message."""
    if isinstance(source, str | PathLike):
        return f"{key}: {source}"
    return f"{key}: the {type(source).__name__} object"


@contextmanager
def quiet() -> Iterator[list[warnings.WarningMessage]]:
    """Run pyuvdata offline, collecting its warnings instead of showing them."""
    with offline(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


@contextmanager
def reading(source: Source, key: str, notes: list[str] | None = None) -> Iterator[None]:
    """Turn a reader's failures into one line, and the warnings that matter into notes."""
    try:
        with quiet() as caught:
            yield
    except (BayesCalError, MemoryError):
        raise
    except PermissionError as error:
        raise BayesCalError(
            f"{label(source, key)} may not be read; check its permissions"
        ) from error
    except Exception as error:  # each reader fails on a damaged file in its own way
        said = [str(error), *(str(warning.message) for warning in caught)]
        if any("truncated" in text for text in said):
            raise BayesCalError(f"{label(source, key)} is truncated; copy it again") from error
        if "near-zero uvw_array" in said[0]:
            raise BayesCalError(
                f"{label(source, key)} has baselines of no length; correct its antenna positions "
                "or uvw, or take those antennas out of it"
            ) from error
        raise BayesCalError(
            f"{label(source, key)} cannot be read ({one_line(error)}); "
            "if it is damaged or truncated, copy it again"
        ) from error
    for warning in caught:
        if str(warning.message).startswith(_FITS_ENDS_EARLY):
            raise BayesCalError(f"{label(source, key)} is truncated; copy it again")
        for start, meaning in _WARNINGS_TO_NOTE.items():
            note = f"{label(source, key)}: {meaning}"
            if notes is not None and str(warning.message).startswith(start) and note not in notes:
                notes.append(note)
