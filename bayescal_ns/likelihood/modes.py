"""A covariance between all the rows of a fit, as its eigenmodes."""

from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats

DROPPED_POWER = 1e-3
"""The summed signal-to-noise power p of the modes left out. ln L changes by ½ Σ p (z² − 1), for
residuals z in them, in units of the noise."""


class Modes:
    """One term's K = Λ Λᵀ, in units of the nominal noise, with the strongest mode first."""

    def __init__(self, factor: Floats) -> None:
        """Diagonalise any factor of K, of shape (frequency, row, column)."""
        flat = factor.reshape(-1, factor.shape[-1])
        vectors = np.linalg.eigh(flat.T @ flat)[1]
        self.vectors = (flat @ np.ascontiguousarray(vectors[:, ::-1])).reshape(factor.shape)
        self._grams: Floats = np.empty(0)
        by_channel = np.einsum("frk,frk->fk", self.vectors, self.vectors)
        self.power = by_channel.sum(axis=0)
        self._remainder = np.cumsum(by_channel[:, ::-1], axis=1)[:, ::-1].copy()

    def count(self, level: float | Floats, dropped: float = DROPPED_POWER) -> int:
        """Return how many modes matter when K is multiplied by a level, or one for each channel."""
        remainder = np.broadcast_to(level, len(self._remainder)) @ self._remainder
        return int(np.count_nonzero(remainder > dropped))

    def grams(self, count: int) -> Floats:
        """Return the products of at least ``count`` modes within each channel."""
        if len(self._grams) < count:
            self._grams = np.empty(0)
            vectors = self.vectors[..., : count + count // 8]
            grams = np.empty((vectors.shape[-1], len(vectors), vectors.shape[-1]))
            for channel, rows in enumerate(vectors):
                grams[:, channel] = rows.T @ rows
            self._grams = grams
        return self._grams

    @cached_property
    def channel_blocks(self) -> Floats:
        """K within each channel."""
        return self.vectors @ self.vectors.mT

    @cached_property
    def channel_power(self) -> Floats:
        return np.linalg.eigvalsh(self.channel_blocks)

    def components(
        self, spectral: Floats, dropped: float = DROPPED_POWER
    ) -> list[tuple[Floats, Floats]]:
        """Split M into rank-one spectra, each with the modes that matter at its strength."""
        power, vectors = np.linalg.eigh(spectral)
        real = power > len(power) * np.finfo(float).eps * power[-1]
        components = []
        for shape in (vectors[:, real] * np.sqrt(power[real])).T:
            if count := self.count(shape**2, dropped):
                components.append((shape, self.vectors[..., :count]))
        return components
