"""Run clean simulations as a user would, and count the flags and warnings, which are all false.

Odd seeds take `init`'s configuration, and even ones the default models in redundant mode.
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


def scenario(seed: int) -> Scenario:
    """Nineteen dishes that lack a fifth of a red sky, with the noise of 10 s on HERA."""
    channels = 24 if seed % 2 else 10
    return Scenario(
        seed=seed,
        array=Layout(rings=2),
        observing=Observing(
            channel_mhz=12 / channels, channels=channels, integration_s=10.0, integrations=2
        ),
        sky=Sky(diffuse=(Diffuse(slope=1.0, draw_nside=128),), completeness=0.8),
        gains=Gains(delay_scatter_ns=50.0),
        noise=Noise(sigma=2.0, scales_with_gain=True),
    )


def measure(seed: int) -> Arrays:
    with tempfile.TemporaryDirectory() as name:
        folder, simulation = Path(name), simulate(scenario(seed))
        config = simulation.config(give_relative=False)
        if seed % 2:
            simulation.write(folder)
            config = folder / "init.toml"
            init([folder / "obs.uvh5"], [folder / "model.uvh5"], output=config)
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
    for name, values in collect("false_alarms", measure, seeds).items():
        print(f"{name}: {values.sum()} of {len(seeds)}")


if __name__ == "__main__":
    main()
