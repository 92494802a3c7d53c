"""The baselines as a network of antennas and groups, and sums over it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.compiled import compiled, plain
from bayescal_ns.observation.types import Observation

AMPLITUDE, PHASE = 1, -1
"""The sign with which a baseline's second antenna enters."""
NULL_CURVATURE = 1e-9
"""A curvature below this share of the largest is round-off, and its direction a degeneracy."""
NULL_LENGTH = 1e-6
"""A length or an angle below this share of its scale is round-off in the ideal positions."""
_SAMPLES_PER_CHUNK = 300_000
"""About 5 MB of complex numbers, so that the temporaries of a chunk stay in the cache."""


def chunks(count: int, size: int) -> list[slice]:
    """Split ``count`` items of ``size`` samples each into pieces that stay in the cache."""
    step = max(1, _SAMPLES_PER_CHUNK // max(size, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def divide(top: NDArray[Any], bottom: NDArray[Any]) -> NDArray[Any]:
    """Return the ratio, or zero where the denominator is zero."""
    return top / np.where(bottom != 0, bottom, np.inf)


def unit(values: Complexes) -> Complexes:
    """Return phasors of length one, or zero where there is no value."""
    return divide(values, np.abs(values))


def ever(mask: Bools) -> Bools:
    """Return where a mask holds at any time and channel."""
    return np.asarray(mask.any(axis=(0, 1)))


class Summer:
    """Adds up the last axis of an array into bins."""

    def __init__(self, bins: Ints, count: int) -> None:
        entries = (np.ones(len(bins)), (bins, np.arange(len(bins))))
        self._matrix = csr_array(entries, shape=(count, len(bins)))

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        *leading, length = values.shape
        flat = values.reshape(int(np.prod(leading)), length)
        return (self._matrix @ flat.T).T.reshape(*leading, self._matrix.shape[0])


class Network:
    """Which two antennas and which group each baseline belongs to."""

    def __init__(self, pairs: Ints, group: Ints, n_antennas: int, n_groups: int) -> None:
        self.first, self.second = np.ascontiguousarray(pairs.T)
        self.group, self.n_antennas, self.n_groups = group, n_antennas, n_groups
        self.by_first = Summer(self.first, n_antennas)
        self.by_second = Summer(self.second, n_antennas)
        self.by_group = Summer(group, n_groups)
        self.cell_size = max(len(group), n_antennas * n_groups)  # numbers held to solve one cell

    @classmethod
    def of(cls, observation: Observation) -> "Network":
        sizes = len(observation.array.numbers), len(observation.vectors)
        return cls(observation.pairs, observation.group, *sizes)

    def by_antenna(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the sum over each antenna's baselines."""
        return self.by_first(values) + self.by_second(values)

    def products(self, gains: Complexes) -> Complexes:
        """Return g_p conj(g_q) for every baseline."""
        return gains.take(self.first, axis=-1) * gains.conj().take(self.second, axis=-1)

    def both(self, antennas: Bools) -> Bools:
        """Return which baselines have both their antennas among ``antennas``."""
        return antennas.take(self.first, axis=-1) & antennas.take(self.second, axis=-1)

    def live(self, good: Bools) -> Bools:
        """Return which antennas have a good sample at any time and channel."""
        return self.by_antenna(ever(good)) > 0

    def redundant(self, good: Bools) -> Bools:
        """Return the good baselines that share their group with another good one."""
        return good & (self.by_group(good) > 1).take(self.group, axis=-1)

    def group_differences(self, per_antenna: Floats) -> Floats:
        """Return the mean of x_p − x_q over each group, for x of shape (antenna, column)."""
        total = self.by_group((per_antenna[self.first] - per_antenna[self.second]).T)
        return divide(total, self.by_group(np.ones(len(self.group)))).T

    @cached_property
    def couplings(self) -> tuple[Summer, Summer]:
        """Sums by (antenna, group), for the first antenna of each baseline and for the second."""
        size = self.n_antennas * self.n_groups
        first, second = (ends * self.n_groups + self.group for ends in (self.first, self.second))
        return Summer(first, size), Summer(second, size)

    def curvature(self, weights: Floats, sign: int) -> Floats:
        """Return the normal matrices of ln|h| or arg h with the group visibilities eliminated.

        This is the Schur complement AᵀWA − AᵀWG (GᵀWG)⁻¹ GᵀWA, where row (p, q) of A is
        e_p + sign e_q, and G gives each baseline its group.
        ``weights`` has shape (cell, baseline), and the result (cell, antenna, antenna).
        """
        first, second = (summer(weights) for summer in self.couplings)
        coupling = np.ascontiguousarray(first + sign * second)
        coupling = coupling.reshape(len(weights), self.n_antennas, self.n_groups)
        coupling *= divide(np.ones(1), np.sqrt(self.by_group(weights)))[:, None, :]
        matrix = -(coupling @ coupling.transpose(0, 2, 1))
        matrix[:, self.first, self.second] += sign * weights
        matrix[:, self.second, self.first] += sign * weights
        diagonal = np.arange(self.n_antennas)
        matrix[:, diagonal, diagonal] += self.by_antenna(weights)
        return matrix


def group_averages(observation: Observation, gains: Complexes) -> tuple[Complexes, Floats]:
    """Return each group's calibrated visibility and inverse variance, per time and channel.

    With G = g_p conj(g_q), they are Σ conj(G) V / σ² over W, and W = Σ |G|² / σ².
    """
    mean = np.zeros(observation.model.shape, complex)
    weight = np.zeros(observation.model.shape)
    links = plain(observation.pairs, int), plain(observation.group, int)
    for time, data in enumerate(observation.visibilities):
        weights = plain(observation.good[time] / observation.variance[time], float)
        values = plain(gains[time], complex), plain(data, complex)
        _average(*links, *values, weights, mean[time], weight[time])
    return mean, weight


@compiled
def _average(
    pairs: Ints,
    group: Ints,
    gains: Complexes,
    data: Complexes,
    weights: Floats,
    mean: Complexes,
    total: Floats,
) -> None:
    """Fill the last two, which start as zeros. All are of one integration."""
    for f in range(len(data)):
        for b in range(len(pairs)):
            product = gains[f, pairs[b, 0]] * np.conj(gains[f, pairs[b, 1]])
            mean[f, group[b]] += weights[f, b] * np.conj(product) * data[f, b]
            total[f, group[b]] += weights[f, b] * (product.real**2 + product.imag**2)
        for each in range(mean.shape[1]):
            mean[f, each] *= 1 / total[f, each] if total[f, each] != 0 else 0.0
