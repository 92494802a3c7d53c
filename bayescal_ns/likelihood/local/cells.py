"""The two passes over every cell, compiled: into the reduced basis, and back from it.

Each takes one batch. Its modes are F, each term's times that term's rms, and then U. The columns
are phased to the boresight, and their real parts come before their imaginary ones.
"""

from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.compiled import compiled


class Columns(NamedTuple):
    """In Jy and in this order, each as (column, row, cell)."""

    templates: Complexes
    residual: Complexes
    probes: Complexes  # in single precision

    @property
    def size(self) -> int:
        return sum(map(len, self))


@compiled
def _phased(values: Complexes, phasor: Complexes, real: Floats, imaginary: Floats) -> None:
    for cell in range(len(phasor)):
        value = values[cell] * phasor[cell]
        real[cell], imaginary[cell] = value.real, value.imag


@compiled
def _gather(columns: Columns, row: int, phasor: Complexes, parts: Floats) -> None:
    """Fill ``parts`` with as many of the row's columns as it holds."""
    count, first = len(parts) // 2, len(columns.templates)
    for at in range(count):
        if at < first:
            _phased(columns.templates[at, row], phasor, parts[at], parts[count + at])
        elif at == first:
            _phased(columns.residual[0, row], phasor, parts[at], parts[count + at])
        else:
            _phased(columns.probes[at - first - 1, row], phasor, parts[at], parts[count + at])


@compiled
def _transpose(modes: Floats, into: Floats) -> None:
    for mode in range(len(into)):
        for cell in range(len(modes)):
            into[mode, cell] = modes[cell, mode]


@compiled
def _scale(rows: Floats, factors: Floats, into: Floats) -> None:
    for index in range(len(into)):
        for cell in range(len(factors)):
            into[index, cell] = rows[index, cell] * factors[cell]


@compiled
def _row_modes(errors: Floats, terms: Ints, rms: Floats, row: int, into: Floats) -> None:
    for mode in range(len(errors)):
        factors = rms[terms[mode], row]
        for cell in range(len(factors)):
            into[mode, cell] = errors[mode, cell] * factors[cell]


@compiled
def project(
    rows: Ints,
    is_row: Bools,
    phasor: Complexes,
    sky: Floats,
    baseline: Floats,
    terms: Ints,
    weight: Floats,
    rms: Floats,
    columns: Columns,
    of_rows: Floats,
    of_pools: Floats,
    gram: Floats,
) -> None:
    """Fill ``of_rows`` with FᵀW [F U x] and ``of_pools`` with UᵀW [U x].

    Re xᴴ W x′ is added to ``gram``.
    """
    n_cells, n_sky, n_own, count = sky.shape[1], sky.shape[2], of_rows.shape[2], len(gram)
    errors, right = np.empty((baseline.shape[2], n_cells)), np.empty((of_rows.shape[3], n_cells))
    left, weighted = np.empty((n_own, n_cells)), np.empty((2 * count, n_cells))
    shared, parts = right[n_own : n_own + n_sky], right[n_own + n_sky :]
    for pool in range(len(rows)):
        _transpose(baseline[pool], errors)
        _transpose(sky[pool], shared)
        total, summed = np.zeros(n_cells), np.zeros((n_sky + 2 * count, n_cells))
        for place in range(rows.shape[1]):
            if not is_row[pool, place]:
                continue
            row = rows[pool, place]
            _gather(columns, row, phasor[pool, place], parts)
            _scale(parts, weight[row], weighted)
            for cell in range(n_cells):
                total[cell] += weight[row, cell]
            for first in range(count):
                for cell in range(n_cells):
                    summed[n_sky + first, cell] += weighted[first, cell]
                for cell in range(n_cells):
                    summed[n_sky + count + first, cell] += weighted[count + first, cell]
            gram += np.dot(weighted[:count], parts[:count].T)
            gram += np.dot(weighted[count:], parts[count:].T)
            if n_own:
                _row_modes(errors, terms, rms, row, right)
                _scale(right, weight[row], left)
                np.dot(left, right.T, of_rows[pool, place])
        if n_sky:
            _scale(shared, total, summed[:n_sky])
            np.dot(shared, summed.T, of_pools[pool])


@compiled
def subtract_fit(
    rows: Ints,
    is_row: Bools,
    phasor: Complexes,
    sky: Floats,
    baseline: Floats,
    terms: Ints,
    rms: Floats,
    columns: Columns,
    mixing: Floats,
    moments: Floats,
    sky_variance: Floats,
    residuals: Complexes,
    raw_fit: Complexes,
    squares: Floats,
) -> None:
    """Give the last mixed columns less their fit, and Σ |x − fit|² plus the fit's variance.

    Each row's ``moments`` have a column for each mode. Their rows are the posterior means for each
    part of each mixed column, and then those of [V, 2 Cov(e, s)] for the row's own errors e.
    ``sky_variance`` is that of U s, as (pool, cell).

    Further rows may hold the means of only the terms f that are fixed in raw units. The squares are
    then ⟨conj(x − fit) (x − fit + f)⟩, and ``raw_fit`` gets the last column's f.
    """
    n_cells, (after, before) = sky.shape[1], mixing.shape
    n_own, first_kept = len(terms), after - len(residuals)
    errors, modes = np.empty((baseline.shape[2], n_cells)), np.empty((moments.shape[3], n_cells))
    parts, fit = np.empty((2 * before, n_cells)), np.empty((moments.shape[2], n_cells))
    data, raw = np.empty((2 * after, n_cells)), fit[2 * after + n_own :]
    for pool in range(len(rows)):
        _transpose(baseline[pool], errors)
        _transpose(sky[pool], modes[n_own:])
        for place in range(rows.shape[1]):
            if not is_row[pool, place]:
                continue
            row, fringe = rows[pool, place], phasor[pool, place]
            _gather(columns, row, fringe, parts)
            _row_modes(errors, terms, rms, row, modes)
            np.dot(moments[pool, place], modes, fit)
            total = squares[row]
            for cell in range(n_cells):
                total[cell] = 2 * sky_variance[pool, cell]
            for mode in range(n_own):
                for cell in range(n_cells):
                    total[cell] += 2 * fit[2 * after + mode, cell] * modes[mode, cell]
            if before:
                np.dot(mixing, parts[:before], data[:after])
                np.dot(mixing, parts[before:], data[after:])
            else:
                data[:] = 0
            for part in range(2 * after):
                for cell in range(n_cells):
                    data[part, cell] -= fit[part, cell]
                    total[cell] += data[part, cell] * data[part, cell]
            for part in range(len(raw)):
                for cell in range(n_cells):
                    total[cell] += data[part, cell] * raw[part, cell]
            for cell in range(n_cells if len(raw) else 0):
                value = complex(raw[after - 1, cell], raw[2 * after - 1, cell])
                raw_fit[row, cell] = value * fringe[cell].conjugate()
            for mixed in range(first_kept, after):
                residual = residuals[mixed - first_kept, row]
                for cell in range(n_cells):
                    value = complex(data[mixed, cell], data[after + mixed, cell])
                    residual[cell] = value * fringe[cell].conjugate()
