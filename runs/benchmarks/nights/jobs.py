"""Run `init`'s configuration, for some models with a red sky alone and no error terms."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from arrays.gain_files import read_gains
from timings.commands import run_command, timed

import bayescal_ns
from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.textfiles import read_toml


def as_written(files: Sequence[str], folder: Path, models: Sequence[str]) -> dict[str, Any]:
    """Return `init`'s own, for a quick run of some models on one core."""
    path = folder / "init.toml"
    folder.mkdir(parents=True, exist_ok=True)
    timed(
        [sys.executable, "-m", "bayescal_ns", "init", *files, "--overwrite", "--output", str(path)]
    )
    config = read_toml(path)
    config["models"] = {name: config["models"][name] for name in models}
    return config | {"sampler": {"engine": "laplace", "processes": 1}}


def configure(files: Sequence[str], folder: Path, models: Sequence[str]) -> dict[str, Any]:
    config = as_written(files, folder, models)
    for model in config["models"].values():
        model |= {"errors": []} | ({"sky_prior": "red"} if "spectrum" in model else {})
    return config


def run(
    config: dict[str, Any], folder: Path, name: str, launcher: Sequence[str] = ()
) -> tuple[bayescal_ns.Run, dict[str, float]]:
    """Return the run and its cost. One that is kept is not run again."""
    path, cost = folder / f"{name}.toml", folder / f"{name}.json"
    if not cost.exists():
        path.write_text(tomli_w.dumps(config))
        cost.write_text(json.dumps(timed([*launcher, *run_command(path, folder / name)])))
    return bayescal_ns.load(folder / name), json.loads(cost.read_text())


def gains_at(
    finished: bayescal_ns.Run, model: str, data: Sequence[Path]
) -> tuple[Complexes, Floats]:
    """Return gains and their errors by (antenna, channel, time), as a user would get them."""
    path = finished.write_gains(
        finished.folder.parent / "for.calh5", model, for_data=data, overwrite=True
    )
    gains, errors = read_gains(path)
    assert errors is not None and np.isfinite(gains).any()
    return gains, errors
