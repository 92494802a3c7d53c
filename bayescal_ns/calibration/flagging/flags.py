"""Adding flags to an observation, counted by cause."""

from dataclasses import replace

import numpy as np

from bayescal_ns.arrays import Bools
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.types import Observation


def flag(observation: Observation, bad: Bools, cause: str) -> Observation:
    """Return the observation without the ``bad`` samples, whose values `blank` removes."""
    count = np.count_nonzero(observation.good & bad)
    if not count:
        return observation
    flagged = {**observation.flagged, cause: observation.flagged.get(cause, 0) + int(count)}
    return replace(observation, good=observation.good & ~bad, flagged=flagged)


def flag_model(observation: Observation, bad: Bools) -> Observation:
    """Return the observation without the ``bad`` samples of its model."""
    good = observation.model_good & ~bad
    return replace(observation, model_good=good, model=np.where(good, observation.model, 0))


def blank(observation: Observation, before: Bools) -> Observation:
    """Reset the samples that were flagged since ``before``, with at most one copy of the data."""
    good = observation.good
    if good is before:
        return observation
    values = np.where(good, observation.visibilities, 0)
    variance = np.where(good, observation.variance, 1)
    return replace(observation, visibilities=values, variance=variance)


def usable(observation: Observation) -> Bools:
    """Return the samples that the absolute fit can use."""
    modelled = observation.model_good & observation.in_fit
    return observation.good & modelled.take(observation.group, axis=2)


def require_usable(observation: Observation) -> None:
    """Raise if no good sample has a good model."""
    if usable(observation).any():
        return
    causes = ", ".join(f"{cause}: {count}" for cause, count in observation.flagged.items() if count)
    raise EmptySpanError(
        f"{observation.span.key}: no good sample with a good model is left within baseline_m "
        f"({causes or 'nothing is flagged in the data'}); check the flags of the data, model and "
        "gain files, or select other data"
    )
