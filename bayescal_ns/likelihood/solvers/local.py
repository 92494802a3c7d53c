"""The solver whose cost is linear in the groups: Vecchia's (1988) approximation, in blocks.

    p(y) ≈ Π_g p(y_g | y of g's neighbours)

Each factor is exact, so the product is a normalised Gaussian, and it is the exact one when every
earlier group is a neighbour. Each group is first reduced to z_g = Q_gᴴ y_g, its few directions in
which the sky stands above the noise.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, lapack

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.errors import UnfittableError
from bayescal_ns.likelihood.local_modes import (
    LocalModes,
    Neighbourhood,
    Pair,
    as_real,
    split_rows,
    taper,
)
from bayescal_ns.likelihood.solvers.solver import Covariance, Factor, Solver

_ROUNDING = 1e-14
"""An eigenvalue below this share of the largest is rounding error."""
_SUMMED_MODES = 4.0
"""Modes this much weaker than the weakest direction are kept, since several may add up to one."""


Discount = Callable[[int, Complexes], Complexes]
"""Given a group and its columns X: Xᴴ (I − N⁻¹) X, where its noise N is more than white."""


@dataclass(frozen=True)
class LocalSolver(Solver):
    neighbourhood: Neighbourhood

    def factor(
        self,
        terms: Sequence[Covariance],
        ratio: Floats,
        steady: bool = False,
        slack: float = 1.0,
        discount: Discount | None = None,
    ) -> "Vecchia":
        components = []
        for kernel, spectral in terms:
            power, shapes = np.linalg.eigh(spectral)
            real = power > len(power) * np.finfo(float).eps * power[-1]
            for shape in (shapes[:, real] * np.sqrt(power[real])).T:
                components.append((kernel.local, shape[:, None] * kernel.local.scale))
        return Vecchia(self.neighbourhood, components, ratio, discount)

    def flops(self, terms: Sequence[Covariance], mixed: bool, steady: bool = False) -> float:
        ranks = [2 * batch.power.shape[1] for batch in terms[0].kernel.local.batches]
        sizes = np.array([len(each) + 1 for each in self.neighbourhood.earlier]) * np.mean(ranks)
        return float((sizes**3).sum() / 3)


@dataclass(frozen=True, eq=False)
class InDirections:
    """A matrix on z with a block for each group: diagonal, plus ``blocks`` for some groups."""

    diagonal: Floats
    blocks: dict[int, Floats]


@dataclass(frozen=True, eq=False)
class _Directions:
    """The directions Q of a batch of groups, and the sky within them."""

    groups: slice
    basis: Complexes  # (group, cell, direction): orthonormal under N⁻¹, or zero as padding
    power: Floats  # (group, direction)
    loadings: list[Complexes]  # for each component, (group, direction, mode): z = R a + noise

    @classmethod
    def of(
        cls, groups: slice, columns: list[Complexes], weakest: float, discount: Discount | None
    ) -> "_Directions":
        joined = np.concatenate(columns, axis=-1)
        gram = joined.conj().mT @ joined
        if discount:
            gram -= [discount(group, each) for group, each in enumerate(joined, groups.start)]
        power, vectors = np.linalg.eigh(gram)
        power, vectors = power[:, ::-1], vectors[..., ::-1]
        fade = taper(power, np.maximum(weakest, _ROUNDING * power[:, :1]))
        # Two skies have more modes than cells, and a large discount leaves rounding in the rest.
        rank = min(np.count_nonzero(fade.any(axis=0)), joined.shape[1])
        root = np.sqrt(np.maximum(power[:, :rank], weakest))
        fade, vectors = fade[:, :rank], vectors[..., :rank]
        basis = joined @ (vectors * np.where(fade > 0, 1 / root, 0)[:, None, :])
        loadings = (fade * root)[..., None] * vectors.conj().mT
        ends = np.cumsum([each.shape[-1] for each in columns])
        return cls(groups, basis, (fade * root) ** 2, np.split(loadings, ends[:-1], axis=-1))


@dataclass(frozen=True, eq=False)
class _Conditional:
    """p(z_g | z of its neighbours)."""

    members: list[int]  # the neighbours, then the group
    places: Ints  # of their z
    lower: Floats  # the Cholesky factor of their covariance
    whitener: Floats  # the group's own rows of its inverse

    @property
    def own(self) -> Ints:
        return self.places[-len(self.whitener) :]


class Vecchia(Factor):
    """(I + S)⁻¹ ≈ I − Q Qᵀ + Q Bᵀ B Qᵀ, where B z are the standardised conditional residuals.

    Parameters
    ----------
    neighbourhood
        On which groups each is conditioned.
    components
        Independent skies, each with a factor (frequency, group or 1) on its rows.
    ratio
        As for ``Solver.factor``.
    discount
        With this, what is passed to the methods must have been multiplied by N⁻¹.
    """

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        components: list[tuple[LocalModes, Floats]],
        ratio: Floats,
        discount: Discount | None = None,
    ) -> None:
        n_freq, n_groups = len(ratio), len(neighbourhood.earlier)
        n_time = components[0][0].batches[0].vectors.shape[1] // n_freq
        self._shape = n_freq, n_time, n_groups
        root = np.sqrt(
            ratio[:, :, None] if ratio.shape[1] == 1 else ratio[:, ::2].reshape(self._shape)
        )
        scales = [self._by_group(root * scale[:, None, :]) for _, scale in components]
        self._links, self._tour = [modes.links for modes, _ in components], neighbourhood.tour
        self._batches = []
        for batches in zip(*(modes.batches for modes, _ in components), strict=True):
            columns = []
            for batch, scale in zip(batches, scales, strict=True):
                own = scale[batch.groups]
                power = batch.power * (own**2).mean(axis=1, keepdims=True)
                fade = taper(power, neighbourhood.weakest / _SUMMED_MODES)
                rank = np.flatnonzero(fade.any(axis=0)).max(initial=0) + 1
                columns.append(batch.vectors[..., :rank] * (own[..., None] * fade[:, None, :rank]))
            self._batches.append(
                _Directions.of(batches[0].groups, columns, neighbourhood.weakest, discount)
            )

        # z holds a real and an imaginary entry for each direction, padding included.
        power = [np.repeat(each.power, 2, axis=1) for each in self._batches]
        self._edges = np.cumsum([0, *(each.size for each in power)])
        self._ranks = np.concatenate([np.count_nonzero(each, axis=1) for each in power])
        self._widths = np.concatenate([np.full(len(each), each.shape[1]) for each in power])
        self._starts = np.cumsum(self._widths) - self._widths
        self._alone = 1 / np.sqrt(1 + np.concatenate([each.ravel() for each in power]))
        self._log_rms = -np.log(self._alone)
        self._conditionals = self._condition(neighbourhood)
        for each in self._conditionals.values():
            self._alone[each.own] = 0
            self._log_rms[each.own] = np.log(np.diagonal(each.lower)[-len(each.own) :])
        self.log_det = 2 * float(self._log_rms.sum())

    def _by_group(self, cells: Floats) -> Floats:
        return np.broadcast_to(cells, self._shape).reshape(-1, self._shape[2]).T

    def _condition(self, neighbourhood: Neighbourhood) -> dict[int, _Conditional]:
        linked, ranks = self._links[0], self._ranks.tolist()
        if not linked:
            return {}
        loadings = [
            [real for batch in self._batches for real in as_real(batch.loadings[component])]
            for component in range(len(self._links))
        ]
        blocks: dict[Pair, Floats] = {}

        def block(g: int, h: int, sense: int) -> Floats:
            if (g, h, sense) not in blocks:
                total = np.eye(ranks[g]) if g == h else np.zeros((ranks[g], ranks[h]))
                for links, loading in zip(self._links, loadings, strict=True):
                    left, right = loading[g], loading[h]
                    link = links[g, h, sense][: left.shape[1], : right.shape[1]]
                    left, right = left[: ranks[g], : len(link)], right[: ranks[h], : link.shape[1]]
                    total += left @ link @ right.T
                blocks[g, h, sense] = total
            return blocks[g, h, sense]

        def factorised(members: list[tuple[int, int]]) -> Floats:
            ends = np.cumsum([0] + [ranks[g] for g, _ in members])
            spans = [slice(*each) for each in pairwise(ends)]
            covariance = np.empty((ends[-1],) * 2, order="F")
            for row, (g, sense) in enumerate(members):
                for column, (h, other) in enumerate(members[: row + 1]):
                    covariance[spans[row], spans[column]] = block(g, h, sense * other)
            lower, failed = lapack.dpotrf(covariance, lower=True, overwrite_a=True, clean=False)
            if failed:
                raise UnfittableError(
                    "the missing sky is so loud that the noise is lost in rounding; check the "
                    "noise level, or narrow the prior on the sky's power"
                )
            return lower

        conditionals, whole = {}, np.empty((0, 0))
        latest: list[tuple[int, int]] = []
        for group in sorted({pair[0] for pair in linked if ranks[pair[0]]}, reverse=True):
            members = [each for each in neighbourhood.members(group) if ranks[each[0]]]
            # Where every group is a neighbour, each factor is a corner of the last one's.
            if members != latest[: len(members)]:
                latest, whole = members, factorised(members)
            places = np.concatenate([self._starts[g] + np.arange(ranks[g]) for g, _ in members])
            lower = whole[: len(places), : len(places)]
            last = np.eye(len(lower), ranks[group], ranks[group] - len(lower), order="F")
            whitener = lapack.dtrtrs(lower, last, lower=True, trans=1, overwrite_b=True)[0].T
            conditionals[group] = _Conditional([g for g, _ in members], places, lower, whitener)
        return conditionals

    def _reduce(self, columns: Floats) -> Floats:
        """Return z = Qᵀ y, as (entry, column)."""
        parts = columns.reshape(-1, self._shape[2], 2, columns.shape[-1])
        cells = (parts[:, :, 0] + 1j * parts[:, :, 1]).swapaxes(0, 1)
        reduced = (each.basis.conj().mT @ cells[each.groups] for each in self._batches)
        return np.concatenate([split_rows(z).reshape(-1, columns.shape[-1]) for z in reduced])

    def _restore(self, z: Floats) -> Floats:
        """Return Q z, as (frequency, row, column)."""
        cells = []
        for each, ends in zip(self._batches, pairwise(self._edges), strict=True):
            parts = z[slice(*ends)].reshape(*each.power.shape, 2, z.shape[-1])
            cells.append(each.basis @ (parts[:, :, 0] + 1j * parts[:, :, 1]))
        return split_rows(np.concatenate(cells).swapaxes(0, 1)).reshape(
            self._shape[0], -1, z.shape[-1]
        )

    def _whiten(self, z: Floats) -> Floats:
        residuals = self._alone[:, None] * z
        for each in self._conditionals.values():
            residuals[each.own] = each.whitener @ z[each.places]
        return residuals

    def _precision_times(self, z: Floats) -> Floats:
        residuals = self._whiten(z)
        pulls = self._alone[:, None] * residuals
        for each in self._conditionals.values():
            pulls[each.places] += each.whitener.T @ residuals[each.own]
        return pulls

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return z and B z."""
        z = self._reduce(columns)
        return z, self._whiten(z)

    def chi2(self, x: Floats) -> float:
        z, whitened = self.split(x[..., None])
        outside = max((x**2).sum() - (z**2).sum(), 0)  # negative only by rounding
        return float(outside + (whitened**2).sum())

    def solve(self, columns: Floats) -> Floats:
        z = self._reduce(columns)
        return columns + self._restore(self._precision_times(z) - z)

    def gram(self, blocks: Floats) -> Floats:
        columns = block_diag(*blocks)
        return columns.T @ self.solve(columns.reshape(*blocks.shape[:2], -1)).reshape(columns.shape)

    @cached_property
    def _bases(self) -> list[Complexes]:
        padded = (basis for each in self._batches for basis in each.basis)
        return [basis[:, : rank // 2] for basis, rank in zip(padded, self._ranks, strict=True)]

    def by_group(self, matrix: InDirections) -> Iterator[tuple[Complexes, Complexes]]:
        """Yield each Q, and the H for which Q H Qᴴ has the diagonal of its block, cell by cell."""
        for group, (basis, start) in enumerate(zip(self._bases, self._starts, strict=True)):
            block = np.diag(matrix.diagonal[start : start + self._ranks[group]])
            block += matrix.blocks.get(group, 0)
            real = block[::2, ::2] + block[1::2, 1::2]
            yield basis, real + 1j * (block[1::2, ::2] - block[::2, 1::2])

    def diagonal(self, matrix: InDirections) -> Floats:
        """Return that of Q ``matrix`` Qᵀ, averaged within each cell."""
        cells = []
        for each, ends in zip(self._batches, pairwise(self._edges), strict=True):
            weights = matrix.diagonal[slice(*ends)].reshape(*each.power.shape, 2).mean(axis=-1)
            cells.append((np.abs(each.basis) ** 2 @ weights[..., None])[..., 0])
        total = np.concatenate(cells)
        for group, block in matrix.blocks.items():
            basis = as_real(self._bases[group])
            total[group] += ((basis @ block) * basis).reshape(len(total[group]), -1).sum(axis=1) / 2
        return np.repeat(total.T.reshape(self._shape[0], -1), 2, axis=1)

    def _members(self, conditional: _Conditional) -> Iterator[tuple[int, slice]]:
        ends = np.cumsum([0, *self._ranks[conditional.members]])
        return zip(conditional.members, map(slice, ends[:-1], ends[1:]), strict=True)

    @cached_property
    def _own_leverage(self) -> dict[int, Floats]:
        """Each conditioned group's own block of I − BᵀB."""
        blocks = {group: np.eye(self._ranks[group]) for group in self._conditionals}
        for each in self._conditionals.values():
            for group, span in self._members(each):
                blocks[group] -= each.whitener[:, span].T @ each.whitener[:, span]
        return blocks

    @cached_property
    def _lone_leverage(self) -> Floats:
        return np.where(self._alone > 0, 1 - self._alone**2, 0)

    @property
    def leverage_matrix(self) -> InDirections:
        return InDirections(self._lone_leverage, self._own_leverage)

    @cached_property
    def leverage(self) -> Floats:
        """Only its sum over the two rows of each cell is needed."""
        return self.diagonal(self.leverage_matrix)

    def squared_leverage(self) -> InDirections:
        """Return [I − (I + S)⁻¹]², from each group's own block."""
        squares = {group: block @ block for group, block in self._own_leverage.items()}
        return InDirections(self._lone_leverage**2, squares)

    def extra_pull(self, x: Floats) -> InDirections:
        """Its diagonal is what each row's −∂χ²/∂(noise variance) has beyond ``solve(x)`` squared.

        That is zero for an exact form. Here the conditional means depend on the noise too: each
        factor gives α αᵀ of the group with its neighbours, less that of the neighbours alone.
        """
        z = self._reduce(x[..., None])
        total = self._precision_times(z)[:, 0]
        own = {group: total[each.own] for group, each in self._conditionals.items()}
        blocks = {group: -np.outer(pull, pull) for group, pull in own.items()}
        for each in self._conditionals.values():
            residuals = lapack.dtrtrs(each.lower, z[each.places], lower=True)[0].repeat(2, axis=1)
            residuals[-len(each.own) :, 1] = 0
            pulls = lapack.dtrtrs(each.lower, residuals, lower=True, trans=1)[0]
            for group, span in self._members(each):
                blocks[group] += (pulls[span] * [1, -1]) @ pulls[span].T
        return InDirections(np.zeros(len(total)), blocks)

    @property
    def log_rms(self) -> Floats:
        """(group, row of the group): ln rms of each conditional residual, in units of the noise."""
        table = np.zeros((self._shape[2], 2 * self._shape[0] * self._shape[1]))
        table[np.arange(table.shape[1]) < self._widths[:, None]] = self._log_rms
        return table

    def explained(
        self, columns: Iterable[tuple[Ints, Complexes]]
    ) -> Iterator[tuple[float, Ints, Floats]]:
        """Yield signs, columns and rows X whose Σ sign XᵀX is Jᵀ [I − (I + S)⁻¹] J, for a sparse J.

        ``columns`` gives, for each group in turn, which of J's columns touch it, and their values
        on its cells. Groups that lie together, and so touch much the same, are yielded together.
        """
        touched, reduced = [], []
        for basis, (indices, values) in zip(self._bases, columns, strict=True):
            touched.append(indices)
            reduced.append(split_rows(basis.conj().T @ values))
        for group in self._tour.tolist():
            z = reduced[group]
            if group not in self._conditionals:
                leverage = self._lone_leverage[self._starts[group] :][: len(z)]
                yield 1.0, touched[group], np.sqrt(leverage)[:, None] * z
                continue
            yield 1.0, touched[group], z
            conditional = self._conditionals[group]
            union = np.unique(np.concatenate([touched[each] for each in conditional.members]))
            residuals = np.zeros((len(union), len(z)))
            for member, span in self._members(conditional):
                whitened = conditional.whitener[:, span] @ reduced[member]
                residuals[union.searchsorted(touched[member])] += whitened.T
            yield -1.0, union, residuals.T
