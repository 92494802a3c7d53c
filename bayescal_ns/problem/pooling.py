"""Which rows of a whole array share their missing sky, and which pools are neighbours."""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.config.load import Config
from bayescal_ns.likelihood.local.kernel import Neighbourhood
from bayescal_ns.observation.fringe import path_fringe
from bayescal_ns.observation.groups import redundant_groups
from bayescal_ns.observation.types import Array, Observation, Span
from bayescal_ns.sky import geometry
from bayescal_ns.sky.neighbours import choose_neighbours, widest_separation

_SAME_SKY = 0.02
"""In apertures. Baselines this far apart see skies that differ by about 0.2% in power."""
_HEIGHT_WEIGHT = 0.25
"""Within 30° of the zenith, a height moves the fringe this much as the same step sideways."""
_NEIGHBOURS = ((100, 18), (400, 6), (1000, 3))
"""Up to so many pools, so many neighbours; beyond, none. That bounds the time of a call."""
_FEWEST_APPROXIMATED, _MOST_EXACT_RESPONSES = 20, 2e7
"""With fewer pools, and fewer visibilities times dense pixels, every neighbour is cheap to keep."""


@dataclass(frozen=True, eq=False)
class Pooling:
    """``groups`` are those of the observation, in an order that keeps each pool together."""

    groups: Ints
    edges: Ints  # (pool + 1,)
    vectors: Floats  # (pool, 3)
    offset_fringe: Complexes  # (frequency, time or 1, group): the boresight's, on each one's offset


def pool_groups(
    observation: Observation, groups: Ints, twins: Ints, config: Config, aperture_m: float
) -> tuple[Pooling, Ints]:
    """Pool the ``twins``, or in sky mode what is redundant. Return too what points backwards."""
    vectors = observation.vectors[groups]
    _, first, pool = np.unique(twins, return_index=True, return_inverse=True)
    is_reversed, means = np.zeros(len(groups), bool), vectors[first]
    span = observation.span
    if config.calibration.mode == "sky":
        is_reversed, pool, means = pool_by_vector(vectors, span, config, aperture_m)
    order = np.argsort(pool, kind="stable")
    offsets = (np.where(is_reversed[:, None], -vectors, vectors) - means[pool])[order]
    fringe = path_fringe(
        span.boresight[: 1 if _is_zenith(span) else None] @ offsets.T, span.freqs_hz
    )
    edges = np.r_[0, np.cumsum(np.bincount(pool))]
    return Pooling(groups[order], edges, means, fringe), groups[is_reversed]


def _is_zenith(span: Span) -> bool:
    return span.pointing is None or span.pointing.is_zenith


def pool_by_vector(
    vectors: Floats, span: Span, config: Config, aperture_m: float
) -> tuple[Bools, Ints, Floats]:
    """Return which baselines point backwards, the pool of each, and the pools' vectors."""
    weights = [1, 1, _HEIGHT_WEIGHT if _is_zenith(span) else 1]
    tolerance = min(config.calibration.redundancy_tolerance_m, _SAME_SKY * aperture_m)
    level = np.vstack([np.zeros(3), vectors * weights])
    pairs = np.column_stack([np.zeros(len(vectors), int), 1 + np.arange(len(vectors))])
    _, is_reversed, pool, means = redundant_groups(level, pairs, tolerance)
    return is_reversed, pool, means / weights


def local_nside(
    vectors: Floats, array: Array, span: Span, aperture_m: float, neighbourhood: Neighbourhood
) -> int:
    """Return the coarsest grid that gives the covariances among neighbours."""
    turns = geometry.rotations(array, span)
    reach = widest_separation(vectors, span.freqs_hz, turns, aperture_m, neighbourhood)
    return geometry.power_of_two(geometry.nside_resolving(reach))


def neighbourhood_of(
    vectors: Floats,
    span: Span,
    aperture_m: float,
    count: int | None,
    dense_nside: int,
    is_wide: bool = False,
) -> Neighbourhood:
    """``count`` is ``sky.neighbours``. The default depends on the data alone.

    Where power ``is_wide`` of the beam, each pool has about three times the modes.
    """
    n_pools = len(vectors)
    responses = n_pools * len(span.freqs_hz) * len(span.lsts) * 12 * dense_nside**2
    if count is None and n_pools < _FEWEST_APPROXIMATED and responses < _MOST_EXACT_RESPONSES:
        count = n_pools
    if count is None:
        count = next((m for most, m in _NEIGHBOURS if n_pools <= most), 0) // (3 if is_wide else 1)
        count = min(count, max(n_pools - 2, 0))
    if not _is_zenith(span):
        towards = span.boresight[len(span.lsts) // 2]
        vectors = vectors - np.outer(vectors @ towards, towards)
    return choose_neighbours(vectors, span.freqs_hz, aperture_m, min(count, n_pools))
