"""Fit the cross hands of a job whose parallel hands are finished."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyuvdata import UVCal

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.calibration.files.resample import Resampler
from bayescal_ns.calibration.files.write import convention_factor
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.calibration.types import Reflections
from bayescal_ns.config.load import Config
from bayescal_ns.cross_hands.priors import smooth_modes
from bayescal_ns.cross_hands.samples import CrossSamples, cross_samples, live_antennas
from bayescal_ns.cross_hands.solve import CrossSolution, solve
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.dataset import Dataset
from bayescal_ns.observation.messages import quiet
from bayescal_ns.observation.types import Span
from bayescal_ns.pipeline import memory
from bayescal_ns.problem.pooling import pool_by_vector
from bayescal_ns.progress import log
from bayescal_ns.results.cross_hands import CrossHandRecord, place_of
from bayescal_ns.sky.beam_choice import make_beam

_WELL_KNOWN_RAD, _LIKE_THE_MODEL = 0.1, 2.0
"""The phase is taken if its error is under the first, and |c| within the second factor of one."""
_MATRICES = 8
"""Of the square of θ, which the fit holds at once."""


class Reading(NamedTuple):
    """One window and interval. The span may be of either feed."""

    fit: str  # the key of a fit that it belongs to
    span: Span
    opened: Callable[[], Dataset]


def fit_cross_hands(
    config: Config, readings: Sequence[Reading], gains: UVCal
) -> tuple[list[CrossHandRecord], dict[str, str]]:
    """Return a record for each pair of fits, and why any pair has none."""
    by_place: dict[str, list[Reading]] = defaultdict(list)
    for each in readings:
        by_place[place_of(each.fit)].append(each)
    records, skipped = [], {}
    resampler, numbers = (
        Resampler(gains, on_nodes=config.calibration.join),
        np.sort(gains.ant_array),
    )
    for place, own in by_place.items():
        log.info("%s: fitting the cross hands", place)
        faults: list[str] = []
        faults += _too_large(config, own, len(numbers))
        parts = [] if faults else list(_parts(config, own, resampler, numbers, faults))
        if not parts:
            skipped[f"the cross hands of {place}"] = faults[0]
            continue
        solution = solve(parts, len(numbers))
        times_jd = np.concatenate([each.span.times_jd for each in own])
        records.append(_record(place, solution, config, gains, numbers, times_jd))
    return records, skipped


def _too_large(config: Config, readings: list[Reading], n_antennas: int) -> list[str]:
    freqs_hz = np.unique(np.concatenate([each.span.freqs_hz for each in readings]))
    count = (2 * n_antennas + 1) * smooth_modes(freqs_hz).shape[1]
    needed = _MATRICES * 16 * count**2
    if needed <= memory.available_bytes(config):
        return []
    return [
        f"they need about {needed / 1e9:.0f} GB; narrow data.frequency_mhz, or run the job again "
        "with more memory, which refits nothing else"
    ]


def _parts(
    config: Config, readings: list[Reading], resampler: Resampler, numbers: Ints, faults: list[str]
) -> Iterator[CrossSamples]:
    for each in readings:
        try:
            if part := _read(config, each.opened(), each.span, resampler, numbers):
                yield part
            else:
                faults.append("no sample has gains and all four correlations")
        except BayesCalError as error:
            faults.append(str(error))


def _read(
    config: Config, dataset: Dataset, span: Span, resampler: Resampler, numbers: Ints
) -> CrossSamples | None:
    span, array = dataset.pointed(span), dataset.array
    none = Reflections(np.zeros((len(array.numbers), 0)))
    raw = [dataset.read(replace(span, polarization=name)) for name in dataset.parallel_hands()]
    parallel = [prepare(each, config.calibration, none)[0] for each in raw]
    aperture_m = make_beam(config.beam, array, span).overlap_m(span.freqs_hz)
    pooling = pool_by_vector(parallel[0].vectors, span, config, aperture_m)[:2]
    gains, places = _gains_on(dataset, span, resampler), numbers.searchsorted(array.numbers)
    return cross_samples(parallel, dataset.cross_hands(span), gains, places, pooling, aperture_m)


def _gains_on(dataset: Dataset, span: Span, resampler: Resampler) -> Complexes:
    """Return (feed, time, frequency, antenna), in the model's convention, and NaN where flagged."""
    with quiet():
        cal = resampler.at(dataset.metadata, span.key)[0]
    axes = (cal.ant_array, cal.freq_array, cal.time_array)
    wanted = (dataset.array.numbers, span.freqs_hz, span.times_jd)
    cells = np.ix_(*map(locate, wanted, axes))
    gains = np.where(cal.flag_array[cells], np.nan, cal.gain_array[cells]).T
    return gains / convention_factor(cal.pol_convention, dataset.pol_convention)


def _record(
    place: str, found: CrossSolution, config: Config, gains: UVCal, numbers: Ints, times_jd: Floats
) -> CrossHandRecord:
    likelihood, theta = found.likelihood, found.theta
    on_model = theta[:, -1] @ likelihood.modes.T
    has_model = any(each.known.any() for each in likelihood.parts)
    error = float(np.sqrt(np.mean(np.angle(on_model[1:] * on_model[0].conj()) ** 2)))
    is_alike = np.abs(np.log(np.median(np.abs(on_model[0])) + 1e-9)) < np.log(_LIKE_THE_MODEL)
    live = live_antennas(likelihood.parts)
    leakages = theta[0, np.r_[live, len(numbers) + live]] @ likelihood.modes.T
    row = {
        "place": place,
        "jones": config.calibration.jones,
        "model_has_cross_hands": has_model,
        "phase_is_known": bool(has_model and is_alike and error < _WELL_KNOWN_RAD),
        "phase_error": error if has_model else None,
        "leakage_rms": float(np.sqrt(np.mean(np.abs(leakages) ** 2))),
        "leakage_scale_mhz": found.scale_mhz,
        "polarized_fraction": found.given.fraction,
        "faraday_depth": found.given.depth,
        "noise_scale": found.given.noise_scale,
        "log_b_leakage": found.log_b_leakage,
        "log_b_polarized_sky": found.log_b_sky,
        **_residuals(found),
    }
    return CrossHandRecord(
        row=row,
        feeds=gains.jones_array.tolist(),
        delay_s=found.delay_s,
        freqs_hz=likelihood.freqs_hz,
        times_jd=np.array([times_jd.min(), times_jd.max()]),
        antenna_numbers=numbers,
        modes=likelihood.modes,
        theta=theta.astype(np.complex64),
    )


def _residuals(found: CrossSolution) -> dict[str, float]:
    """Return the rms of the cross hands less their model, and of the noise, over the sky's."""
    likelihood, sums = found.likelihood, np.zeros(4)
    for part in likelihood.parts:
        turn = np.exp(2j * np.pi * found.delay_s * (part.freqs_hz - likelihood.freqs_hz.mean()))
        left = part.values - likelihood.predicted(part, found.theta[0])
        each = part.skies.mean(axis=0), part.values * turn - part.known, left
        sums += [*(np.sum(part.weight * np.abs(e) ** 2) for e in each), np.sum(part.weight > 0)]
    names = "residual_if_separate", "residual", "residual_of_noise"
    return dict(zip(names, np.sqrt(sums[1:] / sums[0]).tolist(), strict=True))
