"""The text of a configuration that ``init`` writes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import wrap
from typing import Any

import tomli_w

from bayescal_ns.config.registry import inline_toml
from bayescal_ns.errors import BayesCalError
from bayescal_ns.results.text import printable

_COMMENT_WIDTH = 98
"""With its "# ", a comment then fits in 100 columns."""


@dataclass(frozen=True)
class Choice:
    """Some keys of one table, and why they have these values."""

    values: Mapping[str, Any]
    reason: str = ""


def as_toml(tables: Mapping[str, Sequence[Choice]]) -> str:
    """Return the tables, with each reason as a comment above its keys."""
    lines = ["# Written by `bayescal-ns init`. Paths count from this file."]
    for name, choices in tables.items():
        lines += ["", f"[{name}]"]
        for choice in choices:
            lines += [f"# {line}" for line in wrap(printable(choice.reason), _COMMENT_WIDTH)]
            lines += [_assignment(key, value) for key, value in choice.values.items()]
    return "\n".join(lines) + "\n"


def _assignment(key: str, value: Any) -> str:
    """tomli_w would give a prior a table of its own, which would swallow the keys after it."""
    if isinstance(value, Mapping) or key in ("errors", "sky_prior"):
        return f"{key} = {inline_toml(value)}"
    return tomli_w.dumps({key: value}).rstrip("\n")


def spell_paths(paths: Sequence[Path], folder: Path) -> str | list[str]:
    """Return the value that names these files from a configuration in ``folder``."""
    spelled = [_spell(path, folder.resolve()) for path in paths]
    return spelled[0] if len(spelled) == 1 else spelled


def _spell(path: Path, folder: Path) -> str:
    # The loader drops ".." without following links, so the folders must hold none.
    whole = path.parent.resolve() / path.name
    text = os.path.relpath(whole, folder)
    # It would also take a leading "~" for a home folder.
    if text.startswith("~") or (path.is_absolute() and not whole.is_relative_to(folder)):
        text = str(whole)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise BayesCalError(
            f"{printable(text)}: TOML cannot hold a name that is not UTF-8; rename it"
        ) from None
    return text
