"""What several commands use."""

from collections.abc import Callable
from typing import Any

AddArgument = Callable[..., object]
"""The ``add_argument`` of a command's parser."""

MANY = {"nargs": "+", "action": "extend", "default": []}
"""An option that takes several values, and may be repeated."""


def choice_of_gains(add: AddArgument) -> None:
    """Declare the options that say which gains to use, and how far from their times."""
    add("--model", metavar="NAME", help="default: the best of each fit")
    add("--average", action="store_true", help="weight the models by their probabilities instead")
    hold = "use a gain this long before and after its integration (default: 0)"
    add("--hold", dest="hold_s", type=float, default=0.0, metavar="SECONDS", help=hold)


def import_pyuvdata_uncompiled() -> None:
    """pyuvdata compiles its baseline numbering in each process, for far longer than it runs.

    Other packages' functions, and plug-ins', are compiled as usual.
    """
    import numba

    usual, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, True
    try:
        import pyuvdata  # noqa: F401
    finally:
        numba.config.DISABLE_JIT = usual


def show(run: Any) -> None:
    """Print a finished run, and where to find it."""
    first = "report.html" if (run.folder / "report.html").exists() else "evidence.json"
    print(f"{run!r}\n\nResults are in {run.folder}; start with {first}.")
