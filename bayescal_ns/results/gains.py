"""Full antenna gains from a run's posteriors: their mean, their covariance, and draws."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.files.write import SpanGains, filled
from bayescal_ns.errors import BayesCalError
from bayescal_ns.progress import log
from bayescal_ns.results.finished import Finished, Ledger
from bayescal_ns.results.records import FitRecord, ModelRecord
from bayescal_ns.results.store import Store

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyuvdata import UVCal

# A model less probable than this is left out of an average.
_NEGLIGIBLE = 1e-9

_Shares = dict[str, float]


def choose(ledger: Ledger, model: str | None, average: bool) -> dict[str, _Shares]:
    """Return, for each fit, the models whose gains are wanted and the weight of each."""
    if average and model is not None:
        raise BayesCalError("both a model and the average were asked for; ask for one of them")
    if not average:
        return {key: {ledger.name(model, key): 1.0} for key in ledger.by_fit}
    return {
        key: {row["model"]: row["probability"] for row in rows if row["probability"] > _NEGLIGIBLE}
        for key, rows in ledger.by_fit.items()
    }


def _mixture(fit: FitRecord, records: Sequence[ModelRecord], shares: Iterable[float]) -> SpanGains:
    """Average ln g over models. Their disagreement adds to the variance."""
    weights = np.array(list(shares))
    weights /= weights.sum()
    moments = [record.gain_moments(fit) for record in records]
    good = np.all([record.gains_good(fit) for record in records], axis=0)
    origin = np.where(good, moments[0][0], 1)
    # Ratios to the best model's gains keep the phases on one branch.
    offsets = np.array([np.log(np.where(good, gains, 1) / origin) for gains, _ in moments])
    shift = np.tensordot(weights, offsets, axes=1)
    variances = np.array([variance.sum(axis=0) for _, variance in moments])
    variance = np.tensordot(weights, variances + np.abs(offsets - shift) ** 2, axes=1)
    return _part(fit, origin * np.exp(shift), good, np.sqrt(variance))


def _part(fit: FitRecord, gains: Complexes, good: Bools, error: Floats | float) -> SpanGains:
    return SpanGains(
        fit.span, fit.jones, fit.antenna_numbers, gains, good, error, fit.pol_convention
    )


def describe(model: str | None, average: bool) -> str:
    if average:
        return "the probability-weighted average of the models"
    return "the best model of each fit" if model is None else f"the model {model!a}"


def mean_gains(
    store: Store, ledger: Ledger, template: "UVCal", model: str | None, average: bool
) -> "UVCal":
    parts = (
        _mixture(store.load_fit(key), [store.load_model(key, n) for n in shares], shares.values())
        for key, shares in choose(ledger, model, average).items()
    )
    errors = "quality_array is the rms fractional error of each complex gain"
    return filled(template, parts, f"bayescal-ns, {describe(model, average)}; {errors}.")


def _drawer(store: Store, key: str, shares: _Shares) -> Callable[[np.random.Generator], SpanGains]:
    fit, records = store.load_fit(key), [store.load_model(key, name) for name in shares]
    odds = np.array(list(shares.values()))

    def draw(rng: np.random.Generator) -> SpanGains:
        record = records[rng.choice(len(records), p=odds / odds.sum())]
        theta = record.theta[rng.choice(len(record.weights), p=record.weights)]
        amplitude, phase = rng.normal(0, np.sqrt(record.relative_variance(fit)))
        gains = fit.relative * np.exp(record.log_gains(fit, theta) + amplitude + 1j * phase)
        return _part(fit, gains, record.gains_good(fit), 0.0)

    return draw


def gain_draws(
    run: Finished, count: int, model: str | None, average: bool, seed: int
) -> Iterator["UVCal"]:
    """Return draws that are made one at a time. The first ones do not depend on ``count``."""
    for name, value in (("the number of draws", count), ("the seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise BayesCalError(f"{name} is {value!r}; give a whole number, 0 or more")
    chosen, template = choose(run.ledger, model, average), run.stored_gains()
    drawers = [_drawer(run.store, key, shares) for key, shares in chosen.items()]
    stored = min(row["ess"] for row in run.ledger.rows if row["model"] in chosen[row["fit"]])
    if count > stored:
        log.warning("the run holds about %.0f independent draws, so %d will repeat", stored, count)

    def draw(index: int) -> "UVCal":
        rng = np.random.default_rng([seed, index])
        what = f"posterior draw {index} with seed {seed} from {describe(model, average)}"
        cal = filled(template, (drawer(rng) for drawer in drawers), f"bayescal-ns, {what}.")
        cal.quality_array = None
        return cal

    return map(draw, range(count))


def antenna_rows(fit: FitRecord, antennas: int | Sequence[int]) -> Ints:
    """Return where antenna numbers stand in a fit's arrays."""
    numbers, rows = fit.antenna_numbers.tolist(), []
    for number in np.atleast_1d(antennas).tolist():
        if number not in numbers:
            raise BayesCalError(
                f"{fit.key} has no antenna {number!r}; give a number from its gains' ant_array"
            )
        rows.append(numbers.index(number))
    return np.array(rows, dtype=int)


def gain_covariance(
    fit: FitRecord, record: ModelRecord, antennas: int | Sequence[int], integration: int
) -> "DataFrame":
    from pandas import DataFrame, MultiIndex

    rows, n_times = antenna_rows(fit, antennas), len(fit.times_jd)
    if integration not in range(n_times):
        raise BayesCalError(f"{fit.key} has no integration {integration}; use 0 to {n_times - 1}")
    time = integration if record.varies_in_time else 0
    draws = np.array([record.log_gains(fit, theta)[time].T[rows] for theta in record.theta])
    values = np.stack([draws.real, draws.imag], axis=1).reshape(len(draws), -1)
    covariance = np.cov(values.T, aweights=record.weights, bias=True)
    covariance += np.diag(record.relative_variance(fit)[:, integration].mT[:, rows].ravel())
    flagged = np.tile(~record.gains_good(fit)[integration].T[rows].ravel(), 2)
    covariance[flagged] = covariance[:, flagged] = np.nan
    index = MultiIndex.from_product(
        [("log_amplitude", "phase"), fit.antenna_numbers[rows], fit.freqs_hz],
        names=("part", "antenna", "frequency_hz"),
    )
    return DataFrame(covariance, index, index)
