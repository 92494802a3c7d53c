"""Estimate a fit's memory from its counts, and find how much there is."""

import ctypes
import gc
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.config.load import Config
from bayescal_ns.parallel.launcher import launched
from bayescal_ns.pipeline.size import FitSize, ModelSize
from bayescal_ns.results.mode_draws import MOST_EXPANDED_BYTES
from bayescal_ns.sky.patterns import node_count

_GB = 1e9
_INTERPRETER_BYTES = 4e8
_BYTES_PER_SAMPLE = 90
"""Reading and relative calibration hold about this much for each raw sample."""
_BYTES_PER_POOLED_CELL = 400
"""The samples, the state at one set of gains, its probes, and the terms of its derivatives."""
_BYTES_PER_ERROR_CELL = 100
"""The products of each row with its own modes. Each template adds a complex number."""

_BYTES_PER_RECORDED_GAIN, _BYTES_PER_JOINED_GAIN = 40, 200
"""For each antenna, channel and node: the record; and that with the moments and the gain file."""
_BYTES_PER_DRAWN_GAIN = 1600

_UNUSED_ADDRESSES = 5e8
"""Libraries and their buffers reserve so much more than they use, which ``ulimit -v`` counts."""

_WORTH_RELEASING = 1.5e9
"""A collection takes a tenth of a second, which is as long as the smallest fits."""

_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def least_limit(config: Config) -> tuple[float, str]:
    """Return one rank's share of memory in bytes, and what sets it."""
    return min(_limits(config))


def available_bytes(config: Config) -> float:
    return least_limit(config)[0]


def _limits(config: Config) -> Iterator[tuple[float, str]]:
    for kind, name in ((resource.RLIMIT_AS, "ulimit -v"), (resource.RLIMIT_DATA, "ulimit -d")):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(soft - _UNUSED_ADDRESSES, 0), f"{name}, less what the libraries reserve"
    if config.sampler.max_memory_gb:
        yield config.sampler.max_memory_gb * _GB, "sampler.max_memory_gb"
        return
    import psutil

    ranks = next(filter(None, map(_count, _LOCAL_RANKS)), 1) if launched()[1] > 1 else 1
    share = f", over {ranks} ranks" if ranks > 1 else ""
    yield psutil.virtual_memory().total / ranks, f"the machine's memory{share}"
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (limit := container.read_text().strip()).isdigit():
        yield int(limit) / ranks, f"the container's limit{share}"
    if of_node := _count("SLURM_MEM_PER_NODE"):
        yield 2**20 * of_node / ranks, f"Slurm's --mem{share}"
    if of_cpu := _count("SLURM_MEM_PER_CPU"):
        yield 2**20 * of_cpu * (_count("SLURM_CPUS_PER_TASK") or 1), "Slurm's --mem-per-cpu"


def _count(variable: str) -> int:
    """Return the number that an environment variable starts with, as in Slurm's "32(x2),16"."""
    digits = re.match(r"\d+", os.environ.get(variable, ""))
    return int(digits[0]) if digits else 0


def release() -> None:
    """Free what a finished fit held: its objects refer to each other, and glibc keeps its heap."""
    import psutil

    if psutil.Process().memory_info().rss > _WORTH_RELEASING:
        gc.collect()
        with suppress(AttributeError):  # other C libraries have no such call
            ctypes.CDLL(None).malloc_trim(0)


def reading_bytes(size: FitSize) -> float:
    return _INTERPRETER_BYTES + _BYTES_PER_SAMPLE * size.n_read * size.n_cells


def job_bytes(size: FitSize) -> float:
    """Return the peak memory of the largest model."""
    of_model = _dense_bytes if size.pools is None else _local_bytes
    return max(of_model(size, ModelSize.of(size, name)) for name in size.config.competitors)


def joining_bytes(size: FitSize) -> float:
    """``size`` has the whole band, and the nodes as its times."""
    models = [ModelSize.of(size, name) for name in size.config.competitors]
    n_gains = size.n_cells * len(size.array.numbers)
    # The curvature, its factor and what a piece adds; and the modes, with the prior's bases.
    numbers = max(2.5 * each.n_modes**2 + 7 * each.n_modes * size.n_freq for each in models)
    solving = 8 * numbers + _BYTES_PER_RECORDED_GAIN * n_gains
    draws = max(
        min(_BYTES_PER_DRAWN_GAIN * each.n_theta, MOST_EXPANDED_BYTES)
        + 16 * each.n_modes * size.n_freq
        for each in models
    )
    return _INTERPRETER_BYTES + max(solving, draws + _BYTES_PER_JOINED_GAIN * n_gains)


def _local_bytes(size: FitSize, model: ModelSize) -> float:
    of_errors = _BYTES_PER_ERROR_CELL * bool(model.n_errors) + 16 * model.n_templates
    by_cell = (_BYTES_PER_POOLED_CELL + of_errors) * size.n_cells * size.n_rows
    numbers = 5 * model.n_modes**2 + 3 * 800 * model.n_theta  # the curvatures, and the draws
    if model.has_sky or model.n_errors:
        # The grid, and one group's response with its covariance.
        numbers += (5 * size.n_cells + 20) * 6 * size.nside**2 + 8 * size.n_cells**2
    return _INTERPRETER_BYTES + by_cell + 8 * numbers


def _dense_bytes(size: FitSize, model: ModelSize) -> float:
    rows, n_theta = 2 * size.n_cells * size.n_rows, model.n_theta
    # The derivatives of each channel, the curvature with its copies, and the draws.
    numbers = 6 * rows * n_theta / size.n_freq + 12 * n_theta**2 + 3 * 3000 * n_theta
    if model.has_sky:
        built, rank = summed_rows(size), dense_rank(size)
        numbers += max(built**2 + 3 * built * rank, 5 * rows * rank + 3 * rank**2)
        numbers += 10 * 12 * size.nside**2 + 2 * 512 * rows
    samples = _BYTES_PER_SAMPLE * size.n_cells * int(size.members.sum())
    return _INTERPRETER_BYTES + samples + 8 * numbers


def summed_rows(size: FitSize) -> int:
    """Return the side of the dense kernel, as it is summed."""
    n_nodes = node_count(size.span.freqs_hz, size.lengths_m.max(), size.beam.aperture_m)
    return 2 * n_nodes * size.n_time * size.n_rows


def dense_rank(size: FitSize) -> float:
    """Count the resolution elements of the sky that the array can tell apart, generously."""
    reach_m = size.lengths_m.max() + (size.beam.aperture_m or size.lengths_m.min())
    elements = 1.5 * (2 * np.pi * reach_m * size.span.freqs_hz[-1] / speed_of_light) ** 2 / 4
    return min(summed_rows(size), 6 * size.nside**2, elements)
