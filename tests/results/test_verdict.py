import numpy as np
import pytest

from bayescal_ns.inference.quick import APPROXIMATE
from bayescal_ns.results.comparison import rank, totals, verdict
from bayescal_ns.results.text import summary


def row(model, log_z, error=0.05, size=0, check="pass"):
    return {
        "model": model,
        "log_z": log_z,
        "log_z_err": error,
        "n_hyperparameters": size,
        "check": check,
    }


@pytest.mark.parametrize(
    ("lead", "error", "words"),
    [
        (0.9, 0.05, "Undecided: a leads b by only 0.90 ± 0.07 nats. Every"),
        (2.0, 1.0, "Undecided"),
        (1.5, 0.05, "weak"),
        (3.0, 0.05, "moderate"),
        (6.0, 0.05, "a is preferred to b by 6.00 ± 0.07 nats: strong"),
    ],
)
def test_the_words_for_a_lead(lead, error, words):
    assert words in str(verdict([row("b", -lead, error), row("a", 0.0, error)]))


def test_a_tie_names_the_simplest_model_that_is_not_ruled_out():
    rows = [row("double", 0.0, size=4), row("free", -0.4, size=2), row("fixed", -3.0, size=1)]
    assert "The simplest model that does as well is free." in str(verdict(rows))


def test_a_warning_on_a_loser_reaches_the_verdict():
    assert str(verdict([row("a", 0.0), row("b", -9.0, check="warn")])).endswith("trust it: b.")


def test_the_terminal_gives_a_warning_that_models_share_once():
    rest = dict.fromkeys(("d_kl", "dimensionality", "reduced_chi2", "noise_scale"), 1.0)
    rest |= {"fit": "nn", "low_mhz": 150.0, "high_mhz": 160.0, "notes": ""}
    warnings = {"a": "approximate", "b": "uneven", "c": "approximate", "d": ""}
    rows = [row(name, 0.0) | rest | {"warnings": words} for name, words in warnings.items()]
    assert summary(rows).splitlines()[-2:] == [
        "  warning on a, c: approximate",
        "  warning on b: uneven",
    ]


def quick(model, fit="nn", *more):
    rest = ("d_kl", "dimensionality", "reduced_chi2", "noise_scale", "log_l_mean", "n_calls")
    rest = dict.fromkeys((*rest, "seconds", "n_samples", "low_mhz", "high_mhz"), 1.0)
    said = {"warnings": ". ".join([APPROXIMATE, *more]), "notes": "", "fit": fit}
    return row(model, 0.0, check="warn") | rest | said


def test_the_warning_of_a_quick_run_does_not_bury_another():
    rows = [quick("a"), quick("b", "nn", "uneven"), quick("c")]
    found = verdict(rows)
    assert found.doubted == ("a", "b", "c") and found.approximate == ("a", "c")
    assert "--quick" in str(found) and str(found).endswith("trust it: b.")
    assert summary(rows).splitlines()[-2:] == [
        f"  warning on every model: {APPROXIMATE}",
        "  warning on b: uneven",
    ]


def test_a_sum_keeps_the_warning_of_a_later_fit():
    [summed] = totals([quick("a", "ee"), quick("a", "nn", "uneven")])
    assert summed["warnings"] == f"{APPROXIMATE}. on 1 of 2 fits, first nn: uneven"
    assert not verdict([summed]).approximate


@pytest.mark.parametrize("seed", range(5))
def test_probabilities_follow_bayes_rule_at_any_offset(seed):
    rng = np.random.default_rng(seed)
    log_z, odds = rng.normal(size=4), dict(zip("abcd", rng.uniform(0.1, 10, 4), strict=True))
    expected = np.exp(log_z) * list(odds.values())
    ranked = rank([row(name, z - 3e5) for name, z in zip(odds, log_z, strict=True)], odds)
    assert [each["probability"] for each in ranked] == pytest.approx(
        sorted(expected / expected.sum(), reverse=True)
    )


def test_prior_odds_are_not_called_evidence():
    rows = [row("a", 0.0), row("b", -1.0)]
    said = str(verdict(rows, {"b": 1000.0}))
    assert "5.91 ± 0.07 nats of posterior odds (ln B = -1.00): strong odds." in said
    assert "weak evidence" in str(verdict([row("a", 0.0), row("b", -2.0)], {"a": 5, "b": 5}))
