"""Every kind of fault that we know, with random sizes, antennas, channels and times.

Each changes a scene, and returns a description with a pattern for messages that name its cause.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from bayescal_ns.arrays import Bools, Complexes, Ints
from faulty.clean import Scene


class Injected(NamedTuple):
    what: str
    cause: str


def _size(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _run_of(rng: Generator, count: int, may_be_all: bool = False) -> Bools:
    while True:
        start, stop = np.sort(rng.choice(count + 1, 2, replace=False))
        if may_be_all or stop - start < count:
            return (np.arange(count) >= start) & (np.arange(count) < stop)


def _cells(scene: Scene, rng: Generator, where: str | None = None) -> tuple[Bools, str]:
    """Return (row, channel), and words for it."""
    where = where or str(rng.choice(["throughout", "in some channels", "at some times"]))
    times, channels = np.ones(scene.data.Ntimes, bool), np.ones(scene.data.Nfreqs, bool)
    if "channels" in where:
        channels = _run_of(rng, len(channels))
    if "times" in where:
        times = _run_of(rng, len(times))
    return np.outer(times[scene.integration], channels), where


def _antennas(scene: Scene, rng: Generator, most: int = 1) -> Ints:
    return rng.choice(scene.data.Nants_data, rng.integers(1, most + 1), replace=False)


def _touching(scene: Scene, antennas: Ints) -> Bools:
    return np.isin(scene.ends, antennas).any(axis=0)[:, None] & scene.is_cross


def _named(scene: Scene, antennas: Ints) -> str:
    names = "|".join(scene.name(each) for each in antennas)
    return rf"at antenna [^;]*\b({names})\b"


def _multiply(scene: Scene, factor: Complexes) -> None:
    factor = np.where(scene.is_cross, factor, np.abs(factor))
    scene.values[:] *= factor
    scene.truth = scene.truth * factor


def _fade(scene: Scene, rng: Generator, kept: Complexes) -> None:
    """Scale the signal, and leave the noise at its level."""
    fresh = np.sqrt(np.maximum(1 - np.abs(kept) ** 2, 0)) * scene.noise(rng)
    scene.values[:] = kept * scene.values + fresh
    scene.truth = scene.truth * kept


def dead_antenna(scene: Scene, rng: Generator) -> Injected:
    antennas, (cells, where) = _antennas(scene, rng, 2), _cells(scene, rng)
    _fade(scene, rng, np.where(cells & _touching(scene, antennas), 0, 1))
    return Injected(f"{len(antennas)} dead {where}", _named(scene, antennas))


def swapped_feeds(scene: Scene, rng: Generator) -> Injected:
    antennas, leakage = _antennas(scene, rng, 2), _size(rng, 0.02, 0.25)
    hit = _touching(scene, antennas)
    scatter = rng.normal(1, 0.3, (scene.ends.max() + 1,) * 2)[tuple(scene.ends)][:, None]
    _fade(scene, rng, np.where(hit, leakage * scatter, 1))
    scene.truth = scene.truth * ~hit
    return Injected(f"{len(antennas)} with leakage {leakage:.2f}", _named(scene, antennas))


def gain_jump(scene: Scene, rng: Generator) -> Injected:
    antennas, size = _antennas(scene, rng, 3), _size(rng, 0.01, 1.5)
    cells, where = _cells(scene, rng, str(rng.choice(["in some channels", "at some times"])))
    freqs = scene.data.freq_array
    shapes = {"amplitude": -1 + 0 * freqs, "phase": 1j + 0 * freqs, "delay": 1j * freqs / freqs[0]}
    kind = str(rng.choice(list(shapes)))
    gains = np.ones((scene.data.Nants_data, len(freqs)), complex)
    gains[antennas] = np.exp(size * shapes[kind])
    _multiply(scene, np.where(cells, scene.products(gains), 1))
    return Injected(f"{len(antennas)} by {size:.3f} in {kind} {where}", _named(scene, antennas))


def board_loss(scene: Scene, rng: Generator) -> Injected:
    """Three antennas lose signal on their baselines to other boards."""
    board, loss = scene.ends // 3, _size(rng, 0.01, 0.4)
    (cells, where), lossy = _cells(scene, rng), rng.integers(scene.data.Nants_data // 3)
    _fade(scene, rng, np.where(cells & ((board == lossy).sum(axis=0) == 1)[:, None], 1 - loss, 1))
    return Injected(f"{loss:.3f} {where}", _named(scene, 3 * lossy + np.arange(3)))


def noisy_antenna(scene: Scene, rng: Generator) -> Injected:
    antennas, (cells, where), size = _antennas(scene, rng), _cells(scene, rng), _size(rng, 1, 50)
    scene.values[:] += size * scene.noise(rng) * cells * _touching(scene, antennas)
    return Injected(f"{size:.1f} times the noise {where}", _named(scene, antennas))


def _one_baseline(scene: Scene, rng: Generator) -> tuple[Bools, str]:
    first, second = np.sort(rng.choice(scene.data.Nants_data, 2, replace=False))
    rows = ([first, second] == np.sort(scene.ends, axis=0).T).all(axis=1)
    return rows[:, None], f"at baseline [^;]*{scene.name(first)}–{scene.name(second)}"


def _level(scene: Scene) -> float:
    return float(np.median(np.abs(scene.values[scene.is_cross[:, 0]])))


def crosstalk(scene: Scene, rng: Generator) -> Injected:
    (rows, cause), size = _one_baseline(scene, rng), _size(rng, 0.1, 100)
    turns = rng.uniform(0, 500e-9) * scene.data.freq_array
    scene.values[:] += size * _level(scene) * rows * np.exp(2j * np.pi * turns)
    return Injected(f"{size:.2f} of the sky", cause)


def baseline_gain(scene: Scene, rng: Generator) -> Injected:
    (rows, cause), size = _one_baseline(scene, rng), _size(rng, 0.03, 2)
    _multiply(scene, np.where(rows, np.exp(size * rng.choice([1, -1, 1j])), 1))
    return Injected(f"by {size:.2f}", cause)


def interference(scene: Scene, rng: Generator) -> Injected:
    """A transmitter on the horizon, in up to three channels or in one integration."""
    size, azimuth = _size(rng, 0.1, 100), rng.uniform(0, 2 * np.pi)
    paths = scene.data.uvw_array[:, :2] @ [np.cos(azimuth), np.sin(azimuth)]
    fringe = np.exp(2j * np.pi * np.outer(paths, scene.data.freq_array) / 299792458)
    offsets = np.arange(scene.data.Nfreqs) - rng.integers(scene.data.Nfreqs)
    is_narrow = rng.random() < 0.7
    burst = (scene.integration == rng.integers(scene.data.Ntimes))[:, None]
    cells = (offsets >= 0) & (offsets < rng.integers(1, 4)) if is_narrow else burst
    added = size * _level(scene) * cells * fringe * scene.truth / np.median(np.abs(scene.truth))
    scene.values[:] += np.where(scene.is_cross, added, np.abs(added))
    axis = "channel" if is_narrow else "integration"
    return Injected(f"{size:.2f} of the sky, by {axis}", f"at {axis}")


def reflections(scene: Scene, rng: Generator) -> Injected:
    """In a few cables of any length, or in all, of nearly one length."""
    size, count, freqs = _size(rng, 0.003, 0.05), scene.data.Nants_data, scene.data.freq_array
    delays = rng.uniform(150e-9, 0.45 / np.diff(freqs)[0], count)
    sizes = size * np.isin(np.arange(count), _antennas(scene, rng, 3))
    if is_common := rng.random() < 0.5:
        delays, sizes = delays[0] * rng.normal(1, 0.03, count), np.full(count, size)
    turns = np.outer(delays, freqs) + rng.random((count, 1))
    _multiply(scene, scene.products(1 + sizes[:, None] * np.exp(2j * np.pi * turns)))
    which = f"all at {1e9 * delays.mean():.0f} ns" if is_common else "a few"
    return Injected(f"{size:.3f} in {which}", "at delay")


def long_delays(scene: Scene, rng: Generator) -> Injected:
    """The file has no autocorrelations, so the noise comes from differences."""
    scatter = _size(rng, 100e-9, 2e-6)
    turns = np.outer(rng.normal(0, scatter, scene.data.Nants_data), scene.data.freq_array)
    _multiply(scene, scene.products(np.exp(2j * np.pi * turns)))
    kept = scene.is_cross[:, 0] & ((scene.integration == 0) | (rng.random() < 0.3))
    scene.data.select(blt_inds=np.flatnonzero(kept))
    scene.truth = scene.truth[kept]
    return Injected(f"{1e9 * scatter:.0f} ns, {scene.data.Ntimes} integration(s)", "delay")


def lost_packets(scene: Scene, rng: Generator) -> Injected:
    (cells, where), value = (
        _cells(scene, rng, "at some times and channels"),
        rng.choice([0, np.nan]),
    )
    hit = cells & _touching(scene, _antennas(scene, rng, 4))
    scene.values[hit], scene.truth = value, scene.truth * ~hit
    return Injected(f"{value} {where}", "zero|NaN")


def swapped_antennas(scene: Scene, rng: Generator) -> Injected:
    """Two antennas' cables are exchanged, so that each is labelled with the other's place."""
    antennas = rng.choice(scene.data.Nants_data, 2, replace=False)
    relabelled = np.arange(scene.data.Nants_data)
    relabelled[antennas] = antennas[::-1]
    row_of = np.zeros((scene.data.Ntimes, len(relabelled), len(relabelled)), int)
    first, second = scene.ends
    row_of[scene.integration, second, first] = ~np.arange(len(first))
    row_of[scene.integration, first, second] = np.arange(len(first))
    rows = row_of[scene.integration, relabelled[first], relabelled[second]]
    scene.values[:] = np.where(rows[:, None] < 0, scene.values[~rows].conj(), scene.values[rows])
    scene.truth = scene.truth * ~_touching(scene, antennas)
    return Injected("two", _named(scene, antennas))


def wrong_positions(scene: Scene, rng: Generator) -> Injected:
    telescope, kind = scene.data.telescope, str(rng.choice(["turned", "in other units", "one"]))
    if kind == "turned":
        turn = Rotation.from_euler("z", rng.uniform(5, 120), degrees=True)
        telescope.antenna_positions = turn.apply(telescope.antenna_positions)
    elif kind == "one":
        telescope.antenna_positions[_antennas(scene, rng)] += rng.normal(0, 3, 3)
    else:
        telescope.antenna_positions = telescope.antenna_positions * _size(rng, 0.05, 0.7)
        scene.data.set_uvws_from_antenna_positions()
    return Injected(kind, "antenna positions")


def averaged_by_baseline(scene: Scene, rng: Generator) -> Injected:
    data, lengths = scene.data, np.linalg.norm(scene.data.uvw_array, axis=1)
    limit = np.quantile(lengths, rng.uniform(0.2, 0.7)) + 0.1
    is_short = np.isin(data.baseline_array, data.baseline_array[(lengths > 1) & (lengths < limit)])
    for baseline in np.unique(data.baseline_array[is_short]):
        rows = data.baseline_array == baseline
        scene.values[rows] = scene.values[rows].mean(axis=0)
    data.integration_time[is_short] *= data.Ntimes
    kept = ~is_short | (scene.integration == 0)
    data.time_array[is_short] = np.unique(data.time_array).mean()
    data.set_lsts_from_time_array()
    data.select(blt_inds=np.flatnonzero(kept), run_check=False)
    scene.truth = scene.truth[kept]
    return Injected(f"below {limit:.0f} m", "averaged")


KINDS: tuple[Callable[[Scene, Generator], Injected], ...] = (
    dead_antenna,
    swapped_feeds,
    gain_jump,
    board_loss,
    noisy_antenna,
    crosstalk,
    baseline_gain,
    interference,
    reflections,
    long_delays,
    lost_packets,
    swapped_antennas,
    wrong_positions,
    averaged_by_baseline,
)
