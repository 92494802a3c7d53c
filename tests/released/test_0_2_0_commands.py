"""The commands and options that release 0.2.0 added. See support_0_2_0.py before changing this."""

import shutil
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pytest
from conftest import require
from pyuvdata import UVCal, UVData
from support_0_1_0 import assert_holds
from support_0_2_0 import STORED, observation, status

INIT = ("init", "obs.uvh5", "--model", "model.uvh5")
SPECTRA = "fixed_beta", "free_beta", "double_power_law"
CHOSEN = {
    "data": {"visibilities": "obs.uvh5", "model": "model.uvh5"},
    "calibration": {"mode": "sky"},
    "noise": {"type": "autos", "scale": {"log_uniform": [0.2, 20]}},
    "beam": {"type": "airy", "diameter_m": 14},
    "sky": {"covariance": "local"},
    "models": {
        "standard": {"gain_prior": "antenna"},
        **{name: {"spectrum": name, "gain_prior": "antenna"} for name in SPECTRA},
    },
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The plain run and its data; later.uvh5 starts 100 s after those end."""
    folder = tmp_path_factory.mktemp("commands") / "files"
    observation("plain").write(folder)
    shutil.copytree(STORED["plain"], folder / "results")
    later = observation("plain").data.copy()
    later.time_array = later.time_array + 300 / 86400
    later.set_lsts_from_time_array()
    later.write_uvh5(folder / "later.uvh5")
    return folder


@pytest.fixture
def project(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "project"))
    Path("run.toml").unlink()


def written(name="run.toml"):
    return tomllib.loads(Path(name).read_text(encoding="utf-8"))


def by_type(plugins):
    listed = plugins if isinstance(plugins, list) else [plugins]
    tables = [each if isinstance(each, dict) else {"type": each} for each in listed]
    return {each["type"]: each for each in tables}


def test_the_help_lists_the_commands(capsys):
    with pytest.raises(SystemExit):
        status("--help")
    assert {"init", "gains"} <= set(capsys.readouterr().out.split())


def test_what_init_chooses(project):
    assert status(*INIT) == 0
    assert_holds(written(), CHOSEN)
    assert not written()["calibration"].get("join")
    # Better terms reach users through init, so a model may have more of them.
    for model in map(written()["models"].get, SPECTRA):
        assert "red" in by_type(model["sky_prior"])
        errors = {"non_redundancy": {}, "sidelobes": {"size": 0.3}, "outside_sources": {}}
        assert_holds(by_type(model["errors"]), errors)


def test_the_options_of_init(project):
    Path("sources.csv").write_text(
        "ra_deg,dec_deg,flux_jy,frequency_mhz,spectral_index\n1,-30,20,150,-0.8\n"
    )
    shutil.copy("sources.csv", "more.csv")
    Path("own.toml").touch()
    words = ["init", "obs*.uvh5", "--known", "sources.csv", "more.csv", "--diameter-m", 12]
    assert status(*words, "--output", "own.toml") == 1
    assert status(*words, "--output", "own.toml", "--overwrite") == 0
    chosen = {
        "data": {"visibilities": "obs*.uvh5"},
        "beam": {"type": "airy", "diameter_m": 12},
        "sky": {"known": ["sources.csv", "more.csv"]},
    }
    assert_holds(written("own.toml"), chosen)


def test_init_joins_what_exceeds_one_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(observation("joined").write(tmp_path / "night").parent)
    assert status(*INIT, "--overwrite") == 0
    drift = {"gain_prior": {"drifting": "broad"}, "time_model": {"type": "polynomial"}}
    assert_holds(written(), {"calibration": {"join": True}, "models": {"free_beta": drift}})
    assert {"window_channels", "interval_integrations"} <= set(written()["data"])


def test_a_finished_run_serves_as_reference_gains(project, capsys):
    Path("next.toml").write_text(
        '[data]\nvisibilities = "obs.uvh5"\nmodel = "model.uvh5"\n[models.plain]\n'
        '[calibration]\nmode = "sky"\nreference_gains = "results"\n'
    )
    assert status("check", "next.toml", "--everything") == 0
    assert "plain:" in capsys.readouterr().out


def test_the_options_of_gains(project):
    words = ["gains", "results", "--output", "next.calfits"]
    assert status(*words, "--for", "later.uvh5") == 1
    assert status(*words, "--for", "later.uvh5", "--hold", 600, "--model", "standard") == 0
    held = UVCal.from_file("next.calfits")
    assert not held.flag_array.any()
    assert status(*words, "--average") == 1
    assert status(*words, "--average", "--overwrite") == 0
    own = UVCal.from_file("next.calfits")
    assert 86400 * (held.time_array - own.time_array) == pytest.approx([300, 300], abs=0.01)


@pytest.mark.parametrize("name", ["gains.bcal", "gains.cal", "gains.ms"])
def test_gains_writes_casa_tables(name, project):
    require(find_spec("casacore"), "python-casacore is not installed")
    assert status("gains", "results", "--output", name) == 0
    assert "B Jones" in Path(name, "table.info").read_text()


@pytest.mark.parametrize("name", ["out.uvfits", "out.ms"])
def test_apply_holds_the_gains_and_writes_each_format(name, project):
    if name.endswith(".ms"):
        require(find_spec("casacore"), "python-casacore is not installed")
    assert status("apply", "results", "later.uvh5", "--hold", 600, "--output", name) == 0
    calibrated = UVData.from_file(name, ignore_single_chan=False)
    assert calibrated.vis_units == "Jy"
    assert not calibrated.flag_array.any()
