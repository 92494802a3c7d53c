"""File names with wildcards."""

from collections.abc import Sequence
from pathlib import Path

from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError

_WILDCARDS = frozenset("*?[")


def matching(sources: Sequence[Source], key: str) -> tuple[Source, ...]:
    """Put the files that match each pattern in its place. A name that exists is no pattern."""
    found: list[Source] = []
    for source in sources:
        if not isinstance(source, Path) or source.exists():
            found.append(source)
            continue
        # The folders that exist are taken as they are spelt, brackets and all.
        folder = next(parent for parent in source.parents if parent.exists())
        pattern = source.relative_to(folder).as_posix()
        if _WILDCARDS.isdisjoint(pattern):
            found.append(source)
            continue
        # As in a shell, hidden files do not match: among them are those still being copied.
        paths = sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))
        if not paths:
            raise BayesCalError(f"{key}: no file matches {source}; check the path and the pattern")
        found += paths
    return tuple(found)
