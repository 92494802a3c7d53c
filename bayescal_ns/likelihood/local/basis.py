"""The few real modes of each pool in which all the work is done, laid out in batches."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.likelihood.local.kernel import (
    Conditionals,
    LocalKernel,
    Neighbourhood,
    stack_conditionals,
)
from bayescal_ns.likelihood.local.layout import RowCopies
from bayescal_ns.likelihood.structures import PerPool

_BATCH_CELLS = 60_000
"""Of all the rows in a batch. Its work arrays are tens of times larger, and should stay cached."""
_SIZE_RATIO = 1.3
"""The most by which the pools of a batch differ in their rows, since each is padded to the most."""


@dataclass(frozen=True, eq=False)
class Pools:
    """Runs of consecutive rows that share their missing sky."""

    edges: Ints  # (pool + 1,)
    neighbourhood: Neighbourhood
    fringe: Complexes  # (frequency, time, pool): that of a source on the boresight
    offset_fringe: Complexes  # (frequency, time or 1, row): the same, on a row's offset from that
    copies: RowCopies = field(default_factory=RowCopies)

    def total(self, rows: Floats) -> Floats:
        """Sum the last axis over each pool's rows."""
        return np.add.reduceat(rows, self.edges[:-1], axis=-1)

    def row_fringe(self, pools: Ints, rows: Ints) -> Complexes:
        """Return the boresight's fringe on rows (pool, row), as (pool, row, cell)."""
        fringe = self.fringe[:, :, pools, None] * self.offset_fringe[:, :, rows]
        return np.ascontiguousarray(np.moveaxis(fringe.reshape(-1, *rows.shape), 0, -1))


@dataclass(frozen=True, eq=False)
class Batch:
    """Pools of about one size and rank, padded to the same."""

    pools: Ints
    rows: Ints  # (pool, row)
    is_row: Bools  # (pool, row): false for padding
    phasor: Complexes  # (pool, row, cell): phases a visibility to the boresight
    sky: Floats  # (pool, cell, mode): U
    baseline: Floats  # (pool, cell, mode): F, for one term after another
    terms: Ints  # (mode,): the term of each of those

    def take(self, values: Floats) -> Floats:
        """Turn (frequency, time, row) into (pool, row, cell)."""
        return values.reshape(-1, values.shape[-1]).T[self.rows]

    @property
    def layout(self) -> tuple[Ints, Bools, Complexes, Floats, Floats, Ints]:
        """What the compiled passes over its cells take first."""
        return self.rows, self.is_row, self.phasor, self.sky, self.baseline, self.terms


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """Phased to the boresight, a pool's sky is U s, and each baseline's own error is F e.

    U is orthonormal under ``weight``, so that s = Uᵀ weight (the sky), and the noise on s is about
    one. Both U and F are real, so they serve the real and the imaginary parts alike.
    """

    pools: Pools
    weight: Floats  # (pool, cell): one over the variance of a real part, at the reference gains
    sky: list[Floats]  # for each pool, (cell, mode)
    baseline: Sequence[Sequence[Floats]]  # likewise, for each term per baseline

    @cached_property
    def ranks(self) -> Ints:
        return np.array([each.shape[1] for each in self.sky])

    @cached_property
    def conditionals(self) -> list[Conditionals]:
        return stack_conditionals(
            self.pools.neighbourhood, self.ranks, self.pools.neighbourhood.pairs
        )

    @cached_property
    def batches(self) -> list[Batch]:
        """Pools are grouped by their number of rows, and then by rank."""
        edges, alike = self.pools.edges, defaultdict(list)
        sizes = np.diff(edges)
        ranks = self.ranks + sum(np.array([e.shape[1] for e in term]) for term in self.baseline)
        for pool in np.argsort(ranks).tolist():
            alike[int(np.log(sizes[pool]) / np.log(_SIZE_RATIO))].append(pool)
        batches = []
        for members in alike.values():
            count = -(-len(members) * sizes[members].max() * self.weight.shape[1] // _BATCH_CELLS)
            for pools in np.array_split(members, min(count, len(members))):
                places = np.arange(sizes[pools].max())
                is_row = places < sizes[pools, None]
                sky, errors = _padded(self.sky, pools), [_padded(e, pools) for e in self.baseline]
                baseline = np.concatenate([sky[..., :0], *errors], axis=-1)
                terms = np.repeat(np.arange(len(errors)), [each.shape[2] for each in errors])
                rows = edges[pools, None] + places * is_row
                phasor = self.pools.row_fringe(pools, rows).conj()
                batches.append(Batch(pools, rows, is_row, phasor, sky, baseline, terms))
        return batches

    @cached_property
    def unit_blocks(self) -> list[tuple[PerPool, Floats]]:
        """Where `SkyBlocks` keeps those of the terms that change only in amplitude."""
        return []

    @cached_property
    def _weighted(self) -> dict[LocalKernel, list[Floats]]:
        return {}

    def weighted_modes(self, kernel: LocalKernel) -> list[Floats]:
        """Return weight × V for each batch, as (pool, cell, mode)."""
        if kernel not in self._weighted:
            self._weighted[kernel] = [
                self.weight[batch.pools, :, None] * _padded(kernel.modes, batch.pools)
                for batch in self.batches
            ]
        return self._weighted[kernel]


def _padded(modes: Sequence[Floats], pools: Ints) -> Floats:
    chosen = [modes[pool] for pool in pools]
    stack = np.zeros((len(chosen), len(chosen[0]), max(each.shape[1] for each in chosen)))
    for place, each in zip(stack, chosen, strict=True):
        place[:, : each.shape[1]] = each
    return stack
