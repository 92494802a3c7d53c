"""Four models of one fit on one core and on two, with and without MPI. It needs two idle cores."""

from typing import Any

from bayescal_ns.simulate import simulate
from timings.commands import project, results, run_command, timed
from timings.release import DEMO

WAYS = {"one process": ([], 1), "two processes": ([], 2), "two ranks": (["mpirun", "-n", "2"], 1)}


def measure() -> dict[str, Any]:
    simulation, figures = simulate(DEMO), {}
    for name, (launcher, processes) in WAYS.items():
        sampler = {"engine": "dynesty", "processes": processes}
        with project(simulation, give_relative=False, sampler=sampler) as config:
            output = config.parent / "out"
            figures[name] = timed([*launcher, *run_command(config, output, report=True)])
            rows = {row["model"]: [row["log_z"], row["seconds"]] for row in results(output)}
        speed_up = figures["one process"]["wall_s"] / figures[name]["wall_s"]
        figures[name] |= {"speed_up": speed_up, **rows}
    return figures
