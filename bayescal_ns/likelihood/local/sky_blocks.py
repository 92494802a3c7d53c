"""The missing sky's covariance within the reduced basis, between each pool and its neighbours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.basis import ReducedBasis
from bayescal_ns.likelihood.local.kernel import LocalKernel
from bayescal_ns.likelihood.structures import PerPool, with_free_shape


def spectral_modes(spectral: Floats) -> Floats:
    """Return the orthogonal columns m for which M = Σ m mᵀ."""
    power, vectors = np.linalg.eigh(spectral)
    real = power > 4 * len(power) * np.finfo(float).eps * power[-1]
    return vectors[:, real] * np.sqrt(power[real])


def for_both_parts(matrices: Floats) -> Floats:
    """Return the matrices that do the same to alternating real and imaginary parts."""
    *stack, rows, columns = matrices.shape
    doubled = np.zeros((*stack, 2 * rows, 2 * columns))
    doubled[..., ::2, ::2] = doubled[..., 1::2, 1::2] = matrices
    return doubled


def over_both_parts(matrices: Floats) -> Floats:
    """The adjoint of `for_both_parts`."""
    return matrices[..., ::2, ::2] + matrices[..., 1::2, 1::2]


@dataclass(frozen=True, eq=False)
class _Component:
    """One spectral mode of one term. Its sky is diag(m D) V a."""

    term: int
    kernel: LocalKernel
    loadings: Floats  # (pool, basis mode, kernel mode): Uᵀ weight diag(m D) V


class SkyBlocks:
    """S_gh = Σ Λ_g ⟨a_g a_hᵀ⟩ Λ_hᵀ, summed over independent skies, whose loadings are Λ.

    ``blocks`` has one for each of ``Neighbourhood.pairs``. With two ``parts`` it alternates real
    and imaginary ones, and with one it serves both. The blocks of a term that has an amplitude are
    found once, and scaled.
    """

    def __init__(self, basis: ReducedBasis, terms: Sequence[PerPool], parts: int = 1) -> None:
        self.basis, self._terms = basis, with_free_shape(terms)
        self._scaled = [term for term in terms if term.amplitude is not None]
        self.parts = parts if all(term.kernel.local.is_even for term in terms) else 2
        self._first, self._second, self._sense = basis.pools.neighbourhood.pair_table
        self._spectra = [spectral_modes(term.spectral) for term in self._terms]
        self._components = [
            self._component(index, shape)
            for index, spectra in enumerate(self._spectra)
            for shape in spectra.T
        ]
        size = self.parts * basis.ranks.max()
        self.blocks = np.zeros((len(self._first), size, size))
        for component in self._components:
            if component.kernel.links is None:
                own = basis.pools.neighbourhood.own_pairs
                self.blocks[own] += component.loadings @ component.loadings.mT
                continue
            for pairs, left, link, right in self._chunks(component):
                self.blocks[pairs, : left.shape[1], : right.shape[1]] += left @ link @ right.mT
        for term in self._scaled:
            blas.daxpy(self._unit(term).ravel(), self.blocks.ravel(), a=(term.amplitude or 0) ** 2)

    def _unit(self, term: PerPool) -> Floats:
        """Return its blocks at an amplitude of one."""
        for known, blocks in self.basis.unit_blocks:
            if all(
                getattr(known, n) is getattr(term, n) for n in ("kernel", "spectral", "angular")
            ):
                return blocks
        blocks = SkyBlocks(self.basis, [replace(term, amplitude=None)], self.parts).blocks
        self.basis.unit_blocks.append((term, blocks))
        return blocks

    def by_amplitudes(self, by_blocks: Floats) -> list[float]:
        """Carry a gradient by ``blocks`` to the ln amplitude of each term that has one."""
        return [
            2 * (term.amplitude or 0) ** 2 * float(np.vdot(self._unit(term), by_blocks))
            for term in self._scaled
        ]

    def _angular(self, term: int) -> Floats:
        """D, as (pool, frequency)."""
        angular, spectral = self._terms[term].angular, self._terms[term].spectral
        return np.ones((len(self.basis.ranks), len(spectral))) if angular is None else angular.T

    def _component(self, term: int, shape: Floats) -> _Component:
        basis, kernel = self.basis, self._terms[term].kernel.local
        scale = (self._angular(term) * shape).repeat(basis.weight.shape[1] // len(shape), axis=1)
        loadings = np.zeros((len(basis.ranks), basis.ranks.max(), kernel.ranks.max()))
        for batch, modes in zip(basis.batches, basis.weighted_modes(kernel), strict=True):
            found = batch.sky.mT @ (scale[batch.pools, :, None] * modes)
            loadings[batch.pools, : found.shape[1], : found.shape[2]] = found
        return _Component(term, kernel, loadings if self.parts == 1 else for_both_parts(loadings))

    def _chunks(self, component: _Component) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield runs of pairs, with their Λ_g, links and Λ_h cut down to the ranks that occur."""
        kernel, loadings = component.kernel, component.loadings
        assert kernel.links is not None
        for pairs, _, _ in self.basis.pools.neighbourhood.chunks:
            both = np.r_[self._first[pairs], self._second[pairs]]
            rows, rank = (self.parts * each.ranks[both].max() for each in (self.basis, kernel))
            left = loadings[self._first[pairs], :rows, :rank]
            if self.parts == 2 and kernel.is_even:
                link = for_both_parts(kernel.links[pairs, : rank // 2, : rank // 2])
                link[:, 1::2] *= self._sense[pairs, None, None]
            else:
                link = kernel.links[pairs, :rank, :rank]
            yield pairs, left, link, loadings[self._second[pairs], :rows, :rank]

    def backward(self, by_blocks: Floats) -> list[tuple[Floats, Floats]]:
        """Carry it to every other term's M, and to its D as (frequency, pool).

        That by M holds for any change that keeps its rank: with M = m mᵀ and m⁺ m = I, such a
        change is dm = (I − ½ m m⁺) dM m⁺ᵀ.
        """
        found = []
        for term, spectra in enumerate(self._spectra):
            by_scale = np.zeros((spectra.shape[1], len(self.basis.ranks), len(spectra)))
            own = (each for each in self._components if each.term == term)
            for row, component in zip(by_scale, own, strict=True):
                self._by_scale(component, by_blocks, row)
            by_spectra = np.einsum("kgf,gf->fk", by_scale, self._angular(term))
            inverse = (spectra / (spectra**2).sum(axis=0)).T
            by_spectral = (by_spectra - spectra @ (inverse @ by_spectra) / 2) @ inverse
            found.append((by_spectral, np.einsum("kgf,fk->fg", by_scale, spectra)))
        return found

    def _by_loadings(self, component: _Component, by_blocks: Floats) -> Floats:
        neighbourhood = self.basis.pools.neighbourhood
        if component.kernel.links is None:
            own = by_blocks[neighbourhood.own_pairs]
            return (own + own.mT) @ component.loadings
        by_loadings = np.zeros(component.loadings.shape)
        chunks = zip(self._chunks(component), neighbourhood.chunks, strict=True)
        for (pairs, left, link, right), (_, to_first, to_second) in chunks:
            by_block = by_blocks[pairs, : left.shape[1], : right.shape[1]]
            to_first.add(by_block @ (right @ link.mT), by_loadings)
            to_second.add(by_block.mT @ (left @ link), by_loadings)
        return by_loadings

    def _by_scale(self, component: _Component, by_blocks: Floats, out: Floats) -> None:
        by_loadings = self._by_loadings(component, by_blocks)
        if self.parts == 2:
            by_loadings = over_both_parts(by_loadings)
        basis = self.basis
        for batch, modes in zip(basis.batches, basis.weighted_modes(component.kernel), strict=True):
            spread = batch.sky @ by_loadings[batch.pools, : batch.sky.shape[2], : modes.shape[2]]
            by_cell = np.einsum("pcm,pcm->pc", spread, modes)
            out[batch.pools] = by_cell.reshape(len(by_cell), out.shape[1], -1).sum(axis=2)
