"""Files at HERA's cadence, from `init` and `run --quick`, beside hera_cal on every file."""

import sys
import tempfile
import time
from collections.abc import Sequence
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from arrays import peers
from arrays.cases import Setup
from arrays.instrument import FREQS_HZ, INTEGRATION_S, TIMES_JD, Sampled
from arrays.scores import coverage, log_errors, product_errors, rms
from timings.commands import timed

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S
from bayescal_ns.textfiles import read_toml
from nights.files import Night, night, of_skycal
from nights.jobs import gains_at, run

MODEL, N_FILES, PER_FILE = "free_beta", 200, 2
BAND = Sampled(100e6 + 100e6 / 1024 * (np.arange(1024) + 0.5), TIMES_JD[:1])
EDGES_MHZ = [[100.0, 104.0], [195.0, 200.0]]
"""hera_sim's bandpass passes through zero here, which no smooth ln g follows."""
_MOST_PRODUCTS = 2e8
TWO_RANKS = "mpirun", "-n", "2"
WIDE_HZ, WIDE_FILES = 106e6 + 84e6 / 1536 * (np.arange(1536) + 0.5), 70


def _times_jd(n_files: int) -> Floats:
    return TIMES_JD[0] + np.arange(PER_FILE * n_files) * INTEGRATION_S / 86400


def observe() -> Night:
    at = Sampled(FREQS_HZ, _times_jd(N_FILES))
    return night(Setup(f"cadence{N_FILES}", seed=23), at, per_file=PER_FILE)


def main() -> None:
    observed = observe()
    beside_hera_cal(observed)
    beside_hera_cal(observed, TWO_RANKS)


def band() -> None:
    beside_hera_cal(night(Setup("band", seed=22), BAND), exclude_mhz=EDGES_MHZ)


def observe_wide() -> Night:
    """fftvis makes only the first file's sky, since that takes eight minutes. They fill 45 GB."""
    setup, at = Setup("wide", seed=24, n_antennas=160), Sampled(WIDE_HZ, _times_jd(WIDE_FILES))
    return night(setup, at, per_file=PER_FILE, n_skies=PER_FILE)


def wide() -> None:
    beside_hera_cal(observe_wide(), TWO_RANKS)


def beside_hera_cal(observed: Night, launcher: Sequence[str] = (), **data: Any) -> None:
    """``data`` are further keys of that table."""
    path, name = observed.folder / "init.toml", "ranks" if launcher else "run"
    command = [sys.executable, "-m", "bayescal_ns", "init", *observed.patterns, "--overwrite"]
    of_init = timed([*command, "--output", str(path)])
    config = read_toml(path)
    config["data"] |= data
    config["models"] = {MODEL: config["models"][MODEL]}
    config["sampler"] = {"engine": "laplace", "processes": 1}
    finished, cost = run(config, observed.folder, name, launcher)
    gains, stated = gains_at(finished, MODEL, sorted(observed.folder.glob("obs*.uvh5")))
    ratio = gains / observed.gains
    print(finished, of_init, cost, f"error {_error(ratio):.4f}", sep="\n")
    print(coverage(log_errors(ratio), stated), flush=True)
    (solved, cpu_s), fitted = of_skycal(observed), np.isfinite(gains).any(axis=(0, 2))
    start = time.process_time()
    theirs = peers.smoothed(solved[:, fitted], observed.at.freqs_hz[fitted])
    cpu_s += time.process_time() - start
    error = _error(theirs / observed.gains[:, fitted])
    print(f"skycal, smoothed: error {error:.4f}, {cpu_s:.0f} CPU s")


def _error(ratio: Complexes) -> float:
    """Of a wide band only some integrations are taken, since all would not fit in memory."""
    step = ceil(len(ratio) * ratio.size / _MOST_PRODUCTS)
    return rms(product_errors(ratio[..., ::step]))


def headers() -> None:
    """Time `init` and `check` on many files, which link to the first one's samples."""
    first, command = observe().folder, [sys.executable, "-m", "bayescal_ns"]
    for count in 200, 2000:
        with tempfile.TemporaryDirectory() as name:
            for number, kind in product(range(count), ("obs", "model")):
                copy = Path(name) / f"{kind}{number:04d}.uvh5"
                _later(first / f"{kind}000.uvh5", copy, number * PER_FILE * INTEGRATION_S)
            files, config = [f"{name}/obs*", "--model", f"{name}/model*"], f"{name}/run.toml"
            costs = [timed([*command, "init", *files, "--output", config])]
            costs.append(timed([*command, "check", config]))
        print(f"{count} files:", *costs, flush=True)


def _later(original: Path, copy: Path, seconds: float) -> None:
    with h5py.File(original) as old, h5py.File(copy, "w") as new:
        old.copy("Header", new)
        new["Data"] = h5py.ExternalLink(str(original), "Data")
        header = new["Header"]
        header["time_array"][:] += seconds / 86400
        for name in "lst_array", "phase_center_app_ra":
            header[name][:] = (header[name][:] + seconds * SIDEREAL_RAD_PER_S) % (2 * np.pi)
