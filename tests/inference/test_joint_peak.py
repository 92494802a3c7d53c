"""The joint peak of a whole array, and the first guess that its surrogate starts from."""

from functools import partial

import numpy as np
import pytest
import small
from battery.large import At, Linear
from scipy.stats import norm

from bayescal_ns import LogUniform
from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference.ascent import ascend
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large.blocks import BlockPrior
from bayescal_ns.inference.large.search import FOR_LAPLACE, FOR_SAMPLING, find_peak
from bayescal_ns.inference.large.slices import SlicedGaussian
from bayescal_ns.inference.large.tuning import tune_likelihood
from bayescal_ns.inference.peak import fit_peak
from bayescal_ns.inference.resources import Resources
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress
from bayescal_ns.simulate import Diffuse, Gains, Layout, Noise, Observing, Scenario, Sky, simulate


def laplace(whole, h, u):
    prior = BlockPrior.of(whole.covariances(h))
    for _ in range(8):
        at = whole.expand(u, h)
        gaussian = prior.condition(Quadratic(u, at.value, at.gradient, at.curvature(exact=True)))
        u = gaussian.theta
    return gaussian.log_evidence


def test_the_flux_scale_answers_the_sky_s_power():
    sky = Sky(known=(small.MISSING,), missing=(Diffuse(rms_k=3.0, nside=small.NSIDE),))
    model = {"spectrum": "fixed_beta", "gain_prior": small.KNOWN_RIPPLES}
    config = small.configure(small.simulation(sky=sky), {"m": model}, sky={"covariance": "local"})
    whole = small.stages(config)[1].whole_array
    peak = find_peak(
        whole, Resources(Team(), np.random.default_rng(0), Progress("test")), FOR_SAMPLING
    )
    u = peak.posterior.theta
    level = laplace(whole, peak.h, u)
    assert peak.posterior.converged and peak.posterior.log_evidence == pytest.approx(level, abs=0.3)
    sides = peak.h + 0.05, peak.h - 0.05
    true = sum(laplace(whole, h, u) - level for h in sides)
    held_still = sum(whole.expand(u, h).value - whole.expand(u, peak.h).value for h in sides)
    assert abs(sum(map(peak.by_likelihood, sides)) - true) < abs(held_still - true) / 2
    assert abs(-(peak.precision[0, 0] - 1) * 0.05**2 - true) < abs(held_still - true) / 2


def test_the_noise_scale_follows_a_ridge_with_the_flux_scale():
    """Noise that grows with the gain fixes only the product of its scale and the gains'."""
    half = (Diffuse(rms_k=10.0, nside=small.NSIDE),)
    sky = Sky(known=half, missing=half)
    observing = Observing(channels=5, integrations=40, integration_s=1.0)
    noise = Noise(sigma=1.0, scales_with_gain=True)
    simulated = small.simulation(sky=sky, noise=noise, observing=observing)
    model = {"spectrum": "fixed_beta", "gain_prior": small.KNOWN_RIPPLES}
    config = small.configure(simulated, {"m": model}, sky={"covariance": "local"})
    config["noise"] = config["noise"] | {"scale": LogUniform(0.1, 10)}
    whole = small.stages(config)[1].whole_array
    using = Resources(Team(), np.random.default_rng(0), Progress("test"))
    peak = find_peak(whole, using, FOR_SAMPLING)
    covariance, u = np.linalg.inv(peak.precision), peak.posterior.theta
    h = peak.h - 2 * covariance[-1] / np.sqrt(covariance[-1, -1])
    held_still = whole.expand(u, h).value - whole.expand(u, peak.h).value
    true = laplace(whole, h, u) - laplace(whole, peak.h, u)
    assert 0.05 * held_still + 1 < true - 2
    assert peak.by_likelihood(h) == pytest.approx(true, abs=2)


def test_a_sliced_gaussian_follows_a_plateau_and_its_cliff():
    def log_likelihood(h):
        return -np.exp(8 * h[0]) - 0.5 * ((h[1] - 0.3) / 0.02) ** 2

    baseline = SlicedGaussian.fit(log_likelihood, fit_peak(log_likelihood, np.array([-0.4, 0.3])))
    assert baseline.is_loose.tolist() == [True, False]
    points = np.array([[-3, 0.3], [-1, 0.34], [0.1, 0.28]])
    misses = [baseline(each)[0] - log_likelihood(each) for each in points]
    assert np.ptp(misses) < 0.3


def test_a_climb_steps_back_from_where_nothing_can_be_computed():
    def function(x):
        if abs(x[0]) > 3:
            raise UnfittableError("too far")
        return -((x[0] - 1) ** 2), lambda: (2 * (1 - x), lambda gradient: 100 * gradient)

    end = ascend(function, np.zeros(1), 1e-6, 30)
    assert end.converged and end.x == pytest.approx([1], abs=0.01)


def test_the_response_of_the_gains_raises_no_peak_far_away():
    """A louder noise costs only its logarithm, which a quadratic response would outgrow."""
    using = Resources(Team(), np.random.default_rng(0), Progress("test"))
    peak = find_peak(Linear(rows=125), using, FOR_SAMPLING)
    assert all(peak.by_likelihood(np.array([h])) < 0 for h in (5.0, 20.0, 80.0))


class BoundedNoise(Linear):
    """The noise is uniform up to 1, and the data want it to be 2."""

    def sizes(self, h):
        return super().sizes(h) if h[1] == 0.7 else np.array([np.exp(h[0]), norm.cdf(h[1])])

    def expand(self, u, h):
        return self.frozen_at(self.data - self.design @ u, 0.0, h)

    def frozen_at(self, residual, probed, h):
        at = At(self, residual, self.sizes(h)[1], probed)
        by_log_noise, chain = at.hyper_gradient, norm.pdf(h[1]) / norm.cdf(h[1])
        at.hyper_gradient = lambda with_spread=False: chain * by_log_noise(with_spread)
        plain = at.frozen
        at.frozen = lambda steps: partial(self.frozen_at, residual, plain(steps)(h).probed)
        return at


def test_a_hyperparameter_at_the_edge_of_its_prior_does_not_run_away():
    using = Resources(Team(), np.random.default_rng(0), Progress("test"))
    problem = BoundedNoise(rows=150)
    peak = find_peak(problem, using, FOR_LAPLACE)
    grid = np.linspace(1, 4, 61)
    exact = [laplace(problem, np.r_[peak.h[0], h], peak.posterior.theta) - h**2 / 2 for h in grid]
    assert peak.posterior.converged
    assert np.interp(peak.h[1], grid, exact) > max(exact) - 1


@pytest.mark.parametrize("seed", range(5))
def test_twenty_variances_are_tuned_from_far_away(seed):
    rng = np.random.default_rng(seed)
    counts, truth = 10 ** rng.uniform(2, 5, 20), rng.uniform(-1, 1, 20)

    def function(x):
        ratio = np.exp(6 * (truth - x))
        return counts @ (np.log(ratio) - ratio + 1), lambda: 6 * counts * (ratio - 1)

    assert function(tune_likelihood(function, np.zeros(20))[0])[0] > -10


def test_two_loud_skies_give_no_more_directions_than_cells():
    scenario = Scenario(
        array=Layout(rings=2, max_baseline_m=30.0),
        observing=Observing(45.0, 2.6, 16, 1, 60.0),
        sky=Sky(known=(Diffuse(rms_k=1000.0, slope=1.0),), missing=(Diffuse(rms_k=100.0),)),
        gains=Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0)),
        noise=Noise(sigma=2.0, scales_with_gain=True),
    )
    model = {"spectrum": "double_power_law", "sky_prior": "red", "errors": ["non_redundancy"]}
    sections = {"calibration": {"mode": "sky"}, "noise": {}, "sky": {"covariance": "local"}}
    sections["models"] = {"m": model | {"gain_prior": "antenna"}}
    problem = small.stages(simulate(scenario).config() | sections)[1]
    whole, own = problem.whole_array, ~problem.prior_hypers
    frozen = whole.expand(whole.start(), problem.centre).frozen(np.zeros((1, len(whole.start()))))
    assert whole.basis.ranks.max() <= 16
    assert all(np.isfinite(frozen(size * own).hyper_gradient()).all() for size in (1.0, 2.0, 3.0))
