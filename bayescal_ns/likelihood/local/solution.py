"""ln det C and χ² of some columns with every term in C, and their exact gradients.

For a covariance that is linear in independent standard normal amplitudes, the gradient follows from
their posterior mean μ and variance V alone (Fisher's identity):

    ∂ ln L / ∂ ln(amplitude) = Σ (μ² + V − 1)

The pools' sky takes the place of V from Vecchia's form, so that these gradients are exact for it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.likelihood.local.cells import subtract_fit
from bayescal_ns.likelihood.local.factor import BatchFactor, LocalFactor
from bayescal_ns.likelihood.local.sky_blocks import over_both_parts
from bayescal_ns.likelihood.local.triangular import diagonals, whiten


class OnCells(NamedTuple):
    """Each ends in (row, cell)."""

    residuals: Complexes  # x − fit, for some columns
    raw_fit: Complexes  # the last one's fit f by the terms that count as noise; empty if none do
    squares: Floats  # the posterior mean of conj(x − fit) (x − fit + f), summed over every column


class Solution:
    """The factor's first columns are the templates, which have these ``amplitudes``.

    Attributes
    ----------
    log_det
        That of C in units of its white part.
    chi2
        xᵀ C⁻¹ x for each of the other columns.
    """

    def __init__(self, factor: LocalFactor, amplitudes: Floats) -> None:
        self.factor, count = factor, len(amplitudes)
        inner = np.eye(count) + np.outer(amplitudes, amplitudes) * factor.gram[:count, :count]
        self.log_det, self._whitener = factor.log_det + whiten(inner, "an error term"), inner
        self._root = amplitudes[:, None] * self._whitener.T
        self._whitened = self._root.T @ factor.gram[:count, count:]
        # On a wild trial step, rounding could make one negative.
        self.chi2 = (diagonals(factor.gram)[count:] - (self._whitened**2).sum(axis=0)).clip(0)

    def posterior(self, columns: slice) -> "TermPosterior":
        """Return that of all the terms, for −½ (ln det C + the χ² of these columns)."""
        whitened, chosen = self._whitened[:, columns], np.eye(len(self.chi2))[:, columns]
        none = np.zeros((len(chosen), len(self._root)))
        mixing = np.block([[self._root, -self._root @ whitened], [none, chosen]])
        means = self._whitener.T @ whitened
        by_templates = (means**2).sum(axis=1) + (self._whitener**2).sum(axis=0) - 1
        return TermPosterior(self.factor, mixing, by_templates)


@dataclass(frozen=True, eq=False)
class _BatchPosterior:
    factor: BatchFactor
    sky_mean: Floats  # (pool, sky mode, part × column)
    sky_variance: Floats  # (pool, sky mode, sky mode)
    mean: Floats  # (pool, row, mode, part × column): of each baseline's amplitudes
    variance: Floats  # (pool, row, mode, mode)
    covariance: Floats  # (pool, row, mode, sky mode): of those with the sky


class TermPosterior:
    """What is integrated out, given some columns.

    ``mixing`` makes new columns of the factor's: first a root of the templates' posterior
    covariance, then the data less the templates' mean. Each acts as data that have no templates.
    """

    def __init__(self, factor: LocalFactor, mixing: Floats, by_templates: Floats) -> None:
        self._factor, self._mixing, self.by_templates = factor, mixing, by_templates
        self._solved: Floats = np.empty(0)
        self.by_sky_blocks: Floats = np.empty(0)
        if factor.vecchia:
            self._solved, self.by_sky_blocks = factor.vecchia.backward(mixing)

    def _of_sky(self, pools: Ints, rank: int) -> tuple[Floats, Floats]:
        """Return the mean y − A⁻¹ Σ⁻¹ y, and the variance A⁻¹ − A⁻¹ Σ⁻¹ A⁻¹."""
        factor, (before, after) = self._factor, self._mixing.shape
        noise, shape = factor.noise[pools, :rank, :rank], (len(pools), rank, 2 * after)
        measured = (factor.measured[pools, :rank].reshape(-1, before) @ self._mixing).reshape(shape)
        if not factor.sky:
            return measured, noise
        size, solved = factor.sky.parts * rank, self._solved[pools, :rank].reshape(shape)
        by_noise = self.by_sky_blocks[
            factor.basis.pools.neighbourhood.own_pairs[pools], :size, :size
        ]
        by_noise = by_noise if factor.sky.parts == 1 else over_both_parts(by_noise)
        by_noise = (by_noise + by_noise.mT - solved @ solved.mT) / 2
        return measured - noise @ solved, noise + noise @ by_noise @ noise

    def _batches(self) -> Iterator[_BatchPosterior]:
        for each in self._factor.batches:
            pools, rank = each.batch.pools, each.cross.shape[-1]
            sky_mean, sky_variance = self._of_sky(pools, rank)
            shape, (before, after) = each.cross.shape[:3], self._mixing.shape
            columns = (each.columns.reshape(-1, before) @ self._mixing).reshape(*shape, 2 * after)
            response = each.whitener.mT @ each.cross
            stacked = response.reshape(len(pools), shape[1] * shape[2], rank)
            mean = each.whitener.mT @ columns - (stacked @ sky_mean).reshape(columns.shape)
            covariance = -(stacked @ sky_variance).reshape(response.shape)
            variance = each.whitener.mT @ each.whitener - covariance @ response.mT
            yield _BatchPosterior(each, sky_mean, sky_variance, mean, variance, covariance)

    def _by_baseline_terms(self, each: _BatchPosterior) -> Floats:
        by_mode = ((each.mean**2).sum(axis=-1) + 2 * (diagonals(each.variance) - 1)).sum(
            axis=(0, 1)
        )
        return np.bincount(each.factor.batch.terms, by_mode, len(self._factor.compressed.rms))

    @cached_property
    def by_baseline_terms(self) -> Floats:
        """The gradient by the ln amplitude of each term per baseline."""
        return np.sum([self._by_baseline_terms(each) for each in self._batches()], axis=0)

    def on_cells(self, count: int, raw_terms: Sequence[int] = ()) -> OnCells:
        """Return the last ``count`` columns less all that is fitted, and the expected squares.

        ``raw_terms`` are those of the terms per baseline that are to count as noise.
        """
        compressed, by_terms = self._factor.compressed, []
        squares = np.empty(compressed.weight.shape)
        residuals = np.empty((count, *squares.shape), complex)
        raw_fit = np.zeros(squares.shape if raw_terms else (0, 0), complex)
        # Probes that play no part need not be read.
        mixing = self._mixing[: np.flatnonzero(self._mixing.any(axis=1)).max(initial=-1) + 1]
        data = compressed.rms, compressed.columns, np.ascontiguousarray(mixing.T)
        for each in self._batches():
            batch, moments = each.factor.batch, self._moments(each, raw_terms)
            of_sky = np.einsum("pcm,pcm->pc", batch.sky @ each.sky_variance, batch.sky)
            subtract_fit(*batch.layout, *data, moments, of_sky, residuals, raw_fit, squares)
            by_terms.append(self._by_baseline_terms(each))
        self.by_baseline_terms = np.sum(by_terms, axis=0)
        return OnCells(residuals, raw_fit, squares)

    def _moments(self, each: _BatchPosterior, raw_terms: Sequence[int]) -> Floats:
        """Lay them out for `subtract_fit`, with the amplitudes in them."""
        sizes = each.factor.amplitudes * self._factor.scale
        raw = sizes * np.isin(each.factor.batch.terms, raw_terms)
        n_own, (n_sky, n_parts) = len(sizes), each.sky_mean.shape[1:]
        n_rows = n_parts + n_own + n_parts * bool(raw_terms)
        moments = np.zeros((*each.mean.shape[:2], n_rows, n_own + n_sky))
        means, covariances, of_raw = np.split(moments, [n_parts, n_parts + n_own], axis=2)
        means[..., :n_own] = each.mean.mT * sizes
        means[..., n_own:] = each.sky_mean.mT[:, None]
        covariances[..., :n_own] = each.variance * np.outer(sizes - raw, sizes)
        covariances[..., n_own:] = each.covariance * (2 * sizes - raw)[:, None]
        if raw_terms:
            of_raw[..., :n_own] = each.mean.mT * raw
        return moments
