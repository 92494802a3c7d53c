"""With β and sky power sampled, ln Z matches quadrature, and scatters as its error says."""

from itertools import product

import numpy as np
import pytest
import small
from scipy.special import logsumexp
from scipy.stats import chi2, norm
from small import evidence

from bayescal_ns.inference.laplace import find_mode
from bayescal_ns.problem.relabel import in_map_order
from bayescal_ns.simulate import Diffuse, Noise, Observing, Sky

pytestmark = pytest.mark.slow

SIGMA = {"type": "image", "sigma_k": {"log_uniform": [0.5, 10]}}
BETA = {"uniform": [1.5, 3.5]}
ONE = {"spectrum": {"type": "free_beta", "beta": BETA}, "sky_prior": SIGMA}
TWO = {
    "spectrum": {"type": "double_power_law", "beta": [BETA, BETA]},
    "sky_prior": {"type": "image", "sigma_k": [SIGMA["sigma_k"]] * 2},
}


def posterior_of(model):
    simulated = small.simulation(
        observing=Observing(start_mhz=120.0, channel_mhz=15.0, channels=4, integrations=1),
        sky=Sky(known=(small.KNOWN,), missing=(Diffuse(rms_k=3.0, nside=small.NSIDE, beta=2.8),)),
        noise=Noise(sigma=1.0),
    )
    return small.stages(small.configure(simulated, {"m": {**model, "gain_prior": "fourier"}}))[1]


def quadrature(problem, nodes):
    """Gauss-Legendre over each prior's quantiles, with the gains integrated by importance draws."""
    rules = [np.polynomial.legendre.leggauss(count) for count in nodes]
    prior, rng = problem.prior(problem.centre), np.random.default_rng(0)
    best_fit = find_mode(problem.likelihood(problem.centre), prior, problem.starts()[0])
    terms = []
    for point in product(*(zip(*rule, strict=True) for rule in rules)):
        x, weights = np.array(point).T
        likelihood = problem.likelihood(norm.ppf((x + 1) / 2))
        gaussian = find_mode(likelihood, prior, best_fit.theta, best_fit)
        draws = rng.normal(size=(max(3000 // np.prod(nodes), 1), prior.size))
        logs = [
            likelihood(prior(gaussian.at(y))) + gaussian.log_prior_ratio(gaussian.at(y), y)
            for y in np.r_[draws, -draws]
        ]
        terms.append(logsumexp(logs) - np.log(len(logs)) + np.log(weights / 2).sum())
    return logsumexp(terms)


@pytest.fixture(scope="module")
def one_power_law():
    problem = posterior_of(ONE)
    return problem, quadrature(problem, (12, 30))


@pytest.mark.parametrize("surrogate", ["auto", False])
def test_one_power_law(one_power_law, surrogate, tmp_path):
    problem, expected = one_power_law
    found = evidence(problem, tmp_path, surrogate=surrogate)
    print(f"ln Z {found.log_z:.3f} ± {found.error:.3f}, quadrature {expected:.3f}")
    assert found.error < 0.1
    assert found.log_z == pytest.approx(expected, abs=3 * found.error + 0.03)


def test_two_power_laws(tmp_path):
    problem = posterior_of(TWO)
    expected, found = quadrature(problem, (5, 5, 16, 16)), evidence(problem, tmp_path)
    print(f"ln Z {found.log_z:.3f} ± {found.error:.3f}, quadrature {expected:.3f}")
    assert found.error < 0.1
    assert found.log_z == pytest.approx(expected, abs=3 * found.error + 0.03)


@pytest.mark.parametrize(
    ("changes", "sorts"),
    [
        ({}, True),
        ({"sky_prior": {"type": "image", "sigma_k": [1.0, 3.0]}}, False),
        ({"spectrum": {"type": "double_power_law", "beta": [{"uniform": [2, 3]}, 2.0]}}, False),
    ],
)
def test_only_interchangeable_maps_are_put_steeper_first(changes, sorts):
    problem = posterior_of({**TWO, "spectrum": "double_power_law", **changes})
    h = np.random.default_rng(0).normal(size=(20, problem.n_hyper))
    ordered = in_map_order(problem, h)
    assert (ordered[:, 0] > ordered[:, 1]).all() if sorts else (ordered == h).all()
    for before, after in zip(h, ordered, strict=True):
        assert problem.terms[0].spectral(after) == pytest.approx(problem.terms[0].spectral(before))


def test_the_scatter_over_20_seeds_matches_the_error(one_power_law, engine, tmp_path):
    problem, expected = one_power_law
    runs = [evidence(problem, tmp_path / str(seed), engine, seed, draws=200) for seed in range(20)]
    values, errors = np.array([(run.log_z, run.error) for run in runs]).T
    print(f"scatter {values.std(ddof=1):.3f}, quoted {errors.mean():.3f}")
    low, high = chi2.interval(0.999, 19)
    assert low < (((values - values.mean()) / errors) ** 2).sum() < high
    assert values.mean() == pytest.approx(expected, abs=3 * errors.mean() / np.sqrt(20) + 0.03)
    assert not any(run.warnings for run in runs)
