"""V_sim on every baseline that was read, since coupling mixes those into the fitted ones."""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Complexes, Ints
from bayescal_ns.observation.fringe import fringe_step
from bayescal_ns.observation.types import Array, Observation, Span


@dataclass(frozen=True, eq=False)
class ArrayModel:
    """These parts of an observation, which are kept without its data."""

    array: Array
    span: Span
    pairs: Ints
    group: Ints
    model: Complexes
    averaged: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, whole: Observation) -> "ArrayModel":
        return cls(whole.array, whole.span, whole.pairs, whole.group, whole.model, whole.averaged)

    def matrices(self, channel: int) -> Complexes:
        """Return (time, antenna, antenna), with zero on the diagonal and where it has none."""
        count = len(self.array.numbers)
        found = np.zeros((len(self.model), count, count), complex)
        found[:, self.pairs[:, 0], self.pairs[:, 1]] = self.model[:, channel, self.group]
        return found + found.conj().mT

    def steady_response(self, channel: int) -> Complexes:
        """Return the mean, by (antenna, antenna), of the turns by which it was averaged in time."""
        array, span, (offsets, shares) = self.array, self.span, np.transpose(self.averaged)
        place = array.positions, span.freqs_hz[channel], array.latitude, span.boresight[0]
        turns = np.array([fringe_step(*place, seconds) for seconds in offsets])
        return (turns.T * shares) @ turns.conj()
