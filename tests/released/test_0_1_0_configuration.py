"""Every key and shipped plug-in of release 0.1.0. See support_0_1_0.py before changing this."""

import re
import tomllib

import healpy
import numpy as np
import pytest
from pyuvdata import AiryBeam
from support_0_1_0 import assert_holds, tiny_simulation

import bayescal_ns
from bayescal_ns.cli import main

BETA = {"normal": [2.55, 0.4]}
FRACTION = {"log_uniform": [0.001, 3.0]}
RIPPLE = {"log_uniform": [1e-5, 0.3]}
SMOOTH = {"amplitude_sigma": 0.5, "phase_sigma": 0.3, "scale_mhz": 30.0}
SMOOTH |= {"amplitude_ripple": RIPPLE, "phase_ripple": RIPPLE}
COUNTS = {"limit_jy": "(required)", "counts": 7000.0, "counts_slope": 1.54}
COUNTS |= {"scale": 1.0, "mode_cut": 1e-4}
SHIPPED = {
    "spectrum": {
        "fixed_beta": {"beta": 2.55},
        "free_beta": {"beta": BETA},
        "double_power_law": {"beta": [BETA, BETA]},
        "beta_spread": {"beta": BETA, "spread": {"log_uniform": [0.01, 1.0]}},
    },
    "sky_prior": {
        "image": {"sigma_k": "(optional)"},
        "sigma_map": {"path": "(required)", "frame": "(optional)", "scale": 1.0},
        "map_fraction": {"fraction": FRACTION},
        "covariance": {"path": "(required)", "scale": 1.0},
        "uv_diffuse": {"fraction": FRACTION, "bin_m": 5.0, "mode_cut": 1e-4},
        "uv_poisson": COUNTS,
        "uv_clustered": {**COUNTS, "theta0_deg": 0.0002, "index": 0.8},
        "flux_errors": {"fraction": 0.0, "scale": 1.0},
    },
    "gain_prior": {
        "smooth": SMOOTH,
        "independent": {"amplitude_sigma": 1.0, "phase_sigma": 0.5},
        "reflection": {
            **SMOOTH,
            "delay_ns": "(required)",
            "size": {"log_uniform": [1e-4, 0.1]},
            "in_phase": True,
        },
        "fourier": {
            "amplitude_mean": 1.0,
            "amplitude_sigma": [0.1, 0.001],
            "phase_limit": [0.01, 0.001],
        },
        "delay_table": {
            "path": "(required)",
            "amplitude_scale": 1.0,
            "phase_scale": 1.0,
            "phase_slope_sigma": 0.3,
        },
    },
    "time_model": {
        "constant": {},
        "polynomial": {"order": 1, "drift": {"log_uniform": [0.001, 1.0]}},
        "independent": {},
    },
}
NO_DEFAULT = {
    "image": {"sigma_k": [3.0]},
    "sigma_map": {"path": "rms.fits", "frame": "icrs"},
    "covariance": {"path": "covariance.npy"},
    "uv_poisson": {"limit_jy": 1.0},
    "uv_clustered": {"limit_jy": 1.0},
    "reflection": {"delay_ns": 50.0},
    "delay_table": {"path": "delays.csv"},
}
TEXT_FILES = {
    "delays.csv": "delay_ns,amplitude_sigma,phase_sigma,amplitude_cos,amplitude_sin,phase_cos,"
    "phase_sin\n0,0.5,0.3,0,0,0,0\n100,0.01,0.01,0.001,0.001,0.001,0.001\n",
    "sources.csv": "name,ra_deg,dec_deg,flux_jy,frequency_mhz,spectral_index,q_jy,u_jy,v_jy,"
    "flux_error_jy\nA,1,-30,20,150,-0.8,1,1,0,2\n",
    "bare.csv": "lon_deg,lat_deg,flux_jy\n10,-80,5\n",
}
PLAIN = {"plain": {}}
MAP = {"path": "known_sky.fits", "beta": 2.55}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("configuration") / "files"
    tiny_simulation(integrations=2).write(folder)
    for name, text in TEXT_FILES.items():
        (folder / name).write_text(text)
    np.save(folder / "covariance.npy", np.eye(12))
    healpy.write_map(folder / "rms.fits", np.ones(768), dtype=float, column_units="K")
    healpy.write_map(folder / "bare.fits", np.ones(768), dtype=float)
    return folder


@pytest.fixture
def check(files, monkeypatch):
    """Check a configuration of one plain model, with these sections added."""
    monkeypatch.chdir(files)

    def check(models=PLAIN, **sections):
        config = {"data": {"visibilities": "obs.uvh5", "model": "model.uvh5"}, "sky": {"nside": 8}}
        config |= {name: config.get(name, {}) | table for name, table in sections.items()}
        return bayescal_ns.check(config | ({"models": models} if models else {}))

    return check


def test_the_shipped_plugins_keep_their_options_and_defaults(capsys):
    assert main(["plugins"]) == 0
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


@pytest.mark.parametrize("kind", SHIPPED)
def test_the_shipped_plugins_take_every_option(kind, check):
    models = {}
    for name, defaults in SHIPPED[kind].items():
        models[name] = {kind: {"type": name, **defaults, **NO_DEFAULT.get(name, {})}}
        if kind == "sky_prior" and name != "flux_errors":
            models[name]["spectrum"] = "fixed_beta"
    text = check(models, sky={"known": [MAP, "sources.csv"]})
    assert all(f"{name}:" in text for name in models)


def test_the_default_models(check):
    text = check(models=None)
    for name in ("standard", "fixed_beta", "free_beta", "double_power_law"):
        assert re.search(rf"{name}:.*noise_scale", text)
    assert re.search(r"double_power_law:.*beta_1, beta_2, sigma_k_1, sigma_k_2", text)


def test_every_key_of_data(check):
    data = {
        "visibilities": ["obs.uvh5"],
        "model": ["model.uvh5"],
        "polarizations": ["nn"],
        "frequency_mhz": [140, 150],
        "time_jd": [2.4e6, 2.5e6],
        "baseline_m": [0, 30],
        "exclude_antennas": [0],
        "exclude_mhz": [[149, 151]],
        "window_channels": 3,
        "interval_integrations": 1,
        "lst_tolerance_s": 10,
    }
    assert "nn-w000-t001" in check(data=data)


def test_every_key_of_a_model(check):
    model = {
        "spectrum": {"type": "free_beta", "beta": {"uniform": [2, 3]}},
        "sky_prior": [{"type": "image", "sigma_k": {"log_uniform": [1, 9]}}, "uv_diffuse"],
        "gain_prior": "fourier",
        "time_model": "constant",
        "noise": {"scale": {"normal": [1, 0.1]}, "receiver_sigma": {"uniform": [0, 1]}},
        "phase_gradients": 2,
    }
    text = check({"mine": model}, noise={"scales_with_gain": True})
    assert "beta, sigma_k, fraction, noise_scale, receiver_sigma" in text


SECTIONS = {
    "given gains": {
        "calibration": {
            "mode": "redundant",
            "relative_gains": "relative.calh5",
            "reference_gains": "truth/gains.calh5",
            "redundancy_tolerance_m": 0.5,
            "flag_outliers": False,
        },
        "noise": {"type": "constant", "sigma": 1, "scales_with_gain": True, "receiver_sigma": 0.1},
        "beam": {"type": "airy", "diameter_m": 14},
        "sampler": {
            "engine": "dynesty",
            "seed": 0,
            "target_error": 0.2,
            "live_points": 25,
            "surrogate": False,
            "repartition": False,
            "parallel": "fits",
            "max_memory_gb": 64,
        },
    },
    "sky mode": {
        "calibration": {"mode": "sky"},
        "noise": {"type": "radiometer", "t_sys_k": 100, "area_m2": 150, "efficiency": 0.9},
        "beam": {"type": "gaussian", "fwhm_deg": 10},
        "sky": {"zenith_cut_deg": 60, "reference_mhz": 150, "pol_convention": "avg"},
        "sampler": {"engine": "auto", "surrogate": True, "parallel": "shared"},
    },
    "any letter case": {
        "NOISE": {"Type": "autos", "Scale": {"log_uniform": [0.1, 10]}},
        "beam": {"type": "gaussian", "diameter_m": 14},
        "sampler": {"surrogate": "auto", "parallel": "auto"},
    },
    "known sky": {
        "data": {"model": []},
        "sky": {
            "pol_convention": "sum",
            "known": [
                "sources.csv",
                {"path": "bare.csv", "reference_mhz": 150, "beta": 2.8, "frame": "galactic"},
                {**MAP, "unit": "k", "frame": "icrs"},
                {
                    "path": "bare.fits",
                    "reference_mhz": 408,
                    "beta": 2.55,
                    "unit": "jy/sr",
                    "frame": "ecliptic",
                },
            ],
        },
    },
}


@pytest.mark.parametrize("name", SECTIONS)
def test_every_key_of_the_other_sections(name, check):
    assert "plain:" in check(**SECTIONS[name])


def test_noise_from_differences(check):
    simulation = tiny_simulation(integrations=6)
    data = {"visibilities": simulation.data, "model": simulation.model}
    assert "plain:" in check(data=data, noise={"type": "differences"})


def test_a_beam_file(check, files):
    beam = AiryBeam(diameter=14.0).to_uvbeam(
        freq_array=np.linspace(130e6, 160e6, 4),
        beam_type="power",
        axis1_array=np.radians(np.arange(0, 360, 30)),
        axis2_array=np.radians(np.arange(0, 91, 3)),
    )
    beam.write_beamfits(files / "airy.beamfits")
    models = {"sky": {"spectrum": "fixed_beta"}}
    assert "sky:" in check(models, beam={"type": "file", "path": "airy.beamfits"})


def test_polychord_is_an_engine_even_where_it_is_not_installed(check):
    try:
        check(sampler={"engine": "polychord"})
    except bayescal_ns.BayesCalError as error:
        assert "make polychord" in str(error)


def test_an_unknown_key_is_an_error_of_one_line(check):
    with pytest.raises(bayescal_ns.BayesCalError, match=r"\Anoise\.sgima.*\Z"):
        check(noise={"sgima": 1})
