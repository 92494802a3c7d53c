"""What a competitor's gain prior and time model make of the gain parameters θ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.calibration.types import Reflections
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
_FAINT_ERROR = 0.01
_MOST_COMMON_TERMS, _TERMS_IN_A_PART = 256, 64
"""A wide band's common part is cut into independent ones, as each costs the cube of its terms."""


@dataclass(frozen=True, eq=False)
class GainSources:
    """Independent random parts of θ. Each is ``basis`` times its own z, added to its curves."""

    curves: Floats  # (source, curve): one where it is added
    spectra: Floats  # (source or 1, frequency, term)
    time: Floats  # (time term, term of the time model)
    n_drifting: int  # the first of the spectra, which follow the time model; the rest are steady
    uniform: bool

    @property
    def drifting(self) -> Floats:
        return self.spectra[..., : self.n_drifting]

    @property
    def basis(self) -> Floats:
        """(source or 1, time term × frequency, term)."""
        if np.array_equal(self.time, [[1.0]]):
            return self.spectra
        return over_time(self.time, self.spectra, self.drifting, np.eye(len(self.time))[1:])


def over_time(time: Floats, spectra: Floats, drifting: Floats, later: Floats) -> Floats:
    """Return the rows of the first time term, and then those of each ``later`` combination.

    The first holds all the ``spectra``, and the others only the ``drifting`` ones. Each may have
    any number of rows.
    """
    moving, steady = np.split(spectra, [drifting.shape[-1]], -1)
    first = np.concatenate([np.kron(time[:1], moving), steady], axis=-1)
    rest = np.kron(later @ time, drifting)
    return np.concatenate([first, np.pad(rest, ((0, 0), (0, 0), (0, steady.shape[-1])))], axis=1)


@dataclass(frozen=True, eq=False)
class GainFrame:
    """The curves and times on which a prior is laid out, and the rows that those curves move."""

    amplitudes: Curves
    phases: Curves
    seconds: Floats  # from the middle
    amplitude_design: Floats  # (row, amplitude curve)
    phase_design: Floats  # (row, phase curve)

    @classmethod
    def of(cls, data: FitData, hypers: Hypers) -> "GainFrame":
        calibration, span = data.calibration, data.field.span
        available, wanted = calibration.basis.phase.shape[1], hypers.competitor.phase_gradients
        if (wanted or 0) > available:
            raise BayesCalError(
                f"models.{hypers.name}.phase_gradients: the redundant groups leave only "
                f"{available} gradients free, as the antennas lie in one plane or line; remove it"
            )
        amplitudes = Curves(span.freqs_hz, calibration.reference_amplitude, 1.0)
        if len(calibration.reference_amplitude) > 1:
            array = data.field.array
            amplitudes = on_antennas(
                amplitudes, array.numbers, array.names, calibration.reflections
            )
            amplitudes = replace(amplitudes, is_faint=_amplitude_error(data) > _FAINT_ERROR)
        phase = calibration.reference_phase[:wanted]
        return cls(
            amplitudes=amplitudes,
            phases=replace(amplitudes, reference=phase, unit=calibration.basis.radian),
            seconds=from_the_middle(span.times_jd),
            amplitude_design=data.amplitude_design,
            phase_design=data.phase_design[:, : len(phase)],
        )


def _amplitude_error(data: FitData) -> float:
    """Return the noise's rms in ln |g| of the median antenna and channel."""
    power = (
        2 * (data.reference_weight * np.abs(data.known) ** 2).sum(axis=1) @ data.amplitude_design
    )
    return float(np.median(power[power > 0]) ** -0.5)


def on_antennas(
    curves: Curves, numbers: Ints, names: Sequence[str], reflections: Reflections
) -> Curves:
    return replace(
        curves,
        antennas=numbers,
        antenna_names=tuple(names),
        reflections_ns=reflections.delays_ns,
        reflections_log_prior=reflections.log_prior,
    )


def from_the_middle(times_jd: Floats) -> Floats:
    return SECONDS_PER_DAY * (times_jd - times_jd[[0, -1]].mean())


class CurvePrior:
    """θ = mean + basis · z, with independent z for each curve and each term of the time model."""

    def __init__(self, frame: GainFrame, hypers: Hypers) -> None:
        self._frame, self._hypers = frame, hypers
        self._amplitudes, self._phases = frame.amplitudes, frame.phases

    def _time_bases(self, competitor: Competitor) -> list[Floats]:
        """Return that of the amplitudes, and that of the phases."""
        model, seconds = competitor.time_model, self._frame.seconds
        return [
            checked(basis(seconds), (len(seconds), -1), f"the basis of {type(model).__name__}")
            for basis in (model.basis, model.phase_basis)
        ]

    def gain_map(self) -> GainMap:
        """Return the map whose time terms span all that the time model can do, at any h."""
        hypers, bases = self._hypers, []
        for h in np.random.default_rng(0).normal(size=(_TIME_PROBES, len(hypers.centre))):
            with hypers.at(h) as competitor:
                bases += self._time_bases(competitor)
        with hypers.at(hypers.centre) as competitor:
            linear = competitor.gain_prior.amplitude(self._amplitudes).linear
        stacked = np.hstack(bases)
        vectors, strength, _ = np.linalg.svd(stacked - stacked.mean(axis=0), full_matrices=False)
        varying = vectors[:, strength > _ROUNDING * np.abs(stacked).max()] * np.sqrt(len(stacked))
        return GainMap(
            amplitude=self._frame.amplitude_design,
            phase=self._frame.phase_design,
            time=np.column_stack([np.ones(len(stacked)), varying]),
            n_freq=len(self._amplitudes.freqs_hz),
            linear=linear,
        )

    def sources(self, h: Floats, gains: GainMap) -> tuple[Floats, list[GainSources]]:
        """Return the mean of θ, and the independent parts that are added to it."""
        with self._hypers.at(h) as competitor:
            prior = competitor.gain_prior
            times = [_in_terms(weights, gains) for weights in self._time_bases(competitor)]
            amplitude, phase = prior.amplitude(self._amplitudes), prior.phase(self._phases)
            if amplitude.linear != gains.linear:
                raise BayesCalError("the amplitude is linear at some values only; keep to one form")
            origin, count = f"the Series of {type(prior).__name__}", len(self._amplitudes.reference)
            mean, curves, sources = np.zeros(gains.shape), np.eye(gains.shape[0]), []
            owned = np.s_[:count], np.s_[count:]
            for series, own, time in zip((amplitude, phase), owned, times, strict=True):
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

    def notes(self) -> list[str]:
        with self._hypers.at(self._hypers.centre) as competitor:
            prior = competitor.gain_prior
            return [*prior.amplitude(self._amplitudes).notes, *prior.phase(self._phases).notes]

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


def _in_terms(weights: Floats, gains: GainMap) -> Floats:
    """Return a time basis as weights on the map's time terms."""
    time = gains.time.T @ weights / len(gains.time)
    if np.abs(gains.time @ time - weights).max() > _SPANNED * np.abs(weights).max():
        raise BayesCalError(
            "at these values the time model leaves the modes that were found from draws of its "
            "prior; widen that prior"
        )
    return time


def _sources(
    series: Series, curves: Floats, time: Floats, n_freq: int, origin: str
) -> list[GainSources]:
    def source(on: Floats, spectra: Floats, uniform: bool, start: int = 0) -> GainSources:
        count = spectra.shape[-1] if series.drifting is None else max(series.drifting - start, 0)
        return GainSources(on, spectra, time, min(count, spectra.shape[-1]), uniform)

    shape = (len(curves), n_freq, -1) if np.ndim(series.basis) == 3 else (n_freq, -1)
    own = checked(series.basis, shape, f"the basis in {origin}")
    sources = [source(curves, own if own.ndim == 3 else own[None], series.uniform)]
    if series.common is None:
        return sources
    common = checked(series.common, (n_freq, -1), f"the common basis in {origin}")
    n_terms, every = common.shape[1], curves.sum(axis=0)[None]
    size = _TERMS_IN_A_PART if n_terms > _MOST_COMMON_TERMS else max(n_terms, 1)
    for start in range(0, n_terms, size):
        sources.append(source(every, common[None, :, start : start + size], False, start))
    return sources
