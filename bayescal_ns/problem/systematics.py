"""Which of the costly terms the data need: coupling, crosstalk, and power outside the beam.

A few central antennas are fitted with the main lobe's terms alone. Each further term is then added
at those gains, at ever larger sizes. Coupling is instead fitted, and then taken away. The answer
depends on the data alone, so competitors share it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.basis import sky_basis
from bayescal_ns.calibration.coupling import N_PATTERNS
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.config.competitor import Competitor, NoiseLevel
from bayescal_ns.config.load import Config
from bayescal_ns.config.priors import LogUniform
from bayescal_ns.config.registry import default_plugin
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.large.search import rough_peak
from bayescal_ns.likelihood.local.likelihood import LocalLikelihood, LocalState
from bayescal_ns.likelihood.structures import LowRank, PerBaseline, having
from bayescal_ns.observation.types import Observation
from bayescal_ns.problem.array_model import ArrayModel
from bayescal_ns.problem.data import FitData, make_local_fit_data
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.terms.coupling import COUPLING, DIPOLE_COUPLING, MutualCoupling
from bayescal_ns.problem.terms.crosstalk import CROSSTALK, Crosstalk
from bayescal_ns.problem.terms.wide_angles import BANDS, BaselineErrors, WideField
from bayescal_ns.sky.known import KnownSkyModel

_ANTENNAS = 16
_LEAST_NATS, _NATS_PER_BASELINE = 8.0, 0.5
"""Chance gives the first to one band in 30,000. Dishes that differ by 3% give less than the second,
and do the main lobe's terms no harm."""
_COUPLING = 0.003
"""Its size in the test. A sampled one could fade, and leave an inflated sky in its place."""
_SIZES = 0.03 * 2.0 ** np.arange(16)
"""In units of the noise in one cell."""


def asks_for_test(config: Config) -> bool:
    """Return whether any model, run or not, has a term that waits for this answer."""
    return _waiting(config, WideField, BaselineErrors, MutualCoupling, Crosstalk) is not None


def _waiting(config: Config, *kinds: type) -> Any:
    terms: Sequence[Any] = config.terms
    return next((e for e in terms if issubclass(type(e), kinds) and not e.always), None)


def needed_terms(
    observation: Observation, calibration: Calibration, config: Config, known: KnownSkyModel
) -> frozenset[str] | None:
    """Return their names. Where that cannot be tested it is None, for all of them.

    The main lobe's terms can hide the two inner bands, so those come with any other.
    """
    if config.calibration.mode != "sky":
        return None
    alone = replace(config, sky=replace(config.sky, covariance="local", neighbours=0, nside=None))
    try:
        data = make_local_fit_data(*_central(observation, calibration), alone, known)
        needed = _needed(replace(data, whole_model=ArrayModel.of(observation)), config)
    except BayesCalError:
        return None
    return needed if needed.isdisjoint(BANDS) else needed | {"horizon", "near"}


def _needed(data: FitData, config: Config) -> frozenset[str]:
    """The terms of a definite shape come first, since the bands of delay could imitate them."""
    fit = _CentralFit(data.needing(frozenset()), ())
    candidates: dict[str, PerBaseline] = {}
    found: set[str] = set()
    if coupling := _waiting(config, MutualCoupling):
        coupling = MutualCoupling(size=_COUPLING, autos=_COUPLING, delay_ns=coupling.delay_ns)
        coupled = fit.including([COUPLING, DIPOLE_COUPLING], coupling)
        if patterns := coupled.needed_patterns():
            fit, found = coupled, patterns
    if crosstalk := _waiting(config, Crosstalk):
        crosstalk = replace(default_plugin("errors", "crosstalk"), **crosstalk.shape)
        smooth, delayed = crosstalk.structures(data)
        if fit.needs(delayed):
            found.add(CROSSTALK["delayed"])
            fit = fit.including([CROSSTALK["delayed"]], crosstalk)
        # This part is not fitted here, since it would hide a sky that lies outside the beam.
        candidates[CROSSTALK["smooth"]] = smooth
    if _waiting(config, WideField, BaselineErrors):
        # A baseline's own bands also show a shared sky at those delays.
        candidates |= zip(BANDS, BaselineErrors().structures(data), strict=True)
    return frozenset(found | {name for name, term in candidates.items() if fit.needs(term)})


@dataclass(frozen=True, eq=False)
class _CentralFit:
    data: FitData
    terms: tuple[Any, ...]  # besides the main lobe's

    def including(self, names: Sequence[str], term: Any) -> "_CentralFit":
        needed = frozenset(names).union(self.data.needed or ())
        return _CentralFit(self.data.needing(needed), (*self.terms, term))

    @cached_property
    def _peak(self) -> tuple[LocalLikelihood, Floats]:
        whole = CalibrationProblem(self.data, "main lobe", _main_lobe(self.terms)).whole_array
        assert whole is not None
        u, h = rough_peak(whole)
        return whole.likelihood(h), whole.theta(u)

    @property
    def _enough(self) -> float:
        return max(_LEAST_NATS, _NATS_PER_BASELINE * len(self.data.vectors))

    def needs(self, term: PerBaseline) -> bool:
        return _rise(*self._peak, term, self._enough) > self._enough

    def needed_patterns(self) -> set[str]:
        """Take the coupling's patterns away again, whose templates are the last two terms."""
        fitted, theta = self._peak
        others, parts = fitted.terms[:-2], having(LowRank, fitted.terms[-2:])
        even = [replace(each, pattern=np.split(each.pattern, N_PATTERNS)[0]) for each in parts]
        none, one, both = (replace(fitted, terms=[*others, *e])(theta) for e in ([], even, parts))
        if both > max(none, one) + self._enough:
            return {COUPLING, DIPOLE_COUPLING}
        return {COUPLING} if one > none + self._enough else set()


def _main_lobe(further: Sequence[Any]) -> Competitor:
    """Its gain prior is wide and fixed, since only the residuals matter."""
    widths = {"amplitude_departure": 0.2, "phase_departure": 0.2, "reflection_size": 0.02}
    shapes = {"bandpass_ripple": 0.1, "bandpass_slope": 1.0, "scale_mhz": 3.0}
    sidelobes = replace(default_plugin("errors", "sidelobes"), size=0.3, simulated_only=True)
    errors = (default_plugin("errors", name) for name in ("non_redundancy", "noisy_model"))
    return Competitor(
        spectrum=default_plugin("spectrum", "fixed_beta"),
        sky_priors=tuple(default_plugin("sky_prior", name) for name in ("red", "index_errors")),
        gain_prior=replace(default_plugin("gain_prior", "antenna"), **widths, **shapes),
        time_model=default_plugin("time_model", "constant"),
        noise=NoiseLevel(scale=LogUniform(0.03, 30.0)),  # type: ignore[arg-type]
        errors=(sidelobes, *errors, *further),
    )


def _rise(fitted: LocalLikelihood, theta: Floats, band: PerBaseline, enough: float) -> float:
    """Raise its size until ln L falls, or has risen enough."""
    basis = replace(fitted.basis, baseline=[*fitted.basis.baseline, band.modes])
    silent = replace(fitted, terms=[*fitted.terms, replace(band, amplitude=0.0)], basis=basis)
    state, best = silent.state(theta), 0.0
    rms = band.pattern[:, None] / np.sqrt(state.frozen.weight_ratio if band.follows_noise else 1)
    signal_to_noise = np.median((state.root_weight * rms)[state.root_weight > 0])
    for size in _SIZES / signal_to_noise:
        louder = replace(silent, terms=[*fitted.terms, replace(band, amplitude=size)])
        vars(louder)["sky"] = silent.sky
        rise = LocalState(louder, state.frozen).log_likelihood - state.log_likelihood
        if rise < best or best > enough:
            break
        best = rise
    return best


def _central(observation: Observation, calibration: Calibration) -> tuple[Observation, Calibration]:
    """Keep the antennas nearest the middle that have data. Each baseline is its own group."""
    array, has_data = observation.array, usable(observation).any(axis=(0, 1))
    live = np.unique(observation.pairs[has_data])
    offsets = array.positions[live] - np.median(array.positions[live], axis=0)
    kept = np.sort(live[np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:_ANTENNAS]])
    rows = np.flatnonzero(np.isin(observation.pairs, kept).all(axis=1) & has_data)
    if not len(rows):
        raise BayesCalError("the central antennas share no baseline")
    groups, names = observation.group[rows], tuple(array.names[each] for each in kept)
    observation = replace(
        observation,
        array=replace(
            array, numbers=array.numbers[kept], names=names, positions=array.positions[kept]
        ),
        pairs=kept.searchsorted(observation.pairs[rows]),
        group=np.arange(len(rows)),
        vectors=observation.vectors[groups],
        in_fit=observation.in_fit[groups],
        visibilities=observation.visibilities[..., rows],
        good=observation.good[..., rows],
        variance=observation.variance[..., rows],
        autos=None,
        model=observation.model[..., groups],
        model_good=observation.model_good[..., groups],
    )
    delays_ns = calibration.reflections.delays_ns
    delays_ns = delays_ns[kept] if len(delays_ns) else np.zeros((len(kept), 0))
    return observation, replace(
        calibration,
        basis=sky_basis(observation),
        relative=calibration.relative[..., kept],
        relative_good=calibration.relative_good[..., kept],
        reference_amplitude=calibration.reference_amplitude[kept],
        reference_phase=calibration.reference_phase[kept],
        reflections=replace(calibration.reflections, delays_ns=delays_ns),
    )
