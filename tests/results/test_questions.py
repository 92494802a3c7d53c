"""Each question of the verdict, and the error that the local covariance adds to it."""

import pytest

from bayescal_ns.results.comparison import rank, totals, verdict
from bayescal_ns.results.questions import GAIN_PRIOR, SKY, SPECTRUM, Design

ERRORS = {"gain_prior": "antenna", "errors": ["non_redundancy"]}
FIXED = ERRORS | {"spectrum": "fixed_beta", "sky_prior": "red"}
TABLES = {
    "standard": {"gain_prior": "antenna"},
    "no_sky": ERRORS,
    "fixed": FIXED,
    "free": FIXED | {"spectrum": "free_beta"},
    "rough": FIXED | {"gain_prior": "smooth"},
}


def rows(shifts=None, **log_z):
    return [
        {
            "model": name,
            "log_z": value,
            "log_z_err": 0.1,
            "n_hyperparameters": len(TABLES[name]),
            "check": "pass",
            "design": str(Design.of(TABLES[name])),
            "local_shift": (shifts or {}).get(name, 0.0),
        }
        for name, value in log_z.items()
    ]


def answered(found):
    return {each.question: (each.best, each.runner_up, each.margin) for each in found.answers}


def test_each_question_compares_models_that_differ_in_that_alone():
    found = verdict(rows(standard=-900.0, no_sky=-40.0, fixed=-6.0, free=0.0, rough=-2.0))
    assert answered(found) == {
        SKY: ("free", "no_sky", 40.0),
        SPECTRUM: ("free", "fixed", 6.0),
        GAIN_PRIOR: ("rough", "fixed", 4.0),
    }


def test_beating_a_model_with_fewer_errors_shows_no_missing_sky():
    assert verdict(rows(standard=-643.0, free=0.0)).answers == ()
    (answer,) = verdict(rows(standard=-643.0, free=0.0, no_sky=7.0)).answers
    assert str(answer) == "Is sky missing? No: no_sky leads free by 7.0 ± 0.1 nats."


def test_only_the_part_of_the_local_error_that_differs_between_models_counts():
    ranked = rank(rows({"fixed": 300.0, "free": 304.0}, fixed=0.0, free=-20.0))
    assert [each["log_z_err"] for each in ranked] == pytest.approx([0.1, 4.00125], abs=1e-5)
    assert rank(ranked) == ranked


@pytest.mark.parametrize(
    ("shift", "lead", "warns"),
    [
        (4.0, 6.0, True),
        (4.0, 9.0, False),
        (4.0, 0.5, False),
        (None, 6.0, True),
        (None, 11.0, False),
    ],
)
def test_a_lead_that_the_local_covariance_could_undo_asks_for_neighbours(shift, lead, warns):
    found = verdict(rows({"free": shift}, fixed=0.0, free=-lead))
    assert ("raise sky.neighbours" in str(found)) == found.needs_neighbours == warns


def test_the_local_errors_of_several_fits_add_with_their_signs():
    rest = ("d_kl", "log_l_mean", "dimensionality", "n_calls", "seconds", "n_samples")
    rest = dict.fromkeys((*rest, "reduced_chi2", "noise_scale"), 1.0) | {
        "warnings": "",
        "notes": "",
    }
    fits = [
        each | rest | {"fit": fit}
        for fit, shift in (("ee", 3.0), ("nn", 1.0))
        for each in rank(rows({"free": shift}, fixed=0.0, free=-20.0))
    ]
    assert verdict(totals(fits)).margin_err == pytest.approx((4**2 + 4 * 0.1**2) ** 0.5)


def test_the_status_tells_a_misfit_from_a_pass():
    sound, wrong, doubted = rows(fixed=0.0, free=-1.0, rough=-2.0)
    ranked = rank([sound, wrong | {"misfit": "χ²"}, doubted | {"check": "warn", "misfit": "χ²"}])
    assert [(each["check"], each["status"]) for each in ranked] == [
        ("pass", "pass"),
        ("pass", "misfit"),
        ("warn", "warn"),
    ]
