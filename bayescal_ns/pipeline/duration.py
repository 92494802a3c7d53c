"""Estimate a job's time on one core, from its counts. performance.md has how well that does.

The constants are seconds on a usual machine, and `slowness` compares this one with that.
"""

import time

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.config.competitor import Competitor
from bayescal_ns.inference.evidence import MOST_LIVE_POINTS
from bayescal_ns.inference.plan import affordable_draws, affordable_large_draws
from bayescal_ns.pipeline.memory import dense_rank, summed_rows
from bayescal_ns.pipeline.size import FitSize, ModelSize
from bayescal_ns.problem.whole_array import FLOPS_PER_CELL

FIXED_SECONDS = 12.0
"""Imports and the report."""

_FLOP = 1 / 3e10
_FLOPS_PER_LOAD = 20
"""In redundant mode a call reads each channel's stored products, in place of forming them."""
_PROBE_SECONDS = 0.03
_PREPARING_A_SAMPLE, _PREPARING_A_CURVE_CELL = 4e-6, 1e-4
_SEARCHING_A_CHANNEL_PAIR = 1e-5
"""The searches for delays and tilts take a grid whose size follows the number of channels."""

_LEAST_DENSE_CALL, _A_CELL, _A_PIXEL_CELL = 1e-3, 1.5e-7, 3e-8
_LEAST_LOCAL_CALL, _A_LOCAL_CELL, _A_POOL, _A_PAIR = 5e-3, 4e-8, 4e-6, 8e-6
_A_TEMPLATE_CELL, _AN_ERROR_MODE_CELL = 7e-9, 6e-8
"""What a template, and a term per baseline, add to each cell of a call."""
_A_PATTERN_CELL, _A_KERNEL_CELL = 1.5e-6, 5e-5
"""Of each row for the error terms' patterns, and of each pool for the sky's modes."""
_TUNING_THE_PRIOR = 1.5
_SEARCH_CALLS, _SEARCH_FACTORS, _TRAINING_CALLS = 100, 30, 60
"""A gradient counts as more calls, and a curvature as factors. Training is for a hyperparameter."""
_EVALUATIONS_PER_DRAW = 1.6
_A_HYPERPARAMETER = 1.2
"""The surrogate's training, and the sampler's calls of it, at the default target_error."""
_A_LIVE_POINT = 6e-3
_A_PRIOR_ENTRY = 3e-8
_EIGH_FLOPS = 200
"""For each cube of a complex matrix's size, at the slow pace of a small one."""


def slowness() -> float:
    """Time a mix of BLAS, array arithmetic and Python, like that of a fit."""
    matrix, best = np.full((500, 500), 0.5), np.inf
    for _ in range(3):
        start = time.process_time()
        np.exp(1j * (matrix @ matrix))
        sum(float(each.sum()) for each in matrix.reshape(-1, 50))
        best = min(best, time.process_time() - start)
    return best / _PROBE_SECONDS


def relative_time(competitor: Competitor) -> float:
    """Rank models by their time before any data are read, to share them out and show progress."""
    n_hyper = len(competitor.hyperparameters)
    return 3 + n_hyper if competitor.sky_priors else 1 + n_hyper / 3


def preparing_seconds(size: FitSize) -> float:
    """Reading, flagging, H and the reference gains."""
    by_cell = _PREPARING_A_SAMPLE * size.n_read + _PREPARING_A_CURVE_CELL * len(size.array.numbers)
    return by_cell * size.n_cells + _SEARCHING_A_CHANNEL_PAIR * size.n_freq**2


def setting_up_seconds(size: FitSize) -> float:
    """The plug-ins' patterns and defaults."""
    pixels = _A_PIXEL_CELL * 12 * size.nside**2 * size.n_freq * size.config.has_sky
    if not size.config.error_kinds:
        return pixels
    if size.pools is None:
        return pixels + _white_modes_seconds(size)
    return pixels + _A_PATTERN_CELL * size.n_rows * size.n_cells


def kernel_seconds(size: FitSize) -> float:
    """The missing sky's covariance, which the models of a fit share."""
    if not size.config.has_sky:
        return 0.0
    if size.pools is not None:
        return _A_KERNEL_CELL * len(size.pools) * size.n_cells * (1 + size.n_cells / 1000)
    rows, pixels = summed_rows(size), 6 * size.nside**2
    return rows * pixels * (_A_PIXEL_CELL + rows * _FLOP)


def _white_modes_seconds(size: FitSize) -> float:
    # A uniform sky takes the coarsest grid that will do, and only the pixels that the beam sees.
    responding = size.n_cells * size.nside**2 * _A_PIXEL_CELL
    return len(size.vectors) * (responding + _EIGH_FLOPS * size.n_cells**3 * _FLOP)


def fitting_seconds(size: FitSize, model: ModelSize) -> float:
    sampler = size.config.sampler
    seconds = _dense_seconds(size, model) if size.pools is None else _local_seconds(size, model)
    if sampler.engine == "laplace":
        return seconds
    wanted = min(4 / sampler.target_error**2, MOST_LIVE_POINTS)
    sampling = _A_LIVE_POINT * (sampler.live_points or wanted)
    return seconds + sampling + _A_HYPERPARAMETER * model.n_hyper


def joining_seconds(size: FitSize) -> float:
    """``size`` has the whole band, and the nodes as its times. This is for every model."""
    is_quick, total = size.config.sampler.engine == "laplace", 0.0
    for model in (ModelSize.of(size, name) for name in size.config.competitors):
        factors, calls = (20, 1500) if is_quick else (200, 3000)
        a_call = _LEAST_DENSE_CALL + _A_PRIOR_ENTRY * model.n_theta * model.n_modes / model.n_curves
        total += factors * model.n_modes**3 * _FLOP + calls * a_call
    return total


def _draws(size: FitSize, usual: int) -> float:
    """A smaller target_error lengthens the check, up to a few times."""
    sampler = size.config.sampler
    return (sampler.draws or usual) * float(np.clip((0.05 / sampler.target_error) ** 2, 1, 3))


def _loud_modes(size: FitSize) -> float:
    """Count the delays and fringe rates that each group can hold, with a few for their tails."""
    span, reach_m = size.span, size.lengths_m + (size.beam.aperture_m or size.lengths_m.min())
    delays = 2 * np.ptp(span.freqs_hz) * reach_m / speed_of_light + 3
    turn = 2 * np.pi * np.ptp(span.times_jd)
    rates = 2 * turn * reach_m * span.freqs_hz[-1] / speed_of_light + 1.5
    by_group = 2 * np.minimum(delays, size.n_freq) * np.minimum(rates, size.n_time)
    return min(float(by_group.sum()), dense_rank(size))


def _dense_seconds(size: FitSize, model: ModelSize) -> float:
    sampler, n_hyper, rows = size.config.sampler, model.n_hyper, 2 * size.n_cells * size.n_rows
    rank = _loud_modes(size) if model.has_sky else 0.0
    summed = rows if size.is_sky_mode else _FLOPS_PER_LOAD * size.n_freq
    flops = rank**3 / 3 + summed * rank**2
    call = _LEAST_DENSE_CALL + _A_CELL * rows + flops * _FLOP
    by_gains = model.n_theta**3 + rank * model.n_theta * (rank + model.n_theta)
    climb = 4 * call + 4 * by_gains * _FLOP
    if sampler.engine == "laplace":
        return (10 + 30 * n_hyper) * climb
    if not sampler.repartition:
        return 3e5 * (model.n_modes + n_hyper) * call
    if sampler.surrogate is False:
        return 2e4 * (climb if n_hyper else call)
    # Most calls are the exact draws; the climbs from the prior and the surrogate take the rest.
    calls = 1.3 * _draws(size, affordable_draws(flops + model.n_theta**3)) + 120 * n_hyper
    return calls * (call + model.n_theta**3 / 3 * _FLOP) + 50 * n_hyper * climb


def _local_seconds(size: FitSize, model: ModelSize) -> float:
    assert size.pools is not None
    cells, a_cell = size.n_cells * size.n_rows, _A_LOCAL_CELL + _A_TEMPLATE_CELL * model.n_templates
    if model.n_errors and "baseline" in size.config.error_kinds:
        a_cell += _AN_ERROR_MODE_CELL
    call = _LEAST_LOCAL_CALL + a_cell * cells
    if model.has_sky:
        call += _A_POOL * len(size.pools) + _A_PAIR * len(size.neighbourhood.pairs)
    factor = model.n_modes**3 / 3 * _FLOP
    search = _TUNING_THE_PRIOR + _SEARCH_CALLS * call + _SEARCH_FACTORS * factor
    if size.config.sampler.engine == "laplace":
        return search
    evaluations = _EVALUATIONS_PER_DRAW * _draws(
        size, affordable_large_draws(FLOPS_PER_CELL * cells, model.n_modes)
    )
    return (
        1.5 * search
        + _TRAINING_CALLS * model.n_likelihood_hyper * call
        + evaluations * (call + factor / 2)
    )
