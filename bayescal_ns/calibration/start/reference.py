"""The reference solution from the data: one scale, offset and slope for each curve."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.delays import Band, wrap
from bayescal_ns.calibration.network import NULL_LENGTH, Network, divide, ever
from bayescal_ns.calibration.start.antennas import search_antennas
from bayescal_ns.calibration.start.ramps import aliases, search_tilts
from bayescal_ns.calibration.types import GainBasis
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Observation

_WEAK_CORRELATION = 0.6
"""Of the correlation that the noise allows: the model then explains about a third of the signal."""
_PERFECT_CORRELATION = 0.999
"""The conjugate model has nothing left to improve on, so its search is saved."""
_HEAVIEST_CHANNEL = 4
"""Times the median channel's weight, so that a few channels cannot decide the search."""
_FEWEST_SPARE_GROUPS = 4
"""With fewer groups beyond the phases, missing sky can favour the conjugate by chance."""


@dataclass(frozen=True)
class Reference:
    """Curves of shape (curve, frequency), and what the user should know about them."""

    amplitude: Floats
    phase: Floats
    notes: tuple[str, ...] = ()

    @property
    def gains(self) -> Complexes:
        """In sky mode, each antenna's, as (frequency, antenna)."""
        return np.exp(self.amplitude + 1j * self.phase).T


class ReferenceFit:
    """Compares the calibrated group visibilities ``mean`` with the model."""

    def __init__(
        self, observation: Observation, basis: GainBasis, mean: Complexes, weight: Floats, sky: bool
    ) -> None:
        weight = weight * (observation.model_good & observation.in_fit)
        self._used = (weight * np.abs(observation.model)).any(axis=(0, 1))
        if not self._used.any():
            raise BayesCalError(
                f"[data] model: zero on every good sample of {observation.span.key}; "
                "give a model that has power on these baselines"
            )
        self._key, self._sky = observation.span.key, sky
        self._band = Band(observation.span.freqs_hz)
        self._n_antennas = len(basis.phase)
        pairs = np.zeros((len(self._used), 2), int)
        pairs[observation.group] = observation.pairs
        self._pairs = pairs[self._used]
        if not sky:
            network = Network.of(observation)
            self._every_design = network.group_differences(basis.phase)
            self._design = self._every_design[self._used]
            self._live = network.by_group(ever(observation.good)) > 0

        def total(*factors: Complexes) -> Complexes:
            return np.einsum("tfg,tfg,tfg->fg", weight, *factors)[:, self._used]

        conjugate = observation.model.conj()
        self._cross = total(mean, conjugate)
        self._conjugate_cross = total(mean, observation.model)
        self._model_power = total(observation.model, conjugate).real
        self._data_power = total(mean, mean.conj()).real
        self._signal_share = 1 - min(np.count_nonzero(weight) / self._data_power.sum(), 0.99)
        self._even_out_channels()

    def _even_out_channels(self) -> None:
        """Give the model the data's bandpass, about a geometric mean of one, and cap the weights.

        Otherwise the edges of a band, where gain and noise both vanish, would outweigh the rest.
        """
        data, model = self._data_power.sum(axis=1), self._model_power.sum(axis=1)
        known = (data > 0) & (model > 0)
        weight, bandpass = np.zeros((2, len(data), 1))
        weight[known, 0] = np.minimum(_HEAVIEST_CHANNEL * np.median(data[known]) / data[known], 1)
        logs = 0.5 * np.log(data[known] / model[known])
        bandpass[known, 0] = np.exp(logs - np.average(logs, weights=(weight[:, 0] * data)[known]))
        self._cross *= weight * bandpass
        self._conjugate_cross *= weight * bandpass
        self._model_power *= weight * bandpass**2
        self._data_power *= weight

    def solve(self) -> Reference:
        """Return the best reference, having checked that the model describes these data."""
        reference, correlation = self._solve(self._cross)
        notes = self._ambiguities()
        if correlation < _PERFECT_CORRELATION:
            notes += self._check_conjugate(correlation, len(reference.phase))
        if correlation < _WEAK_CORRELATION * np.sqrt(self._signal_share):
            notes.append(
                f"the model hardly correlates with the data (correlation {correlation:.2f}); "
                "check its sky, times, polarisation and antenna positions"
            )
        return Reference(reference.amplitude, reference.phase, tuple(notes))

    def _solve(self, cross: Complexes, *, polish: bool = True) -> tuple[Reference, float]:
        first, second = self._pairs.T
        if self._sky:
            phase = self._band.phases(
                *search_antennas(cross, self._pairs, self._n_antennas, self._band, polish=polish)
            )
            turn = phase[:, first] - phase[:, second]
        else:
            phase = self._band.phases(*search_tilts(cross, self._design, self._band))
            turn = phase @ self._design.T
        overlap = (cross * np.exp(-1j * turn)).real.sum(axis=0)
        model_power = self._model_power.sum(axis=0)
        if self._sky:
            amplitude = self._antenna_scales(overlap, model_power)
            scale = np.exp(amplitude[first] + amplitude[second])
        else:
            amplitude = np.log([max(overlap.sum(), 1e-3 * np.abs(cross).sum()) / model_power.sum()])
            scale = np.ones(len(overlap))
        best = np.sqrt(self._data_power.sum() * (model_power @ scale**2))
        curves = np.repeat(amplitude[:, None], len(phase), axis=1)
        return Reference(curves, phase.T), float(overlap @ scale / best)

    def _antenna_scales(self, overlap: Floats, model_power: Floats) -> Floats:
        """Return the ln|g| that minimise the squared residual."""
        network = Network(self._pairs, np.arange(len(overlap)), self._n_antennas, len(overlap))
        # An antenna that does not correlate at all would otherwise go to ln 0.
        overlap = np.maximum(overlap, 0.01 * np.sqrt(model_power * self._data_power.sum(axis=0)))
        scales = np.full(self._n_antennas, 0.5 * np.log(overlap.sum() / model_power.sum()))
        live = network.by_antenna(model_power) > 0
        for _ in range(500):
            product = np.exp(scales[network.first] + scales[network.second])
            expected = network.by_antenna(model_power * product**2)
            ratio = divide(network.by_antenna(overlap * product), expected)
            step = 0.5 * np.log(ratio[live])
            scales[live] += step
            if np.abs(step).max() < 1e-9:
                break
        return scales

    def _check_conjugate(self, correlation: float, n_curves: int) -> list[str]:
        """Refuse a model whose conjugate fits far better, in one of three ways.

        Where the fit is good, the conjugate leaves under a fifth of the model's residual power.
        Where it is fair, it leaves under 60%, and explains 15% more of the data. Where it is
        poor, it explains twice as much as the model, and over 30% of the data.
        """
        rival = self._solve(self._conjugate_cross, polish=False)[1]
        left, rival_left = 1 - correlation**2, 1 - rival**2
        far_better = (
            rival_left < 0.2 * left
            or rival_left < min(0.6 * left, left - 0.15)
            or rival**2 > max(2 * correlation**2, 0.3)
        )
        if not far_better:
            return []
        message = (
            f"the conjugate of the model fits {self._key} far better than the model (correlation "
            f"{rival:.3f} against {correlation:.3f}); conjugate the visibilities of the file that "
            "has the other sign convention"
        )
        if len(self._pairs) - n_curves < _FEWEST_SPARE_GROUPS:
            return [message]
        raise BayesCalError(f"[data] model: {message}")

    def _ambiguities(self) -> list[str]:
        """Say where the fitted baselines leave the gains of the other ones open."""
        if self._sky:
            links = coo_array((np.ones(len(self._pairs)), self._pairs.T), (self._n_antennas,) * 2)
            labels = connected_components(links, directed=False)[1]
            open_ = len(np.unique(labels[self._pairs])) > 1
        else:
            others = self._every_design[self._live]
            tolerance = NULL_LENGTH * np.abs(others).max()
            ranks = [np.linalg.matrix_rank(d, tol=tolerance) for d in (self._design, others)]
            slips = wrap(aliases(self._design) @ others.T)
            open_ = ranks[0] < ranks[1] or np.abs(slips).max() > 1e-3
        if not open_:
            return []
        return [
            "the fitted baselines do not determine the phases of all the others, so the gains may "
            "be wrong there; widen baseline_m, or give a model with more baselines"
        ]
