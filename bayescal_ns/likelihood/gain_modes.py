"""The gains as a few modes of each curve, and the derivatives of ln D by them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.local.products import mirror_lower


def by_cell(values: Floats) -> Floats:
    """Turn (frequency, time, row) into (cell, row)."""
    return values.reshape(-1, values.shape[-1])


@dataclass(frozen=True, eq=False)
class Touching:
    """The modes that move each row's gain, padded with factors of zero."""

    modes: Ints  # (row, entry)
    factors: Floats  # (row, entry)
    is_common: Bools  # (entry,): whether every row has the same mode there
    kinds: tuple[slice, slice]  # the entries that move ln |D|, and those that move arg D


@dataclass(frozen=True, eq=False)
class GainModes:
    """θ = mean + Σ_j u_j shape_j, where each shape moves one source, and a source its curves.

    A source is one curve, or a part that several curves share. Each source touches few rows, so
    everything here is sparse.
    """

    gains: GainMap
    mean: Floats  # of θ
    mixing: csr_array  # (curve, source)
    terms: Floats  # (time term, mode)
    spectra: Floats  # (frequency, mode)
    source: Ints  # (mode,), ascending

    @property
    def size(self) -> int:
        return len(self.source)

    @cached_property
    def shapes(self) -> Floats:
        """(time term × frequency, mode)."""
        return (self.terms[:, None] * self.spectra).reshape(-1, self.size)

    @cached_property
    def _of_source(self) -> csr_array:
        entries = np.ones(self.size), (self.source, np.arange(self.size))
        return csr_array(entries, shape=(self.mixing.shape[1], self.size))

    def step(self, u: Floats) -> Floats:
        """Return the change of θ."""
        return (self.mixing @ (self._of_source @ (self.shapes * u).T)).ravel()

    def theta(self, u: Floats) -> Floats:
        return self.mean + self.step(u)

    @cached_property
    def _designs(self) -> tuple[csr_array, csr_array]:
        """From the sources to ln |D|, and to arg D, of each row."""
        count = self.gains.amplitude.shape[1]
        amplitude = csr_array(self.gains.amplitude) @ self.mixing[:count]
        return amplitude, csr_array(self.gains.phase) @ self.mixing[count:]

    @cached_property
    def _on_cells(self) -> Floats:
        """The shapes as (frequency × integration, mode)."""
        terms = self.shapes.reshape(*self.gains.shape[1:], -1)
        return np.einsum("tj,jfm->ftm", self.gains.time, terms).reshape(-1, self.size)

    def gradient(self, by_amplitude: Floats, by_phase: Floats) -> Floats:
        """Carry derivatives by ln |D| and arg D, each (cell, row), to u."""
        amplitude, phase = self._designs
        by_source = by_amplitude @ amplitude + by_phase @ phase
        return np.einsum("cm,cm->m", by_source[:, self.source], self._on_cells)

    def curvature(self, of_amplitude: Floats, of_both: Floats, of_phase: Floats) -> Floats:
        """Carry each cell's own second derivatives, each (cell, row), to u."""
        (amplitude, phase), shapes = self._designs, self._on_cells
        if self.gains.time.shape[1] == 1:
            # Steady gains see only each channel's sum.
            n_freq, shapes = self.gains.n_freq, shapes[:: len(self.gains.time)]
            of_amplitude, of_both, of_phase = (
                np.einsum("rft->rf", each.T.reshape(each.shape[1], n_freq, -1)).T
                for each in (of_amplitude, of_both, of_phase)
            )
        matrix, by_mode = np.zeros((self.size, self.size), order="F"), shapes.T.copy()
        edges = np.searchsorted(self.source, np.arange(self.mixing.shape[1] + 1))
        for design, weights in ((amplitude, (of_amplitude, of_both)), (phase, (of_both, of_phase))):
            by_source = design.tocsc()
            for source in np.flatnonzero(np.diff(by_source.indptr)):
                entries = slice(*by_source.indptr[source : source + 2])
                rows, factors = by_source.indices[entries], by_source.data[entries, None]
                coupling = amplitude[rows].T @ (weights[0].T[rows] * factors)
                coupling += phase[rows].T @ (weights[1].T[rows] * factors)
                own, below = slice(*edges[source : source + 2]), slice(edges[source], None)
                matrix[below, own] += (coupling[self.source[below]] * by_mode[below]) @ shapes[
                    :, own
                ]
        mirror_lower(matrix)
        return matrix

    @cached_property
    def touching(self) -> Touching:
        """∂ ln D / ∂u for each row, less its shape in time and frequency."""
        n_rows, factors, is_common = len(self.gains.phase), [], []
        modes: list[Ints] = []
        for design in self._designs:
            by_mode = design @ self._of_source
            common = np.flatnonzero(np.bincount(by_mode.indices) > n_rows / 2)
            others = np.setdiff1d(by_mode.indices, common)
            rest = by_mode[:, others]
            counts = np.diff(rest.indptr)
            is_entry = np.arange(counts.max()) < counts[:, None]
            own, own_factors = np.zeros(is_entry.shape, np.int32), np.zeros(is_entry.shape)
            own[is_entry], own_factors[is_entry] = others[rest.indices], rest.data
            modes += [np.tile(common.astype(np.int32), (n_rows, 1)), own]
            factors += [by_mode[:, common].toarray(), own_factors]
            is_common += [True] * len(common) + [False] * int(counts.max())
        split = modes[0].shape[1] + modes[1].shape[1]
        kinds = slice(split), slice(split, None)
        return Touching(np.hstack(modes), np.hstack(factors), np.array(is_common, bool), kinds)
