"""Which groups share missing sky, and how fine a grid it takes to say how much."""

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial import KDTree

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.likelihood.local_modes import Neighbourhood

_CANDIDATES = 8
"""Times the count wanted: half of a group's nearest come later, and the final ranking differs."""
_OVERLAP = 2.0
"""In apertures. Two power beams share nothing on baselines that are further apart than this."""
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
        return Neighbourhood([np.arange(min(count, g)) for g in range(n_groups)], count)
    both, stretch = np.concatenate([vectors, -vectors]), freqs_hz[-1] / freqs_hz[0]
    nearest = KDTree(both).query(vectors, min(_CANDIDATES * (count + 1), len(both)))[1]
    earlier = []
    for group, found in enumerate(nearest):
        found = found[found % n_groups < group]
        own, others = vectors[group], both[found]
        # Baseline b at ν sees what ρ b sees at ν/ρ.
        ratio = np.clip(others @ own / (others**2).sum(axis=1), 1 / stretch, stretch)
        gap = np.linalg.norm(own - ratio[:, None] * others, axis=1)
        rank = np.argsort(gap + _TIE_BREAK * np.linalg.norm(own - others, axis=1), kind="stable")
        ranked = found[rank][gap[rank] < _OVERLAP * aperture_m] % n_groups
        earlier.append(np.sort(np.array(list(dict.fromkeys(ranked))[:count], dtype=int)))
    return Neighbourhood(earlier, count)


class Separations:
    """The largest |u₁ − u₂| and |u₁ + u₂| between two groups, over channels and integrations.

    The covariance integrates a fringe of the first, and the pseudo-covariance one of the second,
    so they, and not the lengths of the baselines, set the grid.
    """

    def __init__(
        self, vectors: Floats, freqs_hz: Floats, rotations: Floats, aperture_m: float
    ) -> None:
        fixed_to_sky = vectors @ rotations[[0, len(rotations) // 2, -1]]
        ends = np.multiply.outer(freqs_hz[[0, -1]] / speed_of_light, fixed_to_sky)
        self._corners = ends.reshape(-1, *vectors.shape).swapaxes(0, 1)
        self._beam = _OVERLAP * aperture_m * freqs_hz[-1] / speed_of_light

    def between(self, pairs: Ints) -> Floats:
        """Return both as (pair, 2), in wavelengths, with the width of the beams' product added."""
        first, second = self._corners[pairs[:, 0], :, None], self._corners[pairs[:, 1], None]
        reach = [np.linalg.norm(first - s * second, axis=-1).max(axis=(1, 2)) for s in (1, -1)]
        return np.column_stack(reach) + self._beam

    def to_resolve(self, neighbourhood: Neighbourhood) -> float:
        """Return the widest that matters: for each pair, that of the nearer image."""
        own = {(group, group) for group in range(len(self._corners))}
        reach = self.between(np.array(sorted(own | neighbourhood.pairs())))
        return float(reach.max() if neighbourhood.is_complete else reach.min(axis=1).max())
