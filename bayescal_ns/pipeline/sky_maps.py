"""The posterior of what was integrated out: the missing sky, and the errors of known fluxes."""

import csv
import io
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.atomic import replacing, write_text
from bayescal_ns.likelihood.samples import per_row, to_rows
from bayescal_ns.likelihood.solvers.dense import draw_skies
from bayescal_ns.plugins import SourceErrors
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.results.records import ResultRecord
from bayescal_ns.results.store import FLUX_CORRECTIONS, MISSING_SKY
from bayescal_ns.results.text import spreadsheet_safe
from bayescal_ns.sky.patterns import Cross

_GAIN_DRAWS = 200
"""Draws of the gains whose scatter is added to the error, which they give to 5%."""
_MOST_EXACT_FLOPS = 1e12
_SIMULATED_SKIES = 400
"""Where a map's exact errors would take more arithmetic, they come from simulated skies, to 7%."""

_Term = tuple[Cross, Floats]


def _solver(
    problem: CalibrationProblem, record: ResultRecord
) -> Callable[[Floats, list[_Term]], tuple[Floats, Floats]]:
    """Condition on the best hyperparameters, and average over the gains."""
    likelihood, field = problem.likelihood(record.best_hypers), problem.data.field
    draws = np.asarray(record.theta)
    state = likelihood.state(np.tensordot(record.weights, draws, axes=1).ravel())
    picks = np.searchsorted(np.cumsum(record.weights), (np.arange(_GAIN_DRAWS) + 0.5) / _GAIN_DRAWS)
    gains = [likelihood.gains.gains(theta.ravel()) for theta in draws[picks]]
    residuals = [state.root_weight * (state.cells.mean / each - field.model) for each in gains]
    rows = np.stack([to_rows(each) for each in (state.residual, *residuals)], axis=-1)
    pulls = state.factor.solve(rows).reshape(-1, rows.shape[-1])
    # Single precision is twice as fast, and ample for a variance from a few hundred draws.
    by_gains = (pulls[:, 1:] - pulls[:, 1:].mean(axis=1, keepdims=True)).astype(np.float32)
    root_weight = per_row(state.root_weight)[..., None]
    rank = sum(len(term.kernel.modes.power) for term in likelihood.terms)
    simulated = None
    if 4 * len(pulls) * rank * len(field.directions) / 2 > _MOST_EXACT_FLOPS:
        rng, nominal = np.random.default_rng(0), problem.data.root_weight[..., None]
        skies = draw_skies(likelihood.terms, _SIMULATED_SKIES, rng)
        noise = rng.normal(size=skies.shape)
        data = skies * root_weight / np.where(nominal > 0, nominal, 1) + noise
        simulated = state.factor.solve(data).reshape(len(pulls), -1).astype(np.float32)

    def solve(directions: Floats, terms: list[_Term]) -> tuple[Floats, Floats]:
        mean, error = np.full((2, len(directions)), np.nan)
        for indices, response in field.responses(directions, field.freqs_hz):
            parts, variance = [], np.zeros(len(indices))
            for term, spectral in terms:
                unit_cross, unit_variance = term(indices, response)
                unit_cross *= spectral[0, 1:, None, None] * root_weight
                parts.append(unit_cross)
                variance += unit_variance * spectral[0, 0]
            cross = sum(parts[1:], parts[0])
            flat = cross.reshape(len(pulls), -1)
            rough = flat.astype(np.float32)
            # The data reduce a variance by that of its estimate.
            if simulated is None or directions is not field.directions:
                explained = np.einsum("frp,frp->p", cross, state.factor.solve(cross))
            else:
                explained = np.mean((simulated.T @ rough) ** 2, axis=0)
            mean[indices] = pulls[:, 0] @ flat
            from_gains = np.mean((by_gains.T @ rough) ** 2, axis=0)
            error[indices] = np.sqrt(np.maximum(variance - explained, 0) + from_gains)
        return mean, error

    return solve


def has_map(problem: CalibrationProblem) -> bool:
    """Only the dense form has a grid fine enough, and only a prior on pixels has pixels."""
    reshaped = any(sky.is_reshaped for sky in problem.sky)
    return bool(problem.sky) and not reshaped and not problem.whole_array


def write_missing_sky(problem: CalibrationProblem, record: ResultRecord, folder: Path) -> None:
    """Write the map, the flux corrections or both, as the model has them."""
    h, field = record.best_hypers, problem.data.field
    solve = _solver(problem, record)
    diffuse, lines = [], []
    for sky in problem.sky:
        pattern, spectral = sky.pattern(h)[1], sky.spectral(h)
        term = sky.kernel(h).cross, spectral
        if isinstance(pattern, SourceErrors):
            sigma = np.array(
                [np.interp(field.reference_hz, field.freqs_hz, s) for s in pattern.sigma_jy.T]
            )
            mean, error = solve(field.apparent(pattern.directions), [term])
            prior = sigma * np.sqrt(spectral[0, 0])
            columns = zip(pattern.names, mean * sigma, error * sigma, prior, strict=True)
            lines += [line for line in columns if np.isfinite(line[1])]
        else:
            diffuse.append(term)
    if diffuse:
        _write_map(folder / MISSING_SKY, solve(field.directions, diffuse), field.reference_hz)
    if lines:
        frequency_mhz = np.clip(field.reference_hz, *field.freqs_hz[[0, -1]]) / 1e6
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["name", "correction_jy", "error_jy", "prior_error_jy", "frequency_mhz"])
        writer.writerows([spreadsheet_safe(str(n)), *rest, frequency_mhz] for n, *rest in lines)
        write_text(folder / FLUX_CORRECTIONS, text.getvalue())


def _write_map(path: Path, maps: tuple[Floats, Floats], reference_hz: float) -> None:
    import healpy

    with replacing(path) as scratch:
        healpy.write_map(
            scratch,
            [np.nan_to_num(each, nan=healpy.UNSEEN) for each in maps],
            dtype=np.float32,
            coord="C",
            column_names=["MEAN", "ERROR"],
            column_units="K",
            extra_header=[("FREQ", reference_hz, "Hz")],
        )
