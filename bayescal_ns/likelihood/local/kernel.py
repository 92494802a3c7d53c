"""A sky covariance that is local in the uv plane: each pool's modes, and their correlations."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.likelihood.local.scatter import Scatter

Pair = tuple[int, int, int]
"""Pools g ≥ h, and a sense: 1 for their covariance alone, −1 for their pseudo-covariance alone,
which is that of g with h's mirror image, and 0 for both."""
_CHUNK_PAIRS = 128
"""Few enough that their lengths, and so their ranks, are alike."""
_STACK_NUMBERS = 200_000
"""In the covariances of one stack of conditionals, so that they stay cached."""


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """For each pool, the earlier pools on which it is conditioned.

    Unless every neighbour is kept, each is taken either as it is or as its mirror image. That is
    the average of the covariance over an overall phase, so it is still positive.
    """

    earlier: list[Ints]
    senses: list[Ints]  # of each of those: 1, or −1 for its mirror image; 0 for both
    count: int  # the most that any may have
    is_near: list[Bools] | None = None  # of each of those: whether it is in the nearer half

    @property
    def is_complete(self) -> bool:
        """Whether every earlier pool is a neighbour, which makes Vecchia's form exact."""
        return self.count >= len(self.earlier) - 1 and self.count > 0

    @property
    def weakest(self) -> float:
        """The signal-to-noise power below which a mode is left out.

        A mode of power λ holds λ/2 nats at most, and moves ln L by about √λ at random. That is
        the same for every competitor, and small beside what conditioning on few neighbours loses.
        """
        return 1e-8 if self.is_complete else min(1e-4 * len(self.earlier), 0.03)

    def members(self, pool: int) -> list[tuple[int, int]]:
        """Return its neighbours and then the pool itself, each with its sense."""
        found = zip(self.earlier[pool].tolist(), self.senses[pool].tolist(), strict=True)
        return [*found, (pool, 0 if self.is_complete else 1)]

    def halved(self) -> "Neighbourhood":
        """Return that of the nearer half alone, whose pairs are among these."""
        assert self.is_near is not None
        earlier, senses = (
            [each[near] for each, near in zip(lists, self.is_near, strict=True)]
            for lists in (self.earlier, self.senses)
        )
        return Neighbourhood(earlier, senses, self.count // 2)

    @cached_property
    def pairs(self) -> list[Pair]:
        """Those that some pool's conditional needs, in order."""
        found: set[Pair] = set()
        for pool in range(len(self.earlier)):
            members = self.members(pool)
            found.update((g, h, s * t) for g, s in members for h, t in members if g >= h)
        return sorted(found)

    @cached_property
    def pair_table(self) -> Ints:
        """The same as three rows: g, h and the sense."""
        return np.array(self.pairs).T

    @cached_property
    def own_pairs(self) -> Ints:
        """The place of each pool's pair with itself."""
        return np.flatnonzero(self.pair_table[0] == self.pair_table[1])

    @cached_property
    def chunks(self) -> list[tuple[slice, Scatter, Scatter]]:
        """Runs of those pairs, with the sums over them for each g and for each h."""
        (first, second, _), starts = self.pair_table, range(0, len(self.pairs), _CHUNK_PAIRS)
        runs = (slice(start, start + _CHUNK_PAIRS) for start in starts)
        return [(run, Scatter(first[run]), Scatter(second[run])) for run in runs]


@dataclass(frozen=True, eq=False)
class Conditionals:
    """A stack of the factors p(y of the last ``n_own`` members | y of the others)."""

    members: Ints  # (conditional, member)
    signs: Floats  # (conditional, member): −1 for a mirror image
    pairs: Ints  # (conditional, member, member): into ``Neighbourhood.pairs``
    rank: int  # to which every member is padded
    n_own: int

    @cached_property
    def to_pools(self) -> Scatter:
        return Scatter(self.members.ravel())


def stack_conditionals(
    neighbourhood: Neighbourhood, ranks: Ints, stored: list[Pair]
) -> list[Conditionals]:
    """Where every pool is a neighbour, the last conditional's factor holds all the others."""
    place = {pair: index for index, pair in enumerate(stored)}
    n_own, alike = len(ranks) if neighbourhood.is_complete else 1, defaultdict(list)
    for pool in range(n_own - 1, len(ranks)):
        members = neighbourhood.members(pool)
        alike[len(members), max(ranks[g] for g, _ in members)].append(members)
    stacks = []
    for (size, rank), found in alike.items():
        count = max(_STACK_NUMBERS // max(size * rank, 1) ** 2, 1)
        for some in (found[start : start + count] for start in range(0, len(found), count)):
            pairs = [
                [[place[max(g, h), min(g, h), s * t] for h, t in members] for g, s in members]
                for members in some
            ]
            pools, senses = np.array(some).transpose(2, 0, 1)
            signs = np.where(senses < 0, -1.0, 1.0)
            stacks.append(Conditionals(pools, signs, np.array(pairs), int(rank), n_own))
    return stacks


@dataclass(frozen=True, eq=False)
class LocalKernel:
    """Phased to the boresight, pool g sees V_g a_g, for real modes V and complex amplitudes a.

    ``links`` holds ⟨a_g a_hᵀ⟩ for each of ``Neighbourhood.pairs``, padded with zeros. If the sky
    ``is_even`` about the boresight, Re a and Im a are independent and have the same links, with
    Im a negated in a mirror image. Otherwise the links alternate real and imaginary parts.
    """

    modes: list[Floats]  # for each pool, (cell, mode) in Jy; the cells run over (frequency, time)
    links: Floats | None  # None where all the amplitudes are independent, and standard normal
    is_even: bool

    @cached_property
    def ranks(self) -> Ints:
        return np.array([each.shape[1] for each in self.modes])
