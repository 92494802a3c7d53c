"""Tell in which parts two fingerprints differ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

NOISE_WITH_SOLVED_H = "the stated noise, with H solved"
SHARE_OF_SOLVED_H = "the fit's share in solving H, which release 0.1.0 counted by baselines"
LOCAL_COVARIANCE = "sky.covariance or sky.neighbours"
LOCAL_APPROXIMATION = "the local covariance's approximation, which release 0.2.0 made otherwise"
JOINED_PIECES = "calibration.join or the pieces that are joined"
DATA_PARTS = (
    JOINED_PIECES,
    "calibration mode",
    "selection or flags",
    "visibilities",
    "relative gains",
    NOISE_WITH_SOLVED_H,
    SHARE_OF_SOLVED_H,
    LOCAL_COVARIANCE,
    LOCAL_APPROXIMATION,
)
"""What must agree before evidences may be compared. The rest may differ between competitors."""
_ROUNDING = 1e-6
"""Arrays that were computed differ in their last digits from one machine to another."""


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping) and isinstance(second, Mapping) and "sketch" in first:
        ours, theirs = first["sketch"], second["sketch"]
        close = np.allclose(ours, theirs, rtol=0, atol=_ROUNDING * ours[0])
        return close and {**first, "sketch": 0} == {**second, "sketch": 0}
    return bool(first == second)


def changes(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Return the names of the parts that differ."""
    names = dict.fromkeys([*stored, *current])
    return [name for name in names if not _same(stored.get(name), current.get(name))]
