"""First phases for relative calibration, free of wraps.

Known antennas give group visibilities, and known groups give further antennas. Only whole
multiples of phases are ever added, so no branch of an angle has to be chosen. Where that stalls, a
seed antenna is given the phase zero. Each antenna's dependence on the seeds is a row of integers:
its coordinates on the lattice.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.network import Network, Summer, unit

_BASELINES_PER_ESTIMATE = 16
"""A start needs only the strongest few, which bounds the cost of each antenna and group."""
_READY = 0.4
"""Antennas with less than this share of the best one's support wait for more known neighbours."""
_LEAST_LENGTH_M = 1e-3
"""Added to every length, so that antennas at one place do not divide by zero."""


@dataclass(frozen=True)
class _Wave:
    """Antennas placed together: seeds, or those that ``links`` tie to known ones."""

    antennas: Ints
    links: Ints
    link_starts_known: Bools
    completed: Ints  # baselines that now have two known antennas, and so measure their group


@dataclass(frozen=True)
class _Closure:
    """Baselines that show a seed not to be free, and the multiples of their misfit to apply."""

    baselines: Ints
    antenna_multiples: Ints
    group_multiples: Ints


def _strongest(baselines: Ints, bins: Ints, strength: Floats, count: int) -> Ints:
    """Return positions in ``baselines`` of the ``count`` strongest of each bin."""
    order = np.lexsort((-strength[baselines], bins))
    return order[np.arange(len(order)) - np.searchsorted(bins[order], bins[order]) < count]


def _unimodular(row: Ints) -> Ints:
    """Return an integer basis in which the primitive ``row`` is (1, 0, …), by Euclid's method."""
    row, basis = row.copy(), np.eye(len(row), dtype=int)
    while True:
        pivot = np.where(row != 0, np.abs(row), np.inf).argmin()
        quotients = row // row[pivot]
        quotients[pivot] = 0
        if not quotients.any():
            return np.column_stack([basis[:, pivot] * row[pivot], np.delete(basis, pivot, axis=1)])
        basis -= np.outer(basis[:, pivot], quotients)
        row -= row[pivot] * quotients


class PlacementOrder:
    """The order in which to place antennas, chosen by strength and never by their numbers.

    ``strength`` is zero on the baselines to leave out. ``rigid`` is false if the phases keep a
    discrete ambiguity, such as a half turn of every other antenna.
    """

    def __init__(self, network: Network, strength: Floats, lengths: Floats) -> None:
        self._network, self._strength = network, strength
        self.placed = np.zeros(network.n_antennas, bool)
        self.coordinates = np.zeros((network.n_antennas, 0), int)
        self._steps = np.zeros((network.n_groups, 0), int)
        self._measured = np.zeros(network.n_groups, bool)
        self._waves: list[_Wave] = []
        self._closures: list[_Closure] = []
        self.seeds: list[int] = []
        # Short baselines generate the whole lattice, and are the most redundant.
        redundancy = network.by_group(strength > 0)[network.group]
        merit = strength**0.25 * redundancy / (lengths + _LEAST_LENGTH_M) ** 2
        self._place_seed(int(network.by_antenna(merit).argmax()))
        while True:
            frontier = (self.placed[network.first] != self.placed[network.second]) & (strength > 0)
            links = np.flatnonzero(frontier & self._measured[network.group])
            if len(links):
                self._place_linked(links)
            elif frontier.any():
                support = np.where(self.placed, -1, network.by_antenna(merit * frontier))
                self._place_seed(int(support.argmax()))
            else:
                break
        self.rigid = self._close()

    def _place_seed(self, antenna: int) -> None:
        if self.seeds:
            self.coordinates = np.pad(self.coordinates, ((0, 0), (0, 1)))
            self._steps = np.pad(self._steps, ((0, 0), (0, 1)))
            self.coordinates[antenna, -1] = 1
        self.seeds.append(antenna)
        self._add_wave(np.array([antenna]), np.zeros(0, int))

    def _place_linked(self, links: Ints) -> None:
        network = self._network
        first, second = network.first[links], network.second[links]
        forward = self.placed[first]
        new, known = np.where(forward, second, first), np.where(forward, first, second)
        steps = np.where(forward, -1, 1)[:, None] * self._steps[network.group[links]]
        implied = self.coordinates[known] + steps
        best = _strongest(links, new, self._strength, 1)
        self.coordinates[new[best]] = implied[best]
        agree = (implied == self.coordinates[new]).all(axis=1)
        links, new = links[agree], new[agree]
        support = np.bincount(new, self._strength[links], network.n_antennas)
        ready = support >= _READY * support.max()
        links, new = links[ready[new]], new[ready[new]]
        kept = _strongest(links, new, self._strength, _BASELINES_PER_ESTIMATE)
        self._add_wave(np.flatnonzero(ready), links[kept])

    def _add_wave(self, antennas: Ints, links: Ints) -> None:
        network = self._network
        forward, before = self.placed[network.first[links]], network.both(self.placed)
        self.placed[antennas] = True
        fresh = np.flatnonzero(network.both(self.placed) & ~before & (self._strength > 0))
        first_of_group = fresh[_strongest(fresh, network.group[fresh], self._strength, 1)]
        defining = first_of_group[~self._measured[network.group[first_of_group]]]
        self._steps[network.group[defining]] += self._misfit(defining)
        self._measured[network.group[defining]] = True
        fresh = fresh[~self._misfit(fresh).any(axis=1)]
        kept = _strongest(fresh, network.group[fresh], self._strength, _BASELINES_PER_ESTIMATE)
        self._waves.append(_Wave(antennas, links, forward, completed=fresh[kept]))

    def _misfit(self, baselines: Ints) -> Ints:
        """Return x_p − x_q less the group's step, in lattice coordinates: zero where they agree."""
        network = self._network
        first, second = network.first[baselines], network.second[baselines]
        steps = self._steps[network.group[baselines]]
        return self.coordinates[first] - self.coordinates[second] - steps

    def _close(self) -> bool:
        baselines = np.flatnonzero(self._network.both(self.placed) & (self._strength > 0))
        while (misfit := self._misfit(baselines)).any():
            primitive = np.gcd.reduce(np.abs(misfit), axis=1) == 1
            if not primitive.any():
                return False
            row = misfit[(self._strength[baselines] * primitive).argmax()]
            basis = _unimodular(row)
            coordinates, steps = self.coordinates @ basis, self._steps @ basis
            alike = baselines[(misfit == row).all(axis=1)]
            self._closures.append(_Closure(alike, coordinates[:, 0], steps[:, 0]))
            self.coordinates, self._steps = coordinates[:, 1:], steps[:, 1:]
        return True

    def phasors(
        self, measure: Callable[[Ints], Complexes], settle: Callable[[Complexes], Complexes] = unit
    ) -> Complexes:
        """Return exp(i arg h) for every antenna; zero where the data do not reach it.

        ``measure`` returns the visibilities of some baselines, zero where flagged, along its last
        axis. ``settle`` turns weighted sums of phasors into the phasors to go on with.
        """
        network = self._network
        cells = measure(np.zeros(0, int)).shape[:-1]
        gains = np.zeros((*cells, network.n_antennas), complex)
        sums = np.zeros((*cells, network.n_groups), complex)

        def weighted(baselines: Ints) -> Complexes:
            return unit(measure(baselines)) * self._strength[baselines]

        def calibrated(baselines: Ints) -> Complexes:
            first, second = network.first[baselines], network.second[baselines]
            return weighted(baselines) * gains[..., first].conj() * gains[..., second]

        for wave in self._waves:
            if len(wave.links):
                first, second = network.first[wave.links], network.second[wave.links]
                forward = wave.link_starts_known
                ratio = weighted(wave.links) * unit(sums[..., network.group[wave.links]]).conj()
                votes = np.where(forward, ratio.conj(), ratio)
                votes *= gains[..., np.where(forward, first, second)]
                slots = np.searchsorted(wave.antennas, np.where(forward, second, first))
                gains[..., wave.antennas] = settle(Summer(slots, len(wave.antennas))(votes))
            else:
                gains[..., wave.antennas] = 1
            by_group = Summer(network.group[wave.completed], network.n_groups)
            sums += by_group(calibrated(wave.completed))
        for closure in self._closures:
            groups = unit(sums[..., network.group[closure.baselines]])
            misfit = (calibrated(closure.baselines) * groups.conj()).sum(axis=-1, keepdims=True)
            angle = np.angle(settle(misfit))
            gains *= np.exp(1j * angle * closure.antenna_multiples)
            sums *= np.exp(-1j * angle * closure.group_multiples)
        return gains
