"""The simulator of release 0.1.0. See support_0_1_0.py before changing this."""

import dataclasses
import tomllib

import numpy as np
import pytest
from pyuvdata import UVCal, UVData
from support_0_1_0 import assert_holds, assert_takes

from bayescal_ns import simulate as sim

DEFAULTS = {
    "Scenario": {"seed": 1, "signal": None, "beam": {"type": "airy"}},
    "Layout": {"type": "hexagon", "spacing_m": 14.6, "latitude_deg": -30.7215}
    | {"longitude_deg": 21.4283, "height_m": 1051.7},
    "Observing": {"start_mhz": 160, "channel_mhz": 1, "channels": 10, "start_lst_h": 0}
    | {"integration_s": 100, "integrations": 6, "polarizations": ("nn",)},
    "Sky": {"sources": None},
    "Diffuse": {
        "rms_k": 120,
        "nside": 64,
        "mean_k": 0,
        "beta": 2.55,
        "beta_scatter": 0,
        "slope": 0,
    },
    "Sources": {"per_sr": 2300, "count_slope": 2.5, "min_jy": 1, "max_jy": 100}
    | {"alpha": 0.8, "alpha_scatter": 0.2, "flux_error": 0},
    "Signal": {"rms_mk": 10, "nside": 64},
    "Gains": {"scale": 1, "bandpass": (), "amplitude_scatter": 0.1, "delay_scatter_ns": 10}
    | {"phase_scatter_rad": 0.5, "amplitude_sigma": (0.1, 0.001), "phase_limit": (0.01, 0.001)}
    | {"reflections": (), "amplitude_drift_per_h": 0, "tilt_drift_per_h": (0, 0)},
    "Reflection": {"amplitude": 0.01, "delay_ns": 200, "delay_scatter_ns": 0, "common": False},
    "Noise": {"type": "constant", "receiver_sigma": 0, "autos": True},
}
EVERYTHING = """
seed = 3
[array]
type = "hexagon"
rings = 1
spacing_m = 15
max_baseline_m = 28
latitude_deg = -26
longitude_deg = 116
height_m = 370
[beam]
type = "gaussian"
diameter_m = 12
[observing]
start_mhz = 140
channel_mhz = 5
channels = 3
start_lst_h = 1
integration_s = 60
integrations = 2
polarizations = ["ee", "nn"]
[sky]
completeness = 0.8
reference_mhz = 150
[[sky.diffuse]]
rms_k = 30
nside = 4
mean_k = 1
beta = 2.5
beta_scatter = 0.1
slope = 1
draw_nside = 8
[sky.sources]
per_sr = 2
count_slope = 2.4
min_jy = 2
max_jy = 50
alpha = 0.7
alpha_scatter = 0.1
flux_limit_jy = 2.5
flux_error = 0.1
[signal]
rms_mk = 5
nside = 4
[gains]
scale = 2
bandpass = [0.1, -0.05]
amplitude_scatter = 0.05
delay_scatter_ns = 5
phase_scatter_rad = 0.2
amplitude_sigma = [0.05, 0.001]
phase_limit = [0]
amplitude_drift_per_h = 0.01
tilt_drift_per_h = [0.001, 0]
reflections = [
    { amplitude = 0.02, delay_ns = 60, phase_rad = 1, common = true },
    { delay_scatter_ns = 5 },
]
[noise]
type = "radiometer"
t_sys_k = 200
area_m2 = 100
efficiency = 0.9
scales_with_gain = true
receiver_sigma = 0.1
autos = false
"""
FILES = """obs.uvh5 model.uvh5 relative.calh5 known_sky.fits known_sources.csv run.toml
    truth/gains.calh5 truth/complete_model.uvh5 truth/signal.uvh5 truth/missing_sky.fits
    truth/sources.csv truth/scenario.toml"""


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulate") / "scenario.toml"
    path.write_text(EVERYTHING)
    return sim.simulate(sim.Scenario.read(path))


@pytest.mark.parametrize("name", DEFAULTS)
def test_the_defaults(name):
    assert_holds(dataclasses.asdict(getattr(sim, name)()), DEFAULTS[name])


def test_the_arguments(simulation):
    assert isinstance(simulation, sim.Simulation)
    assert_takes(sim.simulate, {"scenario": None}, {"sky": None, "gains": None, "extra": None})
    assert_takes(simulation.config, {"give_relative": True})


def test_the_files(simulation, tmp_path):
    folder = tmp_path / "simulated"
    assert simulation.write(folder, give_relative=True) == folder / "run.toml"
    assert [name for name in FILES.split() if not (folder / name).exists()] == []
    written = tomllib.loads((folder / "truth/scenario.toml").read_text())
    assert_holds(written, {"seed": 3, "noise": tomllib.loads(EVERYTHING)["noise"]})
    assert sim.Scenario.read(folder / "truth/scenario.toml") == simulation.scenario


def test_the_objects(simulation):
    for name in ("data", "model", "complete_model", "signal"):
        assert isinstance(getattr(simulation, name), UVData)
    assert isinstance(simulation.relative_gains, UVCal)
    assert isinstance(simulation.true_gains, UVCal)
    assert simulation.gains.amplitude.shape == (2, 2, 3)
    assert np.isfinite(simulation.gains.tilt).all()
    assert simulation.known_map.shape == simulation.missing_map.shape == (12 * 8**2,)
    assert simulation.sky.sources is not None
    assert "relative_gains" in simulation.config()["calibration"]
    assert "relative_gains" not in simulation.config(give_relative=False).get("calibration", {})


def test_a_sky_is_used_again(simulation):
    again = simulation.redraw(seed=2, gains=sim.Gains(), noise=sim.Noise(sigma=1e-9, autos=False))
    assert again.model.data_array == pytest.approx(simulation.model.data_array)
    shape = (2, 2, 3)
    given = {"gains": np.full((*shape, 7), 2.0), "extra": np.ones((*shape, again.data.Nbls))}
    own = sim.simulate(again.scenario, sky=simulation.sky, **given)
    sky = own.complete_model.data_array + own.signal.data_array
    assert own.data.data_array == pytest.approx(4 * (sky + 1))


@pytest.mark.parametrize(
    ("array", "antennas"),
    [
        ("{ max_baseline_m = 15 }", 37),
        ('{ type = "random", antennas = 5, radius_m = 40 }', 5),
        ('{ type = "given", positions = [[0, 0], [15, 0], [0, 20]] }', 3),
        ('{ type = "given", positions = "positions.csv" }', 3),
    ],
)
def test_the_layouts(array, antennas, tmp_path):
    (tmp_path / "positions.csv").write_text("east_m,north_m,up_m\n0,0,0\n15,0,1\n0,20,0\n")
    (tmp_path / "scenario.toml").write_text(
        f"array = {array}\nobserving = {{ channels = 2, integrations = 1 }}\n"
        'sky = { known = [{ nside = 4 }], missing = [] }\nnoise = { type = "constant", sigma = 2 }'
    )
    assert sim.simulate(sim.Scenario.read(tmp_path / "scenario.toml")).data.Nants_data == antennas
