"""Plug-ins written for release 0.1.0 still fit. See support_0_1_0.py before changing this."""

import contextlib
import math
import shutil
import subprocess
import sys

import numpy as np
import plugins_0_1_0 as own
import pytest
from astropy.io import fits
from support_0_1_0 import FIT, QUICK, REQUIRED, assert_holds, assert_takes, tiny_simulation

import bayescal_ns
from bayescal_ns import plugins

KNOWN_RIPPLES = {"type": "smooth", "amplitude_ripple": 0.1, "phase_ripple": 0.1}
PROJECT = """
[data]
visibilities = "obs.uvh5"
model = "model.uvh5"
[calibration]
relative_gains = "relative.calh5"
[sky]
nside = 8
known = [{ path = "known_sky.fits", beta = 2.55 }, "known_sources.csv"]
[sampler]
engine = "dynesty"
live_points = 25
target_error = 0.5
[models.own]
spectrum = "own.py:TwoMaps"
sky_prior = [
    "own.py:Correlated",
    "own.py:Fluxes",
    { type = "own.py:Power", path = "known_sky.fits" },
]
gain_prior = { type = "own.py:Tabulated", path = "widths.csv", curve = "linear" }
time_model = { type = "own.py:Drifting", per_hour = 0.2 }
noise = { scale = { log_uniform = [0.5, 2] } }
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins") / "project"
    tiny_simulation(integrations=2, sources=True).write(folder)
    shutil.copy(own.__file__, folder / "own.py")
    (folder / "widths.csv").write_text("width\n0.3\n")
    (folder / "own.toml").write_text(PROJECT)
    return folder


@pytest.fixture(scope="module")
def three_skies(tmp_path_factory):
    priors = {
        "amplitude": own.ReadByAmplitude(),
        "pattern": own.ReadByPattern(),
        "threshold": f"{own.__file__}:ReadByHelperPastThreshold",
    }
    common = {"spectrum": own.OwnInit(2.0), "gain_prior": KNOWN_RIPPLES}
    config = tiny_simulation().config()
    config["models"] = {name: {**common, "sky_prior": prior} for name, prior in priors.items()}
    config["sky"]["nside"], config["sampler"] = 8, QUICK
    own.ReadByAmplitude.patterns_built.clear()
    folder = tmp_path_factory.mktemp("skies")
    with contextlib.chdir(folder):
        bayescal_ns.run(config, progress=False, report=False)
    return bayescal_ns.load(folder / "bayescal-results")


def check(project, **model):
    data = {"visibilities": project / "obs.uvh5", "model": project / "model.uvh5"}
    return bayescal_ns.check({"data": data, "sky": {"nside": 8}, "models": {"own": model}})


@pytest.mark.slow
def test_a_sampled_option_may_be_read_by_the_pattern(three_skies):
    found, expected = (three_skies.totals.loc[name] for name in ("pattern", "amplitude"))
    error = math.hypot(found.log_z_err, expected.log_z_err)
    assert found.log_z == pytest.approx(expected.log_z, abs=4 * error)
    found, expected = (three_skies.posterior(name).rms_k for name in ("pattern", "amplitude"))
    assert found.mean() == pytest.approx(expected.mean(), rel=0.1)
    # The prior's own standard deviation is 2.5 K.
    assert found.std() < 1.2


def test_a_helper_may_change_the_pattern_only_past_a_threshold(three_skies):
    draws = three_skies.posterior("threshold")
    # The prior puts 6% here, where the sky would be over five times too bright.
    assert np.average(draws.level > 0.94, weights=draws.get_weights()) < 0.01
    assert draws.level.max() > 0.8


def test_an_option_that_only_the_amplitude_reads_is_cheap(three_skies):
    assert three_skies.totals.n_calls["amplitude"] > 300
    assert 0 < len(own.ReadByAmplitude.patterns_built) < 30


def test_the_missing_sky_is_written(three_skies):
    folder = three_skies.folder / "fits" / FIT
    assert three_skies.sky_map().model in (folder / "sky.json").read_text()
    header = fits.getheader(folder / "missing_sky.fits", 1)
    assert_holds(header, {"TTYPE1": "MEAN", "TTYPE2": "ERROR", "ORDERING": "RING", "FREQ": 145e6})


@pytest.mark.slow
def test_every_kind_and_pattern_is_fitted_from_a_file(project):
    run = bayescal_ns.run(project / "own.toml", project / "own", progress=False, report=False)
    assert run.totals.reduced_chi2["own"] < 2
    model = run.config["models"]["own"]
    assert model["spectrum"]["type"].endswith("own.py:TwoMaps")
    assert model["time_model"]["per_hour"] == 0.2
    assert len(run.flux_corrections(fit="nn")) > 0
    table = (run.folder / "fits" / FIT / "flux_corrections.csv").read_text()
    columns = {"name", "correction_jy", "error_jy", "prior_error_jy", "frequency_mhz"}
    assert columns <= set(table.splitlines()[0].split(","))

    changed = project / "changed.toml"
    changed.write_text(PROJECT.replace("per_hour = 0.2", "per_hour = 0.3"))
    with pytest.raises(bayescal_ns.BayesCalError, match="per_hour"):
        bayescal_ns.run(changed, project / "own", progress=False, report=False)


@pytest.mark.parametrize(
    ("spectrum", "sampled"),
    [
        (own.Curved(beta=bayescal_ns.Uniform(2, 3)), "beta, curvature"),
        (own.OwnInit(tilt=bayescal_ns.Normal(2, 0.1)), "tilt"),
        ({"type": f"{own.__file__}:OwnInit", "tilt": {"normal": [2, 0.1]}}, "tilt"),
    ],
    ids=["instance", "own __init__", "own __init__ from a file"],
)
def test_any_number_may_be_a_prior(spectrum, sampled, project):
    assert sampled in check(project, spectrum=spectrum)


def test_every_annotation_takes_its_values(project):
    options = {"terms": 2, "shift": 0, "column": "width", "uniform": True, "factors": [1, 2]}
    options |= {"path": project / "widths.csv", "floor": bayescal_ns.LogUniform(0.01, 0.1)}
    assert "floor" in check(project, gain_prior={"type": f"{own.__file__}:Tabulated", **options})


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("terms", 0),
        ("shift", 0.5),
        ("floor", -1),
        ("floor", 2),
        ("column", 1),
        ("uniform", "yes"),
        ("curve", "cubic"),
        ("factors", [1, 2, 3]),
        ("path", 1),
    ],
)
def test_a_wrong_option_is_named(option, value, project):
    table = {"type": f"{own.__file__}:Tabulated", "path": project / "widths.csv", option: value}
    with pytest.raises(bayescal_ns.BayesCalError, match=option):
        check(project, gain_prior=table)


def test_the_records_keep_their_arguments():
    assert_takes(plugins.PixelErrors, {"sigma": 1.0})
    assert_takes(plugins.PixelCovariance, {"covariance": REQUIRED})
    assert_takes(plugins.SourceErrors, dict.fromkeys(["names", "directions", "sigma_jy"], REQUIRED))
    assert_takes(plugins.AngularPower, {"power": REQUIRED, "mode_cut": REQUIRED})
    assert_takes(plugins.Curves, dict.fromkeys(["freqs_hz", "reference", "unit"], REQUIRED))
    series = {"mean": REQUIRED, "basis": REQUIRED, "uniform": False, "linear": False}
    assert_takes(plugins.Series, series)


def test_an_installed_package_offers_plugins_by_entry_point(tmp_path):
    metadata = tmp_path / "own-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: own\nVersion: 1.0\n")
    classes = {
        "spectrum": "Curved",
        "sky_prior": "Fluxes",
        "gain_prior": "Tabulated",
        "time_model": "Drifting",
    }
    (metadata / "entry_points.txt").write_text(
        "".join(f"[bayescal_ns.{k}]\nown_{k} = own:{name}\n" for k, name in classes.items())
    )
    shutil.copy(own.__file__, tmp_path / "own.py")
    code = f"import sys; sys.path.append({str(tmp_path)!r})\n"
    code += "from bayescal_ns.cli import main; main(['plugins'])"
    listed = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8")
    assert all(f"own_{kind}:" in listed for kind in classes)
