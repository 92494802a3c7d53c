"""Sixteen intervals in four hours: the error, a drift, and what is left of the foregrounds."""

from collections.abc import Sequence

import numpy as np
from arrays import peers
from arrays.cases import Setup
from arrays.instrument import FREQS_HZ, TIMES_JD, Sampled
from arrays.scores import coverage, log_errors, product_errors, ripple, rms
from scipy.signal.windows import blackmanharris

import bayescal_ns
from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.results.store import Store
from nights.files import Night, night, of_skycal
from nights.jobs import as_written, configure, gains_at, run

SETUP = Setup("hours", seed=21, n_antennas=37)
AT = Sampled(FREQS_HZ, TIMES_JD[0] + np.linspace(-2, 2, 16) / 24)
MODEL = "free_beta"
DRIFT_PER_HOUR = 0.01
DEEP, DEPTH = Setup("deep", seed=21), 100
"""So many times 16 integrations fill the four hours."""
PAPER_BAND = (FREQS_HZ >= 160e6) & (FREQS_HZ <= 169e6)
SHORTEST_M = 15.0


def main() -> None:
    for drift in (0.0, DRIFT_PER_HOUR):
        observed = night(SETUP, AT, drift)
        finished, found = calibrate(observed, ("steady", "drifting"))
        if drift:
            true, followed = (rates(each) for each in (observed.gains, found["drifting"]))
            print(f"rates: rms {rms(true):.4f} an hour, error {rms(followed - true):.4f}")
        else:
            found |= {"one interval": of_pieces(finished), **of_hera_cal(observed)}
        score(observed, finished, found)


def depth() -> None:
    """Give the true bias of `init`'s own job, and of hera_cal's gains, beside the predicted one."""
    observed = night(DEEP, AT, repeats=DEPTH)
    config = as_written(observed.patterns, observed.folder, [MODEL])
    finished, cost = run(config, observed.folder, "joined")
    print(f"{cost['cpu_s']:.0f} s:", finished, sep="\n")
    gains, stated = gains_at(finished, MODEL, sorted(observed.folder.glob("obs*.uvh5")))
    print(coverage(log_errors(gains / observed.gains), stated))
    score(observed, finished, {"ours": gains, **of_hera_cal(observed)})
    table = finished.bias(frequency_mhz=(160, 169))
    rows = table[(table.baseline_m < SHORTEST_M) & (table.k_parallel != 0)]
    predicted = (rows.bias_mk2 / rows.signal_mk2).groupby(rows.k_parallel.abs().round(2)).mean()
    print("predicted, by k:", {k: float(f"{value:.2g}") for k, value in predicted.items()})


def calibrate(
    observed: Night, names: Sequence[str]
) -> tuple[bayescal_ns.Run, dict[str, Complexes]]:
    config = configure(observed.patterns, observed.folder, [MODEL])
    drifting = config["models"][MODEL]
    models = {"steady": drifting | {"time_model": "constant"}, "drifting": drifting}
    config["models"] = {name: models[name] for name in names}
    finished, cost = run(config, observed.folder, "joined")
    print(f"{observed.folder.name}, {cost['cpu_s']:.0f} s:", finished, sep="\n")
    data, found = sorted(observed.folder.glob("obs*.uvh5")), {}
    for name in names:
        found[name], stated = gains_at(finished, name, data)
        covered = coverage(log_errors(found[name] / observed.gains), stated)
        print(name, {key: round(value, 3) for key, value in covered.items()})
    return finished, found


def score(observed: Night, finished: bayescal_ns.Run, found: dict[str, Complexes]) -> None:
    signal_jy = Store(finished.folder).load_fit(finished.fits[0]).signal_jy
    for name, gains in found.items():
        errors = product_errors(gains / observed.gains)
        powers = leakage(gains, observed) / np.mean(signal_jy[PAPER_BAND] ** 2)
        print(
            f"{name}: error {rms(errors):.4f}, ripple {ripple(errors):.1e}; leakage over the "
            f"signal's power at multiples of 108 ns: {' '.join(f'{p:.2g}' for p in powers)}",
            flush=True,
        )


def rates(gains: Complexes) -> Floats:
    return np.polyfit(24 * (AT.times_jd - AT.times_jd[0]), np.log(abs(gains)).mean(axis=1).T, 1)[0]


def of_pieces(finished: bayescal_ns.Run) -> Complexes:
    """Return each interval's own gains, at the peak of its own fit."""
    store = Store(finished.folder)
    keys = [piece["key"] for piece in store.load_fit(finished.fits[0]).pieces]
    thetas = np.stack([store.pieces.load_piece(key, "steady").theta for key in keys], axis=-1)
    amplitude, phase = np.split(thetas, 2)
    return np.exp(amplitude + 1j * phase)


def of_hera_cal(observed: Night) -> dict[str, Complexes]:
    """Return skycal's gains, averaged over the night, with and without smoothing."""
    raw = of_skycal(observed)[0]
    averaged = np.nanmean(raw * np.exp(-1j * np.angle(raw[:1])), axis=-1, keepdims=True)
    return {"skycal, averaged": averaged, "skycal, smoothed": peers.smoothed(raw, AT.freqs_hz)}


def leakage(gains: Complexes, observed: Night) -> Floats:
    """Return the delay power that the gains' error adds to one of the shortest baselines, in Jy².

    It is that of white noise with the same power, at each delay from the first up. An error that
    is the same in every channel only scales the foregrounds, and is left out.
    """
    first, second = np.triu_indices(len(observed.positions))
    lengths = np.linalg.norm(observed.positions[first] - observed.positions[second], axis=1)
    short = (lengths > 0) & (lengths < SHORTEST_M)
    ratio = (observed.gains / gains)[:, PAPER_BAND]
    products = np.moveaxis(ratio[first[short]] * ratio[second[short]].conj(), -1, 0)
    taper = blackmanharris(np.count_nonzero(PAPER_BAND))
    level = np.average(products, axis=-1, weights=taper, keepdims=True)
    errors = observed.sky_jy[:, short][..., PAPER_BAND] * (products / level - 1)
    power = np.nanmean(np.abs(np.fft.fft(errors * taper)) ** 2, axis=(0, 1)) / (taper @ taper)
    half = len(power) // 2
    return (power[1 : half + 1] + power[::-1][:half]) / 2
