"""Every fast form of ln L equals the dense Gaussian on the raw visibilities."""

import pickle
from dataclasses import replace

import healpy
import numpy as np
import pytest
import small
from dense import Dense, stacked
from pyuvdata import AiryBeam
from scipy.integrate import quad
from scipy.special import j0

from bayescal_ns.inference.laplace import find_mode
from bayescal_ns.likelihood.solvers.dense_factors import ChannelBasis
from bayescal_ns.pipeline import sky_maps
from bayescal_ns.plugins import PixelErrors
from bayescal_ns.simulate import Layout, Noise, Observing
from bayescal_ns.sky.geometry import aberrate
from bayescal_ns.sky.patterns import Projector, frequency_nodes

TOLERANCE = 0.01
# Each pixel's own β is integrated over by Gauss-Hermite quadrature.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(6)
SPREAD = [
    (2.5 + 0.4 * x, 3 * np.sqrt(w / WEIGHTS.sum())) for x, w in zip(NODES, WEIGHTS, strict=True)
]
SPECTRA = {
    "none": (None, None, []),
    "fixed": ({"type": "fixed_beta", "beta": 2.7}, 3.0, [(2.7, 3.0)]),
    "free": ({"type": "free_beta", "beta": {"uniform": [2, 2.6]}}, 4.0, [(2.3, 4.0)]),
    "double": ({"type": "double_power_law", "beta": [2.9, 2.1]}, [1, 3], [(2.9, 1), (2.1, 3)]),
    "spread": ({"type": "beta_spread", "beta": 2.5, "spread": 0.4}, 3.0, SPREAD),
}
NOISES = {
    "raw": ({}, {}),
    "scaling": ({"scales_with_gain": True, "scale": 1.3}, {"scales_with_gain": True, "scale": 1.3}),
    "receiver": (
        {"scales_with_gain": True, "receiver_sigma": 0.7},
        {"scales_with_gain": True, "receiver": 0.7},
    ),
}


def compare(config, columns_of, edit=small.with_flags, **noise):
    """Check ln L at the mode and at points about it, and return the last likelihood."""
    observation, problem = small.stages(config, edit)
    dense = Dense(observation, problem)
    columns = columns_of(dense)
    likelihood, prior = problem.likelihood(problem.centre), problem.prior(problem.centre)
    mode = find_mode(likelihood, prior, problem.starts()[0])
    for width in (0, 3):
        theta = prior(mode.at(width * np.random.default_rng(0).normal(size=prior.size)))
        expected = dense.log_likelihood(theta, columns, **noise)
        assert likelihood(theta) == pytest.approx(expected, abs=TOLERANCE)
    return likelihood, theta


def power_laws(maps):
    return lambda dense: np.hstack([s * dense.per_kelvin(b) for b, s in maps]) if maps else None


def sky_model(spectrum):
    table, sigma, _ = SPECTRA[spectrum]
    return {"spectrum": table, "sky_prior": {"type": "image", "sigma_k": sigma}} if table else {}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_each_spectrum_and_noise_model_with_flags(spectrum, noise):
    settings, expected = NOISES[noise]
    config = small.configure(small.simulation(), {"m": sky_model(spectrum)}, noise=settings)
    compare(config, power_laws(SPECTRA[spectrum][2]), **expected)


@pytest.mark.parametrize("spectrum", ["none", "double"])
def test_the_quadratic_form_that_serves_repeated_calls(spectrum):
    settings, expected = NOISES["scaling"]
    config = small.configure(small.simulation(), {"m": sky_model(spectrum)}, noise=settings)
    likelihood, theta = compare(config, power_laws(SPECTRA[spectrum][2]), **expected)
    values = [likelihood(theta) for _ in range(150)]
    assert vars(likelihood)["_inverse_gain_form"] is not None
    assert values[-1] == pytest.approx(values[0], abs=1e-6)


def test_the_oracle_can_tell_a_wrong_index():
    config = small.configure(small.simulation(), {"m": sky_model("fixed")})
    with pytest.raises(AssertionError):
        compare(config, power_laws([(2.6, 3.0)]))


@pytest.mark.parametrize("time_model", ["polynomial", "independent"])
@pytest.mark.parametrize("gain_prior", ["smooth", "fourier"])
def test_gains_that_change_with_time(time_model, gain_prior):
    simulated = small.simulation(observing=replace(small.SCENARIO.observing, integrations=3))
    model = {**sky_model("double"), "time_model": time_model, "gain_prior": gain_prior}
    compare(small.configure(simulated, {"m": model}), power_laws(SPECTRA["double"][2]))


@pytest.mark.parametrize("noise", NOISES)
def test_sky_mode(noise):
    simulated = small.simulation(array=Layout(type="random", antennas=6, radius_m=35.0))
    settings, expected = NOISES[noise]
    config = small.configure(simulated, {"m": sky_model("fixed")}, noise=settings)
    assert config["calibration"]["mode"] == "sky"
    compare(config, power_laws(SPECTRA["fixed"][2]), **expected)


def test_a_third_phase_gradient():
    config = small.configure(small.simulation(array=small.TWO_LAYERS), {"m": sky_model("fixed")})
    likelihood, _ = compare(config, power_laws(SPECTRA["fixed"][2]))
    assert likelihood.gains.phase.shape[1] == 3


def test_noise_from_autocorrelations_and_a_solved_h():
    simulated = small.simulation(noise=Noise(type="radiometer", t_sys_k=500.0))
    config = small.configure(simulated, {"m": sky_model("fixed")}, give_relative=False)
    config["noise"] = {"type": "autos"}
    compare(config, power_laws(SPECTRA["fixed"][2]), edit=None)


def test_many_narrow_channels_are_interpolated():
    observing = Observing(start_mhz=150.0, channel_mhz=0.1, channels=30, integrations=1)
    config = small.configure(small.simulation(observing=observing), {"m": sky_model("double")})
    assert len(frequency_nodes(small.stages(config)[1].data.field)) < 15
    compare(config, power_laws(SPECTRA["double"][2]))


def test_a_loud_sky_in_the_channel_basis():
    simulated = small.simulation(noise=Noise(sigma=0.03))
    config = small.configure(simulated, {"m": sky_model("double")})
    likelihood, theta = compare(config, power_laws(SPECTRA["double"][2]))
    assert isinstance(likelihood.state(theta).factor, ChannelBasis)


def with_prior(prior, known=()):
    model = {"spectrum": {"type": "fixed_beta", "beta": 2.6}, "sky_prior": prior}
    return small.configure(small.simulation(), {"m": model}, sky={"known": list(known)})


@pytest.fixture
def sky_map(tmp_path):
    values = np.random.default_rng(2).uniform(1, 5, 12 * small.NSIDE**2)
    return values, small.write_map(tmp_path / "map.fits", values, 150e6)


def test_sigma_from_a_map(sky_map):
    values, path = sky_map
    config = with_prior({"type": "sigma_map", "path": path, "scale": 1.5})
    compare(config, lambda dense: dense.per_kelvin(2.6) * 1.5 * values)


def test_a_fraction_of_the_known_map(sky_map):
    values, path = sky_map
    config = with_prior({"type": "map_fraction", "fraction": 0.8}, [{"path": path, "beta": 2.0}])
    config["sky"]["reference_mhz"] = 160.0
    compare(config, lambda dense: dense.per_kelvin(2.6) * 0.8 * values * (160 / 150) ** -2.0)


def test_a_full_covariance_on_a_coarser_grid(tmp_path):
    root = np.random.default_rng(3).normal(size=(12 * 8**2, 40))
    np.save(tmp_path / "covariance.npy", root @ root.T)
    config = with_prior({"type": "covariance", "path": tmp_path / "covariance.npy"})
    spread = np.array([healpy.ud_grade(column, small.NSIDE) for column in root.T]).T
    compare(config, lambda dense: dense.per_kelvin(2.6) @ spread)


def test_flux_errors_beside_the_diffuse_sky(tmp_path):
    path, directions, flux, alpha, error = small.write_catalogue(tmp_path / "sources.csv")
    priors = [{"type": "image", "sigma_k": 2.0}, {"type": "flux_errors", "fraction": 0.05}]

    def columns(dense):
        sigma = np.hypot(error, 0.05 * flux) * (dense.freqs[:, None] / 150e6) ** -alpha
        apparent = aberrate(directions, dense.observation.span.times_jd.mean())
        return np.hstack([2 * dense.per_kelvin(2.6), dense.per_jansky(apparent) * sigma])

    compare(with_prior(priors, [path]), columns)


def uv_columns(dense, power_of):
    """The paper's density exp(−εᵀ T† Σ_uv⁻¹ T ε), on the strong modes of every cell's response."""
    observation = dense.observation
    shape = observation.model.shape
    time, channel, group = (index.ravel() for index in np.indices(shape))
    freqs, reference = observation.span.freqs_hz[channel], dense.problem.data.field.reference_hz
    beam = dense.per_jansky(dense.pixels, time, freqs, group)
    flat = dense.jansky_per_kelvin(freqs)[:, None] * beam
    first = np.abs(dense.per_jansky(dense.pixels, 0 * time, freqs, group)) ** 2
    per_power = healpy.nside2pixarea(dense.nside) * first.sum(axis=1) * (freqs / reference) ** 4
    lengths = np.linalg.norm(observation.vectors, axis=1)[group]
    known = np.abs(observation.model.ravel()) ** 2 / per_power
    variance = power_of(lengths * freqs / 299792458.0, lengths, known) * per_power
    _, strength, modes = np.linalg.svd(stacked(flat / np.sqrt(variance)[:, None]), False)
    kept = strength**2 > 1e-3 * strength[0] ** 2
    return dense.per_kelvin(2.6) @ (modes[kept].T / (np.sqrt(2) * strength[kept]))


def counts_moment(order):
    return quad(lambda flux: flux**order * 7000 * flux**-1.54, 0, 0.5)[0]


def diffuse_power(u, lengths, known):
    return 0.1**2 * np.array([known[np.abs(lengths - each) < 1].mean() for each in lengths])


def clustered_power(u, lengths, known):
    # 2π ∫ θ^−1.5 J₀(ℓθ) θ dθ, with the oscillating tail damped.
    integral = quad(lambda t: 2 * j0(t**2) * np.exp(-((t**2 / 600) ** 2)), 0, 50, limit=5000)[0]
    transform = 2 * np.pi * np.radians(0.01) ** 1.5 * integral * (2 * np.pi * u) ** -0.5
    return transform * counts_moment(1) ** 2


@pytest.mark.parametrize(
    ("prior", "power_of"),
    [
        ({"type": "uv_diffuse", "fraction": 0.1, "bin_m": 2.0}, diffuse_power),
        ({"type": "uv_poisson", "limit_jy": 0.5}, lambda *_: counts_moment(2)),
        (
            {"type": "uv_clustered", "limit_jy": 0.5, "theta0_deg": 0.01, "index": 1.5},
            clustered_power,
        ),
    ],
)
def test_uv_priors(prior, power_of):
    compare(with_prior({**prior, "mode_cut": 1e-3}), lambda dense: uv_columns(dense, power_of))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.slow
def test_the_missing_sky_map_is_the_dense_posterior(large, tmp_path, monkeypatch):
    if large:
        monkeypatch.setattr(sky_maps, "_MOST_EXACT_FLOPS", 0)
    pinned = {"type": "fourier", "amplitude_sigma": 1e-9, "phase_limit": 1e-11}
    config = small.configure(
        small.simulation(), {"m": {**sky_model("double"), "gain_prior": pinned}}
    )
    finished = small.run(config, tmp_path)
    mean, error = healpy.read_map(next(tmp_path.rglob("missing_sky.fits")), field=(0, 1))
    dense = Dense(*small.stages(config))
    theta = finished.posterior().mean().to_numpy()[:-1]
    residual, response, covariance = dense.moments(theta, power_laws(SPECTRA["double"][2])(dense))
    first, second = np.hsplit(response, 2)
    cross = 1 * first + 3 * second
    solved = np.linalg.solve(covariance, cross)
    seen = mean != healpy.UNSEEN
    assert np.array_equal(seen, cross.any(axis=0))
    assert mean[seen] == pytest.approx((residual @ solved)[seen], rel=1e-3, abs=0.01)
    removed = (cross * solved).sum(axis=0)[seen]
    assert 10 - error[seen] ** 2 == pytest.approx(removed, rel=0.3 if large else 1e-3, abs=1e-4)


@pytest.mark.parametrize("beam", [{"type": "gaussian"}, {"type": "gaussian", "fwhm_deg": 12.0}])
def test_interpolated_channels_match_computed_ones_for_gaussian_beams(beam):
    observing = Observing(start_mhz=100.0, channel_mhz=0.5, channels=60, integrations=1)
    config = small.configure(small.simulation(observing=observing), {"m": small.FIXED}, beam=beam)
    field = small.stages(config)[1].data.field
    assert len(frequency_nodes(field)) < 50
    rows = np.concatenate([r for _, r in field.responses(field.directions, field.freqs_hz)], -1)
    exact = np.concatenate(rows * field.jansky_per_kelvin(field.freqs_hz)[:, None, None])
    factor = np.concatenate(Projector(field).project(PixelErrors()).factor)
    assert np.abs(factor @ factor.T - exact @ exact.T).max() < 1e-9 * (exact**2).sum(axis=1).max()


def test_a_beam_file_serves_the_fitted_sky(tmp_path):
    zenith_angles, azimuths = (
        np.radians(np.arange(0, 90.05, 0.1)),
        np.radians(np.arange(0, 360, 30)),
    )
    freqs = small.simulation().instrument.freqs_hz
    beam = AiryBeam(diameter=14.0).to_uvbeam(
        freqs, "power", axis1_array=azimuths, axis2_array=zenith_angles
    )
    beam.write_beamfits(tmp_path / "beam.fits")
    table = {"type": "file", "path": tmp_path / "beam.fits"}
    config = small.configure(small.simulation(), {"m": sky_model("fixed")}, beam=table)
    compare(config, power_laws(SPECTRA["fixed"][2]))
    # Ranks that share a fit get it by pickle.
    assert pickle.loads(pickle.dumps(small.stages(config)[1])).data.field.beam.aperture_m is None
