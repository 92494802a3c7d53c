"""Estimate a job's memory and time, and refuse one that cannot fit."""

import os
import re
import time
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.config.competitor import Competitor
from bayescal_ns.config.load import Config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.laplace import find_mode
from bayescal_ns.inference.plan import DRAWS
from bayescal_ns.parallel.team import launched
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.whole_array import WholeArray
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.patterns import frequency_nodes

_GB = 1e9
_INTERPRETER_BYTES = 4e8
_BYTES_PER_SAMPLE = 90
"""Reading and relative calibration hold about this much for each raw sample."""
_BYTES_PER_POOLED_CELL = 500
"""The samples, the state at one set of gains, and the terms of its derivatives."""
_COPIES_OF_A_COLUMN, _FROZEN_COLUMNS = 6, 12
"""With error terms: for each template, and for the gains' cloud, which then keeps every row."""

_USUAL_FLOPS_PER_SECOND = 2e10
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def available_bytes(config: Config) -> float:
    """Return one rank's share of memory: as configured, or the least that the system allows."""
    if config.sampler.max_memory_gb:
        return config.sampler.max_memory_gb * _GB
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (limit := container.read_text().strip()).isdigit():
        limits.append(int(limit))
    limits.append(2**20 * (_count("SLURM_MEM_PER_NODE") or np.inf))
    ranks = next(filter(None, map(_count, _LOCAL_RANKS)), 1) if launched()[1] > 1 else 1
    own = 2**20 * _count("SLURM_MEM_PER_CPU") * (_count("SLURM_CPUS_PER_TASK") or 1)
    return min(min(limits) / ranks, own or np.inf)


def _count(variable: str) -> int:
    """Return the number that an environment variable starts with, as in Slurm's "32(x2),16"."""
    digits = re.match(r"\d+", os.environ.get(variable, ""))
    return int(digits[0]) if digits else 0


def reading_bytes(n_samples: int) -> float:
    return _INTERPRETER_BYTES + _BYTES_PER_SAMPLE * n_samples


def fitting_bytes(problem: CalibrationProblem) -> float:
    """Return the peak memory of one model, before anything large is built."""
    n_theta = int(np.prod(problem.gains.shape))
    if problem.whole_array:
        shared = sum(len(each.pattern) for each in problem.errors if each.kind == "shared")
        copies = _COPIES_OF_A_COLUMN * shared + _FROZEN_COLUMNS * bool(problem.errors)
        of_errors = 16 * copies * problem.data.known.size
        return of_errors + _local_bytes(problem.data, n_theta, problem.whole_array.prior.modes.size)
    return dense_bytes(problem.data, n_theta, bool(problem.sky))


def _local_bytes(data: FitData, n_theta: int, n_modes: int) -> float:
    n_cells, n_pixels = data.known[..., 0].size, 6 * data.field.nside**2
    # The curvature with its copies, the draws, and one group's response with its covariance.
    numbers = 6 * n_modes**2 + 3 * 400 * n_theta + 5 * n_cells * n_pixels + 8 * n_cells**2
    return _INTERPRETER_BYTES + _BYTES_PER_POOLED_CELL * data.known.size + 8 * numbers


def dense_bytes(data: FitData, n_theta: int, has_sky: bool) -> float:
    field = data.field
    n_freq = len(field.freqs_hz)
    rows = n_freq * field.n_rows
    # The derivatives of each channel, the curvature with its copies, and the draws.
    numbers = 6 * rows * n_theta / n_freq + 12 * n_theta**2 + 3 * 3000 * n_theta
    if has_sky:
        built = len(frequency_nodes(field)) * field.n_rows
        rank = min(built, 6 * field.nside**2, _expected_rank(field))
        numbers += max(built**2 + 3 * built * rank, 5 * rows * rank + 3 * rank**2)
        numbers += 10 * 12 * field.nside**2 + 2 * 512 * rows
    return reading_bytes(len(data.samples.cell)) + 8 * numbers


def _expected_rank(field: SkyField) -> float:
    """Count the resolution elements of the sky that the array can tell apart, generously."""
    reach_m = field.baseline_m.max() + (field.beam.aperture_m or field.baseline_m.min())
    return 1.5 * (2 * np.pi * reach_m * field.freqs_hz[-1] / speed_of_light) ** 2 / 4


def require(needed: float, config: Config, what: str, is_dense: bool = False) -> None:
    """Stop before memory runs out, and name the settings that would help."""
    if needed > (available := available_bytes(config)):
        local = ', or set sky.covariance = "local"' if is_dense else ""
        raise BayesCalError(
            f"{what} needs about {needed / _GB:.1f} GB, but {available / _GB:.1f} GB is "
            "available; lower data.interval_integrations, data.window_channels or "
            f"data.baseline_m, or raise sampler.max_memory_gb{local}"
        )


def relative_time(competitor: Competitor) -> float:
    """Rank models by their time before any data are read, to share them out and show progress."""
    n_hyper = len(competitor.hyperparameters)
    return 3 + n_hyper if competitor.sky_priors else 1 + n_hyper / 3


def fitting_seconds(problem: CalibrationProblem, config: Config) -> float:
    """Time the model's own steps on this machine, and multiply by their usual numbers."""
    h = problem.centre
    if problem.whole_array:
        return _whole_array_seconds(problem.whole_array, config)
    likelihood, prior = problem.likelihood(h), problem.prior(h)
    mode = find_mode(likelihood, prior, problem.starts()[0])
    start = time.perf_counter()
    find_mode(problem.likelihood(h), prior, mode.theta, mode)
    middle = time.perf_counter()
    likelihood(mode.theta)
    climb, call = middle - start, time.perf_counter() - middle
    if config.sampler.engine == "laplace":
        return (10 + 30 * len(h)) * climb
    if not config.sampler.repartition:
        return 3e5 * (prior.size + len(h)) * (climb if len(h) else call)
    if config.sampler.surrogate is False:
        return 2e4 * (climb if len(h) else call)
    # Most calls are the exact draws; the climbs from the prior and the surrogate take the rest.
    calls, climbs = 1.3 * (config.sampler.draws or DRAWS) + 120 * len(h), 50 * len(h)
    return 1 + 0.7 * len(h) + calls * call + climbs * climb


def _whole_array_seconds(problem: WholeArray, config: Config) -> float:
    """A call is timed. The curvatures and their factors are counted, at a usual speed of BLAS."""
    h, u = np.zeros(problem.n_hyper), problem.start()
    problem.likelihood(h)  # builds the kernels
    start = time.perf_counter()
    problem.expand(u, h)
    call, factor = time.perf_counter() - start, len(u) ** 3 / 3 / _USUAL_FLOPS_PER_SECOND
    if config.sampler.engine == "laplace":
        return 250 * call + 30 * factor
    return 10 + 500 * call + 200 * factor
