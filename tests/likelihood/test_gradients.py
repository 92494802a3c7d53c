"""The local form's exact gradients, against differences of the dense Gaussian and of itself."""

import numpy as np
import pytest
import small
from dense import Dense
from test_error_terms import OWN, WHITE, Ripples, columns_of
from test_local_form import EVERY, configure, near_the_mode, red_columns, uneven_map

from bayescal_ns.plugins import LogUniform, Normal
from bayescal_ns.simulate import Noise

NOISE = {"scale": LogUniform(0.8, 2.0)}
SIZED = [
    {**OWN, "fraction": LogUniform(0.01, 0.25)},
    {**WHITE, "fraction": LogUniform(0.004, 0.1)},
    Ripples(size=LogUniform(0.4, 10)),
]
RED = {"type": "red", "diffuse_power": LogUniform(30, 3000), "source_power": LogUniform(5, 500)}


class Steps(Ripples):
    """A second error of each baseline, whose rms differs between twins."""

    kind = "baseline"

    def pattern(self, field):
        return np.random.default_rng(0).uniform(0.2, 3, field.sky_rms.shape)


def differences(function, x, directions, step):
    return [(function(x + step * d) - function(x - step * d)) / (2 * step) for d in directions]


@pytest.mark.slow
@pytest.mark.parametrize("scales", [False, True])
def test_every_gradient_is_that_of_the_dense_gaussian(scales):
    model = {"spectrum": "double_power_law", "sky_prior": RED, "errors": SIZED, "noise": NOISE}
    config = configure(model, noise={"scales_with_gain": scales})
    observation, problem = small.stages(config, small.with_flags)
    whole, dense, free = problem.whole_array, Dense(observation, problem), ~problem.prior_hypers
    names = [each.name for each in problem.competitor.hyperparameters]
    errors = [columns_of(dense, [each]) for each in (OWN, WHITE, Ripples())]

    def exact(u, h):
        at = dict(zip(names, problem.hypers.values(h), strict=True))
        red = at["diffuse_power"], at["slope"], at["source_power"]
        sizes = at["non_redundancy_fraction"] / 0.05, at["model_noise_fraction"] / 0.02
        sizes = (*sizes, at["ripples_size"] / 2)
        columns = [red_columns(dense, [at["beta_1"], at["beta_2"]], *red)]
        columns += [size * each for size, each in zip(sizes, errors, strict=True)]
        noise = {"scale": at["noise_scale"], "scales_with_gain": scales}
        return dense.log_likelihood(whole.theta(u), np.hstack(columns), **noise)

    rng = np.random.default_rng(0)
    h = 0.3 * rng.normal(size=len(names))
    u, gaussian, prior = near_the_mode(whole, h)
    at = whole.expand(u, h)
    by_h = differences(lambda h: exact(u, h), h, np.eye(len(h))[free], 1e-4)
    assert len(by_h) == 9 and at.hyper_gradient() == pytest.approx(by_h, rel=1e-3, abs=3e-3)
    steps = np.array([prior(x) for x in gaussian.at(rng.normal(size=(3, len(u))))]) - gaussian.theta
    by_u = differences(lambda u: exact(u, h), u, steps, 1e-3)
    assert steps @ at.gradient == pytest.approx(by_u, rel=1e-3, abs=3e-3)


@pytest.mark.parametrize(
    ("neighbours", "spectrum", "sky", "errors", "scales"),
    [
        (0, "free_beta", ["red"], SIZED[:1], False),
        (2, "beta_spread", ["red"], SIZED, False),
        (2, {"type": "double_power_law", "beta": [Normal(3, 1), 2]}, ["image"], [], True),
        (0, "free_beta", ["map"], SIZED[2:], False),
        (3, "free_beta", ["red", "map"], [SIZED[0], Steps(size=LogUniform(0.1, 3))], False),
        (1000, None, [], SIZED, True),
    ],
)
def test_the_approximation_has_its_own_exact_gradients(
    neighbours, spectrum, sky, errors, scales, tmp_path
):
    known = {"red": RED, "image": "image", "map": uneven_map(tmp_path, LogUniform(0.1, 10))}
    model = {"spectrum": spectrum, "sky_prior": [known[each] for each in sky]} if sky else {}
    simulated = small.simulation(noise=Noise(sigma=1.0, scales_with_gain=scales))
    model |= {"errors": errors, "noise": NOISE}
    config = configure(model, "sky", {**EVERY, "neighbours": neighbours}, simulated)
    problem = small.stages(config, small.with_flags)[1]
    whole, rng = problem.whole_array, np.random.default_rng(0)
    h = 0.3 * rng.normal(size=whole.n_hyper)
    u, gaussian, prior = near_the_mode(whole, h)
    steps = np.array([prior(x) for x in gaussian.at(rng.normal(size=(3, len(u))))]) - gaussian.theta
    frozen, axes = whole.expand(u, h).frozen(steps), np.eye(len(h))[~problem.prior_hypers]
    at, close = frozen(h), {"rel": 1e-4, "abs": 1e-4}
    plain = differences(lambda h: whole.expand(u, h).value, h, axes, 1e-4)
    spread = differences(lambda h: frozen(h).spread, h, axes, 1e-4)
    assert at.hyper_gradient() == pytest.approx(plain, **close)
    assert at.hyper_gradient(with_spread=True) == pytest.approx(np.add(plain, spread), **close)
    by_u = differences(lambda u: whole.expand(u, h).value, u, steps, 1e-3)
    assert steps @ at.gradient == pytest.approx(by_u, **close)
    information = np.trace(steps @ at.curvature(exact=False) @ steps.T) / len(steps)
    assert at.spread == pytest.approx(-information / 2, rel=1e-3)
