"""Mutual coupling, which is linear in a few tens of numbers that all antennas share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.coupling import N_PATTERNS, nearest_neighbour_m, unit_coupling
from bayescal_ns.likelihood.local.layout import on_grid
from bayescal_ns.likelihood.structures import LowRank
from bayescal_ns.plugins import LogUniform, NonNegative, Positive, sampled
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.terms.term import CovarianceTerm, require_numbers
from bayescal_ns.sky.delay_bands import flat_band
from bayescal_ns.sky.local_kernel import leading_modes

COUPLING, DIPOLE_COUPLING = "coupling", "dipole coupling"
"""The names of its two patterns, among what a fit needs."""
_ANY_SIZE = sampled(LogUniform(1e-4, 0.1))
_FAINTEST = 1e-6
"""Of the power of all the modes. Coupled autocorrelations can be tens of times the noise."""


class MutualCoupling(CovarianceTerm):
    """Each antenna reflects what it receives into the others: V = V⁰ + X V⁰ + V⁰ X†.

    ``size`` is the rms of X between nearest neighbours, on V_sim. ``autos`` is the same on the
    autocorrelations, whose true level is not known. X falls as 1/distance, and arrives up to
    ``delay_ns`` after the light does. Unless ``always``, it is left out where the data show none.
    """

    size: NonNegative = _ANY_SIZE
    autos: NonNegative = _ANY_SIZE
    delay_ns: Positive = 100.0
    always: bool = False
    kind = "baseline"

    def __post_init__(self) -> None:
        require_numbers(delay_ns=self.delay_ns)

    def for_fit(self, data: Any) -> Self:
        return self if self._n_patterns(data) else replace(self, size=0.0, autos=0.0)

    def structures(self, data: Any) -> list[LowRank]:
        if not (count := self._n_patterns(data)):
            return []
        modes = self._modes(data)
        forward, backward = _coupled_model(data, count)
        between = unit_coupling(data.vectors, data.field.freqs_hz)[:count].mT[..., None]
        of_autos = between * data.error_field.typical_auto_jy[:, None]
        of_autos, turn = np.broadcast_to(of_autos, forward.shape), data.steady_response.T[..., None]
        of_sky = _templates(modes, forward, backward)
        return [of_sky, _templates(modes, turn * of_autos, turn.conj() * of_autos)]

    def strengths(self, x: Floats) -> list[float]:
        return [self.size, self.autos]

    def posterior_mean(self, data: Any, structures: Sequence[Any], state: Any) -> dict[str, Any]:
        modes, solved, found = self._modes(data), state.solved, []
        for each in structures:
            means = each.amplitude**2 * np.array([np.vdot(t, solved).real for t in each.pattern])
            by_pattern = means.reshape(-1, len(modes), 2) @ np.array([1, 1j]) @ modes
            found.append(np.pad(by_pattern, [(0, N_PATTERNS - len(by_pattern)), (0, 0)]))
        of_autos = found[1] * data.error_field.typical_auto_jy
        return {"coupling_m": found[0], "coupled_autos_jy_m": of_autos}

    def _n_patterns(self, data: FitData) -> int:
        if self.always or data.needed is None:
            return N_PATTERNS
        return len(data.needed & {COUPLING, DIPOLE_COUPLING})

    def _modes(self, data: FitData) -> Complexes:
        """Return Γ's as (mode, frequency). The dishes' rims are nearer than their centres."""
        freqs_hz, early_s = data.field.freqs_hz, data.field.aperture_m / speed_of_light
        late_s = max(1e-9 * self.delay_ns, early_s)
        correlation = flat_band(freqs_hz, (late_s + early_s) / 2)
        rms, vectors = leading_modes(correlation, _FAINTEST * len(freqs_hz))
        delayed = np.exp(1j * np.pi * (late_s - early_s) * (freqs_hz - freqs_hz.mean()))
        spacing_m = nearest_neighbour_m(data.whole_model.array.positions)
        return spacing_m * (vectors * rms / np.sqrt(2)).T * delayed


def _coupled_model(data: FitData, count: int) -> tuple[Complexes, Complexes]:
    """Return (X V_sim)_pq and (X V_sim)_qp, each as (pattern, row, frequency, time)."""
    whole, (n_freq, n_time, n_rows) = data.whole_model, data.known.shape
    used, ends = np.unique(whole.array.numbers.searchsorted(data.row_numbers), return_inverse=True)
    p, q = ends.reshape(-1, 2).T
    separations = whole.array.positions - whole.array.positions[used, None]
    found = np.empty((2, count, n_rows, n_freq, n_time), complex)
    for channel, freq_hz in enumerate(data.field.freqs_hz):
        coupling = unit_coupling(separations, np.array([freq_hz]))[:count]
        coupling *= whole.steady_response(channel)[used]
        products = np.moveaxis(coupling @ whole.matrices(channel)[..., used], 1, -1)
        found[..., channel, :] = products[:, p, q], products[:, q, p]
    return found[0], found[1]


def _templates(modes: Complexes, forward: Complexes, backward: Complexes) -> LowRank:
    """Return Γ forward + conj(Γ backward), where Γ is each mode and then i times it."""
    _, n_rows, n_freq, _ = forward.shape
    found = np.empty((len(forward), len(modes), 2, *forward.shape[1:]), complex)
    for index, mode in enumerate(modes[..., None]):
        there, back = mode * forward, (mode * backward).conj()
        found[:, index, 0], found[:, index, 1] = there + back, 1j * (there - back)
    return LowRank(on_grid(found.reshape(-1, n_rows, found[0, 0, 0, 0].size), n_freq))
