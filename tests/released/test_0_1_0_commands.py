"""Every command and option of release 0.1.0. See support_0_1_0.py before changing this."""

import contextlib
import json
import shutil
import tomllib
from importlib.metadata import entry_points

import numpy as np
import pytest
from pyuvdata import UVCal, UVData
from support_0_1_0 import FIT, assert_holds, tiny_simulation

import bayescal_ns
from bayescal_ns import plots
from bayescal_ns.cli import main

JOB = """
[data]
visibilities = "obs.uvh5"
model = "model.uvh5"
[models.plain]
gain_prior = { type = "smooth", phase_ripple = 0.1 }
[sampler]
engine = "dynesty"
live_points = 25
"""
DEFAULTS = {
    "data": {"exclude_antennas": [], "exclude_mhz": []},
    "calibration": {"mode": "redundant", "redundancy_tolerance_m": 1.0, "flag_outliers": True},
    "noise": {"type": "autos", "scales_with_gain": False},
    "beam": {"type": "airy"},
    "sky": {"zenith_cut_deg": 90.0, "known": []},
    "sampler": {
        "seed": 1,
        "target_error": 0.1,
        "surrogate": "auto",
        "repartition": True,
        "parallel": "auto",
    },
    "models": {
        "plain": {
            "time_model": {"type": "constant"},
            "noise": {"scale": 1.0, "receiver_sigma": 0.0},
        }
    },
}
EVIDENCE = "format_version verdict results totals skipped versions"
ROW = """model fit polarization window interval low_mhz high_mhz log_z log_z_err log_bayes_factor
    probability log_l_mean d_kl dimensionality reduced_chi2 noise_scale n_samples n_hyperparameters
    check warnings notes check_log_z check_log_z_err correction check_points ess pareto_k
    insertion_p surrogate live_points n_calls seconds ranks engine engine_source chain"""
TOTAL = """model log_z log_z_err log_l_mean d_kl dimensionality n_calls seconds n_samples
    reduced_chi2 noise_scale check warnings notes log_bayes_factor probability"""
RECORDS = {
    "fit": """key polarization jones window interval mode pol_convention nside reference_hz flagged
        notes freqs_hz times_jd lsts antenna_numbers antenna_names vectors counts model_visibilities
        relative relative_good relative_variance amplitude_names phase_names amplitude_basis
        phase_basis reference_amplitude reference_phase""",
    "models/plain/result": """row warnings notes settings weights log_likelihood hyper_names hypers
        best_hypers theta linear time_basis mismatch residual chi2""",
}


def succeeds(*words):
    assert main([str(word) for word in words]) == 0


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands") / "project"
    tiny_simulation().write(folder)
    (folder / "job.toml").write_text(JOB)
    with contextlib.chdir(folder):
        succeeds("run", "job.toml", "--no-report")
    return folder


@pytest.fixture
def results(project, tmp_path, monkeypatch):
    """A copy of the finished job, in an otherwise empty working folder."""
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(project / "job-results", tmp_path / "results")


def test_the_entry_point():
    (script,) = {each.load() for each in entry_points(group="console_scripts", name="bayescal-ns")}
    assert script is main


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--version", "bayescal-ns"),
        ("--help", "demo run check simulate report compare apply plugins"),
    ],
)
def test_help_and_version(option, words, capsys):
    with pytest.raises(SystemExit) as stop:
        main([option])
    assert stop.value.code == 0
    assert set(words.split()) <= set(capsys.readouterr().out.split())


def test_simulate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiny.toml").write_text(
        "array = { rings = 1 }\nobserving = { channels = 2, integrations = 1 }\n"
        "sky = { known = [{ nside = 4 }], missing = [] }"
    )
    succeeds("simulate", "tiny.toml")
    succeeds("simulate", "tiny.toml", "--output", "solved", "--solve-relative")
    assert "relative_gains" in (tmp_path / "simulation/run.toml").read_text()
    assert "relative_gains" not in (tmp_path / "solved/run.toml").read_text()
    assert main(["simulate"]) == 1
    assert "already exists" in capsys.readouterr().err


def test_check(project, capsys):
    succeeds("check", project / "job.toml")
    assert FIT in capsys.readouterr().out
    assert main(["check", str(project / "absent.toml")]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_run_writes_the_documented_folder(results):
    evidence = json.loads((results / "evidence.json").read_text())
    assert set(EVIDENCE.split()) <= set(evidence)
    assert evidence["format_version"] == 1
    assert set(ROW.split()) <= set(evidence["results"][0])
    assert set(TOTAL.split()) <= set(evidence["totals"][0])
    assert "logL_model" in (results / f"chains/{FIT}_plain.paramnames").read_text()
    assert (results / f"chains/{FIT}_plain_dead-birth.txt").exists()
    assert UVCal.from_file(results / "gains.calh5").quality_array.min() > 0
    assert not (results / "report.html").exists()


@pytest.mark.parametrize("name", RECORDS)
def test_run_writes_the_documented_records(name, results):
    record = json.loads((results / f"fits/{FIT}/{name}.json").read_text())
    assert {"format_version", "files", "fields"} <= set(record)
    with np.load(results / f"fits/{FIT}/{name}.npz", allow_pickle=False) as arrays:
        assert set(RECORDS[name].split()) <= {*record["fields"], *arrays}


def test_run_fills_in_the_documented_defaults(results):
    assert_holds(tomllib.loads((results / "resolved.toml").read_text()), DEFAULTS)


@pytest.mark.slow
def test_run_resumes_and_overwrites_only_when_told(project, results, capsys):
    def log_z():
        return json.loads((results / "evidence.json").read_text())["results"][0]["log_z"]

    before = log_z()
    succeeds("run", project / "job.toml", "--output", results, "--no-report")
    assert log_z() == before
    changed = project / "changed.toml"
    changed.write_text(JOB + '[calibration]\nmode = "sky"')
    assert main(["run", str(changed), "--output", str(results), "--no-report"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    succeeds("run", changed, "--output", results, "--overwrite", "--no-report")
    in_sky_mode = bayescal_ns.load(results)
    assert "lnA_6_2" in in_sky_mode.posterior()
    assert plots.gain(in_sky_mode, curve="phase", antenna=6).axes


@pytest.mark.slow
def test_demo_resumes_in_its_folder_and_writes_a_report(project, results, tmp_path):
    """The demo's own simulation takes minutes to fit, so it is given a finished small one."""
    folder = results.rename(tmp_path / "bayescal-demo")
    shutil.copytree(project, folder / "simulation")
    (folder / "simulation/run.toml").write_text(JOB)
    succeeds("demo")
    assert (folder / "report.html").exists()
    (tmp_path / "a-file").touch()
    assert main(["demo", "a-file"]) == 1


def test_report(results):
    succeeds("report", results, "--fit", FIT)
    for name in ("report.html", "evidence.csv", "evidence.tex", "figures/*.pdf"):
        assert list(results.glob(name)), name


def test_compare(project, results, capsys):
    succeeds("compare", results, project / "job-results", "--prior-odds", "plain=10")
    assert "plain" in capsys.readouterr().out
    succeeds("compare", results, "--prior-odds", "plain=10", "--output", "joined")
    joined = bayescal_ns.load("joined").folder
    assert json.loads((joined / "evidence.json").read_text())["prior_odds"] == {"plain": 10}


def test_apply(project, results):
    succeeds("apply", results, "--output", "out.uvh5", "--model", "plain")
    assert UVData.from_file("out.uvh5").vis_units == "Jy"
    again = ["apply", str(results), str(project / "obs.uvh5"), "--output", "out.uvh5"]
    assert main(again) == 1
    succeeds(*again, "--overwrite", "--average", "--draws", 1, "--seed", 2)
    (draw,) = bayescal_ns.load(results).gain_draws(1, average=True, seed=2)
    assert UVCal.from_file("out.draw000.calh5").gain_array == pytest.approx(draw.gain_array)
