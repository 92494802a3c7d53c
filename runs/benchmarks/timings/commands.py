"""Write a simulated job, and time the real command on it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from bayescal_ns.config.load import load_config
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.simulate import Scenario, Simulation, simulate
from bayescal_ns.textfiles import read_toml


@contextmanager
def project(
    source: Scenario | Simulation, give_relative: bool = True, **tables: Any
) -> Iterator[Path]:
    """Yield the configuration of a simulation on disk, on one core unless ``tables`` differ."""
    with tempfile.TemporaryDirectory() as folder:
        simulation = simulate(source) if isinstance(source, Scenario) else source
        path = simulation.write(Path(folder) / "simulation", give_relative)
        del simulation
        config = read_toml(path)
        for name, table in tables.items():
            config[name] = {**config.get(name, {}), **table}
        config["sampler"] = {"processes": 1, **config.get("sampler", {})}
        path.write_text(tomli_w.dumps(config))
        yield path


def run_command(config: Path, output: Path, report: bool = False) -> list[str]:
    line = [sys.executable, "-m", "bayescal_ns", "run", str(config), "--output", str(output)]
    return line if report else [*line, "--no-report"]


def results(output: Path) -> list[dict[str, Any]]:
    return json.loads((output / "evidence.json").read_text())["results"]


def timed(command: Sequence[str]) -> dict[str, float]:
    """Return a command's wall and CPU seconds, and its peak memory."""
    # A forked child inherits this process's peak, so a small process in between measures it.
    probe = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr);"
        "u = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(u.ru_utime + u.ru_stime, u.ru_maxrss)"
    )
    start = time.perf_counter()
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", probe, *command], env=environment)
    cpu, kilobytes = map(float, printed.split())
    return {"wall_s": time.perf_counter() - start, "cpu_s": cpu, "peak_gb": kilobytes * 1024 / 1e9}


def timed_run(config: Path, name: str = "out", report: bool = False) -> dict[str, Any]:
    output = config.parent / name
    cost = timed(run_command(config, output, report))
    keys = ("log_z", "log_z_err", "n_calls", "seconds", "check", "engine")
    return {**cost, **{row["model"]: {key: row[key] for key in keys} for row in results(output)}}


def make_problem(simulation: Simulation, model: dict[str, Any], **noise: Any) -> CalibrationProblem:
    config = simulation.config()
    config["models"], config["noise"] = {"model": model}, {**config["noise"], **noise}
    inputs = Inputs(load_config(config))
    return inputs.problems(inputs.prepare(inputs.dataset.spans[0])[0])[0]
