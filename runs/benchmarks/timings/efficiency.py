"""Calls × variance of ln Z for fixed β, beside samplers on the plain problem."""

import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.inference.evidence import compute_evidence
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.inference.targets import Plain
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress
from bayescal_ns.simulate import Noise, Scenario, simulate
from timings.calls import FIXED
from timings.commands import make_problem

CALL_CAP = 1_000_000
# Between calls nautilus trains neural networks, which takes far longer than the calls do.
NAUTILUS_SECONDS = 120


def _figures(log_z: float, error: float, calls: float, start: float) -> dict[str, float]:
    cost = {"calls": calls, "calls_x_variance": calls * error**2}
    return {"log_z": log_z, "error": error, **cost, "cpu_s": time.process_time() - start}


def _ours(problem: Any, engine: str, seeds: int, **settings: Any) -> dict[str, float]:
    """With several seeds the error is their scatter, and not the one that is quoted."""
    start, runs = time.process_time(), []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            how = SamplerSettings(**settings), choose_engine(engine, parallel=False), Team()
            runs.append(compute_evidence(problem, *how, seed, Path(folder), Progress(engine)))
    values = np.array([run.log_z for run in runs])
    error = values.std(ddof=1) if seeds > 1 else runs[0].error
    figures = _figures(values.mean(), error, np.mean([run.calls for run in runs]), start)
    return {**figures, "cpu_s": figures["cpu_s"] / seeds, "quoted_error": runs[0].error}


def _dynesty(target: Plain) -> dict[str, Any]:
    from dynesty import NestedSampler

    start, rng = time.process_time(), np.random.default_rng(0)
    sampler = NestedSampler(target, ndtri, target.ndim, nlive=100, sample="rslice", rstate=rng)
    sampler.run_nested(maxcall=CALL_CAP, print_progress=False)
    found = sampler.results
    figures = _figures(found.logz[-1], found.logzerr[-1], sampler.ncall, start)
    return {**figures, "finished": bool(sampler.ncall < CALL_CAP)}


def _nautilus(target: Plain) -> dict[str, Any] | str:
    if not find_spec("nautilus"):
        return "not measured; pip install nautilus-sampler"
    from nautilus import Sampler

    start = time.process_time()
    sampler = Sampler(ndtri, target, n_dim=target.ndim, n_live=1000, seed=0)
    finished = sampler.run(n_like_max=CALL_CAP, timeout=NAUTILUS_SECONDS)
    figures = _figures(sampler.log_z, sampler.n_eff**-0.5, sampler.n_like, start)
    return {**figures, "finished": bool(finished)}


def measure() -> dict[str, Any]:
    problem = make_problem(simulate(Scenario(noise=Noise(scales_with_gain=True))), FIXED)
    ours = {f"repartitioned {name}": _ours(problem, name, 20) for name in ("dynesty", "polychord")}
    plain = _ours(problem, "polychord", 1, repartition=False, live_points=100)
    for figures in ours.values():
        figures["gain_over_plain"] = plain["calls_x_variance"] / figures["calls_x_variance"]
    peers = {"plain dynesty": _dynesty(Plain(problem)), "plain nautilus": _nautilus(Plain(problem))}
    return {**ours, "plain polychord": plain, **peers}
