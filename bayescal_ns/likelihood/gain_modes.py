"""The gains as a few modes of each curve, and the derivatives of ln D by them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.likelihood.gains import GainMap


@dataclass(frozen=True, eq=False)
class GainModes:
    """θ = mean + Σ_j u_j shape_j, where each shape moves one source, and a source its curves.

    A source is one curve, or a part that several curves share. Each source touches few rows, so
    everything here is sparse.
    """

    gains: GainMap
    mean: Floats  # of θ
    mixing: csr_array  # (curve, source)
    shapes: Floats  # (time term × frequency, mode)
    source: Ints  # (mode,), ascending

    @property
    def size(self) -> int:
        return len(self.source)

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
        amplitude, phase = self._designs
        matrix = np.zeros((self.size, self.size), order="F")
        edges = np.searchsorted(self.source, np.arange(self.mixing.shape[1] + 1))
        for design, weights in ((amplitude, (of_amplitude, of_both)), (phase, (of_both, of_phase))):
            by_source = design.tocsc()
            for source in np.flatnonzero(np.diff(by_source.indptr)):
                entries = slice(*by_source.indptr[source : source + 2])
                rows, factors = by_source.indices[entries], by_source.data[entries]
                coupling = (weights[0][:, rows] * factors) @ amplitude[rows]
                coupling += (weights[1][:, rows] * factors) @ phase[rows]
                own = slice(edges[source], edges[source + 1])
                matrix[:, own] += (coupling[:, self.source] * self._on_cells).T @ self._on_cells[
                    :, own
                ]
        return matrix

    def summed_columns(
        self, by_amplitude: Complexes, by_phase: Complexes, edges: Ints
    ) -> Iterator[tuple[Ints, Complexes]]:
        """For each run of rows, yield the modes that touch it, and its sum's derivatives."""
        for start, end in pairwise(edges):
            by_source = np.zeros((len(by_amplitude), self.mixing.shape[1]), complex)
            is_touched = np.zeros(self.mixing.shape[1], bool)
            for design, values in zip(self._designs, (by_amplitude, by_phase), strict=True):
                # Slicing a sparse matrix costs more than all the arithmetic of a small run.
                entries = slice(design.indptr[start], design.indptr[end])
                sources, column = np.unique(design.indices[entries], return_inverse=True)
                row = np.repeat(np.arange(end - start), np.diff(design.indptr[start : end + 1]))
                dense = np.zeros((end - start, len(sources)))
                dense[row, column] = design.data[entries]
                by_source[:, sources] += values[:, start:end] @ dense
                is_touched[sources] = True
            touched = np.flatnonzero(is_touched[self.source])
            yield touched, by_source[:, self.source[touched]] * self._on_cells[:, touched]
