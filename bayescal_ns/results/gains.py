"""Full antenna gains from a run's posteriors: their mean, their covariance, and draws."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.files.write import SpanGains, filled
from bayescal_ns.errors import BayesCalError
from bayescal_ns.progress import log
from bayescal_ns.results.cross_hands import CrossHandRecord, place_of, record_for
from bayescal_ns.results.finished import Finished, Ledger
from bayescal_ns.results.jones import PHASE_IS_KNOWN, leakages_on, with_leakages
from bayescal_ns.results.records import NEGLIGIBLE, FitRecord, ResultRecord
from bayescal_ns.results.store import Store

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyuvdata import UVCal

_Shares = dict[str, float]
_QUALITIES = {
    "error": "quality_array is the rms fractional error of each complex gain",
    "chi2": "quality_array is each antenna's chi^2 over its prediction, and the total their mean",
}


def choose(ledger: Ledger, model: str | None, average: bool) -> dict[str, _Shares]:
    """Return, for each fit, the models whose gains are wanted and the weight of each."""
    if average and model is not None:
        raise BayesCalError("both a model and the average were asked for; ask for one of them")
    if not average:
        return {key: {ledger.name(model, key): 1.0} for key in ledger.by_fit}
    return {
        key: {row["model"]: row["probability"] for row in rows if row["probability"] > NEGLIGIBLE}
        for key, rows in ledger.by_fit.items()
    }


class _Mixture:
    """The chosen models of one fit, each with its share of the probability."""

    def __init__(
        self, store: Store, key: str, shares: _Shares, crossed: Sequence[CrossHandRecord], best: str
    ) -> None:
        self._fit, self._crossed = store.load_fit(key), record_for(key, crossed)
        self._best_share = shares.get(best, 0.0) / sum(shares.values())
        self._records = [store.load_model(key, name) for name in shares]
        self._weights = np.array(list(shares.values()))
        self._weights /= self._weights.sum()

    def mean(self) -> SpanGains:
        """Average ln g over the models.

        By the law of total variance, its variance is Σ_m P_m (σ²_m + |ln g_m − mean|²).
        """
        moments = [record.gain_moments(self._fit) for record in self._records]
        good = np.all([record.gains_good(self._fit) for record in self._records], axis=0)
        origin = np.where(good, moments[0][0], 1)
        # Ratios to the best model's gains keep the phases on one branch.
        offsets = np.array([np.log(np.where(good, gains, 1) / origin) for gains, _ in moments])
        shift = np.tensordot(self._weights, offsets, axes=1)
        variances = np.array([variance.sum(axis=0) for _, variance in moments])
        variance = np.tensordot(self._weights, variances + np.abs(offsets - shift) ** 2, axes=1)
        return self._part(origin * np.exp(shift), good, np.sqrt(variance))

    def with_chi2(self) -> SpanGains:
        """Return the mean gains, with each antenna's χ² in place of their errors."""
        each: list[Any] = [record.antenna_chi2 for record in self._records]
        if any(chi2 is None for chi2 in each):
            raise BayesCalError(
                f"{self._fit.key}: the release that fitted it kept no χ² for each antenna and "
                "channel; run it again in a new folder, or leave out --quality chi2"
            )
        return replace(self.mean(), error=np.tensordot(self._weights, each, axes=1))

    def draw(self, rng: np.random.Generator, index: int) -> SpanGains:
        """Pick a model, then one of its stored draws, and add the errors that no draw holds."""
        fit, record = self._fit, self._records[rng.choice(len(self._records), p=self._weights)]
        theta = record.theta[rng.choice(len(record.weights), p=record.weights)]
        amplitude, phase = rng.normal(0, np.sqrt(record.relative_variance(fit)))
        if (variance := record.hidden_variance(fit)).any():
            hidden = rng.normal(0, np.sqrt(variance), (2, len(variance)))
            amplitude, phase = amplitude + hidden[0], phase + hidden[1]
        shifts = record.shift_errors(fit)
        phase = phase + np.tensordot(rng.normal(size=len(shifts)), shifts, 1)
        gains = fit.relative * np.exp(record.log_gains(fit, theta) + amplitude + 1j * phase)
        return self._part(gains, record.gains_good(fit), 0.0, 1 + index)

    def _part(
        self, gains: Complexes, good: Bools, error: Floats | float, draw: int = 0
    ) -> SpanGains:
        fit, crossed = self._fit, self._crossed
        if crossed:
            # Stokes Q was fitted at the best model's gains, so it corrects those alone.
            ratio = crossed.log_ratio(fit.jones, fit.antenna_numbers, fit.freqs_hz)
            gains = gains * np.exp(self._best_share * ratio)
        if crossed and fit.jones == crossed.feeds[1]:
            gains = gains / crossed.phasor(fit.freqs_hz, draw)[:, None]
        return SpanGains(
            span=self._fit.span,
            jones=self._fit.jones,
            antenna_numbers=self._fit.antenna_numbers,
            gains=gains,
            good=good,
            error=error,
            pol_convention=self._fit.pol_convention,
            measured=self._fit.measured,
        )


def _mixtures(store: Store, ledger: Ledger, chosen: dict[str, _Shares]) -> Iterator[_Mixture]:
    crossed = store.load_cross_hands() if ledger.cross_hands else []
    for key, shares in chosen.items():
        yield _Mixture(store, key, shares, crossed, ledger.name(None, key))


def describe(ledger: Ledger, model: str | None, average: bool) -> str:
    """Say whose gains these are, for the history of a file."""
    whose = "the best model of each fit" if model is None else f"the model {model!a}"
    if average:
        whose = "the probability-weighted average of the models"
    chosen = choose(ledger, model, average)
    rows = [row for row in ledger.rows if row["model"] in chosen[row["fit"]]]
    if any(row["engine"] == "laplace" for row in rows):
        whose += " (approximate, with no sampling)"
    if misfitted := {row["fit"] for row in rows if row.get("misfit")}:
        whose += f", which does not fit the data in {len(misfitted)} of {len(chosen)} fit(s)"
    return whose


def doubts(ledger: Ledger, model: str | None, average: bool) -> list[str]:
    """Return the misfits and warnings of the models whose gains these are."""
    chosen = choose(ledger, model, average)
    return [
        f"{kind.removesuffix('s')} on {row['model']} in {row['fit']}: {row[kind]}"
        for row in ledger.rows
        for kind in ("misfit", "warnings")
        if row.get(kind) and row["model"] in chosen[row["fit"]]
    ]


def has_oriented_feeds(ledger: Ledger) -> bool:
    """Whether the fitted data said which feed points east, in which case the fits are so named."""
    return any(row["polarization"] in ("ee", "nn") for row in ledger.rows)


def mean_gains(
    store: Store,
    ledger: Ledger,
    template: "UVCal",
    model: str | None,
    average: bool,
    quality: str = "error",
) -> "UVCal":
    if quality not in _QUALITIES:
        raise BayesCalError(f"the quality {quality!r} is unknown; use {' or '.join(_QUALITIES)}")
    mixtures = _mixtures(store, ledger, choose(ledger, model, average))
    parts = (each.with_chi2() if quality == "chi2" else each.mean() for each in mixtures)
    whose = describe(ledger, model, average)
    cal = filled(template, parts, f"bayescal-ns, {whose}; {_QUALITIES[quality]}.")
    cal.extra_keywords.pop(PHASE_IS_KNOWN, None)
    if ledger.cross_hands:
        cal.extra_keywords[PHASE_IS_KNOWN] = knows_phase_between_feeds(ledger)
    return cal


def mean_jones(
    store: Store, ledger: Ledger, template: "UVCal", model: str | None, average: bool
) -> "UVCal":
    """Return the same with the leakages, if the run has any."""
    cal = mean_gains(store, ledger, template, model, average)
    return with_leakages(cal, leakages_on(store.load_cross_hands(), cal))


def knows_phase_between_feeds(ledger: Ledger) -> bool:
    known = {row["place"] for row in ledger.cross_hands if row["phase_is_known"]}
    return known >= set(map(place_of, ledger.by_fit))


def gain_draws(
    run: Finished, count: int, model: str | None, average: bool, seed: int
) -> Iterator["UVCal"]:
    """Return draws that are made one at a time. The first ones do not depend on ``count``."""
    for name, value in (("the number of draws", count), ("the seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise BayesCalError(f"{name} is {value!r}; give a whole number, 0 or more")
    chosen, template = choose(run.ledger, model, average), run.stored_gains()
    crossed = run.store.load_cross_hands()
    mixtures = list(_mixtures(run.store, run.ledger, chosen))
    stored = min(row["ess"] for row in run.ledger.rows if row["model"] in chosen[row["fit"]])
    if count > stored:
        log.warning("the run holds about %.0f independent draws, so %d will repeat", stored, count)
    whose = describe(run.ledger, model, average)

    def draw(index: int) -> "UVCal":
        rng = np.random.default_rng([seed, index])
        what = f"posterior draw {index} with seed {seed} from {whose}"
        cal = filled(
            template, (each.draw(rng, index) for each in mixtures), f"bayescal-ns, {what}."
        )
        cal.quality_array = None
        return with_leakages(cal, leakages_on(crossed, cal, draw=1 + index))

    return map(draw, range(count))


def antenna_rows(fit: FitRecord, antennas: int | Sequence[int]) -> Ints:
    """Return where antenna numbers stand in a fit's arrays."""
    numbers, wanted = fit.antenna_numbers.tolist(), np.atleast_1d(antennas).tolist()
    if unknown := [number for number in wanted if number not in numbers]:
        raise BayesCalError(
            f"{fit.key} has no antenna {unknown[0]!r}; give a number from its gains' ant_array"
        )
    return np.array([numbers.index(number) for number in wanted], dtype=int)


def gain_covariance(
    fit: FitRecord, record: ResultRecord, antennas: int | Sequence[int], integration: int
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
    covariance += np.kron(
        np.diag(np.tile(record.hidden_variance(fit)[rows], 2)), np.ones((len(fit.freqs_hz),) * 2)
    )
    half = len(covariance) // 2
    shifts = record.shift_errors(fit).mT[:, rows].reshape(-1, half)
    covariance[half:, half:] += shifts.T @ shifts
    flagged = np.tile(~record.gains_good(fit)[integration].T[rows].ravel(), 2)
    covariance[flagged] = covariance[:, flagged] = np.nan
    levels = [("log_amplitude", "phase"), fit.antenna_numbers[rows], fit.freqs_hz]
    index = MultiIndex.from_product(levels, names=("part", "antenna", "frequency_hz"))
    return DataFrame(covariance, index, index)
