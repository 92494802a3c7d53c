"""One likelihood call on the reference case, beside dense algebra."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from bayescal_ns.inference.laplace import find_mode
from bayescal_ns.likelihood.samples import to_rows
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.simulate import Noise, Scenario, simulate
from timings.commands import make_problem

FIXED = {
    "spectrum": "fixed_beta",
    "sky_prior": {"type": "image", "sigma_k": 12.0},
    "gain_prior": "fourier",
}


def seconds(function: Callable[[], Any], repeats: int) -> float:
    """Return the CPU time of one call, as the best of five batches."""
    batches = []
    for _ in range(5):
        start = time.process_time()
        for _ in range(repeats):
            function()
        batches.append((time.process_time() - start) / repeats)
    return min(batches)


def _mode(problem: CalibrationProblem) -> np.ndarray:
    h = problem.centre
    return find_mode(problem.likelihood(h), problem.prior(h), problem.starts()[0]).theta


def against_the_paper(problem: CalibrationProblem) -> dict[str, float]:
    """The paper's Υ over every pixel. It is given group averages, and may keep its factor."""
    likelihood, theta, field = (
        problem.likelihood(problem.centre),
        _mode(problem),
        problem.data.field,
    )
    state = likelihood.state(theta)
    rows = np.concatenate(
        [r for _, r in field.responses(field.directions, field.freqs_hz)], axis=-1
    )
    spectrum = field.jansky_per_kelvin(field.freqs_hz) * np.sqrt(
        np.diagonal(likelihood.terms[0].spectral)
    )
    system = (rows * (spectrum[:, None] * problem.data.root_weight)[..., None]).reshape(
        -1, rows.shape[-1]
    )

    start = time.process_time()
    upsilon = system.T @ system.copy()
    upsilon[np.diag_indices_from(upsilon)] += 1
    lower = lapack.dpotrf(upsilon.T, lower=True, overwrite_a=True, clean=False)[0]
    factor_s = time.process_time() - start
    residual = to_rows(state.residual).ravel()

    def chi2() -> float:
        explained = blas.dtrsv(lower, residual @ system, lower=True)
        return residual @ residual - explained @ explained

    dense = chi2() + 2 * np.log(np.diagonal(lower)).sum()
    ours_s, dense_s = seconds(lambda: likelihood(theta), 5000), seconds(chi2, 1)
    return {
        "pixels": system.shape[1],
        "ours_s": ours_s,
        "dense_with_its_factor_kept_s": dense_s,
        "dense_factor_s": factor_s,
        "speed_ratio": dense_s / ours_s,
        "ln_l_difference": (
            dense - state.factor.chi2(to_rows(state.residual)) - state.factor.log_det
        )
        / 2,
    }


def against_cholesky(problem: CalibrationProblem, new_hypers: bool) -> dict[str, Any]:
    h, theta = problem.centre, _mode(problem)
    likelihood = problem.likelihood(h)
    factor = likelihood.state(theta).factor
    size = len(vars(factor)["_lower"])
    matrix = np.asfortranarray(size * np.eye(size) + 1)
    call_s = seconds(lambda: (problem.likelihood(h) if new_hypers else likelihood)(theta), 50)
    bare_s = seconds(lambda: lapack.dpotrf(matrix, lower=True, clean=False), 50)
    return {"size": size, "call_s": call_s, "cholesky_s": bare_s, "ratio": call_s / bare_s}


def measure() -> dict[str, Any]:
    raw = simulate(Scenario())
    scaling = raw.redraw(noise=Noise(scales_with_gain=True))
    double = {**FIXED, "spectrum": {"type": "double_power_law", "beta": [2.9, 2.1]}}
    return {
        "fixed β, raw noise": against_cholesky(make_problem(raw, FIXED), False),
        "free β, scaling noise": against_cholesky(
            make_problem(scaling, {**FIXED, "spectrum": "free_beta"}), True
        ),
        "two power laws, raw noise": against_cholesky(make_problem(raw, double), False),
        "fixed β, scaling noise": against_the_paper(make_problem(scaling, FIXED)),
    }
