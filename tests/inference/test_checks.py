"""The checks must fail where the answer is wrong, and the hard cases must come out right."""

import numpy as np
import pytest
from battery import trial
from battery.cases import CASES, measured, narrow, shaped, values
from small import evidence
from toy import Toy

from bayescal_ns.inference import attempts, diagnostics, importance
from bayescal_ns.inference.axes import Axes
from bayescal_ns.inference.importance import Attempt, Goal
from bayescal_ns.inference.mixture import Mixture
from bayescal_ns.inference.pilot import run_pilot
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import Repartition, Whitened
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress

HARD = {name: make for cases in CASES.values() for name, make in cases.items()}
DATA = np.array([0.5, -0.3, 0.8, 0.1, -0.6])


def resources():
    return Resources(Team(), np.random.default_rng(0), Progress("test"))


@pytest.mark.parametrize(
    "name",
    [
        "two unequal, 2-d",
        "the greater far out",
        "width against noise",
        "a hyperparameter at it",
        "Cauchy parameters",
        "16 times",
    ],
)
@pytest.mark.slow
def test_a_hard_case_is_right_and_passes(name):
    found = trial.run(HARD[name](), seed=1)
    assert found.evidence_is_right and found.posterior_is_right
    assert found.warnings == [] and found.draws >= 1000


@pytest.mark.slow
def test_skewed_gains_are_not_left_to_gaussian_draws():
    # With this seed the Gaussian draws meet none of the long tail, and their weights look even.
    found = trial.run(HARD["few counts, width"](), seed=14)
    assert found.posterior_is_right and abs(found.offset) < 0.1 and found.warnings == []


def test_the_correction_makes_up_for_a_wrong_laplace_evidence(tmp_path):
    problem = measured(values(20), 0.02, stiffening=1.2, surface=narrow(1))
    found = evidence(problem, tmp_path)
    assert found.sampling.correction == pytest.approx(10 * np.log(1.2), abs=0.1)
    assert found.log_z == pytest.approx(problem.truth.log_z, abs=3.5 * found.error)


@pytest.mark.slow
def test_plain_sampling_applies_no_correction_and_keeps_the_pilots_warnings(tmp_path):
    problem = measured([5.0, 0.1], 0.3, stiffening=1.2)
    found = evidence(problem, tmp_path, repartition=False, live_points=50)
    assert found.sampling.correction == 0 and found.sampling.stand_in is None
    assert any("from their prior" in warning for warning in found.warnings)


def test_a_proposal_that_is_too_narrow_cannot_pass_by_repeating_its_best_points():
    problem, using = HARD["16 times"](), resources()
    best_fit = run_pilot(problem, using).best_fit
    straight = Axes.fit(lambda z: -0.5 * z @ z, 20)
    target = Whitened(problem, best_fit, True, straight, np.arange(20))
    attempt = Attempt(Repartition(target, Mixture.centred(20, [1.0], [1.0])), target.evaluate, None)
    check = importance.check(attempt, Goal(0.04, 1000, 100, 300), using)
    assert len({each.thetas.tobytes() for each in check.evaluations}) == len(check.evaluations)
    assert check.ess < 30 and not diagnostics.is_reliable(check)


@pytest.mark.slow
def test_curved_parameters_are_beyond_the_gaussian_and_it_says_so():
    assert any(
        "uneven" in warning for warning in trial.run(HARD["bananas of parameters"](), 1).warnings
    )


def test_q_is_wide_enough_that_the_sampler_has_little_left_to_do(tmp_path):
    sampling = evidence(shaped(*narrow(3)), tmp_path).sampling
    assert sampling.check.information < 0.4 and sampling.check.efficiency > 0.85
    # Where q falls off faster than the posterior, L′ rises far above its mean.
    assert sampling.contours[:, 0].max() < sampling.check_log_z + 1.5


def test_a_peak_that_q_lacks_is_reported(tmp_path, monkeypatch):
    emulate = attempts.emulate

    def without_the_left_peak(*arguments):
        chosen = emulate(*arguments)
        return chosen._replace(
            proposal=Mixture(np.ones(1), np.ones((1, 1)), np.full((1, 1, 1), 0.06))
        )

    monkeypatch.setattr(attempts, "emulate", without_the_left_peak)
    problem = HARD["two equal"]()
    found = evidence(problem, tmp_path)
    assert found.log_z == pytest.approx(problem.truth.log_z - np.log(2), abs=0.15)
    assert any("does not reach a peak at h = [-1" in warning for warning in found.warnings)


@pytest.mark.parametrize(("surrogate", "directions"), [("auto", 4), (False, 60)])
def test_gaussian_directions_are_sampled_only_on_request(surrogate, directions):
    using = resources()
    pilot = run_pilot(Toy(np.r_[np.linspace(-0.5, 0.5, 69), 1.0], uniform=True), using)
    target = Whitened.fit(pilot.problem, pilot.best_fit, True, whole=surrogate is False)
    assert target.ndim == directions and 69 in target.sampled


def test_without_the_surrogate_the_sampler_sees_the_marginal_likelihood(tmp_path):
    problem = Toy(DATA, n_hyper=1)
    chain = evidence(problem, tmp_path, surrogate=False, draws=100).sampling.chain
    rms = np.hypot(np.exp(chain.h), problem.sigma)
    exact = (-0.5 * (DATA / rms) ** 2 - np.log(rms * np.sqrt(2 * np.pi))).sum(axis=1)
    assert chain.log_likelihood == pytest.approx(exact, abs=1e-6)


def test_the_correction_restores_what_the_ceiling_cuts_off(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(importance, "_CEILING_NATS", -0.5)
    problem = shaped(*narrow(2))
    found = evidence(problem, tmp_path, engine, draws=200)
    assert found.sampling.correction > 0.5
    assert found.log_z == pytest.approx(problem.truth.log_z, abs=3.5 * found.error)
