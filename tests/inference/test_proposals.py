"""The mixture q, the surrogate and the diagnostics of the weights."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gamma, genpareto, multivariate_normal, norm, t

from bayescal_ns.inference.annealing import Pool
from bayescal_ns.inference.axes import Axes
from bayescal_ns.inference.emulation import miss
from bayescal_ns.inference.importance import pareto_k
from bayescal_ns.inference.mixture import Mixture, fit_mixture, normalised, product
from bayescal_ns.inference.surrogate import Surrogate


@given(seed=st.integers(0, 2**32), ndim=st.integers(1, 4))
def test_a_mixture_has_the_density_of_its_own_draws(seed, ndim):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(200, ndim)) ** 2 / 3
    mixture = fit_mixture(points, rng.normal(size=200), rng).defended()
    drawn = mixture.sample(1500, rng)
    parts = zip(mixture.weights, mixture.means, mixture.roots, strict=True)
    density = sum(w * multivariate_normal(m, r @ r.T).pdf(drawn) for w, m, r in parts)
    prior = multivariate_normal(np.zeros(ndim)).pdf(drawn)
    assert mixture.log_over_prior(drawn) == pytest.approx(np.log(density / prior), abs=1e-6)
    ratio = prior / density
    assert ratio.mean() == pytest.approx(1, abs=5 * ratio.std() / np.sqrt(len(ratio)))


def test_annealing_finds_two_narrow_peaks_in_the_right_proportion():
    def log_likelihood(points):
        peaks = (-0.5 * (((points - centre) / 0.01) ** 2).sum(axis=1) for centre in (-0.5, 1.0))
        return np.logaddexp(*peaks)

    pool = Pool(log_likelihood, Mixture.centred(2, [1.0], [1.0]), np.random.default_rng(0))
    weights = normalised(pool.log_weights(pool.adapt(lambda values: values, wanted=600)))
    assert weights @ (pool.points[:, 0] > 0) == pytest.approx(1 / (1 + np.exp(0.75)), abs=0.06)


def test_the_surrogate_predicts_near_the_peak_and_invents_no_other():
    def function(x):
        return -0.5 * x[:, 0] ** 2 - (np.exp(x[:, 1] / 2) - 1 - x[:, 1] / 2) * 4

    rng = np.random.default_rng(0)
    known, near, far = (width * rng.normal(size=(80, 3)) for width in (2, 1, 100))
    surrogate = Surrogate(known, function(known), np.zeros(80))
    assert surrogate(near, np.zeros(80)) == pytest.approx(function(near), abs=0.1)
    assert surrogate(far, np.zeros(80)).max() < 0


@pytest.mark.parametrize("shape", [-0.2, 0.3, 1.0])
def test_pareto_k(shape):
    weights = genpareto.rvs(shape, size=20000, random_state=np.random.default_rng(0))
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.2)


@pytest.mark.parametrize(
    ("density", "mode"), [(norm(0, 4), 0), (norm(0, 0.3), 0), (t(2), 0), (gamma(3), 2)]
)
def test_a_bent_axis_has_the_quantiles_and_the_density_of_its_target(density, mode):
    axes = Axes.fit(lambda z: density.logpdf(z[0] + mode) - z[1] ** 2 / 2, 2)
    assert axes.departures[1] < 1e-9 < axes.departures[0]
    for y in np.linspace(-2.1, 2.1, 7):
        z, log_ratio = axes(np.array([y, 0.7]))
        assert density.cdf(z[0] + mode) == pytest.approx(norm.cdf(y), abs=0.01) and z[
            1
        ] == pytest.approx(0.7)
        assert norm.logpdf(z[0]) - log_ratio == pytest.approx(density.logpdf(z[0] + mode), abs=0.2)


def test_a_product_of_mixtures_is_the_product_of_their_densities():
    rng = np.random.default_rng(0)
    first, second = (fit_mixture(rng.normal(size=(90, n)), np.zeros(90), rng) for n in (2, 1))
    points = rng.normal(size=(20, 3))
    expected = first.log_over_prior(points[:, [0, 2]]) + second.log_over_prior(points[:, [1]])
    assert product([first, second], np.array([0, 2, 1])).log_over_prior(points) == pytest.approx(
        expected
    )


def test_a_surrogate_is_judged_only_where_the_posterior_has_mass():
    assert miss(np.array([0.0, -3.0, -1e3]), np.array([0.0, -3.0, -3e5])) == 0
    assert miss(np.array([0.0, -3.0, -1e3]), np.array([0.0, -3.0, -2.0])) > 1
    assert miss(np.array([0.0, -3.0, -2.0]), np.array([0.0, -3.0, -3e5])) > 1
