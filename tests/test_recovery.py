"""Each option, where it is the truth, is recovered and is preferred to the model without it."""

from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np
import pytest
import small
from dense import Dense

from bayescal_ns.likelihood.solvers.dense import draw_skies
from bayescal_ns.simulate import Diffuse, Gains, Layout, Noise, Observing, Reflection, Sky, simulate

pytestmark = pytest.mark.slow

CLEARLY = 3.0
ANY_SCALE = {"log_uniform": [0.1, 10]}
GAINS = {"gain_prior": small.KNOWN_RIPPLES}
WHITE = {"spectrum": "fixed_beta", **GAINS}
COMPLETE = Sky(known=(small.KNOWN,), missing=())
WIDE = Observing(start_mhz=100.0, channel_mhz=10.0, channels=11, integrations=1)


def contest(tmp_path, simulated, truth, rival, values, edit=None, **sections):
    """Fit both models, and check the winner's hyperparameters against their true ``values``."""
    found = {}
    for name, model in (("rival", rival), ("truth", truth)):
        problem = small.stages(small.configure(simulated, {name: model}, **sections), edit)[1]
        found[name] = small.evidence(problem, tmp_path / name, target_error=0.3, draws=200)
    best = found["truth"]
    assert best.log_z > found["rival"].log_z + CLEARLY
    assert best.warnings == []
    names = [hyper.name for hyper in problem.competitor.hyperparameters]
    draws = np.array([problem.hypers.values(h) for h in best.draws.h])
    for name, true in values.items():
        column = draws[:, names.index(name)]
        mean = best.weights @ column
        spread = np.sqrt(best.weights @ (column - mean) ** 2)
        assert mean == pytest.approx(true, abs=3.5 * spread) and spread < 0.6 * abs(true)
    return problem, best


def gains_match(problem, evidence, simulated):
    """The true G of every sample lies within the posterior's errors."""
    observation = small.stages(small.configure(simulated, {"m": {}}))[0]
    dense = Dense(observation, problem)
    p, q = observation.pairs[dense.baseline].T
    true = simulated.gains.full[0][dense.time, dense.channel]
    true = true[np.arange(len(p)), p] * true[np.arange(len(p)), q].conj()
    ratios = np.array([dense.gains(theta) / true for theta in evidence.draws.theta])
    mean = evidence.weights @ ratios
    variance = evidence.weights @ np.abs(ratios - mean) ** 2
    assert np.mean(np.abs(mean - 1) ** 2 / variance) < 4 and np.abs(mean - 1).mean() < 0.05


def adding_a_draw_of(model, **sections):
    """Return an edit that adds a sky drawn from a model's prior, which the oracle has checked."""
    simulated = small.simulation(sky=COMPLETE)
    problem = small.stages(small.configure(simulated, {"m": model}, **sections))[1]
    likelihood, rng = problem.likelihood(problem.centre), np.random.default_rng(5)
    rows = draw_skies(likelihood.terms, 1, rng)[..., 0] / problem.data.root_weight
    cells = rows.view(complex).reshape(likelihood.known.shape).swapaxes(0, 1)

    def edit(observation):
        gains, (p, q) = simulated.gains.full[0], observation.pairs.T
        added = gains[..., p] * gains[..., q].conj() * cells[..., observation.group]
        return replace(observation, visibilities=observation.visibilities + added)

    return simulated, edit


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Errors that are far from uniform: a patch 20° from the zenith."""
    folder = tmp_path_factory.mktemp("priors")
    centre = healpy.ang2vec(0, -10, lonlat=True)

    def patch(nside):
        return np.exp(30 * (centre @ np.array(healpy.pix2vec(nside, np.arange(12 * nside**2))) - 1))

    small.write_map(folder / "map.fits", 300 * patch(small.NSIDE), 150e6)
    np.save(
        folder / "covariance.npy", np.diag((60 * patch(8)) ** 2) + 9 * np.outer(patch(8), patch(8))
    )
    return folder


SKY_PRIORS = {
    "sigma_map": ({"path": "map.fits"}, "scale", 0.3),
    "map_fraction": ({}, "fraction", 0.3),
    "covariance": ({"path": "covariance.npy"}, "scale", 1.0),
    "uv_diffuse": ({}, "fraction", 0.5),
    "uv_poisson": ({"limit_jy": 2.0}, "scale", 1.0),
    "uv_clustered": ({"limit_jy": 2.0, "theta0_deg": 0.05}, "scale", 1.0),
}


@pytest.mark.parametrize("name", SKY_PRIORS)
def test_sky_priors(name, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    options, power, true = SKY_PRIORS[name]
    sky = {"known": [{"path": "map.fits", "beta": 2.55}]} if name == "map_fraction" else {}

    def model(value):
        return {**WHITE, "sky_prior": {"type": name, **options, power: value}}

    simulated, edit = adding_a_draw_of(model(true), sky=sky)
    values = {"sky_scale" if power == "scale" else power: true}
    contest(tmp_path, simulated, model({"log_uniform": [0.03, 10]}), WHITE, values, edit, sky=sky)


def test_a_catalogue_with_flux_errors_and_no_model_file(tmp_path):
    offsets = np.array([2.0, -1.5, 0.0, 1.0, -2.0, 1.5])
    true = small.write_catalogue(tmp_path / "true.csv", offsets=offsets)
    listed = small.write_catalogue(tmp_path / "listed.csv")[0]
    quiet = replace(
        small.SCENARIO,
        sky=Sky(known=(), missing=(Diffuse(rms_k=0.1, nside=16),)),
        noise=Noise(sigma=0.1),
    )
    dark = simulate(quiet)
    config = small.configure(dark, {"m": {}}, sky={"known": [true[0]]})
    del config["data"]["model"]
    inputs = small.Inputs(small.load_config(config))
    baselines = dark.instrument.baselines
    sources = inputs.known(inputs.dataset.array, inputs.dataset.spans[0], baselines.vectors)
    simulated = simulate(quiet, extra=baselines.expand(sources[None]))

    errors = {**WHITE, "sky_prior": ["image", "flux_errors"]}
    config = small.configure(simulated, {"errors": errors, "exact": WHITE}, sky={"known": [listed]})
    del config["data"]["model"]
    finished = small.run(config, tmp_path / "out")
    assert finished.verdict.best == "errors" and finished.verdict.margin > CLEARLY
    assert small.gain_error(finished.gains(), simulated) < 0.1
    table = finished.flux_corrections()
    pulls = (table.correction_jy - offsets * true[4]) / table.error_jy
    assert np.abs(pulls).max() < 3.5 and (table.error_jy < table.prior_error_jy).all()
    assert np.corrcoef(table.correction_jy, offsets * true[4])[0, 1] > 0.7


def test_the_missing_sky_is_mapped(tmp_path):
    simulated = small.simulation()
    small.run(small.configure(simulated, {"m": {**small.FIXED, **GAINS}}), tmp_path)
    mean, error = healpy.read_map(next(tmp_path.rglob("missing_sky.fits")), field=(0, 1))
    measured = (error > 0) & (error < 2.0)
    pulls = ((mean - simulated.missing_map) / error)[measured]
    assert measured.sum() > 10 and 0.4 < np.sqrt(np.mean(pulls**2)) < 1.6
    assert np.corrcoef(mean[measured], simulated.missing_map[measured])[0, 1] > 0.6


def wide_band(missing, sigma):
    return small.simulation(
        observing=WIDE, sky=Sky(known=(small.KNOWN,), missing=missing), noise=Noise(sigma=sigma)
    )


def test_a_spread_of_beta(tmp_path):
    simulated = wide_band((replace(small.MISSING, beta_scatter=0.5),), 0.01)
    truth = {**GAINS, "spectrum": {"type": "beta_spread", "beta": 2.55}}
    contest(
        tmp_path,
        simulated,
        truth,
        {**GAINS, "spectrum": "free_beta"},
        {"spread": 0.5, "sigma_k": 3},
    )


def test_the_curved_power_law_of_the_docs(tmp_path):
    simulated, reference = wide_band((small.MISSING,), 0.1), 150e6
    curve = np.exp(-3 * np.log(simulated.instrument.spans[0].freqs_hz / reference) ** 2)[:, None]
    extra = simulated.instrument.baselines.expand(simulated.sky.missing * (curve - 1))
    simulated = simulate(simulated.scenario, sky=simulated.sky, extra=extra)
    plugin = f"{Path(__file__).parents[1] / 'runs/plugin/curved.py'}:CurvedPowerLaw"
    truth = {**GAINS, "spectrum": {"type": plugin, "curvature": {"uniform": [-5, 5]}}}
    contest(tmp_path, simulated, truth, {**GAINS, "spectrum": "free_beta"}, {"curvature": 3.0})


def rippled(gains):
    observing = Observing(start_mhz=150.0, channel_mhz=1.0, channels=16, integrations=1)
    return small.simulation(observing=observing, gains=gains, noise=Noise(sigma=0.3))


REFLECTED = Gains(
    reflections=(Reflection(0.01, 230.0, common=True),),
    amplitude_sigma=(0.1, 0.0),
    phase_limit=(0.01, 0.0),
)
SMOOTH = {"type": "smooth", "phase_ripple": 0.0}
REFLECTION = {
    **SMOOTH,
    "type": "reflection",
    "amplitude_ripple": 1e-4,
    "delay_ns": {"uniform": [80, 480]},
    "in_phase": False,
}


def test_a_cable_reflection(tmp_path):
    models = [{**small.FIXED, "gain_prior": prior} for prior in (REFLECTION, SMOOTH)]
    simulated = rippled(REFLECTED)
    gains_match(*contest(tmp_path, simulated, *models, {"delay_ns": 230.0}), simulated)


def test_a_reflection_is_not_preferred_where_there_is_none(tmp_path):
    simulated = rippled(replace(REFLECTED, reflections=()))
    priors = {**SMOOTH, "amplitude_ripple": 1e-4}, {**REFLECTION, "size": 0.02}
    contest(tmp_path, simulated, *({**small.FIXED, "gain_prior": prior} for prior in priors), {})


def test_a_table_of_delays_with_sampled_variances(tmp_path):
    (tmp_path / "delays.csv").write_text(
        "delay_ns,amplitude_sigma,phase_sigma\n0,0.3,0.3\n62.5,0.01,0.03\n125,0.01,0.03\n187.5,0,0"
    )
    simulated = rippled(
        Gains(amplitude_sigma=(0.1, 0.01, 0.01, 0.0), phase_limit=(0.01, 0.0035, 0.0035, 0.0))
    )
    scales = {"amplitude_scale": ANY_SCALE, "phase_scale": ANY_SCALE}
    table = {"type": "delay_table", "path": tmp_path / "delays.csv", **scales}
    truth, rival = {**small.FIXED, "gain_prior": table}, small.FIXED
    gains_match(*contest(tmp_path, simulated, truth, rival, {"phase_scale": 1.0}), simulated)


def over_time(**changes):
    return small.simulation(observing=replace(small.SCENARIO.observing, integrations=4), **changes)


def timed(time_model):
    return {**small.FIXED, **GAINS, "time_model": time_model}


@pytest.mark.parametrize(
    ("truth", "rival", "gains"),
    [
        ("constant", "independent", Gains()),
        ("polynomial", "constant", Gains(amplitude_drift_per_h=0.5, tilt_drift_per_h=(0.02, 0.0))),
    ],
)
def test_time_models(truth, rival, gains, tmp_path):
    simulated = over_time(gains=gains)
    gains_match(*contest(tmp_path, simulated, timed(truth), timed(rival), {}), simulated)


def test_gains_that_jump_between_integrations(tmp_path):
    steady = over_time()
    jumps = np.array([1.0, 1.08, 0.93, 1.05])[:, None, None]
    simulated = simulate(steady.scenario, sky=steady.sky, gains=steady.gains.full * jumps)
    gains_match(
        *contest(tmp_path, simulated, timed("independent"), timed("polynomial"), {}), simulated
    )


def test_sky_mode(tmp_path):
    gains = Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0))
    simulated = small.simulation(
        array=Layout(type="random", antennas=8, radius_m=32.0), gains=gains
    )
    prior = {
        "gain_prior": {
            "type": "smooth",
            "amplitude_ripple": 0.0,
            "phase_ripple": 0.0,
            "amplitude_sigma": 0.1,
            "phase_sigma": 0.05,
        }
    }
    gains_match(*contest(tmp_path, simulated, {**small.FIXED, **prior}, prior, {}), simulated)


def test_the_third_gradient(tmp_path):
    level = small.simulation(array=small.TWO_LAYERS)
    heights = level.instrument.array.positions[:, 2]
    tilted = level.gains.full * np.exp(0.02j * (heights - heights.mean()))
    simulated = simulate(level.scenario, sky=level.sky, gains=tilted)
    truth = {**small.FIXED, **GAINS}
    calibration = {"relative_gains": level.relative_gains}
    contest(
        tmp_path, simulated, truth, {**truth, "phase_gradients": 2}, {}, calibration=calibration
    )


def test_receiver_noise(tmp_path):
    noise = Noise(sigma=1.0, scales_with_gain=True, receiver_sigma=0.7)
    simulated = over_time(noise=noise, gains=Gains(amplitude_scatter=0.5))
    rival = {**small.FIXED, **GAINS, "noise": {"scale": ANY_SCALE, "receiver_sigma": 0.0}}
    truth = {**rival, "noise": {"scale": ANY_SCALE, "receiver_sigma": ANY_SCALE}}
    contest(tmp_path, simulated, truth, rival, {"receiver_sigma": 0.7, "noise_scale": 1.0})
