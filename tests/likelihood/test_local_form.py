"""The local covariance, the pools and the gain modes, against the dense Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
import small
from dense import Dense
from hypothesis import given, settings
from hypothesis import strategies as st
from pyuvdata import AiryBeam
from scipy.linalg import block_diag

from bayescal_ns import BayesCalError
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large.blocks import BlockPrior
from bayescal_ns.likelihood.local.frozen import FrozenGains
from bayescal_ns.likelihood.local.layout import by_row
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.likelihood.structures import PerPool
from bayescal_ns.plugins import Spectrum, TimeModel, Uniform, sampled
from bayescal_ns.simulate import Layout, Noise, Observing
from bayescal_ns.simulate.layout import antenna_positions
from bayescal_ns.sky.neighbours import choose_neighbours

TOLERANCE = 0.01
EVERY = {"covariance": "local", "neighbours": 1000}
FREE = {
    "spectrum": {"type": "fixed_beta", "beta": 2.7},
    "sky_prior": {"type": "image", "sigma_k": 3.0},
}
DOUBLE = {
    "spectrum": {"type": "double_power_law", "beta": [2.9, 2.1]},
    "sky_prior": {"type": "image", "sigma_k": [1, 3]},
}
RED = {"type": "red", "diffuse_power": 300.0, "slope": 2.0, "source_power": 50.0}


def configure(model, mode="sky", sky=EVERY, simulated=None, **sections):
    simulated = simulated or small.simulation()
    prior = "antenna" if mode == "sky" else "smooth"
    config = small.configure(simulated, {"m": {"gain_prior": prior, **model}}, sky=sky, **sections)
    if mode == "sky":
        config["calibration"] = {"mode": "sky"}
    return config


def near_the_mode(whole, h, width=1.0):
    """Return a draw of u from about its posterior, and that Gaussian with its prior."""
    prior, u = BlockPrior.of(whole.covariances(h)), whole.start()
    for _ in range(4):
        at = whole.expand(u, h)
        gaussian = prior.condition(Quadratic(u, at.value, at.gradient, at.curvature(exact=False)))
        u = gaussian.theta
    return prior(gaussian.at(width * np.random.default_rng(0).normal(size=len(u)))), gaussian, prior


def compare(config, columns_of, edit=small.with_flags, **noise):
    observation, problem = small.stages(config, edit)
    whole, dense = problem.whole_array, Dense(observation, problem)
    u = near_the_mode(whole, problem.centre)[0]
    expected = dense.log_likelihood(whole.theta(u), columns_of(dense), **noise)
    assert whole.expand(u, problem.centre).value == pytest.approx(expected, abs=TOLERANCE)
    return problem


def uneven_map(folder, scale=1.0):
    values = np.random.default_rng(2).uniform(1, 5, 12 * small.NSIDE**2)
    path = small.write_map(folder / "map.fits", values, 150e6)
    return {"type": "sigma_map", "path": path, "scale": scale}


def two_maps(dense):
    return np.hstack([dense.per_kelvin(2.9), 3 * dense.per_kelvin(2.1)])


@pytest.mark.parametrize("mode", ["sky", "redundant"])
@pytest.mark.parametrize("scales", [False, True])
def test_every_neighbour_gives_the_dense_gaussian(mode, scales):
    config = configure(DOUBLE, mode, noise={"scales_with_gain": scales, "scale": 1.3})
    problem = compare(config, two_maps, scales_with_gain=scales, scale=1.3)
    assert len(problem.data.field.vectors) == 9  # of 21 baselines


def test_the_oracle_can_tell_when_neighbours_are_left_out():
    with pytest.raises(AssertionError):
        compare(configure(DOUBLE, sky={"covariance": "local", "neighbours": 1}), two_maps)


def test_halving_the_neighbours_is_measured_in_the_run():
    def state(neighbours):
        config = configure(DOUBLE, sky={"covariance": "local", "neighbours": neighbours})
        problem = small.stages(config)[1]
        return problem.whole_array.likelihood(problem.centre).state(problem.starts()[0])

    none, one = state(0), state(1)
    expected = one.log_likelihood - none.log_likelihood
    assert abs(expected) > 1 and one.gain_from_neighbours() == pytest.approx(expected, rel=0.02)
    assert [none.gain_from_neighbours(), state(1000).gain_from_neighbours()] == [None, 0]


@pytest.mark.parametrize("sky", [EVERY, {"covariance": "dense"}])
def test_how_many_numbers_of_the_sky_the_data_measure(sky):
    config = configure(DOUBLE, "redundant", sky, noise={"scales_with_gain": True, "scale": 1.0})
    observation, problem = small.stages(config, small.with_flags)
    dense, theta = Dense(observation, problem), problem.starts()[0]
    _, response, covariance = dense.moments(theta, two_maps(dense), scales_with_gain=True)
    expected = np.sum(response * np.linalg.solve(covariance, response))
    state = problem.posed.likelihood(problem.centre).state(theta)
    assert expected > 10 and state.sky_freedom == pytest.approx(expected, rel=0.01)


def test_halving_leaves_out_neighbours_however_few_are_within_reach():
    vectors = 14.6 * np.column_stack([np.arange(1, 31), np.zeros((30, 2))])
    whole = choose_neighbours(vectors, np.array([150e6, 151e6]), 14.0, 18)
    assert whole.earlier[20].tolist() == [17, 18, 19] and whole.halved().earlier[20] == [19]


def test_an_array_with_no_redundancy_and_gains_that_drift():
    simulated = small.simulation(array=Layout(type="random", antennas=6, radius_m=35.0))
    config = configure({**FREE, "time_model": "polynomial"}, simulated=simulated)
    compare(config, lambda dense: 3 * dense.per_kelvin(2.7))


def test_no_missing_sky():
    compare(configure({}), lambda dense: None)


class Line(Spectrum):
    """Far narrower than a channel spacing, so that each draw of its centre needs other modes."""

    centre: float = sampled(Uniform(0.9, 1.1))

    def shapes(self, x):
        return [np.exp(-0.5 * ((x - self.centre) / 0.001) ** 2) + 1e-3]


def test_the_basis_holds_a_narrow_line_wherever_it_lies():
    observing = Observing(start_mhz=140.0, channel_mhz=0.5, channels=60, integrations=1)
    simulated = small.simulation(observing=observing)
    sky = {"covariance": "local", "neighbours": 0}
    problem = small.stages(configure({**FREE, "spectrum": Line()}, sky=sky, simulated=simulated))[1]
    basis = problem.whole_array.basis
    modes = np.sqrt(basis.weight[0, :, None]) * basis.sky[0]
    assert (modes**2).sum(axis=1).min() > 0.99  # of a line in each channel


def test_a_spread_of_beta():
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    sizes = 3 * np.sqrt(weights / weights.sum())
    model = {**FREE, "spectrum": {"type": "beta_spread", "beta": 2.5, "spread": 0.4}}
    maps = list(zip(2.5 + 0.4 * nodes, sizes, strict=True))
    compare(configure(model), lambda dense: np.hstack([s * dense.per_kelvin(b) for b, s in maps]))


def test_two_priors_of_which_one_is_a_map(tmp_path):
    values = np.random.default_rng(2).uniform(1, 5, 12 * small.NSIDE**2)
    sigma_map = {"type": "sigma_map", "path": small.write_map(tmp_path / "map.fits", values, 150e6)}
    model = {**FREE, "sky_prior": [sigma_map, FREE["sky_prior"]]}
    compare(configure(model), lambda dense: dense.per_kelvin(2.7) * np.hypot(values, 3))


def test_a_beam_file(tmp_path):
    axes = {
        "axis1_array": np.radians(np.arange(0, 360, 30)),
        "axis2_array": np.radians(np.arange(0, 90.05, 0.1)),
    }
    freqs = small.simulation().instrument.freqs_hz
    AiryBeam(diameter=14.0).to_uvbeam(freqs, "power", **axes).write_beamfits(tmp_path / "beam.fits")
    config = configure(FREE, beam={"type": "file", "path": tmp_path / "beam.fits"})
    problem = compare(config, lambda dense: 3 * dense.per_kelvin(2.7))
    assert problem.data.field.aperture_m == pytest.approx(1.25 * 14, rel=0.05)


def red_columns(dense, betas, diffuse_power=300, slope=2.0, source_power=50):
    lengths = np.linalg.norm(dense.observation.vectors, axis=1)[dense.group]
    diffuse = diffuse_power * (lengths * dense.freqs / 299792458.0 / 10) ** -slope
    powers = [diffuse, source_power + 0 * diffuse]
    area = 4 * np.pi / len(dense.pixels)
    white = dense.jansky_per_kelvin(dense.problem.data.field.reference_hz) ** 2 / area
    maps = zip(powers, betas, strict=True)
    return np.hstack([np.sqrt(power / white)[:, None] * dense.per_kelvin(b) for power, b in maps])


@pytest.mark.parametrize(("model", "betas"), [(FREE, [2.7, 2.7]), (DOUBLE, [2.9, 2.1])])
def test_the_red_prior_in_both_forms(model, betas):
    config = configure({**model, "sky_prior": RED})
    compare(config, lambda dense: red_columns(dense, betas))

    config["sky"] = {"nside": small.NSIDE, "covariance": "dense"}
    observation, problem = small.stages(config)
    dense, theta = Dense(observation, problem), problem.starts()[0]
    expected = dense.log_likelihood(theta, red_columns(dense, betas))
    assert problem.likelihood(problem.centre)(theta) == pytest.approx(expected, abs=TOLERANCE)


@pytest.fixture(scope="module")
def both_forms():
    forms = ({"covariance": "dense"}, EVERY)
    return [small.stages(configure(DOUBLE, "redundant", sky))[1] for sky in forms]


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), loudness=st.floats(-2, 2))
def test_the_two_forms_answer_alike(both_forms, seed, loudness):
    dense, local = both_forms
    theta = (
        dense.starts()[0]
        + 1e-3 * np.random.default_rng(seed).normal(size=dense.gains.shape).ravel()
    )
    exact = replace(
        dense.likelihood(dense.centre), terms=dense.covariances(dense.centre, 10**loudness)
    )
    louder = [PerPool(t.kernel, 10**loudness * t.spectral) for t in local.structures(local.centre)]
    exact = replace(exact, slack=1e-4).state(theta)
    ours = replace(local.whole_array.likelihood(local.centre), terms=louder).state(theta)
    assert ours.log_det == pytest.approx(exact.factor.log_det, abs=TOLERANCE)
    assert ours.chi2 == pytest.approx(exact.chi2, abs=TOLERANCE)
    assert ours.unexplained == pytest.approx(exact.unexplained, abs=3e-3)
    assert ours.leverage == pytest.approx(exact.leverage, abs=3e-3)


@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize("neighbours", [0, 2])
def test_few_neighbours_still_give_a_normalised_gaussian(neighbours, is_even, tmp_path):
    model = DOUBLE if is_even else {**DOUBLE, "sky_prior": uneven_map(tmp_path)}
    config = configure(model, "redundant", {"covariance": "local", "neighbours": neighbours})
    problem = small.stages(config)[1]
    likelihood, theta = problem.whole_array.likelihood(problem.centre), problem.starts()[0]
    noise = likelihood.state(theta).root_weight ** -1
    units = np.eye(noise.size).reshape(-1, *noise.shape) * noise
    probes = by_row(np.concatenate([units, 1j * units]))
    state = LocalState(likelihood, FrozenGains(likelihood, theta).with_probes(probes))
    precision = state.solution.factor.gram[1:, 1:]
    assert likelihood.sky.parts == (1 if is_even else 2)
    assert np.linalg.eigvalsh(precision)[0] > 0
    assert np.linalg.slogdet(precision)[1] == pytest.approx(-state.log_det, abs=1e-6)


@pytest.mark.slow
def test_a_coarse_grid_gives_the_correlations_of_a_fine_one_on_long_baselines():
    """The dense form of these needs nside 256. Each pair is resolved in one sense only."""
    places = [(0, 0), (14.6, 0), (0, 14.6), (70, 3), (78, 9), (1, 80), (-2, 71)]
    array = Layout(type="given", positions=tuple((x, y, 0.0) for x, y in places))
    simulated = small.simulation(array=array, observing=Observing(channels=3, integrations=1))
    forms = ({"covariance": "local", "neighbours": 19}, {**EVERY, "nside": 256})
    problems = []
    for sky in forms:
        config = configure({**FREE, "sky_prior": RED}, simulated=simulated)
        config["sky"] = sky
        problems.append(small.stages(config)[1])
    assert problems[0].data.field.nside == 128  # for neighbours up to four apertures away
    u = near_the_mode(problems[0].whole_array, problems[0].centre)[0]
    coarse, fine = (each.whole_array.expand(u, each.centre) for each in problems)
    assert coarse.state.log_det == pytest.approx(fine.state.log_det, abs=0.5)
    assert coarse.value == pytest.approx(fine.value, abs=1)


@pytest.mark.parametrize("neighbours", [0, 2, 1000])
@pytest.mark.parametrize(("mode", "scales"), [("sky", False), ("sky", True), ("redundant", False)])
def test_gradient_and_curvature(mode, scales, neighbours):
    simulated = small.simulation(noise=Noise(sigma=1.0, scales_with_gain=scales))
    sky = {"covariance": "local", "neighbours": neighbours}
    problem = small.stages(configure(FREE, mode, sky, simulated), small.with_flags)[1]
    whole, h = problem.whole_array, problem.centre
    u, gaussian, prior = near_the_mode(whole, h)
    at, rng = whole.expand(u, h), np.random.default_rng(1)
    curvature = at.curvature(exact=True)
    for _ in range(3):
        step = 0.01 * (prior(gaussian.at(rng.normal(size=len(u)))) - gaussian.theta)
        above, below = (whole.expand(u + sign * step, h).value for sign in (1, -1))
        assert at.gradient @ step == pytest.approx((above - below) / 2, rel=2e-3, abs=1e-4)
        assert step @ curvature @ step == pytest.approx(2 * at.value - above - below, rel=0.02)


class SteadyPhases(TimeModel):
    def basis(self, seconds):
        return np.column_stack([np.ones(len(seconds)), seconds / 3600])

    def phase_basis(self, seconds):
        return np.full((len(seconds), 1), 2.0)


@pytest.mark.parametrize("time_model", ["polynomial", SteadyPhases()])
@pytest.mark.parametrize("drifting", ["all", "broad"])
def test_the_modes_hold_the_same_prior_as_the_dense_basis(drifting, time_model):
    model = {"gain_prior": {"type": "antenna", "drifting": drifting}, "time_model": time_model}
    problem = small.stages(configure(FREE | model))[1]
    whole, h = problem.whole_array, np.random.default_rng(0).normal(size=problem.n_hyper)
    steps = np.array([whole.prior.modes.step(each) for each in np.eye(whole.prior.modes.size)])
    covariance = block_diag(*(block for stack in whole.covariances(h) for block in stack))
    basis = problem.prior(h).basis
    assert steps.T @ covariance @ steps == pytest.approx(basis @ basis.T, abs=1e-10)


def test_heights_within_a_pool_are_a_known_phase():
    """Left out, these heights change ln L by tens of nats."""
    flat = antenna_positions(small.SCENARIO.array, 0)
    heights = np.random.default_rng(3).normal(0, 0.05, len(flat))
    array = Layout(type="given", positions=tuple(map(tuple, flat + heights[:, None] * [0, 0, 1])))
    observation, problem = small.stages(configure(FREE, simulated=small.simulation(array=array)))
    whole, dense = problem.whole_array, Dense(observation, problem)
    theta, likelihood = (
        whole.theta(near_the_mode(whole, problem.centre)[0]),
        whole.likelihood(problem.centre),
    )
    expected = dense.log_likelihood(theta, 3 * dense.per_kelvin(2.7))
    pools = problem.data.pools
    pools = replace(pools, offset_fringe=np.ones(pools.offset_fringe.shape))
    level = replace(likelihood, basis=replace(likelihood.basis, pools=pools))
    assert len(problem.data.field.vectors) == 9
    assert abs(likelihood(theta) - expected) < 0.5 < 5 < abs(level(theta) - expected)


@pytest.mark.parametrize(
    ("model", "sections", "message"),
    [
        (
            {**FREE, "sky_prior": "uv_diffuse"},
            {},
            "sky_prior: the pattern of UVDiffuse ties distant",
        ),
        ({"gain_prior": "fourier"}, {}, "gain_prior: a uniform or linear prior does not scale"),
        (
            {},
            {"noise": {"scales_with_gain": True, "receiver_sigma": 1.0}},
            "receiver_sigma does not",
        ),
        ({}, {"sampler": {"repartition": False}}, "repartition = false does not scale"),
    ],
)
def test_what_cannot_scale_says_so_before_anything_is_built(model, sections, message):
    with pytest.raises(BayesCalError, match=message):
        small.stages(configure(model, **sections))
