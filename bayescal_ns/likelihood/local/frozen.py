"""All of the likelihood that depends on the gains alone."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.local.basis import ReducedBasis
from bayescal_ns.likelihood.local.cells import Columns
from bayescal_ns.likelihood.local.compression import Compressed
from bayescal_ns.likelihood.local.layout import by_row, times
from bayescal_ns.likelihood.noise import NoiseLaw
from bayescal_ns.likelihood.samples import Samples
from bayescal_ns.likelihood.structures import Structure, following_noise


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The data and the model of them, at one value of every hyperparameter."""

    samples: Samples
    known: Complexes  # (frequency, time, row): V_sim
    gains: GainMap
    noise: NoiseLaw
    terms: Sequence[Structure]
    basis: ReducedBasis


class FrozenGains:
    """The data as one θ calibrates them. Compressed once, they serve every h.

    Arrays are (frequency, time, row), but lie in memory a row at a time.

    Attributes
    ----------
    probes
        Further columns in Jy, as (probe, row, cell), whose χ² is found beside the residual's.
    probed_scatter
        What they add to the scatter.
    """

    def __init__(self, model: LocalModel, theta: Floats) -> None:
        samples, self._model, self.theta = model.samples, model, theta
        self.log_amplitude, inverse = model.gains.inverse_by_row(theta)
        cells = replace(model.noise, scale=1.0).cells(samples, self.log_amplitude)
        self.log_norm, self.scatter = cells.log_norm, 2 * float(cells.scatter.sum())
        laid_out = model.basis.pools.copies.laid_out
        self.weight = times(laid_out(samples.nominal.weight), 2 * cells.ratio)
        self.weight_ratio = cells.ratio
        self.calibrated = times(laid_out(cells.mean), inverse)
        self.residual = self.calibrated - laid_out(model.known)
        self.probes = np.empty((0, *by_row(self.weight).shape), np.complex64)
        self.probed_scatter = 0.0
        self._compressed: Compressed | None = None

    def with_probes(self, probes: Complexes, scatter: float = 0.0) -> "FrozenGains":
        """Return the same gains with these further columns, to be compressed afresh."""
        probed = copy(self)
        probed.probes, probed.probed_scatter, probed._compressed = probes, scatter, None
        return probed

    def compressed(self, white_variance: Floats | float) -> Compressed:
        """Terms per sample change the weights, and so are all that needs the data again."""
        if np.ndim(white_variance):
            return self._compress(self.weight / (1 + self.weight * white_variance))
        self._compressed = self._compressed or self._compress(self.weight)
        return self._compressed

    def _compress(self, weight: Floats) -> Compressed:
        basis = self._model.basis
        rms, templates = basis.pools.copies.patterns(self._model.terms, self.probes.shape[1:])
        if raw_terms := following_noise(self._model.terms):
            rms = rms.copy()
            rms[raw_terms] /= by_row(np.broadcast_to(np.sqrt(self.weight_ratio), weight.shape))
        columns = Columns(templates, by_row(self.residual)[None], self.probes)
        return Compressed(basis, by_row(weight), rms, columns)
