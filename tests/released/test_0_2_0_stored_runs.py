"""Runs that release 0.2.0 wrote still open whole. See support_0_2_0.py before changing this.

The numbers here are those in the folders. No test repeats their fits.
"""

import csv
import shutil
from pathlib import Path

import anesthetic
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from pyuvdata import UVCal, UVData
from support_0_1_0 import FIT
from support_0_2_0 import STORED, observation, status

import bayescal_ns
from bayescal_ns import plots

MODELS = ["fixed_beta", "standard"]
LOG_Z = {"plain": [-616.33, -1400.99], "joined": [-712.99, -1241.29]}
COLUMNS = {"covariance", "neighbours", "misfit", "hidden_gain_error"}
PLOTS = [
    ("evidence", {}),
    ("winners", {}),
    ("gain", {"curve": "phase", "antenna": 6}),
    ("delay_spectrum", {"antenna": 6}),
    ("antenna_gains", {}),
    ("layout", {"part": "chi2"}),
    ("layout", {"part": "amplitude", "model": "standard"}),
    ("layout", {"part": "error", "fit": FIT}),
]
OWN_PLOTS = {
    "plain": [("residuals", {}), ("chi2", {"by": "baseline"})],
    "joined": [
        *(("waterfall", {"part": part}) for part in ("amplitude", "phase", "error")),
        ("waterfall", {"part": "chi2", "model": "standard", "fit": "nn"}),
        ("leakage", {"fit": FIT}),
    ],
}


@pytest.fixture(params=STORED)
def kind(request):
    return request.param


@pytest.fixture
def run(kind, tmp_path):
    return bayescal_ns.load(shutil.copytree(STORED[kind], tmp_path / "run"))


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built but saved empty. Rendering is most of a report's time, and reads no run."""

    def savefig(figure, target, **_):
        if not hasattr(target, "write"):
            Path(target).touch()

    monkeypatch.setattr(Figure, "savefig", savefig)
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)


def stored_gains(run):
    return UVCal.from_file(run.folder / "gains.calh5")


def test_the_tables_and_the_verdict(run, kind):
    assert (list(run.fits), list(run.models)) == ([FIT], MODELS)
    assert run.config["calibration"]["join"] == (kind == "joined")
    assert set(run.table) >= COLUMNS
    assert run.table.covariance.tolist() == ["local", "local"]
    assert run.table.log_z.tolist() == pytest.approx(LOG_Z[kind], abs=0.01)
    assert run.totals.misfit["standard"]
    verdict = run.verdict
    assert (verdict.best, verdict.runner_up, verdict.decided) == (*MODELS, True)
    assert verdict.margin == pytest.approx(LOG_Z[kind][0] - LOG_Z[kind][1], abs=0.02)
    # The joined run is quick, and its best model misfits one piece.
    assert list(verdict.doubted) == (MODELS if kind == "joined" else [])
    assert bool(verdict.misfit) == (kind == "joined")
    assert verdict.misfit in str(verdict)


def test_the_posteriors(run):
    for model in MODELS:
        posterior = run.posterior(model)
        assert isinstance(posterior, anesthetic.Samples)
        assert all(name in posterior for name in ("scale_mhz", "lnA_6_3", "phi_6_3", "logL"))
        assert np.isfinite(posterior.to_numpy()).all()


@pytest.mark.parametrize("kind", ["plain"])
def test_the_chains(run):
    for row in run.table.itertuples():
        assert run.samples(row.model).logZ() == pytest.approx(row.log_z)
        exact = anesthetic.read_chains(run.folder / f"{row.chain}.exact")
        assert exact.logZ() == pytest.approx(row.log_z)
        assert run.posterior(row.model).logL.mean() == pytest.approx(row.log_l_mean, abs=1e-3)


@pytest.mark.parametrize("kind", ["joined"])
def test_a_quick_run_has_no_samples(run):
    with pytest.raises(bayescal_ns.BayesCalError):
        run.samples()


def test_the_gains(run):
    stored = stored_gains(run)
    for gains in run.gains(), run.gains(average=True):
        assert gains.gain_array == pytest.approx(stored.gain_array)
        assert gains.quality_array == pytest.approx(stored.quality_array)
    assert run.gains("standard").gain_array != pytest.approx(stored.gain_array)


def test_the_draws_and_the_covariance(run):
    stored = stored_gains(run)
    first, second = run.gain_draws(2, seed=2)
    assert first.gain_array != pytest.approx(second.gain_array)
    assert (abs(first.gain_array / stored.gain_array - 1) < 6 * stored.quality_array).all()
    covariance = run.gain_covariance([0, 1], integration=stored.Ntimes - 1)
    assert covariance.shape == (4 * stored.Nfreqs,) * 2
    assert (np.diag(covariance) > 0).all()


def test_the_plots(run, kind):
    for name, choices in PLOTS + OWN_PLOTS[kind]:
        figure = Figure()
        assert getattr(plots, name)(run, figure.add_subplot(), **choices) is figure, name


@pytest.mark.parametrize("kind", ["plain"])
def test_the_overlay_takes_files_folders_and_objects(run, kind):
    others = {"file": run.folder / "gains.calh5", "folder": run.folder, "object": run.gains()}
    truth = observation(kind).true_gains
    assert plots.overlay(run, gains=others, part="phase", antenna=6, fit=FIT).axes
    assert plots.overlay(run, truth=truth, part="amplitude", by="delay").axes


@pytest.mark.slow
def test_the_report(run, kind, tmp_path, unrendered):
    """It draws the corner plots too."""
    mine, truth = tmp_path / "mine.calh5", tmp_path / "truth.calh5"
    run.gains("standard").write_calh5(mine)
    observation(kind).true_gains.write_calh5(truth)
    assert status("report", run.folder, "--overlay", mine, run.folder, "--truth", truth) == 0
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    assert all(name in page for name in MODELS)
    with (run.folder / "evidence.csv").open(encoding="utf-8") as file:
        assert set(next(csv.reader(file))) >= COLUMNS
    assert (run.folder / "evidence.tex").exists()
    assert list(run.folder.glob("figures/*.pdf"))


def test_compare(run, kind, tmp_path):
    odds = {"standard": 10}
    both = bayescal_ns.compare(
        run, STORED[kind], prior_odds=odds, output=tmp_path / "both", report=False
    )
    assert list(both.models) == MODELS
    assert both.verdict.margin == pytest.approx(run.verdict.margin - np.log(10))
    assert both.gains().gain_array == pytest.approx(stored_gains(run).gain_array)


def test_the_gains_command(run, tmp_path):
    assert status("gains", run.folder, "--output", tmp_path / "gains.calh5") == 0
    written = UVCal.from_file(tmp_path / "gains.calh5")
    assert written.gain_array == pytest.approx(stored_gains(run).gain_array)


@pytest.mark.parametrize("kind", ["joined"])
def test_gains_for_the_data_calibrate_them_as_apply_does(run, kind, tmp_path):
    """Of a joined run, that reads the flags of the pieces too."""
    raw, output = observation(kind).data, tmp_path / "own.calh5"
    assert run.write_gains(output, for_data=[raw]) == output
    raw.write_uvh5(tmp_path / "raw.uvh5")
    assert status("apply", run.folder, tmp_path / "raw.uvh5", "--output", tmp_path / "jy.uvh5") == 0
    gains, calibrated = UVCal.from_file(output), UVData.from_file(tmp_path / "jy.uvh5")
    product = (gains.get_gains(0, "Jnn") * gains.get_gains(1, "Jnn").conj()).T
    expected = raw.get_data(0, 1, "nn") / product
    assert calibrated.get_data(0, 1, "nn") == pytest.approx(expected, rel=1e-5)
