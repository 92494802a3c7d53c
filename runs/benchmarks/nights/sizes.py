"""The time and memory of ten times the files."""

import tempfile
from pathlib import Path

import numpy as np

from bayescal_ns.simulate import Gains, Layout, Observing, Scenario, simulate
from nights.jobs import configure, run

MODEL, FEW_FILES = "free_beta", 4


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
