"""Each of the instrument's error terms against the dense Gaussian, and their derivatives."""

import numpy as np
import pytest
import small
from dense import Dense
from test_local_form import EVERY, FREE, configure, near_the_mode

from bayescal_ns import BayesCalError
from bayescal_ns.plugins import ErrorTerm, Uniform
from bayescal_ns.simulate import Noise
from bayescal_ns.sky.geometry import rotations

TOLERANCE = 0.01
OWN = {"type": "non_redundancy", "fraction": 0.05}
WHITE = {"type": "model_noise", "fraction": 0.02}


class Ripples(ErrorTerm):
    """Three arbitrary templates."""

    size: float = 2.0

    def pattern(self, field):
        return np.random.default_rng(0).normal(size=(3, *field.model.shape, 2)) @ [1, 1j]

    def amplitude(self):
        return self.size


def rows_of(dense):
    """Each sample's row of the fit. Both list the samples in one order."""
    return np.unravel_index(dense.problem.data.samples.cell, dense.problem.data.samples.shape)


def circular(columns):
    return np.hstack([columns, 1j * columns]) / np.sqrt(2)


def departures(dense, baseline):
    """(frequency, time, mode): the strong modes of a white sky's change with the beam's width.

    They are real about the fringe of the sky that is at the zenith half way through.
    """
    span, shape = dense.observation.span, dense.problem.data.known.shape[:2]
    channel, time = np.indices(shape).reshape(2, -1)
    at = time, span.freqs_hz[channel], np.full(len(time), dense.observation.group[baseline])
    wide, narrow = (dense.per_jansky(dense.pixels, *at, np.exp(step)) for step in (1e-3, -1e-3))
    turns = rotations(dense.observation.array, span)
    middle = turns[:, 2].sum(axis=0) / np.linalg.norm(turns[:, 2].sum(axis=0))
    fringe = dense.per_jansky(middle[None], *at)
    fringe /= np.abs(fringe)
    phased = (wide - narrow) * at[1][:, None] ** 2 / fringe
    vectors, sizes, _ = np.linalg.svd(np.hstack([phased.real, phased.imag]), full_matrices=False)
    modes = (vectors * sizes)[:, sizes**2 > 1e-3 * (sizes**2).sum()]
    return (fringe * modes / np.linalg.norm(modes, axis=1, keepdims=True)).reshape(*shape, -1)


def columns_of(dense, errors):
    data, found = dense.problem.data, [np.zeros((len(dense.time), 0))]
    channel, time, row = rows_of(dense)
    # A row that points the other way holds the conjugate.
    is_turned = (data.row_field.vectors[row] * dense.observation.vectors[dense.group]).sum(1) < 0
    assert not is_turned.any()
    for error in errors:
        if error is OWN:
            rms = 0.05 * data.error_field.sky_rms[channel, row]
            for baseline in np.unique(dense.baseline):
                own, modes = dense.baseline == baseline, departures(dense, baseline)
                columns = np.zeros((len(own), modes.shape[-1]), complex)
                columns[own] = rms[own, None] * modes[channel[own], time[own]]
                found.append(circular(columns))
        elif error is WHITE:
            rms = 0.02 * np.sqrt(np.mean(np.abs(data.known[data.known != 0]) ** 2))
            found.append(
                circular(rms * (data.samples.cell[:, None] == np.unique(data.samples.cell)))
            )
        else:
            found.append(2.0 * error.pattern(data.error_field)[:, channel, time, row].T)
    return np.hstack(found)


@pytest.mark.parametrize(
    ("mode", "errors", "sky", "scales"),
    [
        ("sky", [OWN], FREE, False),
        ("sky", [OWN], {}, True),
        ("redundant", [OWN], FREE, False),
        ("sky", [WHITE], FREE, True),
        ("redundant", [WHITE], FREE, False),
        ("redundant", [Ripples()], {}, False),
        ("sky", [OWN, WHITE, Ripples()], FREE, False),
    ],
)
def test_the_local_form_is_the_dense_gaussian(mode, errors, sky, scales):
    noise = {"scales_with_gain": scales, "scale": 1.3}
    config = configure({**sky, "errors": errors}, mode, noise=noise)
    observation, problem = small.stages(config, small.with_flags)
    whole, dense = problem.whole_array, Dense(observation, problem)
    u = near_the_mode(whole, problem.centre)[0]
    missing = 3 * dense.per_kelvin(2.7)[:, : None if sky else 0]
    expected = dense.log_likelihood(
        whole.theta(u), np.hstack([missing, columns_of(dense, errors)]), **noise
    )
    assert whole.expand(u, problem.centre).value == pytest.approx(expected, abs=TOLERANCE)
    assert abs(dense.log_likelihood(whole.theta(u), missing, **noise) - expected) > 1


@pytest.mark.parametrize("mode", ["sky", "redundant"])
@pytest.mark.parametrize("sky", [{}, FREE])
def test_twins_share_the_mean_dish_s_error_unless_a_sky_takes_it_up(mode, sky):
    config = configure({**sky, "errors": [OWN | {"common": 1.4}]}, mode)
    observation, problem = small.stages(config, small.with_flags)
    whole, dense = problem.whole_array, Dense(observation, problem)
    u = near_the_mode(whole, problem.centre)[0]
    channel, _, row = rows_of(dense)
    first = problem.data.pools.edges[problem.data.pools.edges.searchsorted(row, "right") - 1]
    rms = 1.4 * 0.05 / np.sqrt(7) * problem.data.error_field.sky_rms[channel, first]
    white = dense.per_jansky(dense.pixels)
    white *= (rms / np.linalg.norm(white, axis=1))[:, None]
    shared, own = 3 * dense.per_kelvin(2.7) if sky else white, columns_of(dense, [OWN])
    expected = dense.log_likelihood(whole.theta(u), np.hstack([shared, own]))
    assert whole.expand(u, problem.centre).value == pytest.approx(expected, abs=TOLERANCE)
    assert abs(dense.log_likelihood(whole.theta(u), own) - expected) > 1


@pytest.mark.parametrize("mode", ["sky", "redundant"])
def test_templates_in_the_dense_form(mode):
    config = configure({**FREE, "errors": [Ripples()]}, mode, sky={"covariance": "dense"})
    observation, problem = small.stages(config, small.with_flags)
    dense, theta = Dense(observation, problem), problem.starts()[0]
    columns = np.hstack([3 * dense.per_kelvin(2.7), columns_of(dense, [Ripples()])])
    expected = dense.log_likelihood(theta, columns)
    assert problem.likelihood(problem.centre)(theta) == pytest.approx(expected, abs=TOLERANCE)


def test_each_baseline_keeps_its_own_pattern_among_its_twins():
    class Uneven(Ripples):
        kind = "baseline"

        def pattern(self, field):
            return np.random.default_rng(0).uniform(0, 2, field.sky_rms.shape)

    observation, problem = small.stages(configure({"errors": [OWN, Uneven()]}), small.with_flags)
    whole, dense = problem.whole_array, Dense(observation, problem)
    channel, _, row = rows_of(dense)
    rms = 2 * Uneven().pattern(problem.data.error_field) / (0.05 * problem.data.error_field.sky_rms)
    own, u = columns_of(dense, [OWN]), near_the_mode(whole, problem.centre)[0]
    expected = dense.log_likelihood(whole.theta(u), np.hstack([own, rms[channel, row, None] * own]))
    assert whole.expand(u, problem.centre).value == pytest.approx(expected, abs=TOLERANCE)


def test_parting_the_baselines_changes_no_other_model_s_likelihood():
    values = []
    for others in ({}, {"other": {"errors": [OWN]}}):
        config = configure(FREE, "redundant", noise={"scale": 1.4})
        del config["calibration"]["relative_gains"]
        config["models"] |= others
        problem = small.stages(config, small.with_flags)[1]
        values.append(problem.whole_array.likelihood(problem.centre)(problem.starts()[0]))
    assert problem.data.known.shape[2] == 21
    assert values[1] == pytest.approx(values[0], abs=1e-4)


@pytest.mark.parametrize(
    ("errors", "neighbours", "scales"),
    [
        ([OWN], 0, False),
        ([OWN], 2, False),
        ([OWN], 1000, True),
        ([WHITE], 2, False),
        ([OWN, WHITE, Ripples()], 1000, False),
    ],
)
def test_gradient_and_curvature(errors, neighbours, scales):
    simulated = small.simulation(noise=Noise(sigma=1.0, scales_with_gain=scales))
    config = configure(
        {**FREE, "errors": errors}, "sky", {**EVERY, "neighbours": neighbours}, simulated
    )
    problem = small.stages(config, small.with_flags)[1]
    whole, h = problem.whole_array, problem.centre
    u, gaussian, prior = near_the_mode(whole, h)
    at, rng = whole.expand(u, h), np.random.default_rng(1)
    curvature = at.curvature(exact=True)
    for _ in range(3):
        step = 0.01 * (prior(gaussian.at(rng.normal(size=len(u)))) - gaussian.theta)
        above, below = (whole.expand(u + sign * step, h).value for sign in (1, -1))
        assert at.gradient @ step == pytest.approx((above - below) / 2, rel=2e-3, abs=1e-4)
        assert step @ curvature @ step == pytest.approx(2 * at.value - above - below, rel=0.02)


@pytest.mark.parametrize(
    "listed", [[], ["non_redundancy", "model_noise", Ripples(size=Uniform(0, 3))]]
)
def test_frozen_gains_follow_the_likelihood(listed):
    model = {"spectrum": "free_beta", "errors": listed, "noise": {"scale": Uniform(0.5, 2)}}
    problem = small.stages(configure(model), small.with_flags)[1]
    whole, h = problem.whole_array, problem.centre
    u = near_the_mode(whole, h)[0]
    steps, other = 1e-3 * np.random.default_rng(0).normal(size=(2, len(u))), h + 0.8
    here, there = whole.expand(u, h), whole.expand(u, other)
    frozen = here.frozen(steps)
    assert abs(there.value - here.value) > 1
    assert frozen(other).value == pytest.approx(there.value, abs=1e-6)
    assert frozen(other).gradient == pytest.approx(there.gradient, rel=1e-6, abs=1e-6)
    spread = -np.trace(steps @ here.curvature(exact=False) @ steps.T) / 4
    assert frozen(h).spread == pytest.approx(spread, rel=1e-4)


def test_a_pattern_may_not_read_a_sampled_number():
    class Reads(Ripples):
        def pattern(self, field):
            return self.size * super().pattern(field)

    with pytest.raises(BayesCalError, match=r"models\.m.*only amplitude may read a prior"):
        small.stages(configure({"errors": [Reads(size=Uniform(0, 1))]}))


@pytest.mark.parametrize(
    ("errors", "mode", "sky", "message"),
    [
        ([OWN], "sky", {"covariance": "dense"}, "need the local form"),
        ([OWN, WHITE], "redundant", {}, "in one run; use two"),
        ([WHITE, WHITE], "sky", {}, "list each once"),
        (["beam_errors"], "sky", {}, "need the known sky"),
    ],
)
def test_what_cannot_be_fitted_says_why(errors, mode, sky, message):
    with pytest.raises(BayesCalError, match=message):
        small.stages(configure({"errors": errors}, mode, sky))
