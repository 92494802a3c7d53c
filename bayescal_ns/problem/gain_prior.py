"""What a competitor's gain prior and time model make of the gain parameters θ."""

import numpy as np
from scipy.linalg import block_diag

from bayescal_ns.arrays import Floats
from bayescal_ns.config.competitor import Competitor
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.problem import LatentPrior
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.plugins import Curves, Series
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.hypers import Hypers, checked
from bayescal_ns.units import SECONDS_PER_DAY

_TIME_PROBES = 200
"""Draws of the hyperparameters whose time bases, together, give the time terms."""
_ROUNDING = 1e-10
"""A direction of those bases that is weaker than this, in proportion, is rounding error."""
_SPANNED = 1e-7
"""A basis that the time terms miss by more than this was not among the probes."""


class CurvePrior:
    """θ = mean + basis · z, with independent z for each curve and each term of the time model."""

    def __init__(self, data: FitData, hypers: Hypers) -> None:
        self._data, self._hypers = data, hypers
        calibration, span = data.calibration, data.field.span
        available, wanted = calibration.basis.phase.shape[1], hypers.competitor.phase_gradients
        if (wanted or 0) > available:
            raise BayesCalError(
                f"models.{hypers.name}.phase_gradients: the redundant groups leave only "
                f"{available} gradients free, as the antennas lie in one plane or line; remove it"
            )
        phase = calibration.reference_phase[:wanted]
        self._amplitudes = Curves(span.freqs_hz, calibration.reference_amplitude, 1.0)
        self._phases = Curves(span.freqs_hz, phase, calibration.basis.radian)
        self._seconds = SECONDS_PER_DAY * (span.times_jd - span.times_jd[[0, -1]].mean())

    def _time_basis(self, competitor: Competitor) -> Floats:
        source = f"the basis of {type(competitor.time_model).__name__}"
        return checked(competitor.time_model.basis(self._seconds), (len(self._seconds), -1), source)

    def gain_map(self) -> GainMap:
        """Return the map whose time terms span all that the time model can do, at any h."""
        hypers, bases = self._hypers, []
        for h in np.random.default_rng(0).normal(size=(_TIME_PROBES, len(hypers.centre))):
            with hypers.at(h) as competitor:
                bases.append(self._time_basis(competitor))
        with hypers.at(hypers.centre) as competitor:
            linear = competitor.gain_prior.amplitude(self._amplitudes).linear
        stacked = np.hstack(bases)
        vectors, strength, _ = np.linalg.svd(stacked - stacked.mean(axis=0), full_matrices=False)
        varying = vectors[:, strength > _ROUNDING * np.abs(stacked).max()] * np.sqrt(len(stacked))
        return GainMap(
            amplitude=self._data.amplitude_design,
            phase=self._data.phase_design[:, : len(self._phases.reference)],
            time=np.column_stack([np.ones(len(stacked)), varying]),
            n_freq=self._data.samples.shape[0],
            linear=linear,
        )

    def at(self, h: Floats, gains: GainMap) -> LatentPrior:
        with self._hypers.at(h) as competitor:
            weights, prior = self._time_basis(competitor), competitor.gain_prior
            time = gains.time.T @ weights / len(gains.time)
            if np.abs(gains.time @ time - weights).max() > _SPANNED * np.abs(weights).max():
                raise BayesCalError(
                    "the time model takes a shape that is rare in its prior; widen that"
                )
            amplitude = prior.amplitude(self._amplitudes)
            if amplitude.linear != gains.linear:
                raise BayesCalError("the amplitude is linear at some values only; keep to one form")
            source = f"the Series of {type(prior).__name__}"
            curves = _each_curve(amplitude, self._amplitudes, time, source)
            curves += _each_curve(prior.phase(self._phases), self._phases, time, source)
        return LatentPrior(
            mean=np.concatenate([curve.mean for curve in curves]),
            basis=block_diag(*(curve.basis for curve in curves)),
            uniform=np.concatenate([curve.uniform for curve in curves]),
        )

    def reference(self, gains: GainMap) -> Floats:
        """Return θ of the reference solution."""
        theta, amplitude = np.zeros(gains.shape), self._amplitudes.reference
        amplitude = np.exp(amplitude) if gains.linear else amplitude
        theta[:, 0] = np.vstack([amplitude, self._phases.reference])
        return theta.ravel()


def _each_curve(series: Series, curves: Curves, time: Floats, source: str) -> list[LatentPrior]:
    """Lay one series out over the time terms."""
    n_curves, n_freq = curves.reference.shape
    means = np.zeros((n_curves, len(time), n_freq))
    means[:, 0] = series.mean
    basis = checked(series.basis, (n_freq, -1), f"the basis in {source}")
    block = (time[:, None, :, None] * basis[None, :, None, :]).reshape(len(time) * n_freq, -1)
    means = checked(means.reshape(n_curves, -1), (-1, -1), f"the mean in {source}")
    return [LatentPrior(mean, block, np.full(block.shape[1], series.uniform)) for mean in means]
