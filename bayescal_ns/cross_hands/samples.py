"""One window's cross hands, calibrated by each feed's own gains and averaged in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.network import divide
from bayescal_ns.cross_hands.pools import SkyPools
from bayescal_ns.observation.averaging import at_middle
from bayescal_ns.observation.fringe import fringe_step, path_fringe
from bayescal_ns.observation.types import CrossHands, Observation
from bayescal_ns.units import SECONDS_PER_DAY

_MOST_BASELINES = 10_000
"""Bounds the time and memory. On HERA it leaves 57 for each antenna."""


@dataclass(frozen=True, eq=False)
class CrossSamples:
    """Arrays are (row, frequency), phased to the boresight.

    A row is V_pq^xy. Each baseline has two, since V_qp^xy is the conjugate of V_pq^yx.
    """

    freqs_hz: Floats
    ends: Ints  # (2, row): p and q, as places among the antennas that are solved
    values: Complexes
    weight: Floats  # one over the variance of the complex noise, or zero
    known: Complexes  # V_sim^xy
    skies: Complexes  # (2, row, frequency): the whole V^yy and V^xx, which leak in through p and q
    pools: SkyPools
    power: Floats  # (pool,): the whole sky's, on baselines of about that length

    def turned(self, phasors: Complexes) -> "CrossSamples":
        return replace(self, values=self.values * phasors)


def live_antennas(parts: Sequence[CrossSamples]) -> Ints:
    return np.unique(np.concatenate([each.ends.ravel() for each in parts]))


def cross_samples(
    parallel: Sequence[Observation],
    crossed: CrossHands,
    gains: Complexes,
    places: Ints,
    pooling: tuple[Bools, Ints],
    aperture_m: float,
) -> CrossSamples | None:
    """Return None if no sample has all four correlations.

    ``gains`` are (feed, time, frequency, antenna), and NaN where flagged. ``places`` are those of
    the antennas, and ``pooling`` says which baselines point against their pool, and which that is.
    """
    first = parallel[0]
    weight, averages = _averages(parallel, crossed, gains)
    kept = np.flatnonzero(weight.any(axis=1))
    kept = np.sort(np.random.default_rng(0).permutation(kept)[:_MOST_BASELINES])
    if not len(kept):
        return None
    xx, yy, xy, yx, known_xx, known_yy, known_xy, known_yx = averages[:, kept]

    def both_ways(forward: Complexes, backward: Complexes | None = None) -> Complexes:
        return np.vstack([forward, (forward if backward is None else backward).conj()])

    weight, is_reversed, pool = both_ways(weight[kept]), pooling[0][kept], 2 * pooling[1][kept]
    towards, vectors = at_middle(first.span).boresight[0], first.vectors[kept]
    lengths_m = np.tile(np.linalg.norm(np.cross(vectors, towards), axis=1), 2)
    pool = np.r_[pool + is_reversed, pool + ~is_reversed]
    pools = SkyPools.of(pool, lengths_m, first.span.freqs_hz, aperture_m)
    hands = (yy, known_yy), (xx, known_xx)
    skies = np.array([both_ways(k) + pools.filtered(both_ways(v - k), weight) for v, k in hands])
    ends = places[first.pairs[kept]].T
    return CrossSamples(
        freqs_hz=first.span.freqs_hz,
        ends=np.hstack([ends, ends[::-1]]),
        values=both_ways(xy, yx),
        weight=weight,
        known=both_ways(known_xy, known_yx),
        skies=skies,
        pools=pools,
        power=pools.by_length(pools.total(np.mean(np.abs(skies) ** 2, axis=0) * weight), weight),
    )


def _averages(
    parallel: Sequence[Observation], crossed: CrossHands, gains: Complexes
) -> tuple[Floats, Complexes]:
    """Return the weights, and xx, yy, xy and yx of the data and of V_sim: (…, baseline, frequency).

    All have the same weights, so that the leakage of the average is that of each integration.
    """
    first, (p, q) = parallel[0], parallel[0].pairs.T
    span, middle = first.span, at_middle(first.span)
    good = usable(first) & usable(parallel[1]) & crossed.good
    weight, sums = np.zeros(good.shape[1:]), np.zeros((8, *good.shape[1:]), complex)
    place = first.vectors, span.freqs_hz, first.array.latitude, middle.boresight[0]
    for time, seconds in enumerate((span.times_jd - middle.times_jd) * SECONDS_PER_DAY):
        own = gains[:, time]
        products = own[[0, 1, 0, 1]][..., p] * own[[0, 1, 1, 0]][..., q].conj()
        has_gains = np.isfinite(products).all(axis=0)
        products = np.where(has_gains, products, 1)
        variance = np.sqrt(first.variance[time] * parallel[1].variance[time])
        if not first.noise_in_jy:
            variance = variance / np.abs(products[0] * products[1])
        raw = [*(each.visibilities[time] for each in parallel), *crossed.visibilities[:, time]]
        known = [*(each.model[time] for each in parallel), *crossed.model[:, time]]
        own_weight = good[time] * has_gains / variance
        sums += (
            np.vstack([raw / products, known]) * own_weight * fringe_step(*place, seconds).conj()
        )
        weight += own_weight
    to_boresight = path_fringe(-first.vectors @ middle.boresight[0], span.freqs_hz)
    return weight.T, (divide(sums, weight) * to_boresight).mT
