"""The error of one model's lead over another, and whether that lead decides anything."""

import math
from typing import Any

Row = dict[str, Any]

_UNDECIDED_NATS = 1.0
"""Odds below e to 1 are inconclusive on Jeffreys's scale."""
_UNDECIDED_SIGMAS = 2.0
"""A smaller lead, in errors of the two evidences, may be the sampler's noise."""


def is_clear(margin: float, error: float) -> bool:
    return margin > max(_UNDECIDED_NATS, _UNDECIDED_SIGMAS * error)


def sampler_error(row: Row) -> float:
    """Return the error of ln Z without that of the local covariance."""
    return float(row["sampler_log_z_err" if "sampler_log_z_err" in row else "log_z_err"])


def local_error(first: Row, second: Row) -> float:
    """Return how far their Bayes factor moves when each group keeps half its neighbours.

    Most of the local covariance's error in ln Z is common to the models, and cancels.
    """
    shifts = [row.get("local_shift") for row in (first, second)]
    return 0.0 if None in shifts else abs(first["local_shift"] - second["local_shift"])


def lead_error(first: Row, second: Row) -> float:
    return math.hypot(sampler_error(first), sampler_error(second), local_error(first, second))
