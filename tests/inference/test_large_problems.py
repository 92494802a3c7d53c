"""The route for thousands of parameters, against evidences that are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from battery.large import BLOCKS, SIZE, At, Linear
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import rosen, rosen_der
from scipy.stats import multivariate_normal, norm
from small import evidence

from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference import plan
from bayescal_ns.inference.ascent import ascend
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large import attempts
from bayescal_ns.inference.large.blocks import BlockPrior, Cavities
from bayescal_ns.inference.large.evaluations import Drawing
from bayescal_ns.inference.large.search import FOR_SAMPLING, find_peak
from bayescal_ns.inference.large.tuning import tune_prior
from bayescal_ns.inference.peak import fit_peak
from bayescal_ns.inference.quick import quick_evidence
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import OfHypers
from bayescal_ns.likelihood.local.products import subtract_products
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.summarise import evidence_columns
from bayescal_ns.progress import Progress


@pytest.mark.parametrize("n_hyper", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_known_evidence(n_hyper, engine, tmp_path):
    problem = Linear(n_hyper)
    found = evidence(problem, tmp_path, engine)
    assert found.error < 0.13 and found.warnings == [] and found.sampling.check.ess >= 500
    assert found.log_z == pytest.approx(problem.truth.log_z, abs=3.5 * found.error)
    assert found.sampling.check_log_z == pytest.approx(problem.truth.log_z, abs=0.2)


def test_the_mean_of_the_draws_has_no_sampling_noise(tmp_path):
    problem = Linear(0)
    found, design = evidence(problem, tmp_path, draws=100), problem.design
    covariance = np.linalg.inv(design.T @ design + np.eye(BLOCKS * SIZE))
    mean, errors = covariance @ (problem.data @ design), np.sqrt(np.diag(covariance))
    assert np.abs((found.weights @ found.draws.theta - mean) / errors).max() < 1e-6
    assert np.median(found.draws.theta.std(axis=0) / errors) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("sigmas", "warns"), [(2.6, False), pytest.param(1.0, True, marks=pytest.mark.slow)]
)
def test_a_draw_that_cannot_be_evaluated_has_no_weight(sigmas, warns, monkeypatch, tmp_path):
    problem, expand, refused = Linear(0), Linear.expand, []
    covariance = np.linalg.inv(problem.design.T @ problem.design + np.eye(BLOCKS * SIZE))
    mean = covariance @ (problem.data @ problem.design)

    def only_so_far(self, u, h):
        if (u[0] - mean[0]) * np.sign(mean[0]) > sigmas * np.sqrt(covariance[0, 0]):
            refused.append(u)
            raise UnfittableError("too loud")
        return expand(self, u, h)

    def after_the_search(*arguments, **options):
        monkeypatch.setattr(Linear, "expand", only_so_far)
        return attempts.large_attempts(*arguments, **options)

    monkeypatch.setattr(plan, "large_attempts", after_the_search)
    found = evidence(problem, tmp_path)
    assert refused and bool(found.warnings) == warns
    assert warns or found.log_z == pytest.approx(problem.truth.log_z, abs=0.1)


@pytest.mark.slow
def test_a_far_hyperparameter_that_cannot_be_evaluated_does_not_end_the_job(monkeypatch, tmp_path):
    problem, frozen, refused = Linear(2), At.frozen, []

    def only_so_loud(self, steps):
        def at(h):
            if h[1] > 1.2:
                refused.append(h)
                raise UnfittableError("too loud")
            return frozen(self, steps)(h)

        return at

    monkeypatch.setattr(At, "frozen", only_so_loud)
    found = evidence(problem, tmp_path, draws=200)
    assert refused and found.warnings == []
    assert found.log_z == pytest.approx(problem.truth.log_z, abs=3.5 * found.error)


@pytest.mark.slow
def test_with_few_data_the_curvature_follows_the_noise(tmp_path):
    problem = Linear(rows=2 * BLOCKS * SIZE)
    found = evidence(problem, tmp_path, draws=200)
    assert found.warnings == []
    assert found.log_z == pytest.approx(problem.truth.log_z, abs=3.5 * found.error)


@pytest.mark.slow
def test_a_stored_plan_gives_the_same_evidence_without_the_curvature(tmp_path, monkeypatch):
    first = evidence(Linear(), tmp_path)
    monkeypatch.delattr(At, "curvature")
    assert evidence(Linear(), tmp_path).log_z == pytest.approx(first.log_z, abs=1e-9)


@pytest.mark.slow
def test_a_surrogate_with_a_hole_is_trained_again(monkeypatch, tmp_path):
    emulate, made = attempts.emulate, []

    def holed_at_first(*arguments):
        made.append(found := emulate(*arguments))
        holed = OfHypers(lambda h: found.target(h) - 9 * (h[0] > -1), 2, "a poor surrogate")
        return found if len(made) > 1 else found._replace(target=holed)

    monkeypatch.setattr(attempts, "emulate", holed_at_first)
    problem = Linear()
    found = evidence(problem, tmp_path, draws=100)
    assert len(made) == 2 and found.warnings == []
    assert found.log_z == pytest.approx(problem.truth.log_z, abs=3.5 * found.error)


@pytest.mark.slow
def test_a_wrong_curvature_is_caught_by_the_weights(tmp_path):
    assert any(
        "uneven" in warning for warning in evidence(Linear(0, stiffening=2), tmp_path).warnings
    )


@pytest.mark.parametrize(("n_hyper", "tolerance"), [(0, 1e-6), (2, 1.0)])
def test_the_quick_evidence_and_errors(n_hyper, tolerance):
    problem = Linear(n_hyper)
    found = quick_evidence(problem, Resources(Team(), np.random.default_rng(1), Progress("test")))
    assert found.log_z == pytest.approx(problem.truth.log_z, abs=tolerance)
    assert found.warnings[0].startswith("approximate") and len(found.warnings) == 1

    width, noise = problem.sizes(found.best_h)
    design = problem.design / noise
    covariance = np.linalg.inv(design.T @ design + np.eye(BLOCKS * SIZE) / width**2)
    errors, mean = np.sqrt(np.diag(covariance)), covariance @ (problem.data / noise @ design)
    assert np.abs((found.draws.theta.mean(axis=0) - mean) / errors).max() < 0.2
    assert np.median(found.draws.theta.std(axis=0) / errors) == pytest.approx(1, abs=0.08)


def test_a_row_can_be_written_where_one_draw_has_all_the_weight():
    found = quick_evidence(Linear(0), Resources(Team(), np.random.default_rng(1), Progress("test")))
    span = SimpleNamespace(polarization="ee", key="k", window=0, interval=0, freqs_hz=[1e8])
    even = evidence_columns("m", span, found, [])["dimensionality"]
    assert even == pytest.approx(2 * np.var(found.draws.log_likelihood, ddof=1))
    lopsided = replace(found, weights=np.eye(len(found.weights))[0])
    assert evidence_columns("m", span, lopsided, [])["dimensionality"] == 0


def random_covariances(rng, shapes=((3, 2), (1, 4))):
    roots = [rng.normal(size=(count, size, size + 1)) for count, size in shapes]
    return [each @ each.mT for each in roots]


def whole(covariances):
    return block_diag(*(block for stack in covariances for block in stack))


@given(seed=st.integers(0, 2**32))
def test_blocks_and_cavities_against_the_dense_gaussian(seed):
    rng = np.random.default_rng(seed)
    design, data, centre = rng.normal(size=(14, 10)), rng.normal(size=14), rng.normal(size=10)
    residual = data - design @ centre
    quadratic = Quadratic(centre, norm.logpdf(residual).sum(), residual @ design, design.T @ design)

    def log_z(covariances):
        total = design @ whole(covariances) @ design.T + np.eye(14)
        return multivariate_normal.logpdf(data, cov=total)

    covariances = random_covariances(rng)
    prior = BlockPrior.of(covariances)
    posterior = prior.condition(quadratic)
    assert posterior.log_evidence == pytest.approx(log_z(covariances))
    # The cavities are exact so long as one block changes.
    changed = [covariances[0], random_covariances(rng)[1]]
    rise = log_z(changed) - log_z(covariances)
    cavities = Cavities.of(prior, posterior)
    assert cavities(changed) == pytest.approx(rise, abs=1e-6)

    covariance = np.linalg.inv(posterior.lower @ posterior.lower.T)
    scatter = np.linalg.cholesky(covariance).T
    changes = np.array([cavities.gradient_changes(changed, each) for each in scatter]) @ covariance
    moved = prior((scatter + changes[:, 1]).T)
    expected = np.linalg.inv(design.T @ design + np.linalg.inv(whole(changed)))
    assert moved @ moved.T == pytest.approx(expected, abs=1e-4)
    assert prior(posterior.mode + changes[0, 0]) == pytest.approx(
        expected @ (data @ design), abs=1e-6
    )


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_matrix_of_several_strips_gives_the_dense_posterior(order):
    rng = np.random.default_rng(0)
    roots = [rng.normal(size=shape) for shape in [(50, 9, 9), (1, 400, 400), (30, 5, 5)]]
    prior, design = BlockPrior.of([each @ each.mT for each in roots]), rng.normal(size=(60, 1000))
    curvature = np.array(design.T @ design, order=order)
    posterior = prior.condition(Quadratic(np.zeros(1000), 0.0, rng.normal(size=1000), curvature))
    root = block_diag(*(each for stack in prior.roots for each in stack))
    precision = np.eye(1000) + root.T @ curvature @ root
    np.testing.assert_allclose(posterior.lower, np.linalg.cholesky(precision), atol=1e-7)
    blocks = [each for stack in Cavities.of(prior, posterior).covariances for each in stack]
    is_block = block_diag(*map(np.ones_like, blocks))
    np.testing.assert_allclose(block_diag(*blocks), is_block * np.linalg.inv(precision), atol=1e-8)


@given(seed=st.integers(0, 2**32))
def test_a_prior_splits_into_the_modes_that_are_measured_and_the_rest(seed):
    rng = np.random.default_rng(seed)
    covariances, design = random_covariances(rng), rng.normal(size=(14, 10))
    faint = np.linalg.eigh(covariances[1])[1] * [1e-5, 1e-4, 1, 2]
    covariances[1] = faint @ faint.mT
    measured, rest = BlockPrior.of(covariances).split(design.T @ design)
    roots = [each(np.eye(each.size)) for each in (measured, rest)]
    assert sum(root @ root.T for root in roots) == pytest.approx(whole(covariances), abs=1e-12)
    assert rest.size >= 2 and np.sum((design @ roots[1]) ** 2) < 4e-4


@pytest.mark.parametrize(("cubic", "is_mirrored"), [(0.0, False), (1e5, True)])
def test_draws_are_mirrored_where_that_cancels_a_cubic_term(cubic, is_mirrored):
    problem, using = Linear(0), Resources(Team(), np.random.default_rng(1), Progress("test"))
    peak, plain = find_peak(problem, using, FOR_SAMPLING), problem.expand

    def skewed(u, h):
        odd = cubic * np.sum((u - peak.posterior.theta) ** 3)
        return SimpleNamespace(value=plain(u, h).value + odd)

    problem.expand = skewed
    drawing = Drawing(peak, lambda h: peak.posterior.quadratic).mirrored_if_needed(using)
    found = drawing((peak.h, 5)).log_weights
    assert len(found) == 1 + is_mirrored
    assert found.mean() == pytest.approx(problem.truth.log_z, abs=1e-6)


@given(seed=st.integers(0, 2**32))
def test_sparse_products_against_dense_ones(seed):
    rng = np.random.default_rng(seed)
    parts, expected = [], np.eye(30)
    for _ in range(12):
        touched = np.sort(rng.choice(30, rng.integers(0, 20), replace=False))
        sign, rows = rng.choice([1.0, -1.0]), rng.normal(size=(rng.integers(0, 5), len(touched)))
        parts.append((sign, touched, rows))
        expected[np.ix_(touched, touched)] -= sign * rows.T @ rows
    matrix = np.eye(30, order="F")
    subtract_products(matrix, parts)
    assert matrix == pytest.approx(expected)


def test_the_ascent_follows_a_curved_ridge():
    def function(x):
        return -rosen(x), lambda: (-rosen_der(x), lambda gradient: gradient / 200)

    summit = ascend(function, np.array([-0.5, 1.0]), 1e-10, 200)
    assert summit.converged and summit.x == pytest.approx([1, 1], abs=1e-3)
    assert not ascend(function, np.array([-0.5, 1.0]), 1e-10, 3).converged


def test_the_peak_of_a_gaussian_is_exact():
    centre, covariance = np.array([0.5, -1.0]), np.array([[1e-4, 1e-3], [1e-3, 0.04]])
    peak = fit_peak(lambda h: multivariate_normal.logpdf(h, centre, covariance), centre + 0.02)
    evidence = multivariate_normal.logpdf(centre, cov=covariance + np.eye(2))
    assert peak.log_z == pytest.approx(evidence)


@pytest.mark.parametrize(("height", "expected"), [(1.5, 0.0), (30.0, 2.0)])
def test_a_peak_beyond_a_plateau_is_taken_only_if_it_holds_the_mass(height, expected):
    found, _ = tune_prior(lambda x: height * np.exp(-0.5 * ((x[0] - 2) / 0.2) ** 2), np.zeros(1))
    assert found[0] == pytest.approx(expected, abs=0.3)
