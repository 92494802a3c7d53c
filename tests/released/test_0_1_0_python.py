"""The Python names of release 0.1.0, on a run of it. See support_0_1_0.py before changing this."""

import shutil

import anesthetic
import numpy as np
import pytest
from matplotlib.figure import Figure
from pyuvdata import UVCal
from support_0_1_0 import FIT, REQUIRED, STORED_RUN, assert_takes

import bayescal_ns
from bayescal_ns import plots

PLOTS = {
    "evidence": {"fit": None},
    "winners": {},
    "gain": {"curve": "amplitude", "antenna": None, "relative": False, "fit": None},
    "delay_spectrum": {"curve": "amplitude", "antenna": None, "fit": None},
    "antenna_gains": {"part": "amplitude", "model": None, "fit": None},
    "residuals": {"by": "channel", "fit": None},
    "chi2": {"by": "channel", "fit": None},
    "corner": {"model": None, "fit": None},
    "sky_map": {"error": False, "fit": None},
}
CHOICES = {
    "gain": {"curve": "east", "relative": True},
    "delay_spectrum": {"curve": "north"},
    "antenna_gains": {"part": "phase", "model": "standard"},
    "residuals": {"by": "baseline"},
    "chi2": {"by": "baseline", "fit": "nn"},
    "corner": {"model": "sky"},
    "sky_map": {"error": True},
    "evidence": {"fit": FIT},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return bayescal_ns.load(shutil.copytree(STORED_RUN, tmp_path_factory.mktemp("python") / "run"))


def test_the_functions_keep_their_arguments():
    options = {"overwrite": False, "progress": True, "report": True}
    assert_takes(bayescal_ns.run, {"config": REQUIRED, "output": None}, options)
    assert_takes(bayescal_ns.check, {"config": REQUIRED})
    assert_takes(bayescal_ns.load, {"folder": REQUIRED})
    assert_takes(bayescal_ns.compare, {}, {"prior_odds": None, "output": None, "report": True})
    assert_takes(bayescal_ns.Uniform, {"low": REQUIRED, "high": REQUIRED})
    assert_takes(bayescal_ns.LogUniform, {"low": REQUIRED, "high": REQUIRED})
    assert_takes(bayescal_ns.Normal, {"mean": REQUIRED, "sigma": REQUIRED})


def test_the_methods_keep_their_arguments(run):
    which = {"model": None, "fit": None}
    assert_takes(run.posterior, which)
    assert_takes(run.samples, which)
    assert_takes(run.gains, {"model": None}, {"average": False})
    assert_takes(run.gain_draws, {"count": REQUIRED, "model": None}, {"average": False, "seed": 1})
    assert_takes(run.gain_covariance, {"antennas": REQUIRED, **which}, {"integration": 0})
    assert_takes(run.sky_map, {"fit": None})
    assert_takes(run.flux_corrections, {"fit": None})
    assert_takes(run.write_report, {"fits": ()})


def test_the_tables_and_the_verdict(run):
    assert isinstance(run, bayescal_ns.Run)
    assert (list(run.fits), list(run.models)) == ([FIT], ["sky", "standard"])
    assert run.folder.name == "run"
    assert run.config["sky"]["nside"] == 16
    assert run.table.log_z.tolist() == pytest.approx([-216.3416, -3532.7128])
    assert run.totals.loc["sky", "probability"] == 1
    verdict = run.verdict
    assert (verdict.best, verdict.runner_up, verdict.decided) == ("sky", "standard", True)
    assert (verdict.margin, verdict.margin_err) == pytest.approx((3316.37, 0.09), abs=0.01)
    assert not verdict.doubted
    assert str(verdict).startswith("sky ")


def test_the_samples(run):
    posterior, nested = run.posterior("sky", "nn"), run.samples("sky", FIT)
    assert isinstance(posterior, anesthetic.Samples)
    assert all(name in posterior for name in ("sigma_k", "lnA_2", "phi_east_2", "logL"))
    assert isinstance(nested, anesthetic.NestedSamples)
    assert nested.logZ() == pytest.approx(-216.3416)


def test_the_gains(run):
    best, average = run.gains(), run.gains(average=True)
    assert isinstance(best, UVCal)
    assert average.gain_array == pytest.approx(best.gain_array)
    assert best.quality_array.shape == best.gain_array.shape
    draws = run.gain_draws(2, "standard", seed=2)
    assert isinstance(next(draws), UVCal)
    assert len(list(draws)) == 1
    covariance = run.gain_covariance([0, 1], "sky", "nn", integration=0)
    assert covariance.index.names == ["part", "antenna", "frequency_hz"]
    assert covariance.shape == (12, 12)


def test_the_sky(run):
    sky = run.sky_map("nn")
    assert (sky.model, sky.frequency_hz) == ("sky", 145e6)
    assert sky.mean.shape == sky.error.shape == (12 * 16**2,)
    assert np.isnan(sky.mean).any()


@pytest.mark.parametrize("name", PLOTS)
def test_the_plots(name, run):
    plot, figure = getattr(plots, name), Figure()
    assert_takes(plot, {"run": REQUIRED, "ax": None}, PLOTS[name])
    assert plot(run, figure.add_subplot(), **CHOICES.get(name, {})) is figure


def test_compare(run, tmp_path):
    tables = bayescal_ns.compare(run, run.folder, prior_odds={"standard": 10})
    assert (list(tables.fits), list(tables.models)) == ([FIT], ["sky", "standard"])
    assert len(tables.table) == len(tables.totals) == 2
    assert tables.verdict.margin == pytest.approx(run.verdict.margin - np.log(10))
    assert isinstance(plots.winners(tables), Figure)
    joined = bayescal_ns.compare(run, output=tmp_path / "joined", report=False)
    assert isinstance(joined, bayescal_ns.Run)


def test_a_fault_that_the_user_can_cure(tmp_path):
    with pytest.raises(bayescal_ns.BayesCalError):
        bayescal_ns.load(tmp_path)
