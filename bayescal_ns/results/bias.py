"""The bias that the gains' errors leave in the delay power spectrum.

    bias = ⟨|Σ t (δG/G) V exp(−2πiντ)|²⟩ / Σ t²

The mean is over the posterior, G is g_p conj(g_q), V is the calibrated sky, and t is the taper.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.constants import speed_of_light
from scipy.interpolate import CubicSpline
from scipy.signal.windows import blackmanharris
from scipy.spatial import KDTree

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.groups import redundant_groups
from bayescal_ns.progress import log
from bayescal_ns.results import cosmology, gains
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.records import FitRecord, ResultRecord
from bayescal_ns.results.text import printable

if TYPE_CHECKING:
    from pandas import DataFrame

_FEWEST_CHANNELS = 8
"""The taper's main lobe is as wide as this many delays."""
_LEAST_SHARE = 0.5
"""Of the taper's weight: a group with data in fewer channels has no delay spectrum to speak of."""
_DRAWS = 200
"""They give a bias that one mode dominates to 10%, and the others better."""


def bias_table(
    run: Finished, model: str | None, frequency_mhz: tuple[float, float] | None
) -> "DataFrame":
    """Return one row for each fit, baseline group and delay."""
    from pandas import DataFrame, concat

    low, high = _limits_hz(frequency_mhz)
    telescope, tables = run.stored_gains().telescope, list[DataFrame]()
    tolerance_m = run.config["calibration"]["redundancy_tolerance_m"]
    for key in run.ledger.by_fit:
        fit, record = run.records(model, key)
        channels = np.flatnonzero((fit.freqs_hz >= low) & (fit.freqs_hz <= high))
        if len(channels) < _FEWEST_CHANNELS:
            continue
        rows = locate(fit.antenna_numbers, telescope.antenna_numbers)
        groups = _groups(fit, record, channels, telescope.get_enu_antpos()[rows], tolerance_m)
        tables += map(DataFrame, _biases(fit, record, channels, groups))
    if not tables:
        raise BayesCalError(
            f"{run.root}: no fit has {_FEWEST_CHANNELS} channels there that are mostly unflagged, "
            "which a delay spectrum needs; choose a wider or cleaner band, or join the windows"
        )
    for doubt in gains.doubts(run.ledger, model, average=False):
        log.warning("%s", printable(doubt))
    return concat(tables, ignore_index=True)


def _limits_hz(frequency_mhz: Any) -> tuple[float, float]:
    if frequency_mhz is None:
        return 0.0, np.inf
    try:
        low, high = map(float, frequency_mhz)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise BayesCalError(f"frequency_mhz is {frequency_mhz!r}; give a low and a high frequency")
    return 1e6 * low, 1e6 * high


def _time_of(fit: FitRecord, channels: Ints) -> int:
    """Return the middle one of the integrations that have data in the most channels."""
    counts = np.count_nonzero(fit.counts[channels].sum(axis=2), axis=0)
    fullest = np.flatnonzero(counts == counts.max())
    return int(fullest[len(fullest) // 2])


def _groups(
    fit: FitRecord, record: ResultRecord, channels: Ints, positions: Floats, tolerance_m: float
) -> Iterator[tuple[Floats, Ints, Complexes]]:
    """Yield each group's vector, its pairs of antennas, and its sky in each channel."""
    time, freqs_hz = _time_of(fit, channels), fit.freqs_hz[channels]
    live = np.flatnonzero(record.gains_good(fit)[time, channels].any(axis=0))
    every = live[np.transpose(np.triu_indices(len(live), 1))]
    pairs, _, group, vectors = redundant_groups(positions, every, tolerance_m)
    # The fitted missing sky has no noise. A joined fit keeps only the known one.
    sky = fit.model_visibilities + np.nan_to_num(record.mismatch - record.residual)
    has_data = (fit.counts[channels, time] > 0) & (fit.model_visibilities[channels, time] != 0)
    sky, has_data = sky[channels, time] * has_data, np.tile(has_data, 2)
    sky, tree = np.hstack([sky, sky.conj()]), KDTree(np.vstack([fit.vectors, -fit.vectors]))
    taper = blackmanharris(len(channels))
    for index, columns in enumerate(tree.query_ball_point(vectors, tolerance_m)):
        count = has_data[:, columns].sum(axis=1)
        if np.average(count > 0, weights=taper) >= _LEAST_SHARE and (count > 0).sum() > 1:
            mean = sky[:, columns].sum(axis=1) / np.maximum(count, 1)
            yield vectors[index], pairs[group == index], _inpainted(mean, count > 0, freqs_hz)


def _inpainted(values: Complexes, known: Bools, freqs_hz: Floats) -> Complexes:
    """A power spectrum fills its gaps too, or they would spread the foregrounds to every delay."""
    return CubicSpline(freqs_hz[known], values[known])(freqs_hz.clip(*freqs_hz[known][[0, -1]]))


def _errors(fit: FitRecord, record: ResultRecord, channels: Ints) -> Complexes:
    """Return draws of the error in ln g, as (draw, antenna, channel)."""
    time, rng = _time_of(fit, channels), np.random.default_rng(0)
    drawn = np.cumsum(record.weights).searchsorted((np.arange(_DRAWS) + 0.5) / _DRAWS)
    at = time if record.varies_in_time else 0
    logs = np.array([record.log_gains(fit, record.theta[each])[at, channels] for each in drawn])
    logs -= logs.mean(axis=0)
    of_relative = np.sqrt(record.relative_variance(fit)[:, time][:, None, channels])
    amplitude, phase = of_relative * rng.normal(size=(2, *logs.shape))
    hidden = rng.normal(size=(_DRAWS, 1, logs.shape[2], 2)) @ np.array([1, 1j])
    return (logs + amplitude + 1j * phase + hidden * np.sqrt(record.hidden_variance(fit))).mT


def _biases(
    fit: FitRecord,
    record: ResultRecord,
    channels: Ints,
    groups: Iterator[tuple[Floats, Ints, Complexes]],
) -> Iterator[dict[str, Any]]:
    freqs_hz, taper = fit.freqs_hz[channels], blackmanharris(len(channels))
    delays = np.fft.fftshift(np.fft.fftfreq(len(channels), np.median(np.diff(freqs_hz))))
    middle_hz, errors = freqs_hz.mean(), _errors(fit, record, channels)
    waves = np.exp(-2j * np.pi * np.outer(freqs_hz - middle_hz, delays))
    waves *= (taper / np.linalg.norm(taper))[:, None]
    (across,), (along,) = cosmology.distances(np.array([middle_hz]))
    if fit.omega_pp is None:
        log.warning("%s: its release kept no beam, so bias_mk2 is NaN; run it again", fit.key)
        to_mk2 = np.nan
    else:
        to_mk2 = cosmology.mk2_per_jy2(freqs_hz, taper, fit.omega_pp[channels])
    for vector, pairs, sky in groups:
        each, summed = np.zeros(len(delays)), np.zeros((_DRAWS, len(delays)), complex)
        to_delays = sky[:, None] * waves
        for first, second in pairs:
            spectra = (errors[:, first] + errors[:, second].conj()) @ to_delays
            each += (np.abs(spectra) ** 2).mean(axis=0) / len(pairs)
            summed += spectra / len(pairs)
        of_average, length_m = (np.abs(summed) ** 2).mean(axis=0), np.linalg.norm(vector)
        yield {
            "fit": fit.key,
            "model": record.row["model"],
            "polarization": fit.polarization,
            "frequency_mhz": middle_hz / 1e6,
            "east_m": vector[0],
            "north_m": vector[1],
            "baseline_m": length_m,
            "n_baselines": len(pairs),
            "delay_ns": 1e9 * delays,
            "k_parallel": 2 * np.pi * delays / along,
            "k_perpendicular": 2 * np.pi * length_m * middle_hz / (speed_of_light * across),
            "foregrounds_jy2": np.abs(sky @ waves) ** 2,
            "bias_jy2": each,
            "bias_mk2": to_mk2 * each,
            "average_bias_jy2": of_average,
            "average_bias_mk2": to_mk2 * of_average,
        }
