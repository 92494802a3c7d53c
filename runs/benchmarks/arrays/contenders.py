"""Run a peer or our own commands on an observation, and keep the cost and scores as JSON."""

import json
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w
from timings.commands import results, run_command, timed

from arrays.cases import DATA, MODEL
from arrays.scores import score
from bayescal_ns.textfiles import read_toml

PEERS = ("skycal", "redcal")
BENCHMARKS = Path(__file__).resolve().parents[1]

Result = dict[str, Any]


def run_peer(peer: str, observation: Path) -> Result:
    output = observation / peer
    # env(1) starts the module where its package can be imported.
    module = ["env", "-C", str(BENCHMARKS), sys.executable, "-m", "arrays.peers"]
    cost = timed([*module, peer, str(observation), str(output)])
    raw = score(output / "raw.calh5", observation)
    return {**cost, **score(output / "gains.calh5", observation), "raw": raw}


def run_ours(name: str, observation: Path, options: Sequence[str], no_errors: bool) -> Result:
    """Run ``init`` and ``run`` afresh, since a resumed run would hide its cost."""
    folder = observation / name
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir()
    config, output = folder / "run.toml", folder / "results"
    files = [str(observation / DATA), "--model", str(observation / MODEL)]
    init = timed([sys.executable, "-m", "bayescal_ns", "init", *files, "--output", str(config)])
    if no_errors:
        tables = read_toml(config)
        for model in tables["models"].values():
            model["errors"] = []
        config.write_text(tomli_w.dumps(tables))
    run = timed([*run_command(config, output), *options])
    keys = ("model", "fit", "log_z", "log_z_err", "check", "noise_scale", "misfit")
    return {
        "wall_s": init["wall_s"] + run["wall_s"],
        "cpu_s": init["cpu_s"] + run["cpu_s"],
        "peak_gb": max(init["peak_gb"], run["peak_gb"]),
        **score(output / "gains.calh5", observation),
        "evidences": [{key: row.get(key) for key in keys} for row in results(output)],
    }


def store(name: str, observation: Path, result: Result) -> None:
    (observation / f"{name}.json").write_text(json.dumps(result, indent=1))


def stored(observation: Path) -> dict[str, Result]:
    return {path.stem: json.loads(path.read_text()) for path in sorted(observation.glob("*.json"))}
