"""Plug-ins written for release 0.2.0 still fit. See support_0_2_0.py before changing this."""

import json
import shutil

import numpy as np
import plugins_0_2_0 as own
import pytest
from support_0_1_0 import FIT, REQUIRED, assert_holds, assert_takes
from support_0_2_0 import observation, status

import bayescal_ns
from bayescal_ns import plugins

JOB = """
[data]
visibilities = "obs.uvh5"
model = "model.uvh5"
[calibration]
mode = "sky"
[sky]
nside = 8
known = [{ path = "known_sky.fits", beta = 2.55 }]
[sampler]
draws = 50
processes = 1
[models.unasked]
"""
MODEL = """
[models.{name}]
spectrum = "fixed_beta"
sky_prior = {{ type = "own.py:Steep", path = "known_sky.fits" }}
errors = [
    {{ type = "own.py:Crosstalk", price = {errors} }},
    {{ type = "own.py:Absent", size = {{ log_uniform = [0.1, 1] }} }},
    "own.py:Dented",
    "own.py:Grainy",
]
gain_prior = {{ type = "own.py:EachAntenna", price = {gains} }}
time_model = "own.py:DriftingPhases"
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A quick run of two models that differ only in what their plug-ins add to ln Z."""
    folder = tmp_path_factory.mktemp("plugins") / "project"
    observation("plain").write(folder)
    shutil.copy(own.__file__, folder / "own.py")
    free = MODEL.format(name="free", errors=0, gains=0)
    (folder / "own.toml").write_text(JOB + free + MODEL.format(name="dear", errors=10, gains=20))
    options = ["--quick", "--models", "free", "dear", "--no-report", "--output", folder / "own"]
    assert status("run", folder / "own.toml", *options) == 0
    return bayescal_ns.load(folder / "own")


def test_only_the_named_models_are_fitted(run):
    assert list(run.models) == ["free", "dear"]


def test_a_quick_run_has_no_chain_and_no_check(run):
    row = run.table.iloc[0]
    assert (row.engine, row.log_z_err, row.check) == ("laplace", 1, "warn")
    assert row[["chain", "check_log_z", "check_log_z_err"]].isna().all()
    with pytest.raises(bayescal_ns.BayesCalError):
        run.samples()


def test_a_new_run_has_the_added_columns_and_fields(run):
    assert {"covariance", "neighbours", "misfit", "hidden_gain_error"} <= set(run.table)
    assert "misfit" in run.totals
    path = run.folder / "fits" / FIT / "models/free/result.json"
    profiles = json.loads(path.read_text(encoding="utf-8"))["fields"]["profiles"]
    for by in ("antenna", "baseline", "channel", "integration", "delay"):
        assert {"places", "ratio", "count"} <= set(profiles[by])
    with np.load(path.with_suffix(".npz")) as arrays:
        assert len(arrays["prior_quantiles"]) == 161


def test_the_defaults_are_filled_in(run):
    assert_holds(run.config, {"calibration": {"join": False}, "sky": {"covariance": "auto"}})


def test_errors_of_baselines_or_samples_make_the_run_local(run):
    assert run.table.covariance.tolist() == ["local", "local"]


def test_each_log_prior_is_added_to_the_evidence(run):
    assert run.verdict.margin == pytest.approx(10 + 20, abs=1)


def test_an_error_term_adds_its_notes_and_its_gain_error(run):
    row, gains = run.table.iloc[0], run.gains()
    assert "crosstalk on 21 rows" in row.notes
    assert row.hidden_gain_error == pytest.approx(0.25)
    assert gains.quality_array[~gains.flag_array].min() >= 0.25


def test_the_phases_follow_their_own_basis(run):
    first, last = np.moveaxis(run.gains().gain_array, 2, 0)
    assert abs(first) == pytest.approx(abs(last))
    assert abs(np.angle(first / last)).max() > 1e-6


def test_an_error_term_whose_pattern_is_zero_is_left_out(run):
    """Its size is the only number that the job gives a prior."""
    assert run.table.n_hyperparameters.tolist() == [0, 0]


def test_the_records_keep_their_arguments():
    series = {"mean": REQUIRED, "basis": REQUIRED, "uniform": False, "linear": False}
    assert_takes(plugins.Series, series | {"common": None, "log_prior": 0, "drifting": None})
    curves = dict.fromkeys(["freqs_hz", "reference", "unit"], REQUIRED)
    added = {"antennas": None, "reflections_ns": None, "reflections_log_prior": 0}
    assert_takes(plugins.Curves, curves, added | {"is_faint": False})


def test_the_methods_that_need_no_override():
    term = own.Grainy()
    assert (own.Dented().amplitude(), term.gain_error(), term.log_prior(None)) == (1, 0, 0)
    assert not term.notes(None)
    assert own.Crosstalk.kind == "shared"
    assert plugins.SkyPrior.angular_rms(own.Steep(path="unread"), np.ones((2, 3)), 1) is None
    seconds, model = np.array([-1.0, 1.0]), own.DriftingPhases()
    assert plugins.TimeModel.phase_basis(model, seconds) == pytest.approx(model.basis(seconds))
