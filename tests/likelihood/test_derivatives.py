"""The analytic derivatives that the pilot uses, against finite differences."""

import numpy as np
import pytest
import small

from bayescal_ns.inference.laplace import find_mode
from bayescal_ns.simulate import Layout, Noise

RANDOM = Layout(type="random", antennas=5, radius_m=30.0)
CASES = {
    "raw noise": ({}, {}, {}),
    "linear amplitudes": ({"gain_prior": "fourier"}, {}, {}),
    "scaling noise": ({}, {"scales_with_gain": True}, {}),
    "drift": ({"time_model": "polynomial", "gain_prior": "fourier"}, {}, {}),
    "sky mode": ({}, {}, {"array": RANDOM}),
    "no sky": ({"spectrum": None, "sky_prior": []}, {}, {}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("give_relative", [True, False])
def test_gradient_and_curvature(case, give_relative):
    model, noise, scenario = CASES[case]
    simulated = small.simulation(**scenario)
    config = small.configure(simulated, {"m": {**small.FIXED, **model}}, give_relative, noise=noise)
    problem = small.stages(config)[1]
    likelihood, prior = problem.likelihood(problem.centre), problem.prior(problem.centre)
    mode = find_mode(likelihood, prior, problem.starts()[0])
    rng = np.random.default_rng(0)
    theta = prior(mode.at(2 * rng.normal(size=prior.size)))
    value, gradient, positive, rest = likelihood.expand(theta)
    assert value == likelihood(theta)
    for _ in range(5):
        step = 0.01 * (prior(mode.at(rng.normal(size=prior.size))) - mode.theta)
        above, below = likelihood(theta + step), likelihood(theta - step)
        assert gradient @ step == pytest.approx((above - below) / 2, rel=2e-3, abs=2e-5)
        assert step @ (positive + rest) @ step == pytest.approx(2 * value - above - below, rel=0.02)


@pytest.mark.parametrize("scales_with_gain", [False, True])
@pytest.mark.slow
def test_solving_h_biases_neither_the_noise_scale_nor_the_amplitude(scales_with_gain, tmp_path):
    """H takes a fifth of the scatter here. Unallowed for, that lowers either by several percent."""
    noise = Noise(sigma=1.0, scales_with_gain=scales_with_gain)
    simulated = small.simulation(array=Layout(rings=2, max_baseline_m=30.0), noise=noise)
    level = {} if scales_with_gain else {"scale": {"log_uniform": [0.3, 3]}}
    model = {**small.FIXED, "gain_prior": small.KNOWN_RIPPLES, "noise": level}
    finished = small.run(small.configure(simulated, {"m": model}, give_relative=False), tmp_path)
    row = finished.table.iloc[0]
    assert row.reduced_chi2 == pytest.approx(1, abs=0.1)
    assert row.noise_scale == pytest.approx(1, abs=0.05)
    assert small.gain_error(finished.gains(), simulated) < 0.025
