"""The exact solver: keep the modes that matter, and factorise them the cheaper way."""

from collections.abc import Sequence

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.modes import DROPPED_POWER, Modes
from bayescal_ns.likelihood.solvers import dense_factors as factors
from bayescal_ns.likelihood.solvers.dense_factors import Components
from bayescal_ns.likelihood.solvers.solver import Covariance, Factor, Identity, Kernel, Solver

_DROPPED_DIRECTIONS = 1e-5
"""The signal-to-noise power left out within channels; ln L changes by about its square root."""
_FLOPS_PER_LOAD = 20
"""Reading a number from memory takes about as long as this much arithmetic."""
_MOST_GRAM_NUMBERS = 1e8
"""Stored products of modes may take 0.8 GB."""
_PROJECTIONS_KEPT = 4
"""Each serves a decade of sky power, and a posterior spans fewer than this."""


class DenseSolver(Solver):
    """Uses Woodbury's form over the modes, or K ∘ M within the directions of each channel."""

    def __init__(self) -> None:
        self._projections: dict[tuple[tuple[Kernel, float], ...], tuple[Floats, list[Floats]]] = {}
        self._shaped: tuple[Kernel, Floats, Modes] | None = None

    def factor(
        self, terms: Sequence[Covariance], ratio: Floats, steady: bool = False, slack: float = 1.0
    ) -> Factor:
        peak = np.maximum(ratio.max(axis=1), np.finfo(float).tiny)
        by_channel = np.sqrt(np.outer(peak, peak))
        terms = [Covariance(term.kernel, term.spectral * by_channel) for term in terms]
        mixed = ratio.shape[1] > 1
        relative = np.sqrt(ratio / peak[:, None])[..., None] if mixed else 1.0
        components = _components(terms, slack * DROPPED_POWER)
        if not components:
            return Identity()
        if steady and not mixed and len(terms) == len(components) == 1:
            return self._diagonalised(terms[0].kernel, components[0][0])
        if _woodbury_flops(terms, components, mixed) > _channel_flops(terms, mixed):
            basis, kernels = self._projection(terms)
            projected = [(k, term.spectral) for k, term in zip(kernels, terms, strict=True)]
            basis, mixing = np.linalg.qr(relative * basis) if mixed else (basis, None)
            return factors.ChannelBasis(basis, projected, mixing)
        if _sums_grams(terms, components, mixed):
            most = max(modes.shape[-1] for _, modes in components)
            return factors.ChannelWoodbury(components, terms[0].kernel.modes.grams(most))
        return factors.Woodbury(components, relative)

    def flops(self, terms: Sequence[Covariance], mixed: bool, steady: bool = False) -> float:
        components = _components(terms)
        if not components:
            return 0.0
        if steady and not mixed and len(terms) == len(components) == 1:
            return 4 * _FLOPS_PER_LOAD * components[0][1].size
        return min(_woodbury_flops(terms, components, mixed), _channel_flops(terms, mixed))

    def _diagonalised(self, kernel: Kernel, shape: Floats) -> factors.Diagonalised:
        strongest = shape[np.abs(shape).argmax()]
        unit, kept = shape / strongest, self._shaped
        if not (kept and kept[0] is kernel and np.allclose(unit, kept[1], rtol=1e-11, atol=0)):
            kept = self._shaped = kernel, unit, Modes(unit[:, None, None] * kernel.modes.vectors)
        modes = kept[2]
        count = max(modes.count(strongest**2), 1)
        return factors.Diagonalised(modes.vectors[..., :count], modes.power[:count], strongest**2)

    def _projection(self, terms: Sequence[Covariance]) -> tuple[Floats, list[Floats]]:
        """Return the directions that matter in each channel, and each K within them."""
        key = tuple((term.kernel, _level(term)) for term in terms)
        if key not in self._projections:
            if len(self._projections) >= _PROJECTIONS_KEPT:
                del self._projections[next(iter(self._projections))]
            blocks = sum(level * kernel.modes.channel_blocks for kernel, level in key)
            power, vectors = np.linalg.eigh(blocks)
            basis = np.ascontiguousarray(vectors[..., -_directions_needed(power) :])
            projected = (np.concatenate(basis.mT @ kernel.modes.vectors) for kernel, _ in key)
            self._projections[key] = basis, [rows @ rows.T for rows in projected]
        return self._projections[key]


def draw_skies(terms: Sequence[Covariance], count: int, rng: np.random.Generator) -> Floats:
    """Return draws from Σ K ∘ M, as (frequency, row, draw)."""
    drawn = np.zeros((*terms[0].kernel.modes.vectors.shape[:2], count))
    for kernel, spectral in terms:
        for shape, modes in kernel.modes.components(spectral, dropped=-np.inf):
            drawn += shape[:, None, None] * (modes @ rng.normal(size=(modes.shape[-1], count)))
    return drawn


def _components(terms: Sequence[Covariance], dropped: float = DROPPED_POWER) -> Components:
    return [
        each for kernel, spectral in terms for each in kernel.modes.components(spectral, dropped)
    ]


def _level(term: Covariance) -> float:
    """Round a term's strength up to a power of ten, so that projections can be reused."""
    return 10 ** np.ceil(np.log10(max(np.diagonal(term.spectral).max(), 1e-100)))


def _directions_needed(ascending_power: Floats) -> int:
    dropped = np.cumsum(np.maximum(ascending_power, 0).sum(axis=0))
    return max(int(np.count_nonzero(dropped > _DROPPED_DIRECTIONS)), 1)


def _sums_grams(terms: Sequence[Covariance], components: Components, mixed: bool) -> bool:
    n_freq, n_rows, _ = components[0][1].shape
    stored = n_freq * max(vectors.shape[-1] for _, vectors in components) ** 2
    worthwhile = n_rows > _FLOPS_PER_LOAD and stored < _MOST_GRAM_NUMBERS
    return worthwhile and len(terms) == 1 and not mixed


def _woodbury_flops(terms: Sequence[Covariance], components: Components, mixed: bool) -> float:
    n_freq, n_rows, _ = components[0][1].shape
    size = sum(vectors.shape[-1] for _, vectors in components)
    per_channel = _FLOPS_PER_LOAD if _sums_grams(terms, components, mixed) else n_rows
    return n_freq * size * (per_channel * size + _FLOPS_PER_LOAD * n_rows) + size**3 / 3


def _channel_flops(terms: Sequence[Covariance], mixed: bool) -> float:
    n_freq, n_rows, _ = terms[0].kernel.modes.vectors.shape
    ranks = (_directions_needed(_level(term) * term.kernel.modes.channel_power) for term in terms)
    rank = min(sum(ranks), n_rows)
    size = n_freq * rank
    mixing = 4 * (size**2 * rank + n_freq * n_rows * rank**2) if mixed else 0
    return size**3 / 3 + 2 * _FLOPS_PER_LOAD * size**2 + mixing
