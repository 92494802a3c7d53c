"""Crosstalk: an offset on each baseline, which does not fringe as the sky does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.network import divide
from bayescal_ns.likelihood.structures import PerBaseline
from bayescal_ns.plugins import BayesCalError, LogUniform, NonNegative, Positive, sampled
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.terms.term import CovarianceTerm, require_numbers
from bayescal_ns.sky.delay_bands import band_modes, steady_modes
from bayescal_ns.sky.local_kernel import leading_modes

CROSSTALK = {"smooth": "smooth crosstalk", "delayed": "delayed crosstalk"}
"""The name of each part, among what a fit needs."""
_FAINTEST = 1e-3
"""Of the smooth part's power."""
_ANY_SIZE = sampled(LogUniform(1e-6, 0.1))


class Crosstalk(CovarianceTerm):
    """Each baseline's own offset, which is the same in every integration of a fit.

    One part has the rms ``smooth`` and the correlation exp(−|Δν| / ``smooth_mhz``). The other,
    ``delayed``, is flat from ``shortest_ns`` to ``longest_ns``. Both are fractions of a typical
    autocorrelation. Unless ``always``, a part is left out where the data show no need of it.
    """

    smooth: NonNegative = _ANY_SIZE
    delayed: NonNegative = _ANY_SIZE
    smooth_mhz: Positive = 15.0
    shortest_ns: Positive = 150.0
    longest_ns: Positive = 1500.0
    always: bool = False
    kind = "baseline"

    def __post_init__(self) -> None:
        require_numbers(**self.shape)
        if self.longest_ns <= self.shortest_ns:
            raise BayesCalError("longest_ns must exceed shortest_ns; raise it")

    @property
    def shape(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("smooth_mhz", "shortest_ns", "longest_ns")}

    def for_fit(self, data: Any) -> Self:
        if self.always or data.needed is None:
            return self
        zeros: dict[str, Any] = {p: 0.0 for p, name in CROSSTALK.items() if name not in data.needed}
        return replace(self, **zeros)

    def structures(self, data: Any) -> list[PerBaseline]:
        freqs_hz = data.field.freqs_hz
        correlation = np.exp(-np.abs(freqs_hz - freqs_hz[:, None]) / (1e6 * self.smooth_mhz))
        sizes, vectors = leading_modes(correlation, _FAINTEST * len(freqs_hz))
        delayed = band_modes(freqs_hz, 1e-9 * self.shortest_ns, 1e-9 * self.longest_ns)
        spectra = {"smooth": vectors * sizes, "delayed": delayed}
        ratio = np.broadcast_to(data.reference_ratio[:, 0], data.known.shape[::2])
        rms = data.error_field.typical_auto_jy[:, None] * np.sqrt(ratio) * abs(data.steady_response)
        modes = (steady_modes(data.pools.fringe, spectra[each]) for each in self._used())
        return [PerBaseline(rms, each, follows_noise=True) for each in modes]

    def strengths(self, x: Floats) -> list[float]:
        return [getattr(self, part) for part in self._used()]

    def posterior_mean(self, data: Any, structures: Sequence[Any], state: Any) -> dict[str, Any]:
        solved, ratio = state.solved, state.frozen.weight_ratio**0.5
        total = sum(_times_covariance(data, each, solved / ratio) for each in structures) / ratio
        offsets = divide(np.mean(total, axis=1), data.steady_response).astype(np.complex64)
        return {"crosstalk_jy": offsets, "crosstalk_pairs": data.row_numbers}

    def _used(self) -> list[str]:
        return [part for part in CROSSTALK if getattr(self, part) != 0]


def _times_covariance(data: FitData, term: PerBaseline, values: Complexes) -> Complexes:
    """Multiply (frequency, time, row) by the covariance that the term gives a real part."""
    assert data.pools is not None
    pools, found = data.pools, np.empty(values.shape, complex)
    for pool, modes in enumerate(term.modes):
        rows = slice(*pools.edges[pool : pool + 2])
        fringe = pools.fringe[..., pool, None] * pools.offset_fringe[..., rows]
        root = term.amplitude * term.pattern[:, None, rows] * fringe / np.sqrt(2)
        phased = (root.conj() * values[..., rows]).reshape(len(modes), -1)
        found[..., rows] = root * (modes @ (modes.T @ phased)).reshape(root.shape)
    return found
