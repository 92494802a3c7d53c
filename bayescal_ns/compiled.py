"""Compile the few loops that numpy cannot do fast."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
"""Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning."""


def compiled(function: F) -> F:
    """Compile on the first call, and keep the machine code on disk for later processes.

    numba renews that code only when the function's own file changes, so a compiled function must
    call none from another file.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder can be written to. Each process then takes some seconds more.
        return numba.njit(**_OPTIONS)(function)


def plain(array: NDArray[Any], kind: type) -> NDArray[Any]:
    """Return it in C order and writeable, since any other layout would be compiled afresh."""
    return np.require(array, kind, ("C", "W"))
