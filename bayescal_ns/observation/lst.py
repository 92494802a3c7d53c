"""Carry a model from its own integrations to the sidereal times of the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.axes import SAME_TIME_DAYS
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S
from bayescal_ns.units import SECONDS_PER_DAY

_SAME_LST_S = 0.005
"""LSTs this close are the same one: the sky turns by under 0.1″ between them."""
_UT1_SLACK_S = 1.0
"""Two programs may differ by this much in the LST of one date, through their tables of UT1."""
_GAP_STEPS = 2.5
"""One flagged integration, a gap of two steps, may be bridged, but not a hole between files."""
_LONGEST_GAP_S = 300.0
"""Caps that gap for a model of sparse integrations: the sky turns by 1.25° in this time."""
_LONGEST_DEFAULT_TOLERANCE_S = 15.0
"""Caps the default reach for data of long integrations: the sky turns by 4′ in this time."""
_LARGEST_SHIFT = 0.99
"""In integrations. A model that ends a whole one early is short, rather than labelled otherwise."""
_LARGEST_SHIFT_S = 60.0
"""Caps that shift for data of long integrations: the sky turns by 15′ in this time."""


@dataclass(frozen=True)
class Neighbours:
    """The model integrations that may serve one integration of the data, nearest first."""

    index: Ints
    offsets_s: Floats  # model minus data; all zero for an exact match


class LstGrid:
    """The model's integrations, and how far from them it is trusted."""

    def __init__(
        self, times_jd: Floats, lsts: Floats, tolerance_s: float | None, integration_s: float
    ) -> None:
        self.times_jd, self.lsts = times_jd, lsts
        self.tolerance_s = tolerance_s or min(integration_s / 2, _LONGEST_DEFAULT_TOLERANCE_S)
        step = np.median(np.diff(times_jd)) * SECONDS_PER_DAY if len(times_jd) > 1 else 0.0
        self.gap_s = max(min(_GAP_STEPS * step, _LONGEST_GAP_S), 2 * self.tolerance_s)

    def reach(self, lst_of_time: dict[float, float], integration_s: float) -> None:
        """Widen the tolerance to under one integration, if that gives all the data a model.

        Programs label an integration by its start, middle or end, which leaves the first or last
        of the data just outside the model.
        """
        stranded = [
            np.abs(self.offsets_s(lst)).min()
            for time_jd, lst in lst_of_time.items()
            if not len(self.neighbours(time_jd, lst).index)
        ]
        if stranded and max(stranded) <= min(_LARGEST_SHIFT * integration_s, _LARGEST_SHIFT_S):
            self.tolerance_s = float(max(stranded))

    def offsets_s(self, lst: float) -> Floats:
        """Return how much later each model integration is, the short way round the clock."""
        return ((self.lsts - lst + np.pi) % (2 * np.pi) - np.pi) / SIDEREAL_RAD_PER_S

    def neighbours(self, time_jd: float, lst: float) -> Neighbours:
        """Return the integrations from which `resample` may draw."""
        offsets = self.offsets_s(lst)
        distance = np.abs(offsets)
        same_date = (np.abs(self.times_jd - time_jd) <= SAME_TIME_DAYS) & (distance < _UT1_SLACK_S)
        exact = np.flatnonzero(same_date if same_date.any() else distance <= _SAME_LST_S)
        if len(exact):
            return Neighbours(exact, np.zeros(len(exact)))
        before = distance[offsets < 0].min(initial=np.inf)
        after = distance[offsets > 0].min(initial=np.inf)
        brackets = distance + np.where(offsets < 0, after, before) <= self.gap_s
        index = np.flatnonzero(brackets | (distance <= self.tolerance_s))
        index = index[np.argsort(distance[index], kind="stable")]
        return Neighbours(index, offsets[index])

    def resample(
        self,
        values: Complexes,
        good: Bools,
        offsets_s: Floats,
        fringe: Callable[[float], Complexes],
    ) -> tuple[Complexes, Bools, Floats]:
        """Estimate one integration from its neighbours, which run along the first axis.

        Returns the values, where they are good, and the seconds by which each was extrapolated.
        """
        sides = []
        for on_side in (offsets_s <= 0, offsets_s > 0):
            value = np.zeros(values.shape[1:], dtype=complex)
            distance = np.full(values.shape[1:], np.inf)
            for k in np.flatnonzero(on_side):
                take = good[k] & np.isinf(distance)
                # With the boresight's fringe stopped, what is left changes slowly.
                stopped = values[k] * fringe(offsets_s[k]).conj() if offsets_s[k] else values[k]
                value[take], distance[take] = stopped[take], abs(offsets_s[k])
            sides.append((value, distance))
        (early, before), (late, after) = sides

        nearest = np.minimum(before, after)
        between = before + after <= self.gap_s
        usable = between | (nearest <= self.tolerance_s)
        result = np.where(before <= after, early, late)
        share = before[between] / (before + after)[between]
        result[between] = (1 - share) * early[between] + share * late[between]
        result[~usable] = 0
        return result, usable, np.where(usable & ~between, nearest, 0.0)
