"""The mixture q, the surrogate and the diagnostics of the weights."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import genpareto, multivariate_normal
from toy import Toy

from bayescal_ns.inference.annealing import Pool
from bayescal_ns.inference.importance import pareto_k
from bayescal_ns.inference.mixture import fit_mixture, normalised
from bayescal_ns.inference.pilot import run_pilot
from bayescal_ns.inference.repartition import for_parameters, miss
from bayescal_ns.inference.surrogate import Surrogate
from bayescal_ns.progress import Progress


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

    pool = Pool(2, log_likelihood, np.random.default_rng(0))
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


def test_q_covers_the_long_tail_near_a_uniform_priors_edge():
    problem = Toy(np.r_[0.98, np.zeros(29)], uniform=True)
    chosen = for_parameters(run_pilot(problem, np.random.default_rng(0), Progress("test")), True)
    line = np.outer(np.linspace(-6, 6, 49), np.eye(30)[0])
    seen = [chosen.target(y) for y in line] - chosen.proposal.log_over_prior(line)
    assert seen.max() < seen[24] + 3


def test_a_surrogate_is_judged_only_where_the_posterior_has_mass():
    assert miss(np.array([0.0, -3.0, -1e3]), np.array([0.0, -3.0, -3e5])) == 0
    assert miss(np.array([0.0, -3.0, -1e3]), np.array([0.0, -3.0, -2.0])) > 1
    assert miss(np.array([0.0, -3.0, -2.0]), np.array([0.0, -3.0, -3e5])) > 1
