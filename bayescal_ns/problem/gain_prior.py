"""What a competitor's gain prior and time model make of the gain parameters θ."""

from dataclasses import dataclass, replace

import numpy as np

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


@dataclass(frozen=True, eq=False)
class GainSources:
    """Independent random parts of θ. Each is ``basis`` times its own z, added to its curves."""

    curves: Floats  # (source, curve): one where it is added
    basis: Floats  # (source or 1, time term × frequency, term)
    uniform: bool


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
        if len(calibration.reference_amplitude) > 1:
            self._amplitudes = replace(
                self._amplitudes,
                antennas=data.field.array.numbers,
                reflections_ns=calibration.reflections.delays_ns,
                reflections_log_prior=calibration.reflections.log_prior,
            )
        self._phases = replace(self._amplitudes, reference=phase, unit=calibration.basis.radian)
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

    def sources(self, h: Floats, gains: GainMap) -> tuple[Floats, list[GainSources]]:
        """Return the mean of θ, and the independent parts that are added to it."""
        with self._hypers.at(h) as competitor:
            weights, prior = self._time_basis(competitor), competitor.gain_prior
            time = gains.time.T @ weights / len(gains.time)
            if np.abs(gains.time @ time - weights).max() > _SPANNED * np.abs(weights).max():
                raise BayesCalError(
                    "the time model takes a shape that is rare in its prior; widen that"
                )
            amplitude, phase = prior.amplitude(self._amplitudes), prior.phase(self._phases)
            if amplitude.linear != gains.linear:
                raise BayesCalError("the amplitude is linear at some values only; keep to one form")
            origin, count = f"the Series of {type(prior).__name__}", len(self._amplitudes.reference)
            mean, curves, sources = np.zeros(gains.shape), np.eye(gains.shape[0]), []
            for series, own in ((amplitude, np.s_[:count]), (phase, np.s_[count:])):
                mean[own, 0] = series.mean
                sources += _sources(series, curves[own], time, gains.n_freq, origin)
            return checked(mean.ravel(), (-1,), f"the mean in {origin}"), sources

    def at(self, h: Floats, gains: GainMap) -> LatentPrior:
        mean, sources = self.sources(h, gains)
        columns = [
            (each.curves.T[:, None, :, None] * each.basis.swapaxes(0, 1)).reshape(len(mean), -1)
            for each in sources
        ]
        uniform = np.repeat([each.uniform for each in sources], [c.shape[1] for c in columns])
        return LatentPrior(mean, np.hstack(columns), uniform)

    def log_prior(self) -> float:
        """Return what the prior pays for its choices from the data."""
        with self._hypers.at(self._hypers.centre) as competitor:
            prior = competitor.gain_prior
            paid = prior.amplitude(self._amplitudes).log_prior + prior.phase(self._phases).log_prior
            return float(checked(paid, (), f"the log_prior of {type(prior).__name__}"))

    def widest_phase(self, h: Floats, gains: GainMap) -> float:
        """Return the largest prior rms of a steady phase curve."""
        variance = np.zeros((gains.shape[0], gains.n_freq))
        for each in self.sources(h, gains)[1]:
            own = (each.basis[:, : gains.n_freq] ** 2).sum(axis=-1) / (3 if each.uniform else 1)
            variance += each.curves.T @ np.broadcast_to(own, (len(each.curves), gains.n_freq))
        return float(np.sqrt(variance[len(self._amplitudes.reference) :].max()))

    def reference(self, gains: GainMap) -> Floats:
        """Return θ of the reference solution."""
        theta, amplitude = np.zeros(gains.shape), self._amplitudes.reference
        amplitude = np.exp(amplitude) if gains.linear else amplitude
        theta[:, 0] = np.vstack([amplitude, self._phases.reference])
        return theta.ravel()


def _sources(
    series: Series, curves: Floats, time: Floats, n_freq: int, origin: str
) -> list[GainSources]:
    """Lay one series out over the time terms."""

    def over_time(basis: Floats) -> Floats:
        spread = time[:, None, :, None] * basis[:, None, :, None, :]
        return spread.reshape(len(basis), len(time) * n_freq, time.shape[1] * basis.shape[-1])

    shape = (len(curves), n_freq, -1) if np.ndim(series.basis) == 3 else (n_freq, -1)
    own = np.array(checked(series.basis, shape, f"the basis in {origin}"), ndmin=3)
    sources = [GainSources(curves, over_time(own), series.uniform)]
    if series.common is not None:
        common = checked(series.common, (n_freq, -1), f"the common basis in {origin}")
        sources.append(
            GainSources(curves.sum(axis=0)[None], over_time(common[None]), uniform=False)
        )
    return sources
