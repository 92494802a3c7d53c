"""The anchor of a whole array, and the first guess that its surrogate starts from."""

import numpy as np
import pytest
import small
from battery.large import Linear

from bayescal_ns.errors import UnfittableError
from bayescal_ns.inference.ascent import ascend
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large.anchor import find_anchor
from bayescal_ns.inference.large.baseline import Baseline
from bayescal_ns.inference.large.blocks import BlockPrior
from bayescal_ns.inference.large.tuning import Pace
from bayescal_ns.inference.peak import fit_peak
from bayescal_ns.inference.resources import Resources
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress
from bayescal_ns.simulate import Diffuse, Gains, Layout, Noise, Observing, Scenario, Sky, simulate


def laplace(whole, h, u):
    prior = BlockPrior(whole.covariances(h))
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
    anchor = find_anchor(whole, Resources(Team(), np.random.default_rng(0), Progress("test")))
    level = laplace(whole, anchor.h, anchor.posterior.theta)
    assert anchor.converged and anchor.posterior.log_evidence == pytest.approx(level, abs=0.3)
    sides = anchor.h + 0.05, anchor.h - 0.05
    true = sum(laplace(whole, h, anchor.posterior.theta) - level for h in sides)
    held_still = sum(anchor.averaged(h)[0] - anchor.averaged(anchor.h)[0] for h in sides)
    assert abs(sum(map(anchor.by_likelihood, sides)) - true) < abs(held_still - true) / 2


def test_a_baseline_follows_a_plateau_and_its_cliff():
    def log_likelihood(h):
        return -np.exp(8 * h[0]) - 0.5 * ((h[1] - 0.3) / 0.02) ** 2

    baseline = Baseline.fit(log_likelihood, fit_peak(log_likelihood, np.array([-0.4, 0.3])))
    assert baseline.is_loose.tolist() == [True, False]
    points = np.array([[-3, 0.3], [-1, 0.34], [0.1, 0.28]])
    misses = [baseline(each)[0] - log_likelihood(each) for each in points]
    assert np.ptp(misses) < 0.3


def test_a_climb_steps_back_from_where_nothing_can_be_computed():
    def function(x):
        if abs(x[0]) > 3:
            raise UnfittableError("too far")
        return -((x[0] - 1) ** 2), lambda: (2 * (1 - x), lambda gradient: 100 * gradient)

    summit = ascend(function, np.zeros(1), 1e-6, 30)
    assert summit.converged and summit.x == pytest.approx([1], abs=0.01)


def test_the_response_of_the_gains_raises_no_peak_far_away():
    """A louder noise costs only its logarithm, which a quadratic response would outgrow."""
    using = Resources(Team(), np.random.default_rng(0), Progress("test"))
    anchor = find_anchor(Linear(rows=125), using)
    assert all(anchor.by_likelihood(np.array([h])) < 0 for h in (5.0, 20.0, 80.0))


@pytest.mark.parametrize("undone", [0.0, 0.5, 0.85])
def test_the_pace_of_two_rounds_tells_what_is_left(undone):
    """ln Z = −(1 − λ) h² / 2, and with u held still the curvature is one."""
    pace = Pace()
    for h in (1000.0, 1000.0 * undone):
        height, slope = -(1 - undone) * h**2 / 2, (1 - undone) * h
        left = pace.left(height, 0.0, slope**2 / 2)
    assert left == pytest.approx(-height)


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
    at = whole.expand(whole.start(), problem.centre)
    averaged = at.averaged(np.zeros((1, len(whole.start()))))
    assert all(np.isfinite(averaged(size * own)[1]).all() for size in (1.0, 2.0, 3.0))
