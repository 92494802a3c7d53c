"""BayesCal: calibration against an incomplete sky, with the model chosen by its evidence."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayescal_ns.errors import BayesCalError

if TYPE_CHECKING:
    from bayescal_ns.config.priors import LogUniform, Normal, Uniform
    from bayescal_ns.pipeline.main import run
    from bayescal_ns.pipeline.preview import check
    from bayescal_ns.runs import Run, compare

__all__ = [
    "BayesCalError",
    "LogUniform",
    "Normal",
    "Run",
    "Uniform",
    "check",
    "compare",
    "load",
    "run",
]

# Imported on first use, which keeps `bayescal-ns --help` quick.
_HOMES = {
    "check": "pipeline.preview",
    "run": "pipeline.main",
    "compare": "runs",
    "Run": "runs",
    "LogUniform": "config.priors",
    "Normal": "config.priors",
    "Uniform": "config.priors",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


def load(folder: str | os.PathLike[str]) -> "Run":
    """Open the folder of a finished run."""
    from bayescal_ns.runs import Run

    return Run(folder)
