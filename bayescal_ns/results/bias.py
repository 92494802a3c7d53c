"""The bias that the gains' errors leave in the delay power spectrum.

    bias = ⟨|Σ t (δG/G) V exp(−2πiντ)|²⟩ / Σ t²

The mean is over the posterior, G is g_p conj(g_q), V is the calibrated sky, and t is the taper.
With Jones matrices, δG/G includes the polarised sky that the leakages' errors let in.
"""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light
from scipy.signal.windows import blackmanharris

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.groups import redundant_groups
from bayescal_ns.observation.positions import enu_positions
from bayescal_ns.progress import log
from bayescal_ns.results import cosmology, gains
from bayescal_ns.results.cross_hands import record_for
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.foregrounds import Foregrounds
from bayescal_ns.results.records import FLUX_BIAS_RMS, FitRecord, ResultRecord
from bayescal_ns.results.text import printable

if TYPE_CHECKING:
    from pandas import DataFrame

FEWEST_CHANNELS = 8
"""The taper's main lobe is as wide as this many delays."""
_LEAST_SHARE = 0.5
"""Of the taper's weight: a group with data in fewer channels has no delay spectrum to speak of."""
_DRAWS, _FEWEST_DRAWS, _MOST_GAINS = 200, 30, 2e7
"""200 give a bias that one mode dominates to 10%. A large array's wide band gets fewer."""
_MARGIN = 5
"""Below the signal's power: the least that Sims, Pober & Sievers (2022) claim."""

_Band = tuple[float, float] | None


class FitBias(NamedTuple):
    fit: FitRecord
    time: int  # the integration whose sky is taken
    freqs_hz: Floats
    table: "DataFrame"  # one row for each group, and within it for each delay


def biases(run: Finished, model: str | None, frequency_mhz: _Band) -> list[FitBias]:
    """Return that of each fit which has a delay spectrum in the band."""
    tried = (fit_bias(run, *run.records(model, key), frequency_mhz) for key in run.ledger.by_fit)
    if not (found := [each for each in tried if each]):
        raise BayesCalError(
            f"{run.root}: no fit has {FEWEST_CHANNELS} channels there that are mostly unflagged, "
            "which a delay spectrum needs; choose a wider or cleaner band, or join the windows"
        )
    for fit in (each.fit for each in found if each.fit.omega_pp is None):
        log.warning("%s: its release kept no beam, so bias_mk2 is NaN; run it again", fit.key)
    for doubt in gains.doubts(run.ledger, model, average=False):
        log.warning("%s", printable(doubt))
    return found


def as_table(found: list[FitBias]) -> "DataFrame":
    from pandas import concat

    return concat([each.table for each in found], ignore_index=True)


def fit_bias(
    run: Finished,
    fit: FitRecord,
    record: ResultRecord,
    frequency_mhz: _Band,
    only_shortest: bool = False,
) -> FitBias | None:
    from pandas import DataFrame, concat

    low, high = _limits_hz(frequency_mhz)
    channels = np.flatnonzero((fit.freqs_hz >= low) & (fit.freqs_hz <= high))
    if len(channels) < FEWEST_CHANNELS:
        return None
    sky = Foregrounds(run.store, fit, record, channels)
    if not (sky.has_every_group or only_shortest):
        log.warning(
            "%s: its folder is from `compare` or an earlier release, and holds only the shortest "
            "baseline's known sky; use a new run's own folder for every group",
            fit.key,
        )
    errors = _errors(fit, record, channels, sky.time)
    if crossed := record_for(fit.key, run.store.load_cross_hands()):
        place = fit.jones, fit.antenna_numbers, fit.freqs_hz[channels]
        errors += crossed.leaked_errors(*place, len(errors))
    rows = _biases(fit, record, channels, sky, errors.mT, _groups(run, fit, record, channels, sky))
    if not (tables := list(map(DataFrame, islice(rows, 1 if only_shortest else None)))):
        return None
    return FitBias(fit, sky.time, fit.freqs_hz[channels], concat(tables, ignore_index=True))


def good_enough(table: "DataFrame") -> str:
    """Say from which k one fit's first group, which is its shortest, has a bias that is small."""
    first = table[table.delay_ns.eq(table.delay_ns.iloc[0]).cumsum() == 1]
    k, is_small = first.k_parallel.abs(), first.bias_mk2 < first.signal_mk2 / _MARGIN
    beyond = k[k > k[~is_small].to_numpy().max(initial=-1) + 1e-9]
    on = f"On one {first.baseline_m.iloc[0]:.1f} m baseline, the bias"
    small = f"{_MARGIN} times below a 10 mK signal"
    if not len(beyond):
        return f"{on} is not {small} even at the highest k∥, of {k.max():.2f} h/Mpc"
    return f"{on} stays {small} from k∥ = {beyond.min():.2f} h/Mpc up"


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


def _groups(
    run: Finished, fit: FitRecord, record: ResultRecord, channels: Ints, sky: Foregrounds
) -> Iterator[tuple[Floats, Ints, Complexes]]:
    """Yield each group's vector, its pairs of antennas and its sky, from the shortest up."""
    telescope = run.stored_gains().telescope
    positions = enu_positions(telescope)[locate(fit.antenna_numbers, telescope.antenna_numbers)]
    tolerance_m = run.config["calibration"]["redundancy_tolerance_m"]
    live = np.flatnonzero(record.gains_good(fit)[sky.time, channels].any(axis=0))
    if len(live) < 2:
        return
    every = live[np.transpose(np.triu_indices(len(live), 1))]
    pairs, _, group, vectors = redundant_groups(positions, every, tolerance_m)
    taper = blackmanharris(len(channels))
    for index in np.linalg.norm(vectors, axis=1).round(1).argsort(kind="stable"):
        values, has_data = sky.on(vectors[index], tolerance_m)
        if np.average(has_data, weights=taper) >= _LEAST_SHARE:
            yield vectors[index], pairs[group == index], values


def _errors(fit: FitRecord, record: ResultRecord, channels: Ints, time: int) -> Complexes:
    """Return draws of the error in ln g, as (draw, channel, antenna)."""
    rng, size = np.random.default_rng(0), len(channels) * len(fit.antenna_numbers)
    count = int(np.clip(_MOST_GAINS / size, _FEWEST_DRAWS, _DRAWS))
    drawn = np.cumsum(record.weights).searchsorted((np.arange(count) + 0.5) / count)
    at = time if record.varies_in_time else 0
    logs = np.array([record.log_gains(fit, record.theta[each])[at, channels] for each in drawn])
    logs -= logs.mean(axis=0)
    of_relative = np.sqrt(record.relative_variance(fit)[:, time][:, None, channels])
    amplitude, phase = of_relative * rng.normal(size=(2, *logs.shape))
    hidden = rng.normal(size=(count, 1, logs.shape[2], 2)) @ np.array([1, 1j])
    if fit.ripple_error is not None:
        logs += rng.normal(size=(count, 1, 1)) * fit.ripple_error[channels]
    # The flux scale's bias, which no draw holds, is shared between the two antennas.
    of_scale = FLUX_BIAS_RMS * record.row.get("flux_scale_bias", 0.0) / 2
    logs += np.resize([of_scale, -of_scale], (count, 1, 1))
    shifts = record.shift_errors(fit)[:, channels]
    phase += np.tensordot(rng.normal(size=(count, len(shifts))), shifts, 1)
    return logs + amplitude + 1j * phase + hidden * np.sqrt(record.hidden_variance(fit))


def _biases(
    fit: FitRecord,
    record: ResultRecord,
    channels: Ints,
    foregrounds: Foregrounds,
    errors: Complexes,
    groups: Iterator[tuple[Floats, Ints, Complexes]],
) -> Iterator[dict[str, Any]]:
    freqs_hz, taper = fit.freqs_hz[channels], blackmanharris(len(channels))
    delays = np.fft.fftshift(np.fft.fftfreq(len(channels), np.median(np.diff(freqs_hz))))
    middle_hz = freqs_hz.mean()
    waves = np.exp(-2j * np.pi * np.outer(freqs_hz - middle_hz, delays))
    waves *= (taper / np.linalg.norm(taper))[:, None]
    (across,), (along,) = cosmology.distances(np.array([middle_hz]))
    if fit.omega_pp is None:
        to_mk2 = np.nan
    else:
        to_mk2 = cosmology.mk2_per_jy2(freqs_hz, taper, fit.omega_pp[channels])
    noise_jy2 = foregrounds.noise_jy2(taper)
    for vector, pairs, sky in groups:
        each, summed = np.zeros(len(delays)), np.zeros((len(errors), len(delays)), complex)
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
            "antenna_1": fit.antenna_numbers[pairs[0, 0]],
            "antenna_2": fit.antenna_numbers[pairs[0, 1]],
            "n_baselines": len(pairs),
            "delay_ns": 1e9 * delays,
            "k_parallel": 2 * np.pi * delays / along,
            "k_perpendicular": 2 * np.pi * length_m * middle_hz / (speed_of_light * across),
            "foregrounds_jy2": np.abs(sky @ waves) ** 2,
            "foregrounds_mk2": to_mk2 * np.abs(sky @ waves) ** 2,
            "bias_jy2": each,
            "bias_mk2": to_mk2 * each,
            "average_bias_jy2": of_average,
            "average_bias_mk2": to_mk2 * of_average,
            "noise_jy2": noise_jy2,
            "noise_mk2": to_mk2 * noise_jy2,
            "signal_mk2": cosmology.SIGNAL_MK2_SR_HZ * across**2 * along,
        }
