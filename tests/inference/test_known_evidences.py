"""Each engine, by each route, against evidences that are known."""

import numpy as np
import pytest
from anesthetic import NestedSamples
from small import evidence
from toy import Toy

from bayescal_ns import BayesCalError
from bayescal_ns.inference import diagnostics
from bayescal_ns.inference.chains import in_order, summarise
from bayescal_ns.inference.samplers.engine import DeadPoints

DATA = np.array([0.5, -0.3, 0.8, 0.1, -0.6])
ROUTES = {
    "exact": (Toy(DATA), {}),
    "quadratic model": (Toy(DATA, sigma=0.05, first_power=3), {"surrogate": True}),
    "a uniform prior's edge": (Toy(np.r_[DATA, 1.0, -1.02], uniform=True), {}),
    "more parameters than are sampled": (Toy(np.linspace(-1, 1, 70)), {}),
    "surrogate": (Toy(DATA, n_hyper=1), {}),
    "no surrogate": (Toy(DATA, n_hyper=1), {"surrogate": False}),
    "two modes of a hyperparameter": (Toy(np.tile(DATA, 4), n_hyper=1, mirrored=True), {}),
    "plain": (Toy(DATA[:2], sigma=0.2), {"repartition": False}),
    "plain with a hyperparameter": (Toy(DATA[:2], sigma=0.3, n_hyper=1), {"repartition": False}),
}
LONG = {"more parameters than are sampled", "plain with a hyperparameter"}


@pytest.mark.parametrize(
    "route",
    [pytest.param(name, marks=pytest.mark.slow) if name in LONG else name for name in ROUTES],
)
def test_known_evidence(route, engine, tmp_path):
    problem, settings = ROUTES[route]
    found = evidence(problem, tmp_path, engine, **settings)
    assert found.error < 0.13
    assert found.log_z == pytest.approx(problem.log_z(), abs=3.5 * found.error)
    assert found.sampling.check_log_z == pytest.approx(
        problem.log_z(), abs=4 * found.sampling.check_error + 0.01
    )
    assert found.warnings == []
    assert settings.get("repartition") is False or found.sampling.check.ess >= 1000

    death, birth = found.sampling.contours.T
    chain = NestedSamples(logL=death, logL_birth=birth)
    assert chain.logZ() == pytest.approx(found.log_z, abs=1e-9)
    assert set(chain.nlive[: -found.sampling.live_points]) == {found.sampling.live_points}


def test_the_draws_follow_the_posterior(tmp_path):
    found = evidence(Toy(DATA, sigma=0.5), tmp_path)
    mean = found.weights @ found.draws.theta
    assert mean == pytest.approx(0.8 * DATA, abs=0.04)
    assert found.weights @ (found.draws.theta - mean) ** 2 == pytest.approx(0.2, rel=0.15)


TWO_MODES = Toy(np.array([0.6, 0.2]), sigma=0.1, first_power=2)


def test_a_second_mode_of_the_parameters_is_reported(tmp_path):
    found = evidence(TWO_MODES, tmp_path)
    assert found.log_z == pytest.approx(TWO_MODES.log_z() - np.log(2), abs=0.15)
    assert any("second mode" in warning for warning in found.warnings)


@pytest.mark.slow
def test_plain_sampling_counts_both_modes(engine, tmp_path):
    found = evidence(TWO_MODES, tmp_path, engine, repartition=False)
    assert found.log_z == pytest.approx(TWO_MODES.log_z(), abs=3.5 * found.error)
    assert any("differ by" in warning for warning in found.warnings)


@pytest.mark.parametrize("problem", [Toy(np.r_[DATA, 1.4], uniform=True), Toy(np.r_[DATA, 7.0])])
def test_a_prior_that_excludes_the_truth_is_reported(problem, tmp_path):
    assert any("prior" in warning for warning in evidence(problem, tmp_path).warnings)


@pytest.mark.parametrize(("reach", "caught"), [(1.0, False), (0.7, True)])
def test_a_sampler_that_favours_the_peak_fails_the_insertion_test(reach, caught):
    rng = np.random.default_rng(0)
    live, points = [(volume, 1.0) for volume in rng.random(100)], []
    for _ in range(600):
        live.sort()
        points.append(live.pop())
        live.append((points[-1][0] * rng.random() * reach, points[-1][0]))
    volume, born = np.array(points + live).T
    dead = in_order(DeadPoints(volume[:, None], -volume, np.where(born == 1, -np.inf, -born), 0))
    found = list(diagnostics.about_sampling(summarise(dead, 100, seed=0), 0.0, 0.1))
    assert bool(found) == caught


@pytest.mark.slow
def test_the_same_seed_gives_the_same_result(engine, tmp_path):
    problem = Toy(DATA, n_hyper=1)
    first, again, other = (
        evidence(problem, tmp_path / name, engine, seed).log_z
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    assert first == again != other


@pytest.mark.parametrize("fault", [np.nan, ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.slow
def test_a_fault_in_mid_run_is_raised_and_leaves_a_sound_checkpoint(fault, engine, tmp_path):
    class Failing(Toy):
        allowed = 9000

        def likelihood(self, h, slack=1.0):
            true = super().likelihood(h)

            class Wrapped:
                factor_is_fixed, expand = True, true.expand

                def __call__(_, theta):
                    self.allowed -= 1
                    if self.allowed < 0 and fault is not np.nan:
                        raise fault
                    return true(theta) if self.allowed >= 0 else fault

            return Wrapped()

    problem = Failing(DATA[:3], sigma=0.1)
    with pytest.raises(BayesCalError if fault is np.nan else fault):
        evidence(problem, tmp_path, engine, repartition=False)
    problem.allowed = np.inf
    found = evidence(problem, tmp_path, engine, repartition=False)
    assert found.log_z == pytest.approx(problem.log_z(), abs=3.5 * found.error)


def test_a_second_mode_is_remembered_where_further_starts_are_too_costly(tmp_path):
    class Costly(Toy):
        def starts(self):
            return [np.full(2, 0.3), np.full(2, -0.3)]

        def call_flops(self, h):
            return 1e9

    found = evidence(Costly(**vars(TWO_MODES)), tmp_path)
    assert any("second mode" in warning for warning in found.warnings)


@pytest.mark.parametrize("name", ["plan.pickle", "dynesty.save"])
@pytest.mark.slow
def test_a_damaged_checkpoint_is_started_again(name, tmp_path):
    first = evidence(Toy(DATA), tmp_path)
    next(tmp_path.rglob(name)).write_bytes(b"")
    assert evidence(Toy(DATA), tmp_path).log_z == first.log_z
