"""What several commands use."""

from collections.abc import Callable
from typing import Any

AddArgument = Callable[..., object]
"""The ``add_argument`` of a command's parser."""

MANY = {"nargs": "+", "action": "extend", "default": []}
"""An option that takes several values, and may be repeated."""


def show(run: Any) -> None:
    """Print a finished run, and where to find it."""
    first = "report.html" if (run.folder / "report.html").exists() else "evidence.json"
    print(f"{run!r}\n\nResults are in {run.folder}; start with {first}.")
