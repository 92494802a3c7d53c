"""Mutual coupling and crosstalk, against the dense Gaussian."""

import numpy as np
import pytest
from dense import Dense
from scipy.constants import speed_of_light
from test_error_terms import TOLERANCE, circular, rows_of
from test_gradients import NOISE, differences
from test_local_form import FREE, near_the_mode
from test_wide_and_index_terms import pools_of, stages

from bayescal_ns import BayesCalError
from bayescal_ns.problem.terms.coupling import MutualCoupling
from bayescal_ns.problem.terms.crosstalk import Crosstalk

COUPLING = {"type": "mutual_coupling", "size": 0.02, "autos": 0.001, "always": True}
CROSSTALK = {"type": "crosstalk", "smooth": 1e-3, "delayed": 4e-4, "always": True}


def coupling_columns(dense):
    """Each column is X V + V X† for one Γ, a sample at a time."""
    observation, data = dense.observation, dense.problem.data
    positions, (p, q) = observation.array.positions, observation.pairs.T
    offsets = positions[:, None] - positions
    lengths = np.linalg.norm(offsets, axis=-1)
    spread = np.divide(1, lengths, where=lengths > 0, out=np.zeros(lengths.shape))
    waves = np.exp(2j * np.pi * dense.freqs[:, None, None] * lengths / speed_of_light) * spread
    model = np.zeros(waves.shape, complex)
    model[:, p, q] = observation.model[dense.time, dense.channel][:, observation.group]
    autos = data.error_field.typical_auto_jy[dense.channel, None, None] * np.eye(len(positions))
    columns, ends = [], (np.arange(len(model)), p[dense.baseline], q[dense.baseline])
    for sky in 0.02 * (model + model.conj().mT), 0.001 * autos:
        for pattern in 1, np.cos(2 * np.arctan2(offsets[..., 1], offsets[..., 0])):
            for mode in MutualCoupling()._modes(data):
                for gamma in mode, 1j * mode:
                    coupling = gamma[dense.channel, None, None] * pattern * waves
                    columns.append((coupling @ sky + sky @ coupling.conj().mT)[ends])
    return np.transpose(columns)


def crosstalk_columns(dense, theta):
    """They are divided by the gains' amplitude, which the oracle multiplies them by."""
    data, (channel, time, row), pool = dense.problem.data, rows_of(dense), pools_of(dense)
    envelope = data.pools.fringe[channel, time, pool] / abs(dense.gains(theta))
    cell = channel * data.known.shape[1] + time
    return np.hstack(
        [
            circular(
                (size * part.pattern[channel, row] * envelope * own)[:, None]
                * part.modes[pool[own][0]][cell]
            )
            for part, size in zip(Crosstalk().structures(data), (1e-3, 4e-4), strict=True)
            for own in np.equal.outer(np.unique(row), row)
        ]
    )


@pytest.mark.parametrize("term", [COUPLING, CROSSTALK])
def test_the_likelihood_and_the_fitted_term_are_the_dense_gaussian_s(term):
    observation, problem = stages({**FREE, "errors": [term]})
    whole, dense, h = problem.whole_array, Dense(observation, problem), problem.centre
    theta, missing = whole.theta(near_the_mode(whole, h)[0]), 3 * dense.per_kelvin(2.7)
    own = coupling_columns(dense) if term is COUPLING else crosstalk_columns(dense, theta)
    state, columns = whole.likelihood(h).state(theta), np.hstack([own, missing])
    expected = dense.log_likelihood(theta, columns)
    assert state.log_likelihood == pytest.approx(expected, abs=TOLERANCE)
    assert abs(dense.log_likelihood(theta, missing) - expected) > 1

    residual, response, covariance = dense.moments(theta, columns)
    amplitudes = (response.T @ np.linalg.solve(covariance, residual))[: own.shape[1]]
    found = problem.errors[0].posterior_mean(problem.data, h, state)
    if term is COUPLING:
        modes = MutualCoupling()._modes(problem.data)
        gamma = 0.02 * amplitudes.reshape(2, 2, -1, 2)[0] @ [1, 1j] @ modes
        assert np.abs(found["coupling_m"] - gamma).max() < 0.01 * np.abs(gamma).max()
    else:
        by_cell = np.full(problem.data.known.shape, np.nan, complex)
        by_cell[rows_of(dense)] = own @ amplitudes
        error = np.abs(found["crosstalk_jy"] - by_cell.mean(axis=1))
        assert np.nanmax(error) < 0.01 * np.nanmax(np.abs(by_cell))


def test_the_modes_of_crosstalk_hold_an_offset_that_does_not_fringe():
    data = stages({})[1].data
    offset = np.exp(2j * np.pi * 400e-9 * data.field.freqs_hz)[:, None]
    for pool, parts in enumerate(
        zip(*(e.modes for e in Crosstalk().structures(data)), strict=True)
    ):
        phased, modes = (offset * data.pools.fringe[..., pool].conj()).ravel(), np.hstack(parts)
        assert np.linalg.lstsq(modes, phased)[1].sum() < 0.01 * len(phased)


def test_gradients_and_curvature_with_crosstalk_that_follows_the_noise():
    sampled = [{"type": name, "always": True} for name in ("mutual_coupling", "crosstalk")]
    problem = stages({**FREE, "errors": ["non_redundancy", *sampled], "noise": NOISE})[1]
    whole, rng = problem.whole_array, np.random.default_rng(0)
    h = 0.3 + 0.1 * rng.normal(size=whole.n_hyper)
    (u, gaussian, prior), axes = near_the_mode(whole, h), np.eye(len(h))[~problem.prior_hypers]
    steps = np.array([prior(x) for x in gaussian.at(rng.normal(size=(3, len(u))))]) - gaussian.theta
    at, close = whole.expand(u, h), {"rel": 1e-4, "abs": 1e-4}
    by_h = differences(lambda h: whole.expand(u, h).value, h, axes, 1e-4)
    by_u = differences(lambda u: whole.expand(u, h).value, u, steps, 1e-3)
    assert at.hyper_gradient() == pytest.approx(by_h, **close)
    assert steps @ at.gradient == pytest.approx(by_u, **close)
    slopes = differences(lambda u: whole.expand(u, h).gradient, u, steps, 1e-3)
    curvature = np.diagonal(steps @ at.curvature(exact=True) @ steps.T)
    assert curvature == pytest.approx(-np.diagonal(steps @ np.transpose(slopes)), rel=0.1)


@pytest.mark.parametrize(
    ("term", "said"),
    [
        ({**COUPLING, "delay_ns": {"uniform": [50, 90]}}, "cannot be sampled"),
        ({**CROSSTALK, "longest_ns": 100.0}, "must exceed"),
    ],
)
def test_bad_options(term, said):
    with pytest.raises(BayesCalError, match=said):
        stages({**FREE, "errors": [term]})
