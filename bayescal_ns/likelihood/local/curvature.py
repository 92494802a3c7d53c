"""What the terms per baseline and the sky take from the information on the gains.

    Jᵀ C⁻¹ J = Jᵀ W J − Σ_baselines |L⁻¹ FᵀWJ|² − Σ_pools aᵀ A⁻¹ a + |B A⁻¹ a|²

The symbols are those of `factor.py` and `vecchia.py`, with J in the place of the data.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.likelihood.gain_modes import GainModes
from bayescal_ns.likelihood.local.factor import BatchFactor, LocalFactor
from bayescal_ns.likelihood.local.products import SignedRows, subtract_products
from bayescal_ns.likelihood.local.sky_blocks import for_both_parts
from bayescal_ns.likelihood.local.triangular import diagonals

_NEGLIGIBLE_LEVERAGE = 1e-4

_PoolColumns = tuple[int, Ints, Floats]
"""A pool, the gain modes that touch it, and its whitened a as (sky mode × part, gain mode)."""


def subtract_explained(
    matrix: Floats, factor: LocalFactor, modes: GainModes, slopes: Sequence[Complexes]
) -> None:
    """Turn JᵀWJ, in Fortran order, into Jᵀ C⁻¹ J. ``slopes`` are ∂r by ln |G| and by arg G."""
    neighbourhood = factor.basis.pools.neighbourhood
    leverages = _lone_leverages(factor) if factor.sky and not neighbourhood.count else None

    def by_pool() -> Iterator[_PoolColumns]:
        for each in factor.batches:
            batch = each.batch
            touched = modes.touching.modes[batch.rows]
            of_baseline, of_pool = _compressed(each, factor, modes, slopes)
            _subtract_by_row(matrix, modes, touched, of_baseline, of_baseline)
            if leverages is not None and batch.rows.shape[1] == 1:
                # These touch so few modes that they are best taken a row at a time.
                leverage = leverages[batch.pools, None, : of_pool.shape[-1], : of_pool.shape[-1]]
                _subtract_by_row(matrix, modes, touched, of_pool @ leverage, of_pool)
            elif factor.sky:
                yield from map(_summed, batch.pools.tolist(), touched, of_pool)

    if leverages is not None:
        subtract_products(matrix, (_explained_alone(leverages, *each) for each in by_pool()))
    else:
        found = sorted(by_pool(), key=lambda each: each[0])
        subtract_products(matrix, _explained_with_neighbours(factor, found) if found else ())


def _compressed(
    factor: BatchFactor, whole: LocalFactor, modes: GainModes, slopes: Sequence[Complexes]
) -> tuple[Floats, Floats]:
    """Return L⁻¹ FᵀWJ, and each row's part of the whitened a: (pool, row, gain mode, entry)."""
    compressed, scale, batch, touching = whole.compressed, whole.scale, factor.batch, modes.touching
    weight = compressed.weight[batch.rows] * (batch.is_row[..., None] / scale**2)
    (n_pools, n_rows), n_own = batch.rows.shape, len(factor.amplitudes)
    time = modes.gains.time.T
    width, count = n_own + batch.sky.shape[2], touching.modes.shape[1]
    found = np.empty((n_pools, n_rows, 2, count, width))
    for slope, columns in zip(slopes, touching.kinds, strict=True):
        weighted = batch.take(slope) * batch.phasor * weight
        parts = [
            _by_channel(weighted * rms[batch.rows], time, batch.baseline[..., batch.terms == term])
            for term, rms in enumerate(compressed.rms)
        ]
        by_channel = np.concatenate([*parts, _by_channel(weighted, time, batch.sky)], axis=-1)
        shapes = modes.shapes.T[touching.modes[batch.rows][..., columns]]
        found[:, :, :, columns] = shapes[:, :, None] @ by_channel
    found *= touching.factors[batch.rows][:, :, None, :, None]
    found = found.reshape(n_pools, n_rows, 2 * count, width)
    of_baseline = found[..., :n_own] @ (factor.whitener * (scale * factor.amplitudes)).mT
    of_pool = (found[..., n_own:] - of_baseline @ factor.cross) @ factor.sky_whitener.mT[:, None]

    def by_mode(values: Floats) -> Floats:
        parts = values.reshape(n_pools, n_rows, 2, count, values.shape[-1])
        return np.moveaxis(parts, 2, -1).reshape(n_pools, n_rows, count, 2 * values.shape[-1])

    return by_mode(of_baseline), by_mode(of_pool)


def _by_channel(values: Complexes, time: Floats, basis: Floats) -> Floats:
    """Sum values × time × basis over time: (pool, row, part, time term × frequency, mode)."""
    (n_pools, n_rows, n_cells), (n_terms, n_time) = values.shape, time.shape
    n_freq, rank = n_cells // n_time, basis.shape[2]
    cells = values.reshape(n_pools, n_rows, n_freq, 1, 1, n_time).swapaxes(1, 2)
    parts = np.concatenate([cells.real, cells.imag], axis=3) * time
    summed = parts.reshape(n_pools, n_freq, -1, n_time) @ basis.reshape(
        n_pools, n_freq, n_time, rank
    )
    summed = summed.reshape(n_pools, n_freq, n_rows, 2, n_terms, rank)
    return np.moveaxis(summed, 1, 4).reshape(n_pools, n_rows, 2, n_terms * n_freq, rank)


def _subtract_by_row(
    matrix: Floats, modes: GainModes, touched: Ints, left: Floats, right: Floats
) -> None:
    """Take each row's left rightᵀ from the matrix, at the modes that touch that row."""
    if not left.size:
        return
    is_common = modes.touching.is_common
    common, own = touched[0, 0, is_common], touched[..., ~is_common]
    summed = [0, 1, 3]
    shared = np.tensordot(left[:, :, is_common], right[:, :, is_common], axes=(summed, summed))
    matrix[np.ix_(common, common)] -= shared
    products = left[:, :, ~is_common] @ right.mT
    # Only the lower triangle is kept, so a pair of a row's own modes is met twice.
    products[..., ~is_common] *= (1 + np.eye(own.shape[-1])) / 2
    pairs = own[..., None], touched[:, :, None]
    places = np.minimum(*pairs).astype(int) * len(matrix) + np.maximum(*pairs)
    np.subtract.at(matrix.T.reshape(-1), places.ravel(), products.ravel())


def _summed(pool: int, touched: Ints, rows: Floats) -> _PoolColumns:
    union, width = _union(touched.ravel()), rows.shape[-1]
    places = width * union.searchsorted(touched)[..., None] + np.arange(width)
    total = np.bincount(places.ravel(), rows.ravel(), len(union) * width)
    return pool, union, total.reshape(len(union), width).T


def _union(modes: Ints) -> Ints:
    return np.flatnonzero(np.bincount(modes))


def _whiteners(factor: LocalFactor) -> Floats:
    """Return the inverse Cholesky factor of each pool's A."""
    whiteners = np.zeros(factor.noise.shape)
    diagonals(whiteners)[:] = 1
    for each in factor.batches:
        rank = each.sky_whitener.shape[1]
        whiteners[each.batch.pools, :rank, :rank] = each.sky_whitener
    return whiteners


def _lone_leverages(factor: LocalFactor) -> Floats:
    """Return I − (I + S)⁻¹ for pools with no neighbours, in units of their noise."""
    assert factor.sky and factor.vecchia
    whiteners, parts = _whiteners(factor), factor.sky.parts
    whiteners = whiteners if parts == 1 else for_both_parts(whiteners)
    leverages = np.zeros(whiteners.shape)
    for stack, rows in zip(factor.vecchia.stacks, factor.vecchia.whiteners, strict=True):
        pools, size = stack.members[:, 0], rows.shape[1]
        root = whiteners[pools, :size, :size] @ rows
        leverages[pools, :size, :size] = np.eye(size) - root @ root.mT
    return for_both_parts(leverages) if parts == 1 else leverages


def _explained_alone(leverages: Floats, pool: int, touched: Ints, columns: Floats) -> SignedRows:
    power, vectors = np.linalg.eigh(leverages[pool, : len(columns), : len(columns)])
    kept = power > _NEGLIGIBLE_LEVERAGE
    return 1.0, touched, (vectors[:, kept] * np.sqrt(power[kept])).T @ columns


def _explained_with_neighbours(
    factor: LocalFactor, found: list[_PoolColumns]
) -> Iterator[SignedRows]:
    assert factor.sky and factor.vecchia
    basis, parts = factor.basis, factor.sky.parts
    whiteners, sizes = for_both_parts(_whiteners(factor)), 2 * basis.ranks
    conditionals = {
        int(members[-1]): (members.tolist(), signs, rows)
        for stack, all_rows in zip(factor.vecchia.stacks, factor.vecchia.whiteners, strict=True)
        for members, signs, rows in zip(stack.members, stack.signs, all_rows, strict=True)
    }
    for pool in range(len(found)):
        yield 1.0, found[pool][1], found[pool][2][: sizes[pool]]
        if pool not in conditionals:
            continue
        members, signs, rows = conditionals[pool]
        rows = for_both_parts(rows) if parts == 1 else rows
        rows = rows.reshape(len(members), -1, rows.shape[1])
        rows = rows[..., : sizes[pool]] if rows.shape[1] == rows.shape[2] else rows
        union = _union(np.concatenate([found[each][1] for each in members]))
        residuals = np.zeros((len(union), rows.shape[2]))
        for member, sign, own in zip(members, signs, rows, strict=True):
            _, touched, columns = found[member]
            own = whiteners[member, : sizes[member], : sizes[member]] @ own[: sizes[member]]
            own[1::2] *= sign if parts == 1 else 1
            residuals[union.searchsorted(touched)] += columns[: sizes[member]].T @ own
        yield -1.0, union, residuals.T
