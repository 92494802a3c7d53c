"""The time and memory of a whole band on two ranks, and of ten times the files."""

import tempfile
from pathlib import Path

import numpy as np
from arrays import peers
from arrays.cases import Setup
from arrays.instrument import TIMES_JD, Sampled
from arrays.scores import coverage, log_errors, product_errors, rms

from bayescal_ns.simulate import Gains, Layout, Observing, Scenario, simulate
from nights.files import night, of_skycal
from nights.jobs import configure, gains_at, run

BAND = Sampled(100e6 + 100e6 / 1024 * (np.arange(1024) + 0.5), TIMES_JD[:1])
MODEL = "free_beta"
EDGES_MHZ = [[100.0, 104.0], [195.0, 200.0]]
"""hera_sim's bandpass passes through zero here, which no smooth ln g follows."""
FEW_FILES = 4


def band() -> None:
    observed = night(Setup("band", seed=22), BAND)
    config = configure(observed.patterns, observed.folder, [MODEL])
    config["data"]["exclude_mhz"] = EDGES_MHZ
    finished, cost = run(config, observed.folder, "joined", ["mpirun", "-n", "2"])
    gains, stated = gains_at(finished, MODEL, sorted(observed.folder.glob("obs*.uvh5")))
    ratio = gains / observed.gains
    print(finished, cost, f"error {rms(product_errors(ratio)):.4f}", sep="\n")
    print(coverage(log_errors(ratio), stated))
    fitted = np.isfinite(gains).any(axis=(0, 2))
    raw = of_skycal(observed)[:, fitted]
    theirs = peers.smoothed(raw, BAND.freqs_hz[fitted]) / observed.gains[:, fitted]
    print(f"skycal, smoothed: error {rms(product_errors(theirs)):.4f}")


def files() -> None:
    observing = Observing(channels=16, integrations=10 * FEW_FILES, integration_s=60.0)
    gains = Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0))
    simulated = simulate(Scenario(array=Layout(rings=2), observing=observing, gains=gains))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for index, time in enumerate(np.unique(simulated.data.time_array)):
            for kind, whole in ("obs", simulated.data), ("model", simulated.model):
                whole.select(times=[time], inplace=False).write_uvh5(folder / f"{kind}{index}.uvh5")
        patterns = [str(folder / "obs*"), "--model", str(folder / "model*")]
        every = configure(patterns, folder, [MODEL])
        few = every | {"data": every["data"] | {"visibilities": f"obs[0-{FEW_FILES - 1}].uvh5"}}
        for count, config in (FEW_FILES, few), (10 * FEW_FILES, every):
            print(f"{count} files:", run(config, folder, f"files{count}")[1], flush=True)
