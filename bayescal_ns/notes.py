"""Say each message once, however many files or fits it concerns."""

import re
from collections.abc import Iterable
from pathlib import Path

_NUMBER = re.compile(r"\d+(\.\d+)?(e[-+]?\d+)?")
_NAMES_HARDWARE = re.compile("antenna|baseline")


def once_each(
    messages: Iterable[str], subjects: Iterable[object] = (), exact: bool = False
) -> list[str]:
    """Return the first message of each kind, with a count of the rest.

    Messages are of one kind if they differ only in their ``subjects``, which are files or fits,
    and in their figures. Figures count if ``exact``, or where they may be the names of antennas.
    """
    names = sorted(
        {str(each) for each in subjects if isinstance(each, str | Path)}, key=len, reverse=True
    )
    subject = re.compile("|".join(map(re.escape, names)) or "(?!)")
    kinds: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        kind = subject.sub("", message)
        if not (exact or _NAMES_HARDWARE.search(kind)):
            kind = _NUMBER.sub("", kind)
        kinds.setdefault(kind, []).append(message)
    return [
        f"{first} (and {len(rest)} more like it)" if rest else first
        for first, *rest in kinds.values()
    ]
