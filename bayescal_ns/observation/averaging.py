"""Average an interval's integrations into one, in sky mode.

Data and model are turned to follow the middle of the beam, and get the same weights w. For steady
gains, Σ w V = g_p conj(g_q) Σ w (V_sim + missing sky) then holds exactly.
"""

from dataclasses import replace

import numpy as np

from bayescal_ns.observation.fringe import fringe_step
from bayescal_ns.observation.types import Observation, Span
from bayescal_ns.units import SECONDS_PER_DAY


def at_middle(span: Span) -> Span:
    """Return the span with only its middle integration."""
    middle = [len(span.times_jd) // 2]
    pointing = span.pointing and replace(span.pointing, directions=span.boresight[middle])
    return replace(span, times_jd=span.times_jd[middle], lsts=span.lsts[middle], pointing=pointing)


def averaged(observation: Observation) -> Observation:
    """Each baseline must be its own group. Samples that have no model are left out."""
    span, middle = observation.span, at_middle(observation.span)
    shape = 1, *observation.good.shape[1:]
    (data, model), weight = np.zeros((2, *shape), complex), np.zeros(shape)
    offsets, totals = (span.times_jd - middle.times_jd) * SECONDS_PER_DAY, []
    for time, seconds in enumerate(offsets):
        own = (observation.good[time] & observation.model_good[time]) / observation.variance[time]
        place = observation.array.latitude, middle.boresight[0], seconds
        turned = own * fringe_step(observation.vectors, span.freqs_hz, *place).conj()
        data += turned * observation.visibilities[time]
        model += turned * observation.model[time]
        weight += own
        totals.append(own.sum())
    shares = np.array(totals) / (sum(totals) or 1)
    good = weight > 0
    variance = 1 / np.where(good, weight, 1)
    return replace(
        observation,
        span=middle,
        visibilities=data * variance,
        good=good,
        variance=variance,
        autos=None,
        model=model * variance,
        model_good=good,
        averaged=tuple(zip(offsets.tolist(), shares.tolist(), strict=True)),
    )
