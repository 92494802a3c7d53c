"""Which groups share missing sky, and how fine a grid it takes to say how much."""

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial import KDTree

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.kernel import Neighbourhood

_CANDIDATES = 8
"""Times the count wanted: half of a group's nearest come later, and the final ranking differs."""
_OVERLAP = 2.0
"""In apertures. Two power beams share nothing on baselines that are further apart than this."""
_REACH = 2 * _OVERLAP
"""A group that overlaps only a neighbour still says which part of that one's sky is not shared."""
_TIE_BREAK = 0.5
"""Tracks that cross at the band's ends share fewer channels than tracks that lie side by side."""


def choose_neighbours(
    vectors: Floats, freqs_hz: Floats, aperture_m: float, count: int
) -> Neighbourhood:
    """Give each group the ``count`` earlier ones whose tracks in the uv plane come nearest.

    A group's mirror image, at −b, counts as the group.
    """
    n_groups = len(vectors)
    if count == 0 or count >= n_groups - 1:
        earlier = [np.arange(min(count, group)) for group in range(n_groups)]
        return Neighbourhood(earlier, [np.zeros_like(each) for each in earlier], count)
    both, stretch = np.concatenate([vectors, -vectors]), freqs_hz[-1] / freqs_hz[0]
    nearest = KDTree(both).query(vectors, min(_CANDIDATES * (count + 1), len(both)))[1]
    earlier, senses, is_near = [], [], []
    for group, found in enumerate(nearest):
        found = found[found % n_groups < group]
        own, others = vectors[group], both[found]
        # Baseline b at ν sees what ρ b sees at ν/ρ.
        ratio = np.clip(others @ own / (others**2).sum(axis=1), 1 / stretch, stretch)
        gap = np.linalg.norm(own - ratio[:, None] * others, axis=1)
        rank = np.argsort(gap + _TIE_BREAK * np.linalg.norm(own - others, axis=1), kind="stable")
        ranked = found[rank][gap[rank] < _REACH * aperture_m]
        nearer_images = np.sort(np.unique(ranked % n_groups, return_index=True)[1])
        chosen = ranked[nearer_images[:count]]
        order = np.argsort(chosen % n_groups)
        chosen = chosen[order]
        is_near.append(order < len(order) // 2)
        earlier.append(chosen % n_groups)
        senses.append(np.where(chosen < n_groups, 1, -1))
    return Neighbourhood(earlier, senses, count, is_near)


def widest_separation(
    vectors: Floats,
    freqs_hz: Floats,
    rotations: Floats,
    aperture_m: float,
    neighbourhood: Neighbourhood,
) -> float:
    """Return the finest fringe in any covariance that is needed, in wavelengths.

    That is the largest |u₁ − u₂| over pairs, channels and integrations, or |u₁ + u₂| for a mirror
    image, plus the width of the beams' product. The lengths themselves do not matter.
    """
    fixed_to_sky = vectors @ rotations[[0, len(rotations) // 2, -1]]
    ends = np.multiply.outer(freqs_hz[[0, -1]] / speed_of_light, fixed_to_sky)
    corners = ends.reshape(-1, *vectors.shape).swapaxes(0, 1)
    first, second, sense = neighbourhood.pair_table
    widest = 0.0
    for sign in (1, -1):
        taken = sense != -sign
        apart = corners[first[taken], :, None] - sign * corners[second[taken], None]
        widest = max(widest, np.linalg.norm(apart, axis=-1).max(initial=0))
    return float(widest + _OVERLAP * aperture_m * freqs_hz[-1] / speed_of_light)
