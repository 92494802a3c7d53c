"""The keys and plug-ins that release 0.2.0 added. See support_0_2_0.py before changing this."""

import json
import re
import tomllib
from importlib.metadata import entry_points
from importlib.util import find_spec

import healpy
import numpy as np
import pytest
import yaml
from astropy.table import Table
from conftest import require
from support_0_1_0 import assert_holds
from support_0_2_0 import observation, status

import bayescal_ns

UP_TO_ONE = {"log_uniform": [1e-5, 1.0]}
DEPARTURE = {"log_uniform": [1e-4, 1.0]}
SHIPPED = {
    "sky_prior": {
        "red": {
            "diffuse_power": "(optional)",
            "slope": {"normal": [2.5, 1.0]},
            "source_power": "(optional)",
        }
    },
    "errors": {
        "non_redundancy": {"fraction": UP_TO_ONE, "hidden": 0.75},
        "sidelobes": {"size": UP_TO_ONE},
        "beam_errors": {"size": {"log_uniform": [1e-5, 0.3]}, "pointing": 1.0, "sidelobes": 10.0},
        "outside_sources": {"size": {"log_uniform": [0.03, 10.0]}},
        "model_noise": {"fraction": UP_TO_ONE},
    },
    "gain_prior": {
        "antenna": {
            "bandpass_sigma": 0.3,
            "bandpass_ripple": {"log_uniform": [1e-9, 0.3]},
            "bandpass_slope": {"normal": [2.0, 0.7]},
            "amplitude_sigma": 0.3,
            "phase_sigma": 0.5,
            "amplitude_departure": DEPARTURE,
            "phase_departure": DEPARTURE,
            "scale_mhz": {"log_uniform": [2.0, 100.0]},
            "smooth_ns": 100.0,
            "reflections": "found",
            "reflection_size": {"log_uniform": [1e-4, 0.1]},
            "drifting": "all",
        }
    },
    "time_model": {"polynomial": {"phase_drift": "(optional)"}},
}
MAP = {"path": "known_sky.fits", "beta": 2.55}
SKY_MODE = {"mode": "sky"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("configuration") / "files"
    observation("plain").write(folder)
    (folder / "reflections.csv").write_text("antenna,delay_ns\n0,60\n0,80\n3,70\n")
    return folder


@pytest.fixture
def check(files, monkeypatch):
    """Check a configuration of one plain model, with these sections added."""
    monkeypatch.chdir(files)

    def check(models=None, **sections):
        config = {"data": {"visibilities": "obs.uvh5", "model": "model.uvh5"}, "sky": {"nside": 8}}
        config |= {name: config.get(name, {}) | table for name, table in sections.items()}
        return bayescal_ns.check(config | {"models": models or {"plain": {}}}, everything=True)

    return check


def test_the_shipped_plugins_keep_their_options_and_defaults(capsys):
    assert status("plugins") == 0
    listed = {}
    for line in capsys.readouterr().out.splitlines():
        if re.fullmatch(r"\w+", line):
            kind = listed[line] = {}
        elif name := re.match(r"  (\w+):", line):
            options = kind[name[1]] = {}
        elif option := re.match(r" +(\w+) (\(\w+\))", line):
            options[option[1]] = option[2]
        elif re.match(r" +\w+ = ", line):
            options |= tomllib.loads(line)
    assert_holds(listed, SHIPPED)


def test_error_terms_have_an_entry_point_group():
    assert set(SHIPPED["errors"]) <= entry_points(group="bayescal_ns.errors").names


def test_the_shipped_plugins_take_every_option(check):
    antenna = {"type": "antenna", **SHIPPED["gain_prior"]["antenna"]}
    red = {"type": "red", "diffuse_power": 10, "slope": 2, "source_power": {"uniform": [1, 2]}}
    models = {
        "every": {
            "spectrum": "double_power_law",
            "sky_prior": red,
            "errors": [{"type": name, **each} for name, each in SHIPPED["errors"].items()],
            "gain_prior": antenna,
        },
        "drift": {
            "errors": "sidelobes",
            "gain_prior": antenna | {"reflections": "none", "drifting": "broad"},
            "time_model": {"type": "polynomial", "phase_drift": {"uniform": [0, 1]}},
        },
        "listed": {"errors": [], "gain_prior": antenna | {"reflections": "reflections.csv"}},
    }
    sky = {"known": [MAP], "covariance": "auto"}
    text = check(models, calibration=SKY_MODE, sky=sky, beam={"pointing": "phase_centre"})
    assert re.search(r"every:.*source_power.*non_redundancy_fraction.*bandpass_ripple", text)
    assert re.search(r"drift:.*sidelobes_size.*phase_drift", text)
    assert "listed:" in text


SECTIONS = {
    "dense": {
        "data": {"visibilities": "ob?.uvh5", "model": ["mod*.uvh5"]},
        "calibration": {"join": False},
        "beam": {"type": "mwa", "delays": [0, 1, 2, 3] * 4},
        "sky": {"covariance": "dense"},
        "sampler": {"engine": "laplace", "draws": 100, "processes": 1, "parallel": "models"},
    },
    "joined": {
        "calibration": {"mode": "sky", "join": True},
        "beam": {"pointing": "zenith"},
        "sky": {"covariance": "local", "neighbours": 0},
    },
}


@pytest.mark.parametrize("name", SECTIONS)
def test_every_key_of_the_other_sections(name, check):
    assert "plain:" in check(**SECTIONS[name])


def test_the_columns_of_a_measurement_set(check, files):
    require(find_spec("casacore"), "python-casacore is not installed")
    observation("plain").model.copy().write_ms(str(files / "both.ms"), force_phase=True)
    data = {"visibilities": "both.ms", "model": "both.ms", "data_column": "DATA"}
    # The set has only DATA, so each error shows which column was sought.
    with pytest.raises(bayescal_ns.BayesCalError, match="MODEL_DATA"):
        check(data=data)
    with pytest.raises(bayescal_ns.BayesCalError, match="OTHER_DATA"):
        check(data=data | {"model_column": "OTHER_DATA"})
    with pytest.raises(bayescal_ns.BayesCalError, match="OTHER_DATA"):
        check(data=data | {"data_column": "OTHER_DATA", "model_column": "DATA"})


def test_the_catalogues_and_the_units_of_maps(check, files):
    place = {"RAJ2000": [1.0], "DEJ2000": [-30.0]}
    tables = {
        "own.vot": {"ra_deg": [1.0], "dec_deg": [-30.0], "flux_jy": [2.0], "frequency_mhz": [150.0]}
        | {"spectral_index": [-0.8]},
        "bands.vot": place | {"Fint076": [3.0], "Fint227": [1.0], "e_Fint076": [0.1]},
        "bands.fits": place | {"int_flux_076": [3.0], "int_flux_227": [1.0]},
        **{
            f"{column}.fits": place | {column: [2.0], "alpha": [-0.8]}
            for column in ("Fintfit200", "int_flux_fit_200", "Fintwide", "int_flux_wide")
        },
        "gleam-x.fits": place | {"S_200": [2.0], "alpha": [-0.8]},
        "lobes.fits": {"RA": [1.0], "DEC": [-30.0], "MOD_TYPE": ["pl"]}
        | {"NORM_COMP_PL": [2.0], "ALPHA_PL": [-0.8]},
    }
    for name, columns in tables.items():
        Table(columns).write(files / name, format="votable" if "vot" in name else "fits")
    law = {"power_law": {"si": -0.8, "fd": {"freq": 150e6, "i": 2}}}
    sources = {"A": [{"ra": 1, "dec": -30, "comp_type": "point", "flux_type": law}]}
    (files / "list.json").write_text(json.dumps(sources))
    (files / "list.yaml").write_text(yaml.safe_dump(sources))
    known = [*tables, "list.json", "list.yaml"]
    for index, unit in enumerate(["mK", "uK_RJ", "K_CMB", "MJy/sr", "Jy/arcsec2"]):
        path = files / f"map{index}.fits"
        healpy.write_map(path, np.ones(12), dtype=float, coord="C", column_units=unit)
        known.append({"path": path, "reference_mhz": 150, "beta": 2.55})
    models = {"fluxes": {"sky_prior": {"type": "flux_errors", "fraction": 0.1}, "errors": []}}
    assert "fluxes:" in check(models, calibration=SKY_MODE, sky={"known": known})
