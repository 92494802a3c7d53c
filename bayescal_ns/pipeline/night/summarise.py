"""Turn a joined model's evidence into its record, after testing it against every piece."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaincc

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.calibration.delays import fill_gaps
from bayescal_ns.calibration.network import divide
from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.joining.flux_drift import with_shared_drift
from bayescal_ns.joining.model import JoinedModel
from bayescal_ns.observation.axes import locate
from bayescal_ns.pipeline.gain_effects import flux_scale_columns, flux_scale_variance
from bayescal_ns.pipeline.goodness import CHANCE, EXCESS, Profile
from bayescal_ns.pipeline.summarise import at_edges, evidence_columns, prior_quantiles, weighty
from bayescal_ns.results.mode_draws import MOST_EXPANDED_BYTES, ModeDraws
from bayescal_ns.results.questions import Design
from bayescal_ns.results.records import FLUX_BIAS_RMS, SECTORS, FitRecord, ResultRecord
from bayescal_ns.results.remarks import SEPARATOR, gathered, remarks

_LEAST_VARIANCE = 1e-16
_ROUGH_ODDS = (
    "a piece sees only two windows of this band, so ln B between spectra may be wrong by half; "
    "to quote one, fit one wide window"
)


def with_gains(model: JoinedModel, evidence: Evidence) -> tuple[Evidence, Floats | ModeDraws]:
    """Return it with the pieces' errors added to that of ln Z, and the draws of θ."""
    modes, draws = model.prior.modes, evidence.draws
    assert draws.theta is not None
    kept = weighty(evidence.weights)
    weights = evidence.weights[kept] / evidence.weights[kept].sum()
    mean, spectra = modes.mean.reshape(model.gains.shape), np.ascontiguousarray(modes.spectra.T)
    theta: Floats | ModeDraws
    theta = ModeDraws(
        draws.theta[kept], mean, modes.mixing.toarray(), modes.source, modes.terms, spectra
    )
    best_theta = theta.at(evidence.best_theta)
    theta = with_shared_drift(model, theta, best_theta, weights)
    flat = None
    if 4 * np.prod(theta.shape, dtype=float) <= MOST_EXPANDED_BYTES:
        theta = np.fromiter(theta, np.dtype((np.float32, mean.shape)), len(theta))
        flat = theta.reshape(len(theta), -1)
    errors = [weight * model.rows[key]["log_z_err"] for key, weight in model.weights.items()]
    evidence = replace(
        evidence,
        error=float(np.linalg.norm([evidence.error, *errors])),
        draws=type(draws)(draws.h[kept], flat, draws.log_likelihood[kept]),
        weights=weights,
        best_theta=best_theta.ravel(),
    )
    return evidence, theta


def _flux_scale_bias(rows: list[dict[str, Any]]) -> float:
    """All pieces have one sky model, so it does not average down. Each counts by its precision."""
    biases = np.array([row.get("flux_scale_bias", 0.0) for row in rows])
    errors = np.array([row.get("flux_scale_error", 0.0) for row in rows])
    variances = np.maximum(errors**2 - (FLUX_BIAS_RMS * biases) ** 2, _LEAST_VARIANCE)
    return float(np.average(biases, weights=1 / variances))


def joined_record(
    model: JoinedModel,
    evidence: Evidence,
    theta: Floats | ModeDraws,
    settings: dict[str, Any],
    run: dict[str, Any],
) -> ResultRecord:
    fit, draws, weights, rows = model.fit, evidence.draws, evidence.weights, model.rows
    chi2, disagreements = _test_pieces(model, evidence.best_theta.reshape(model.gains.shape))
    warnings = list(dict.fromkeys([*evidence.warnings, *_gathered(model, "doubts")]))
    notes = [*at_edges(model.hypers.competitor, evidence), *_gathered(model, "remarks")]
    notes += _of_jumps(fit)
    has_inner_windows = min(model.whole.signs.values()) < 0
    if has_inner_windows and model.hypers.competitor.spectrum is not None:
        notes.append(_ROUGH_ODDS)
    counted = [row for key, row in rows.items() if model.weights[key] > 0]
    shares = np.array([row["n_samples"] for row in counted], float)

    def mean(column: str) -> float:
        return float(np.average([row[column] for row in counted], weights=shares))

    of_flux_scale = flux_scale_variance(model.gains, theta, weights, _measured(model))
    shifts: list[Any] = [rows[key].get("local_shift") for key in model.weights]
    row = {
        **evidence_columns(model.hypers.name, fit.span, evidence, warnings),
        **{column: mean(column) for column in ("reduced_chi2", "noise_scale", "hidden_gain_error")},
        **{column: counted[0][column] for column in ("covariance", "neighbours")},
        "n_samples": int(fit.counts.sum()),
        "misfit": "; ".join([*disagreements, *_gathered(model, "misfit")]),
        "notes": SEPARATOR.join(notes),
        "n_calls": evidence.calls + sum(each["n_calls"] for each in rows.values()),
        **flux_scale_columns(of_flux_scale, _flux_scale_bias(counted)),
        "misfit_gain_error": max(each.get("misfit_gain_error", 0.0) for each in counted),
        "local_shift": None if None in shifts else float(np.dot(shifts, [*model.weights.values()])),
        "pieces_model": model.stored_as,
        "design": str(Design.of(settings)),
        **run,
        "seconds": run["seconds"] + sum(each["seconds"] for each in rows.values()),
    }
    unknown = np.full(fit.counts.shape, np.nan, complex)
    return ResultRecord(
        row=row,
        settings=settings,
        warnings=warnings,
        notes=notes,
        hyper_names=[hyper.name for hyper in model.hypers.competitor.hyperparameters],
        linear=False,
        weights=weights,
        log_likelihood=draws.log_likelihood,
        hypers=model.hypers.table(draws.h),
        best_hypers=evidence.best_h,
        theta=theta,
        time_basis=model.gains.time,
        mismatch=unknown,
        residual=unknown,
        chi2=chi2,
        profiles={"antenna": _by_antenna(model).as_table()},
        prior_quantiles=prior_quantiles(model.hypers),
        missing=counted[int(shares.argmax())].get("missing", {}),
        antenna_chi2=_antenna_chi2(model),
        piece_hypers=_of_each_piece(model),
        **_shift_scores(model),
    )


def _shift_scores(model: JoinedModel) -> dict[str, Any]:
    """A sector's score adds over the windows, since they see one another's missing sky."""
    numbers, store = model.fit.antenna_numbers, model.whole.store
    scores, information, places = (np.zeros((2, n)) for n in (SECTORS, 2, len(numbers)))
    for key, weight in model.weights.items():
        piece = model.shifts[key]
        if piece["shift_scores"] is None:
            return {}
        scores += weight * piece["shift_scores"]
        information += weight * piece["shift_information"]
        places[:, locate(store.load_fit(key).antenna_numbers, numbers)] = piece["shift_places_m"]
    return {"shift_scores": scores, "shift_information": information, "shift_places_m": places}


def _of_jumps(fit: FitRecord) -> list[str]:
    names = dict(zip(fit.antenna_numbers.tolist(), fit.antenna_names, strict=True))
    jumped = list(dict.fromkeys(names[each["antenna"]] for each in fit.jumps))
    if not jumped:
        return []
    return [f"the gains of these antennas jump, and are new from there on: {', '.join(jumped)}"]


def _measured(model: JoinedModel) -> Bools:
    """Return where data measure each curve, as (curve, frequency)."""
    fit = model.fit
    assert fit.measured is not None
    bases = np.hstack([fit.amplitude_basis, model.gains.phase])
    return (fit.measured.any(axis=0) @ (bases != 0)).T


def _by_antenna(model: JoinedModel) -> Profile:
    """Sum the pieces' own χ²."""
    numbers = model.fit.antenna_numbers
    power, count = np.zeros((2, len(numbers)))
    for key, row in model.rows.items():
        own, sign = row["by_antenna"], model.whole.signs[key]
        places = locate(np.array(own["places"]), numbers)
        power[places] += sign * np.multiply(own["ratio"], own["count"])
        count[places] += sign * np.array(own["count"])
    return Profile(numbers, divide(power, count), count)


def _antenna_chi2(model: JoinedModel) -> Floats | None:
    """Average the pieces' own on the nodes, and interpolate it over those that have none."""
    sums, counts = np.zeros((2, *model.fit.relative.shape), np.float32)
    for piece in model.pieces():
        if piece.record.antenna_chi2 is None:
            return None
        cells = np.ix_(piece.placed.channels, piece.placed.antennas)
        for node, own in zip(
            model.whole.nodes_of(piece.fit), piece.record.antenna_chi2, strict=True
        ):
            sums[node][cells] += own
            counts[node][cells] += own > 0
    means, known = (each.reshape(len(sums), -1) for each in (divide(sums, counts), counts > 0))
    return fill_gaps(means, known, model.fit.times_jd).reshape(sums.shape).astype(np.float32)


def _test_pieces(model: JoinedModel, theta: Floats) -> tuple[Floats, list[str]]:
    """Return the pieces' own χ² on the nodes, and whether they agree with the joined gains."""
    fit, failed = model.fit, {}
    chi2, counts = np.zeros((2, *fit.counts.shape))
    for piece in model.pieces():
        for time, node in enumerate(model.whole.nodes_of(piece.fit)):
            chi2[piece.placed.channels, node, 0] += piece.record.chi2[:, time]
            counts[piece.placed.channels, node] += piece.fit.counts[:, time]
        squares = (piece.record.offsets - piece.moved(piece.within(theta))) ** 2
        is_unlikely = gammaincc(len(squares) / 2, squares.sum() / 2) < CHANCE / len(model.rows)
        if is_unlikely and squares.mean() > EXCESS:
            failed[_place(piece.fit.freqs_hz, piece.fit.times_jd)] = squares.mean()
    said = []
    if failed:
        worst = max(failed, key=failed.__getitem__)
        said.append(
            f"{len(failed)} piece(s) favour other gains than the joined ones, with χ² up to "
            f"{failed[worst]:.3g} times the predicted at {worst}; the gains may jump or drift, or "
            "be rougher than their prior allows"
        )
    return divide(chi2, counts) * fit.counts, said


def _place(freqs_hz: Floats, times_jd: Floats) -> str:
    return f"{freqs_hz[0] / 1e6:.1f}–{freqs_hz[-1] / 1e6:.1f} MHz, JD {times_jd[0]:.5f}"


def _gathered(model: JoinedModel, column: str) -> list[str]:
    said = {}
    for piece in model.fit.pieces:
        row = model.rows[piece["key"]]
        place = _place(1e6 * np.array([row["low_mhz"], row["high_mhz"]]), piece["times_jd"])
        own = remarks(row, column) if isinstance(row[column], str) else row[column]
        said[f"at {place} ({piece['key']})"] = own
    return gathered(said, "pieces")


def _of_each_piece(model: JoinedModel) -> dict[str, list[float]]:
    """Return the least, middle and greatest of the pieces' medians of their own hyperparameters."""
    joined = {hyper.name for hyper in model.hypers.competitor.hyperparameters}
    medians = defaultdict(list)
    for row in model.rows.values():
        for name, value in row.get("hyper_medians", {}).items():
            if name not in joined:
                medians[name].append(value)
    return {name: np.quantile(each, (0, 0.5, 1)).tolist() for name, each in medians.items()}
