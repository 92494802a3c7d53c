"""ln L as a quadratic form in 1/D, for steady gains and noise that scales with them.

The covariance is then fixed, and the cost of a call does not depend on the integrations.
"""

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.noise import NoiseLaw
from bayescal_ns.likelihood.samples import Samples
from bayescal_ns.likelihood.solvers.solver import Factor


class InverseGainForm:
    def __init__(self, samples: Samples, known: Complexes, factor: Factor, noise: NoiseLaw) -> None:
        cells = noise.cells(samples, np.zeros((1, 1, 1)))
        root_weight = np.sqrt(2 * samples.nominal.weight * cells.ratio)
        n_freq, _, n_group = known.shape
        # The residual is these columns times the real and imaginary parts of 1/D, less the last.
        columns = np.zeros((*known.shape, n_group + 1, 2), complex)
        groups = np.arange(n_group)
        columns[..., groups, groups, :] = (root_weight * cells.mean)[..., None] * [1, 1j]
        columns[..., -1, 0] = root_weight * known
        columns = columns.reshape(*known.shape, -1)
        rows = np.stack([columns.real, columns.imag], axis=-2)
        self._gram = factor.gram(rows.reshape(n_freq, -1, rows.shape[-1]))
        self._vector = np.full((n_freq, n_group + 1), -1, complex)
        self._constant = cells.log_norm - 0.5 * factor.log_det
        self._scatter = cells.scatter.sum(axis=(1, 2))
        self._freedom = 2 * samples.freedom.sum(axis=(1, 2))

    def __call__(self, log_amplitude: Floats, angle: Floats) -> float:
        np.exp(-log_amplitude[:, 0] - 1j * angle[:, 0], out=self._vector[:, :-1])
        vector, per_channel = self._vector.view(float).ravel(), log_amplitude.ravel()
        noise = self._freedom @ per_channel + self._scatter @ np.exp(-2 * per_channel)
        return float(self._constant - noise - 0.5 * (vector @ self._gram @ vector))
