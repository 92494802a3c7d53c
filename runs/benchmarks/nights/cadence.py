"""Files at HERA's cadence, from `init` and `run --quick`, beside hera_cal on every file."""

import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import h5py
import numpy as np
from arrays import peers
from arrays.cases import Setup
from arrays.instrument import FREQS_HZ, INTEGRATION_S, TIMES_JD, Sampled
from arrays.scores import coverage, log_errors, product_errors, rms
from timings.commands import timed

import bayescal_ns
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S
from nights.files import Night, night, of_skycal
from nights.jobs import gains_at

MODEL, N_FILES, PER_FILE = "free_beta", 50, 2


def observe() -> Night:
    times = TIMES_JD[0] + np.arange(PER_FILE * N_FILES) * INTEGRATION_S / 86400
    return night(Setup(f"cadence{N_FILES}", seed=23), Sampled(FREQS_HZ, times), per_file=PER_FILE)


def main() -> None:
    observed, command = observe(), [sys.executable, "-m", "bayescal_ns"]
    config, output = observed.folder / "init.toml", observed.folder / "run"
    costs = [timed([*command, "init", *observed.patterns, "--overwrite", "--output", str(config)])]
    config.write_text(config.read_text() + "\n[sampler]\nprocesses = 1\n")
    options = ["--output", str(output), "--quick", "--models", MODEL, "--no-report"]
    costs.append(timed([*command, "run", str(config), *options]))
    finished = bayescal_ns.load(output)
    gains, stated = gains_at(finished, MODEL, sorted(observed.folder.glob("obs*.uvh5")))
    ratio = gains / observed.gains
    print(finished, *costs, f"error {rms(product_errors(ratio)):.4f}", sep="\n")
    print(coverage(log_errors(ratio), stated))

    start = time.process_time()
    theirs = peers.smoothed(of_skycal(observed), FREQS_HZ) / observed.gains
    seconds = time.process_time() - start
    print(f"skycal, smoothed: error {rms(product_errors(theirs)):.4f}, {seconds:.0f} CPU s")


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
