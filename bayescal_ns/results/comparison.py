"""Compare the evidences of models that were fitted to the same data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.results.odds import Row as Row
from bayescal_ns.results.odds import is_clear, lead_error, local_error, sampler_error
from bayescal_ns.results.questions import Answer, answers
from bayescal_ns.results.remarks import SEPARATOR, gathered, is_only_approximate, remarks

_STRENGTHS = ((5.0, "strong"), (2.5, "moderate"), (0.0, "weak"))
"""Jeffreys's scale, as Trotta (2008) gives it: the least ln odds for each word."""
_UNKNOWN_LOCAL_NATS = 5.0
"""Stands for the error of a Bayes factor where groups have no neighbours, and so no estimate."""


@dataclass(frozen=True)
class Verdict:
    """Which model is best, by how much, and whether to trust it."""

    best: str
    runner_up: str | None
    margin: float  # ln of the posterior odds over the runner-up
    margin_err: float
    doubted: tuple[str, ...]  # models whose evidence failed a check
    simplest: str  # of the models that the best does not clearly beat
    misfit: str = ""  # where the best disagrees with the data
    prior_margin: float = 0.0  # the part of the margin that is from the prior odds
    answers: tuple[Answer, ...] = ()  # to each question that these models can settle by itself
    needs_neighbours: bool = False  # the local covariance's error leaves one of those undecided
    approximate: tuple[str, ...] = ()  # of the doubted, those whose only warning is --quick's

    @property
    def decided(self) -> bool:
        return self.runner_up is not None and is_clear(self.margin, self.margin_err)

    def __str__(self) -> str:
        lead = f"{self.margin:.2f} ± {self.margin_err:.2f} nats"
        if self.prior_margin:
            lead += f" of posterior odds (ln B = {self.margin - self.prior_margin:.2f})"
        if self.runner_up is None:
            text = f"Only {self.best} was fitted, so there is nothing to compare."
        elif self.decided:
            strength = next(word for least, word in _STRENGTHS if self.margin >= least)
            grounds = "odds" if self.prior_margin else "evidence"
            text = f"{self.best} is preferred to {self.runner_up} by {lead}: {strength} {grounds}."
        else:
            text = f"Undecided: {self.best} leads {self.runner_up} by only {lead}."
            if self.simplest != self.best:
                text += f" The simplest model that does as well is {self.simplest}."
        if self.misfit:
            text = (
                f"The best model, {self.best}, does not fit the data: {self.misfit}. Its gains, "
                f"their errors and these odds may all be wrong. {text}"
            )
        if self.needs_neighbours:
            text += " The local covariance's error may decide this; raise sky.neighbours."
        if self.approximate:
            text += " Warning: --quick gives approximate evidences; run without it to quote one."
        if failed := [name for name in self.doubted if name not in self.approximate]:
            text += f" Read the warnings before you trust it: {', '.join(failed)}."
        return text if self.misfit or self.doubted else f"{text} Every evidence passed its checks."


def _log_odds(rows: Sequence[Row], prior_odds: Mapping[str, float] | None) -> list[float]:
    odds = prior_odds or {}
    names = [row["model"] for row in rows]
    for name, value in odds.items():
        if name not in names:
            raise BayesCalError(f"prior odds: no model is named {name!r}; {suggest(name, names)}")
        if not 0 < value < math.inf:
            raise BayesCalError(f"prior odds: {value} for {name!r}; give a positive number")
    return [row["log_z"] + math.log(odds.get(row["model"], 1.0)) for row in rows]


def rank(rows: Sequence[Row], prior_odds: Mapping[str, float] | None = None) -> list[Row]:
    """Return the rows, most probable first, with their Bayes factors and probabilities.

    ln B_i = ln Z_i − ln Z_best, and by Bayes's theorem P_i = π_i Z_i / Σ_j π_j Z_j for odds π.
    The error of each ln Z gains that of the local covariance, against the best model.
    """
    scores = _log_odds(rows, prior_odds)
    odds = [math.exp(score - max(scores)) for score in scores]
    order = sorted(range(len(rows)), key=lambda i: -scores[i])
    return [_against(rows[order[0]], rows[i], odds[i] / sum(odds)) for i in order]


def _against(best: Row, row: Row, probability: float) -> Row:
    return row | {
        "log_bayes_factor": row["log_z"] - best["log_z"],
        "probability": probability,
        "log_z_err": math.hypot(sampler_error(row), local_error(row, best)),
        "sampler_log_z_err": sampler_error(row),
        "status": standing(row),
    }


def _needs_neighbours(first: Row, second: Row) -> bool:
    """Whether a lead is clear but for the local covariance, or small where that has no error."""
    lead = abs(first["log_z"] - second["log_z"])
    if not is_clear(lead, math.hypot(sampler_error(first), sampler_error(second))):
        return False
    is_unknown = any(row.get("local_shift", 0.0) is None for row in (first, second))
    return not is_clear(lead, _UNKNOWN_LOCAL_NATS if is_unknown else lead_error(first, second))


def verdict(rows: Sequence[Row], prior_odds: Mapping[str, float] | None = None) -> Verdict:
    ranked = rank(rows, prior_odds)
    best, *rivals = ranked
    scores = _log_odds(ranked, prior_odds)
    leads = [
        (scores[0] - score, lead_error(best, row))
        for score, row in zip(scores, ranked, strict=True)
    ]
    tied = [row for row, lead in zip(ranked, leads, strict=True) if not is_clear(*lead)]
    margin, margin_err = leads[1] if rivals else (0.0, 0.0)
    odds = [(prior_odds or {}).get(row["model"], 1.0) for row in ranked[:2]]
    found, by_name = tuple(answers(ranked)), {row["model"]: row for row in ranked}
    contests = [(by_name[each.best], by_name[each.runner_up]) for each in found]
    contests += [(best, rival) for rival in rivals[:1]]
    return Verdict(
        best=best["model"],
        runner_up=rivals[0]["model"] if rivals else None,
        margin=margin,
        margin_err=margin_err,
        doubted=tuple(row["model"] for row in ranked if row["check"] != "pass"),
        simplest=min(tied, key=lambda row: row["n_hyperparameters"])["model"],
        misfit=best.get("misfit", ""),
        prior_margin=math.log(odds[0] / odds[-1]),
        answers=found,
        needs_neighbours=any(_needs_neighbours(*each) for each in contests),
        approximate=tuple(row["model"] for row in ranked if is_only_approximate(row)),
    )


def standing(row: Row) -> str:
    """Return one word for a table. Only a sound evidence of a model that fits is a pass."""
    return "misfit" if row["check"] == "pass" and row.get("misfit") else row["check"]


def by_fit(rows: Sequence[Row]) -> dict[str, list[Row]]:
    grouped: dict[str, list[Row]] = {}
    for row in rows:
        grouped.setdefault(row["fit"], []).append(row)
    return grouped


def _gathered(rows: Sequence[Row], column: str) -> str:
    return SEPARATOR.join(gathered({row["fit"]: remarks(row, column) for row in rows}, "fits"))


def totals(rows: Sequence[Row]) -> list[Row]:
    """Sum each model over the fits, as if they were independent."""
    summed, fits = [], sorted(by_fit(rows))
    for name in dict.fromkeys(row["model"] for row in rows):
        own = [row for row in rows if row["model"] == name]
        if sorted(row["fit"] for row in own) != fits:
            raise BayesCalError(
                f"{name!r} has {len(own)} results on {len(fits)} fits, so its sum does not "
                "compare; run the same job again"
            )
        added = ("log_z", "d_kl", "log_l_mean", "dimensionality", "n_calls", "seconds", "n_samples")
        total = {key: sum(row[key] for row in own) for key in added}
        chi2 = sum(row["reduced_chi2"] * row["n_samples"] for row in own) / total["n_samples"]
        shifts = [row.get("local_shift", 0.0) for row in own]
        total |= {
            "log_z_err": math.hypot(*map(sampler_error, own)),
            "local_shift": None if None in shifts else sum(shifts),
            "design": own[0].get("design", ""),
            "n_hyperparameters": max(row["n_hyperparameters"] for row in own),
            "reduced_chi2": chi2,
            "noise_scale": sum(row["noise_scale"] for row in own) / len(own),
            "check": "pass" if all(row["check"] == "pass" for row in own) else "warn",
            "warnings": _gathered(own, "warnings"),
            "misfit": _gathered(own, "misfit"),
            "notes": _gathered(own, "notes"),
        }
        summed.append({"model": name} | total)
    return summed
