"""A night of short files, with its truth."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from arrays import peers, signal_chain, sky
from arrays.cases import Setup
from arrays.instrument import (
    DIAMETER_M,
    INTEGRATION_S,
    SITE,
    Sampled,
    central_antennas,
    empty_observation,
)
from arrays.observation import fill
from arrays.visibilities import observe

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.observation.fringe import fringe_step

OUTPUT = Path(__file__).resolve().parents[1] / "output" / "nights"


@dataclass(frozen=True)
class Night:
    folder: Path
    at: Sampled
    positions: Floats
    gains: Complexes  # (antenna, channel, time)
    sky_jy: Complexes  # (time, baseline, channel), with the autocorrelations

    @property
    def patterns(self) -> list[str]:
        return [str(self.folder / "obs*.uvh5"), "--model", str(self.folder / "model*.uvh5")]


def night(
    setup: Setup,
    at: Sampled,
    drift_per_hour: float = 0.0,
    repeats: int = 1,
    per_file: int = 1,
    n_skies: int | None = None,
) -> Night:
    """Each antenna's ln |g| drifts at its own rate, of that rms. The skies are kept for reuse.

    Each integration has the noise of the mean of ``repeats``. With ``n_skies`` only the first so
    many are simulated, and the later ones repeat them, with the fringe of a source at the zenith.
    """
    sky_rng, gain_rng, noise_rng, drift_rng = np.random.default_rng(setup.seed).spawn(4)
    antennas, kept = central_antennas(setup.n_antennas), OUTPUT / f"{setup.name}.npy"
    if not kept.exists():
        dishes = antennas, np.full(len(antennas), DIAMETER_M)
        few, reach_m = Sampled(at.freqs_hz, at.times_jd[:n_skies]), sky.DIFFUSE_REACH_M
        both = [
            observe(sources, *dishes, at=few) + observe(diffuse, *dishes, reach_m, few)
            for sources, diffuse in zip(sky.sources(sky_rng), sky.diffuse(sky_rng), strict=True)
        ]
        OUTPUT.mkdir(parents=True, exist_ok=True)
        np.save(kept, np.array(both, np.complex64))
    true_jy, model_jy = np.load(kept)
    positions = np.array(list(antennas.values()))

    def at_time(skies: Complexes, index: int) -> Complexes:
        if index < len(skies):
            return skies[[index]]
        (p, q), first = np.triu_indices(len(positions)), index % len(skies)
        seconds = 86400 * (at.times_jd[index] - at.times_jd[first])
        place = SITE.lat.rad, np.array([0.0, 0.0, 1.0]), seconds
        return skies[[first]] * fringe_step(positions[q] - positions[p], at.freqs_hz, *place).T

    steady = signal_chain.reflections(setup, gain_rng, at)
    steady *= signal_chain.bandpasses(setup, gain_rng, at)
    rates = drift_rng.normal(0, drift_per_hour, (len(antennas), 1, 1))
    gains = steady[..., None] * np.exp(rates * 24 * (at.times_jd - at.times_jd.mean()))

    folder = OUTPUT / f"{setup.name}-{drift_per_hour:g}-{repeats}"
    folder.mkdir(exist_ok=True)
    by_file = np.arange(len(at.times_jd)).reshape(-1, per_file)
    is_written = (folder / f"model{len(by_file) - 1:03d}.uvh5").exists()
    for number, times in enumerate([] if is_written else by_file):
        observation = empty_observation(antennas, Sampled(at.freqs_hz, at.times_jd[times]))
        observation.nsample_array[:] = repeats
        width_hz = repeats * at.channel_hz
        raw = np.concatenate(
            [
                signal_chain.correlate(at_time(true_jy, t), gains[..., t], noise_rng, width_hz)
                for t in times
            ]
        )
        model = np.concatenate([at_time(model_jy, t) for t in times])
        for kind, values, units in ("obs", raw, "uncalib"), ("model", model, "Jy"):
            if not (path := folder / f"{kind}{number:03d}.uvh5").exists():
                fill(observation, values, units)
                observation.write_uvh5(path)
    return Night(folder, at, positions, gains, true_jy)


def of_skycal(observed: Night) -> tuple[Complexes, float]:
    """Return hera_cal's gains, by (antenna, channel, time), and its CPU seconds. Both are kept."""
    solved, cpu_s = [], 0.0
    for path in sorted(observed.folder.glob("obs*.uvh5")):
        kept, model = (path.with_name(path.name.replace("obs", e)) for e in ("skycal", "model"))
        if not (kept := kept.with_suffix(".npz")).exists():
            start = time.process_time()
            gains = peers.sky_calibration(peers.read(path), peers.read(model), dt=INTEGRATION_S)
            by_antenna = [gains[key].T for key in sorted(gains)]
            np.savez(kept, gains=by_antenna, cpu_s=time.process_time() - start)
        with np.load(kept) as stored:
            solved.append(stored["gains"])
            cpu_s += float(stored["cpu_s"])
    return np.concatenate(solved, axis=-1), cpu_s
