"""A seven-dish observation that is quick to fit, and the stages of a run on it."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import healpy
import numpy as np

import bayescal_ns
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.config.load import load_config
from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.inference.evidence import compute_evidence
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.progress import Progress
from bayescal_ns.simulate import Diffuse, Layout, Noise, Observing, Scenario, Sky, simulate

NSIDE = 16
KNOWN = Diffuse(rms_k=30.0, nside=NSIDE)
MISSING = Diffuse(rms_k=3.0, nside=NSIDE)
SCENARIO = Scenario(
    array=Layout(rings=1),
    observing=Observing(start_mhz=140.0, channel_mhz=5.0, channels=5, integrations=2),
    sky=Sky(known=(KNOWN,), missing=(MISSING,)),
    noise=Noise(sigma=1.0),
)
_SQUARE = [(14.6 * i, 14.6 * j) for i in range(3) for j in range(2)]
TWO_LAYERS = Layout(type="given", positions=tuple((*xy, z) for xy in _SQUARE for z in (0.0, 15.0)))
FOURIER = {"type": "fourier"}
FIXED = {"spectrum": "fixed_beta", "sky_prior": {"type": "image", "sigma_k": 3.0}}
KNOWN_RIPPLES = {"type": "smooth", "amplitude_ripple": 0.002, "phase_ripple": 0.01}


@cache
def simulation(**changes):
    return simulate(replace(SCENARIO, **changes))


def configure(simulated, models, give_relative=True, **sections):
    config = simulated.config(give_relative)
    config["models"] = models
    config["sky"]["nside"] = NSIDE
    config["sampler"] = {"engine": "dynesty", "draws": 200}
    for name, table in sections.items():
        config[name] = {**config.get(name, {}), **table}
    return config


def run(config, folder, **options):
    return bayescal_ns.run(config, folder, report=False, progress=False, **options)


def with_flags(observation):
    """Flag a fifth of the samples, a whole channel and a whole cell."""
    good = observation.good & (np.random.default_rng(1).random(observation.good.shape) > 0.2)
    good[:, 1] = False
    good[0, 2, observation.group == 0] = False
    return replace(observation, good=good, visibilities=observation.visibilities * good)


def stages(config, edit=None):
    """Return the observation, after any edit, and the first model's posterior on it."""
    inputs = Inputs(load_config(config))
    observation = inputs.dataset.read(inputs.dataset.spans[0])
    observation = edit(observation) if edit else observation
    observation, calibration = prepare(observation, inputs.config.calibration)
    fit = inputs.reduce(observation, calibration)[0]
    return observation, CalibrationProblem(fit, *next(iter(inputs.config.competitors.items())))


def gain_error(gains, simulated):
    """Return the rms fractional error of g_p conj(g_q), for a UVCal."""
    found, true = gains.gain_array[..., 0], simulated.true_gains.gain_array[..., 0]
    ratio = (found / true)[:, None] * (found / true).conj()
    return np.sqrt(np.mean(np.abs(ratio - 1) ** 2))


def write_project(folder, models_toml, sampler="", simulated=None):
    """Write the files of a job, and return its configuration's path."""
    path = (simulated or simulation()).write(folder)
    text = path.read_text().replace("[sky]", f"[sky]\nnside = {NSIDE}")
    path.write_text(f"{text}\n{models_toml}\n[sampler]\n{sampler}\n")
    return path


def write_map(path, kelvin, freq_hz):
    header = [("FREQ", freq_hz)]
    healpy.write_map(path, kelvin, dtype=float, coord="C", column_units="K", extra_header=header)
    return path


def write_catalogue(path, count=6, offsets=0.0):
    """Write sources near the zenith; return the path, directions, fluxes, indices and errors."""
    rng = np.random.default_rng(4)
    ra, dec = rng.uniform(-5, 5, count) % 360, rng.uniform(-35, -26, count)
    flux, alpha, error = (
        rng.uniform(20, 60, count),
        rng.uniform(0, 2, count),
        rng.uniform(2, 6, count),
    )
    rows = np.column_stack([ra, dec, flux + offsets * error, error, -alpha, np.full(count, 150)])
    header = "ra_deg,dec_deg,flux_jy,flux_error_jy,spectral_index,frequency_mhz"
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path, healpy.ang2vec(ra, dec, lonlat=True), flux, alpha, error


def command(*arguments):
    return [sys.executable, "-m", "bayescal_ns", *map(str, arguments)]


def call(arguments, **options):
    return subprocess.run(arguments, capture_output=True, text=True, timeout=500, **options)


def rows(folder):
    """Return the rows of a run's evidence.json, by model, for a run of one fit."""
    results = json.loads((folder / "evidence.json").read_text())["results"]
    return {row["model"]: row for row in results}


def evidence(problem, folder, engine="dynesty", seed=1, **settings):
    chosen = choose_engine(engine, parallel=False)
    settings = SamplerSettings(**settings)
    return compute_evidence(
        problem, settings, chosen, Team(), seed, folder / "work", Progress("test")
    )
