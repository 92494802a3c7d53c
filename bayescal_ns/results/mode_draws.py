"""Draws of θ that are kept in the few modes of their prior, as a night's are too large to hold."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Floats, Ints

MOST_EXPANDED_BYTES = 5e8
"""Smaller draws are stored as a plain array, which any program can read."""


@dataclass(frozen=True, eq=False)
class ModeDraws:
    """θ[k, c, t, f] = mean[c, t, f] + Σ_m u[k, m] mixing[c, source[m]] terms[t, m] spectra[m, f]

    It is a sequence of the draws θ[k].
    """

    u: Floats
    mean: Floats
    mixing: Floats
    source: Ints
    terms: Floats
    spectra: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.u), *self.mean.shape

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, draw: int | np.integer) -> Floats:
        return self.at(self.u[draw])

    def __iter__(self) -> Iterator[Floats]:
        return map(self.at, self.u)

    def at(self, u: Floats) -> Floats:
        theta, mixing = self.mean.copy(), csr_array(self.mixing)
        for term, weights in enumerate(self.terms * u):
            used = np.flatnonzero(weights)
            by_source = csr_array(
                (weights[used], (self.source[used], used)), shape=(mixing.shape[1], len(u))
            )
            theta[:, term] += mixing @ (by_source @ self.spectra)
        return theta

    def summed(self, weights: Floats) -> Floats:
        """Return Σ_c weights[c] θ[k, c, t, f]."""
        coefficients = self.u * (weights @ self.mixing)[self.source]
        by_term = [(coefficients * each) @ self.spectra for each in self.terms]
        return np.tensordot(weights, self.mean, 1) + np.stack(by_term, axis=1)
