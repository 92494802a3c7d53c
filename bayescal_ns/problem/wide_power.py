"""Where the data hold power outside the beam. Terms for it make a fit several times slower.

A few central antennas are fitted with the main lobe's terms alone. Each further band is then added
at those gains, at ever larger sizes. The answer depends on the data alone, so competitors share it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.basis import sky_basis
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.config.competitor import Competitor, NoiseLevel
from bayescal_ns.config.load import Config
from bayescal_ns.config.priors import LogUniform
from bayescal_ns.config.registry import default_plugin
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.large.search import rough_peak
from bayescal_ns.likelihood.local.likelihood import LocalLikelihood, LocalState
from bayescal_ns.likelihood.structures import PerBaseline
from bayescal_ns.observation.types import Observation
from bayescal_ns.problem.data import FitData, make_local_fit_data
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.terms.wide_angles import BANDS, BaselineErrors, WideField
from bayescal_ns.sky.known import KnownSkyModel

_ANTENNAS = 16
_LEAST_NATS, _NATS_PER_BASELINE = 8.0, 0.5
"""Chance gives the first to one band in 30,000. Dishes that differ by 3% give less than the second,
and do the main lobe's terms no harm."""
_SIZES = 0.03 * 2.0 ** np.arange(16)
"""In units of the noise in one cell."""


def asks_for_wide_bands(config: Config) -> bool:
    """Return whether any model, run or not, has a term that waits for this answer."""
    return any(isinstance(e, WideField | BaselineErrors) and not e.always for e in config.terms)


def wide_bands(
    observation: Observation, calibration: Calibration, config: Config, known: KnownSkyModel
) -> frozenset[str] | None:
    """Return the bands that are needed. Where that cannot be tested it is None, for all of them.

    The main lobe's terms can hide the two inner bands, so those come with any other.
    """
    if config.calibration.mode != "sky":
        return None
    alone = replace(config, sky=replace(config.sky, covariance="local", neighbours=0, nside=None))
    try:
        data = make_local_fit_data(*_central(observation, calibration), alone, known)
        needed = set(_needed_bands(data))
    except BayesCalError:
        return None
    return frozenset(needed and needed | {"horizon", "near"})


def _main_lobe() -> Competitor:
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
        errors=(sidelobes, *errors),
    )


def _needed_bands(data: FitData) -> Iterator[str]:
    """Yield the bands of a baseline's own errors that raise ln L enough.

    They also show a shared sky at those delays.
    """
    whole = CalibrationProblem(data, "main lobe", _main_lobe()).whole_array
    assert whole is not None
    u, h = rough_peak(whole)
    fitted, theta = whole.likelihood(h), whole.theta(u)
    enough = max(_LEAST_NATS, _NATS_PER_BASELINE * len(data.vectors))
    for name, band in zip(BANDS, BaselineErrors().structures(data), strict=True):
        if _rise(fitted, theta, band, enough) > enough:
            yield name


def _rise(fitted: LocalLikelihood, theta: Floats, band: PerBaseline, enough: float) -> float:
    """Raise its size until ln L falls, or has risen enough."""
    basis = replace(fitted.basis, baseline=[*fitted.basis.baseline, band.modes])
    silent = replace(fitted, terms=[*fitted.terms, replace(band, amplitude=0.0)], basis=basis)
    state, best = silent.state(theta), 0.0
    signal_to_noise = np.median((state.root_weight * band.pattern[:, None])[state.root_weight > 0])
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
