"""Run clean simulations as a user would, and count the flags and warnings, which are all false.

Every fifth seed takes `init`'s configuration, and the rest the default models in redundant mode.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from studies.shared import Arrays, collect

import bayescal_ns
from bayescal_ns.pipeline.init import init
from bayescal_ns.results.finished import Finished
from bayescal_ns.simulate import Diffuse, Gains, Layout, Noise, Observing, Scenario, Sky, simulate
from bayescal_ns.textfiles import read_toml

_DRAWS = 200

_SMOOTH = Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0), delay_scatter_ns=50.0)
"""The antenna prior allows no ripple in the tip-tilt, which would then be a true misfit."""


def is_init(seed: int) -> bool:
    return seed % 5 == 0


def scenario(seed: int) -> Scenario:
    """Nineteen dishes that lack a fifth of a red sky, at the signal-to-noise of 10 s on HERA."""
    channels = 24 if is_init(seed) else 10
    return Scenario(
        seed=seed,
        array=Layout(rings=2),
        observing=Observing(
            channel_mhz=12 / channels, channels=channels, integration_s=10.0, integrations=2
        ),
        sky=Sky(diffuse=(Diffuse(rms_k=30.0, slope=1.0, draw_nside=128),), completeness=0.8),
        gains=_SMOOTH if is_init(seed) else Gains(delay_scatter_ns=50.0),
        noise=Noise(sigma=2.0, scales_with_gain=True),
    )


def measure(seed: int) -> Arrays:
    with tempfile.TemporaryDirectory() as name:
        folder, simulation = Path(name), simulate(scenario(seed))
        config = simulation.config(give_relative=False) | {"noise": {}}
        if is_init(seed):
            simulation.write(folder)
            files = {"visibilities": folder / "obs.uvh5", "model": folder / "model.uvh5"}
            init([files["visibilities"]], [files["model"]], output=folder / "init.toml")
            config = read_toml(folder / "init.toml") | {"data": files}
        config["sampler"] = {"engine": "dynesty", "draws": _DRAWS}
        run = bayescal_ns.run(config, folder / "out", progress=False, report=False)
        fit = Finished(run.folder).records(None, None)[0]
        rows = run.table.to_dict("records")
        said = [f"{row['model']}: {row['warnings']}" for row in rows if row["warnings"]]
        said += [note for note in fit.notes if note.startswith("flagged") or "gauge:" in note]
        said += [row["notes"] for row in rows if "sky model lacks" in row["notes"]]
        print(f"seed {seed}: {run.verdict}", *said, sep="\n    ", flush=True)
        found = {
            "flagged": sum(fit.flagged.values()) > 0,
            "misfit": bool(run.verdict.misfit),
            "warned": bool(run.verdict.doubted),
            "best warned": run.verdict.best in run.verdict.doubted,
        }
        return {name: np.array(value) for name, value in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 21))
    seeds = parser.parse_args().seeds
    found = collect("false_alarms", measure, seeds)
    del found["cpu_seconds"]
    for name, values in found.items():
        print(f"{name}: {values.sum()} of {len(seeds)}")


if __name__ == "__main__":
    main()
