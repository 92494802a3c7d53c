"""Turn a fit, and the evidence of a model on it, into the records that are stored."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.calibration.network import Network, divide, ever
from bayescal_ns.calibration.relative.uncertainty import relative_variance
from bayescal_ns.config.competitor import Competitor
from bayescal_ns.config.priors import LogUniform, Prior
from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.observation.types import Observation, Span
from bayescal_ns.pipeline.gain_effects import flux_scale_columns, gain_draws, most_flux_scale_bias
from bayescal_ns.pipeline.goodness import Level, goodness
from bayescal_ns.pipeline.missing_power import missing_power
from bayescal_ns.pipeline.sky_shift import shift_scores
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.relabel import physical_values
from bayescal_ns.results.records import PRIOR_SCORES, FitRecord, ResultRecord
from bayescal_ns.results.remarks import SEPARATOR

_BOUNDED_EDGE, _NORMAL_EDGE = 2.2, 3.0
"""In σ: the outer 1.4% at each end of a bounded prior, and the tail of a normal one."""
_NEGLIGIBLE = 1e-8
"""Draws lighter than this share of the heaviest change no stored figure."""
_LARGE_HIDDEN = 0.15
_LOUD_SKY = 10.0
"""In rms over the noise. The stated errors of Bayes factors hold at 1.5, and can fail at 30."""

_MOSTLY = 0.5
"""Above this share of a typical gain's variance, H matters more than all that the model fits."""


def fit_record(
    fit: FitData, observation: Observation, mode: str, jones: int, fingerprint: dict[str, Any]
) -> FitRecord:
    span, calibration, field = observation.span, fit.calibration, fit.field
    notes = [*observation.notes, *calibration.notes, *field.beam.notes, *field.known.notes]
    if (chi2 := calibration.redundant_chi2) is not None:
        notes.append(f"the relative gain H was solved from redundancy, with χ²/dof = {chi2:.2f}")
    if (neighbourhood := fit.neighbourhood) is not None:
        notes.append(
            f"the missing sky's covariance is local: each of {len(field.vectors)} groups is "
            f"conditioned on up to {neighbourhood.count} neighbours"
        )
    rejected = np.zeros_like(observation.good)
    if calibration.as_read is not None:
        has_gains = Network.of(observation).both(calibration.relative_good)
        rejected = calibration.as_read & has_gains & ~observation.good
    touched = np.flatnonzero(ever(rejected))
    return FitRecord(
        key=span.key,
        mode=mode,
        polarization=span.polarization,
        jones=int(jones),
        window=int(span.window),
        interval=int(span.interval),
        pol_convention=observation.pol_convention,
        nside=field.nside,
        reference_hz=field.reference_hz,
        antenna_names=[str(name) for name in observation.array.names],
        amplitude_names=[str(name) for name in calibration.basis.amplitude_names],
        phase_names=[str(name) for name in calibration.basis.phase_names],
        flagged={cause: int(count) for cause, count in observation.flagged.items()},
        notes=list(dict.fromkeys(notes)),
        fingerprint=fingerprint,
        freqs_hz=span.freqs_hz,
        times_jd=span.times_jd,
        lsts=span.lsts,
        antenna_numbers=observation.array.numbers,
        vectors=fit.vectors,
        counts=fit.samples.count.astype(int),
        model_visibilities=fit.known,
        relative=calibration.relative,
        relative_good=calibration.relative_good,
        relative_variance=np.array(relative_variance(observation, calibration)),
        amplitude_basis=calibration.basis.amplitude,
        phase_basis=calibration.basis.phase,
        reference_amplitude=calibration.reference_amplitude,
        reference_phase=calibration.reference_phase,
        omega_pp=field.variance_per_power * (field.reference_hz / field.freqs_hz) ** 4,
        ripple_error=calibration.ripple.error if calibration.ripple else None,
        rejected_pairs=observation.pairs[touched] if len(touched) else None,
        rejected_samples=rejected[..., touched] if len(touched) else None,
    )


def result_record(
    problem: CalibrationProblem, evidence: Evidence, run: dict[str, Any]
) -> ResultRecord:
    """``run`` holds the entries of the row that say how the job was run."""
    fit, draws, weights = problem.data, evidence.draws, evidence.weights
    assert draws.theta is not None
    columns = evidence_columns(problem.name, fit.field.span, evidence, evidence.warnings)

    likelihood = problem.posed.likelihood(evidence.best_h)
    state = likelihood.state(evidence.best_theta)
    to_jansky = (fit.samples.count > 0) / np.where(state.root_weight > 0, state.root_weight, 1)
    fitted = min(columns["dimensionality"], len(evidence.best_theta))
    freedom = 2 * fit.samples.total_freedom - fitted
    reduced_chi2 = float(state.chi2 / max(freedom, 1))
    notes, scale = list(_remarks(problem, evidence)), float(likelihood.noise.scale)
    is_sampled = isinstance(problem.competitor.noise.scale, Prior)
    hidden = np.sqrt(weights @ [sum(e.gain_error(h) ** 2 for e in problem.errors) for h in draws.h])
    kept = weighty(weights)
    of_gains = gain_draws(
        fit, problem.gains, draws.theta[kept], weights[kept] / weights[kept].sum()
    )
    tested = goodness(fit, state, of_gains, Level(scale, is_sampled, reduced_chi2), float(hidden))
    notes += tested.harmless
    local = state if isinstance(state, LocalState) else None
    if local and problem.sky:
        notes += _of_a_loud_sky(local)
    if hidden > _LARGE_HIDDEN:
        notes.append(
            f"its error terms make each gain uncertain by {hidden:.0%}, which is more than dishes "
            "differ by; look for crosstalk between antennas"
        )

    row = {
        **columns,
        "reduced_chi2": reduced_chi2,
        "noise_scale": scale,
        "hidden_gain_error": float(hidden),
        "covariance": "local" if fit.neighbourhood else "dense",
        "neighbours": fit.neighbourhood.count if fit.neighbourhood else None,
        "n_samples": len(fit.samples.cell),
        "misfit": "; ".join(tested.misfits),
        "notes": SEPARATOR.join(notes),
        "n_calls": evidence.calls,
        **flux_scale_columns(
            of_gains.flux_scale_variance(), most_flux_scale_bias(fit, state, of_gains)
        ),
        "misfit_gain_error": tested.gain_error,
        "local_shift": local.gain_from_neighbours() if local else 0.0,
        **run,
    }
    return ResultRecord(
        row=row,
        settings=problem.competitor.as_table(),
        warnings=evidence.warnings,
        notes=notes,
        hyper_names=[hyper.name for hyper in problem.competitor.hyperparameters],
        linear=bool(problem.gains.linear),
        weights=of_gains.weights,
        log_likelihood=draws.log_likelihood[kept],
        hypers=physical_values(problem, draws.h[kept]),
        best_hypers=evidence.best_h,
        theta=of_gains.theta,
        time_basis=problem.gains.time,
        mismatch=state.residual * to_jansky,
        residual=state.unexplained * to_jansky,
        chi2=np.abs(state.unexplained) ** 2 + 2 * state.cells.scatter,
        profiles={kind: each.as_table() for kind, each in tested.profiles.items()},
        prior_quantiles=prior_quantiles(problem.hypers),
        missing=missing_power(problem, evidence, local) if local else {},
        antenna_chi2=tested.antenna_chi2,
        noise_jy2=_noise_of_a_baseline(fit, state.root_weight),
        **(_subtractable(problem, evidence.best_h, local) if local else {}),
        **(shift_scores(fit, local) if local and problem.sky else {}),
    )


def _of_a_loud_sky(state: LocalState) -> list[str]:
    """Halving the neighbours may then, by chance, show far less than the whole error."""
    fitted = (state.residual - state.unexplained)[state.root_weight > 0]
    loudness = float(np.sqrt(np.mean(np.abs(fitted) ** 2) / 2))
    if loudness < _LOUD_SKY or state.likelihood.basis.pools.neighbourhood.is_complete:
        return []
    return [
        f"what is missing is {loudness:.0f} times the noise, so the local covariance may move a "
        "Bayes factor by 3 nats more than its error says; raise sky.neighbours before you quote one"
    ]


def _noise_of_a_baseline(fit: FitData, root_weight: Floats) -> Floats:
    """``root_weight`` is one over the rms of the real part of a group's average."""
    precision = divide(root_weight**2 / 2, fit.samples.count.astype(float)).sum(axis=1)
    has_data = np.count_nonzero(precision, axis=1).astype(float)
    return divide(has_data, precision.sum(axis=1))


def _subtractable(problem: CalibrationProblem, h: Floats, state: LocalState) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for error in problem.errors:
        found |= error.posterior_mean(problem.data, h, state)
    return found and found | {"fitted_freqs_hz": problem.data.field.freqs_hz}


def prior_quantiles(hypers: Hypers) -> Floats:
    return hypers.table(PRIOR_SCORES[:, None] + hypers.centre)


def weighty(weights: Floats) -> Bools:
    return weights > _NEGLIGIBLE * weights.max()


def noting_noise_of_h(record: ResultRecord, fit: FitRecord) -> ResultRecord:
    """Add a note if the error of the gains is mostly the noise of a solved H."""
    good = record.gains_good(fit)
    if not fit.relative_variance[:, good].any():
        return record
    of_h = np.median(record.relative_variance(fit).sum(axis=0)[good])
    total = np.median(record.gain_moments(fit)[1].sum(axis=0)[good])
    if not of_h > _MOSTLY * total:
        return record
    note = (
        f"{of_h / total:.0%} of a typical gain's variance is the noise of H (the relative gains), "
        "which no gain prior reaches in redundant mode; for better gains use sky mode, which "
        "bayescal-ns init sets up"
    )
    notes = [*record.notes, note]
    return replace(record, notes=notes, row=record.row | {"notes": SEPARATOR.join(notes)})


def evidence_columns(
    model: str, span: Span, evidence: Evidence, warnings: list[str]
) -> dict[str, Any]:
    """Return the entries of a row that a single fit and a joined one get in the same way."""
    # Against the prior π, from the exact ln L: the chain's own ln L′ would give them against q.
    log_l, weights = evidence.draws.log_likelihood, evidence.weights
    mean = float(np.average(log_l, weights=weights))
    # Bessel's correction is infinite where a failed check has left all the weight on one draw.
    freedom = max(1 - float(weights @ weights) / weights.sum() ** 2, 0.5)
    variance = float(np.average((log_l - mean) ** 2, weights=weights) / freedom)
    return {
        "model": model,
        "polarization": span.polarization,
        "fit": span.key,
        "window": int(span.window),
        "interval": int(span.interval),
        "low_mhz": float(span.freqs_hz[0] / 1e6),
        "high_mhz": float(span.freqs_hz[-1] / 1e6),
        "log_z": evidence.log_z,
        "log_z_err": evidence.error,
        "log_l_mean": mean,
        "d_kl": mean - evidence.log_z,
        "dimensionality": 2 * variance,
        "n_hyperparameters": evidence.draws.h.shape[1],
        "check": "warn" if warnings else "pass",
        "warnings": SEPARATOR.join(warnings),
        **_sampling_columns(evidence),
    }


def _sampling_columns(evidence: Evidence) -> dict[str, Any]:
    if (sampling := evidence.sampling) is None:
        unknown = ("check_log_z", "check_log_z_err", "correction", "pareto_k", "insertion_p")
        none = {"check_points": 0, "surrogate": False, "live_points": 0}
        return dict.fromkeys(unknown) | none | {"ess": len(evidence.weights) / 2}
    return {
        "check_log_z": sampling.check_log_z,
        "check_log_z_err": sampling.check_error,
        "correction": sampling.correction,
        "ess": sampling.check.ess,
        "check_points": len(sampling.check.evaluations),
        "pareto_k": sampling.check.pareto_k,
        "insertion_p": sampling.insertion_p,
        "surrogate": sampling.used_surrogate,
        "live_points": sampling.live_points,
    }


def _remarks(problem: CalibrationProblem, evidence: Evidence) -> Iterator[str]:
    """Yield what leaves ln Z right for the model as stated, but puts that model in question."""
    yield from problem.gain_prior.notes()
    for error in problem.errors:
        yield from error.notes
    nside, needed = problem.data.field.nside, problem.data.needed_nside
    if problem.sky and nside < needed:
        yield (
            f"sky.nside = {nside} is too coarse for these baselines, so the fitted sky cannot "
            f"match a real one; remove it, or raise it to {needed}"
        )
    yield from at_edges(problem.competitor, evidence)
    widest = problem.gain_prior.widest_phase(evidence.best_h, problem.gains)
    if widest > 2 * problem.data.calibration.basis.radian:
        yield "the phase prior reaches other aliases of the gains, but only one counts; narrow it"


def at_edges(competitor: Competitor, evidence: Evidence) -> Iterator[str]:
    for hyper, x in zip(competitor.hyperparameters, evidence.draws.h.T, strict=True):
        # A third of the mass is enough, because two components may take turns at the edge.
        outside = np.abs(x) > (_BOUNDED_EDGE if hyper.is_bounded else _NORMAL_EDGE)
        if evidence.weights @ outside > 1 / 3:
            middle = np.quantile(x, 0.5, weights=evidence.weights * outside, method="inverted_cdf")
            value = hyper.prior.from_normal(float(middle))
            cure = "widen that prior"
            if isinstance(hyper.prior, LogUniform) and middle < 0:
                cure = "the data do not need this term, or else that edge is too high"
            yield f"{hyper.name} = {value:.3g} lies at the edge of its prior; {cure}"
