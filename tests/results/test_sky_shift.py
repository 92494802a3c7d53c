"""The error of the phase gradient that the local covariance leaves out."""

from dataclasses import replace

import numpy as np
import pytest
import small

from bayescal_ns.pipeline.sky_shift import shift_scores
from bayescal_ns.results.gains import gain_covariance
from bayescal_ns.results.records import SECTORS
from bayescal_ns.results.store import Store

MODEL = {"spectrum": "fixed_beta", "sky_prior": {"type": "image", "sigma_k": 3.0}}


def configure(neighbours):
    sky = {"covariance": "local", "neighbours": neighbours}
    config = small.configure(small.simulation(), {"m": MODEL | {"gain_prior": "antenna"}}, sky=sky)
    return config | {"calibration": {"mode": "sky"}}


def at_the_start(neighbours):
    problem = small.stages(configure(neighbours))[1]
    whole = problem.whole_array
    return problem, whole.likelihood(problem.centre), whole.theta(whole.start())


@pytest.mark.parametrize("neighbours", [0, 2])
def test_the_scores_and_the_information_are_derivatives_of_ln_l(neighbours):
    problem, likelihood, theta = at_the_start(neighbours)
    found = shift_scores(problem.data, state := likelihood.state(theta))
    whole, expected = found["shift_information"]
    for axis, places in enumerate(found["shift_places_m"]):
        assert places == pytest.approx(problem.data.field.array.positions[:, axis])
        step, size = np.zeros(problem.gains.shape), 0.1 / np.sqrt(whole[axis])
        step[len(places) :, 0] = size * np.outer(places, problem.data.field.freqs_hz)
        above, below = (likelihood(theta + sign * step.ravel()) for sign in (1, -1))
        score = size * found["shift_scores"][axis].sum()
        assert abs(score) == pytest.approx(abs(above - below) / 2, rel=1e-2)
        assert 2 * state.log_likelihood - above - below == pytest.approx(0.01, rel=0.05)
    assert np.array_equal(whole, expected) == (neighbours == 0)


def test_an_exact_covariance_needs_none():
    problem, likelihood, theta = at_the_start(1000)
    assert shift_scores(problem.data, likelihood.state(theta)) == {}


def test_scores_that_scatter_too_much_widen_the_phases_errors(tmp_path):
    run = small.run(configure(0), tmp_path, quick=True)
    store, key = Store(run.folder), run.fits[0]
    fit, record = store.load_fit(key), store.load_model(key, "m")
    information, places = record.shift_information[0], record.shift_places_m

    def with_ratio(ratio):
        squares = ratio * 7 / 8 * information[:, None] / SECTORS
        return replace(record, shift_scores=np.sqrt(squares) * (-1) ** np.arange(SECTORS))

    sound, wide = with_ratio(0.9), with_ratio(5.0)
    assert not sound.shift_errors(fit).any()
    offsets = places - places.mean(axis=1, keepdims=True)
    expected = np.outer(fit.freqs_hz**2, 4 / information @ offsets**2)
    added = wide.gain_moments(fit)[1][:, 0] - sound.gain_moments(fit)[1][:, 0]
    np.testing.assert_allclose(added, [0 * expected, expected], rtol=1e-6, atol=1e-15)
    before, after = (
        gain_covariance(fit, each, fit.antenna_numbers[0], 0) for each in (sound, wide)
    )
    np.testing.assert_allclose(np.diag(after - before)[len(expected) :], expected[:, 0], atol=1e-15)
