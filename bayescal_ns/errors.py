"""The exceptions that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class BayesCalError(Exception):
    """A fault that the user can cure: one line with the file or key, the cause and the cure."""


class UnfittableError(BayesCalError):
    """No fit can be computed here. A climb steps back from it, and a joined job skips the piece."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the cure for a word that is not one of ``choices``."""
    known = sorted(choices)
    close = get_close_matches(word, known, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    return f"use one of: {', '.join(known)}" if known else "remove it"


def one_line(message: object) -> str:
    """Return another package's error or warning, fit to stand inside ours."""
    return " ".join(str(message).split())[:200] or type(message).__name__
