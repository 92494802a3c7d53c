"""Errors in the known sky's indices, and power outside the beam, against the dense Gaussian."""

import numpy as np
import pytest
import small
from dense import Dense
from test_error_terms import TOLERANCE, circular, rows_of
from test_gradients import NOISE, differences
from test_local_form import EVERY, FREE, configure, near_the_mode, red_columns

from bayescal_ns import BayesCalError
from bayescal_ns.problem.terms.index_errors import _angular_powers
from bayescal_ns.simulate import Observing
from bayescal_ns.sky.delay_bands import delay_bands, horizons, jitter_modes, seconds_of
from bayescal_ns.sky.geometry import rotations

INDICES = {"type": "index_errors", "diffuse_index_error": 0.4, "source_index_error": 0.7}
WIDE = {"type": "wide_field", "horizon": 0.03, "beyond": 0.01, "always": True}
SIZES = {"horizon": 0.02, "near": 0.01, "far": 0.005, "jitter": 0.015}
OWN_WIDE = {"type": "baseline_errors", **SIZES, "always": True}
FINE = Observing(start_mhz=150.0, channel_mhz=0.7, channels=10, integrations=2)


def stages(model, mode="sky", sky=EVERY):
    simulated = small.simulation(observing=FINE)
    return small.stages(configure(model, mode, sky, simulated), small.with_flags)


def pools_of(dense):
    pools, row = dense.problem.data.pools, rows_of(dense)[2]
    return np.searchsorted(pools.edges, row, side="right") - 1 if pools else row


def index_columns(dense):
    data, channel, pool = dense.problem.data, rows_of(dense)[0], pools_of(dense)
    log_x = np.log(dense.freqs) - np.log(data.field.freqs_hz).mean()
    parts = zip((0.4, 0.7), (2.55, 2.8), _angular_powers(data), strict=True)
    return np.hstack(
        [
            (size * log_x * np.sqrt(power[channel, pool]))[:, None]
            * red_columns(dense, [beta, beta], 0, 0, 1)[:, len(dense.pixels) :]
            for size, beta, power in parts
        ]
    )


def band_columns(dense, owners, bands, sizes):
    """Each owner of samples has its own amplitudes, about the fringe of the middle zenith."""
    data, (channel, time, row), pool = dense.problem.data, rows_of(dense), pools_of(dense)
    zenith = rotations(dense.observation.array, dense.observation.span)[:, 2].sum(axis=0)
    fringe = dense.per_jansky(zenith[None] / np.linalg.norm(zenith))[:, 0]
    envelope = fringe / np.abs(fringe) * data.error_field.sky_rms[channel, row]
    cell = channel * data.known.shape[1] + time
    return np.hstack(
        [
            circular((size * envelope * own)[:, None] * band[pool[own][0]][cell])
            for band, size in zip(bands, sizes, strict=True)
            for own in np.equal.outer(np.unique(owners), owners)
        ]
    )


def wide_columns(dense):
    bands = delay_bands(dense.problem.data.field, [150.0])
    return band_columns(dense, pools_of(dense), bands, [0.03, 0.01])


def own_columns(dense):
    field = dense.problem.data.field
    bands = [*delay_bands(field, [150.0, 500.0]), jitter_modes(field)]
    return band_columns(dense, dense.baseline, bands, SIZES.values())


@pytest.mark.parametrize(
    ("mode", "skies", "errors", "builders"),
    [
        ("sky", [INDICES], [], [index_columns]),
        ("sky", [WIDE], [], [wide_columns]),
        ("sky", [], [OWN_WIDE], [own_columns]),
        ("redundant", [INDICES, WIDE], [OWN_WIDE], [index_columns, wide_columns, own_columns]),
    ],
)
def test_the_local_form_is_the_dense_gaussian(mode, skies, errors, builders):
    model = {**FREE, "sky_prior": [FREE["sky_prior"], *skies], "errors": errors}
    observation, problem = stages(model, mode)
    whole, dense = problem.whole_array, Dense(observation, problem)
    u, missing = near_the_mode(whole, problem.centre)[0], 3 * dense.per_kelvin(2.7)
    columns = np.hstack([missing, *(build(dense) for build in builders)])
    expected = dense.log_likelihood(whole.theta(u), columns)
    assert whole.expand(u, problem.centre).value == pytest.approx(expected, abs=TOLERANCE)
    assert abs(dense.log_likelihood(whole.theta(u), missing) - expected) > 1


def test_index_errors_in_the_dense_form():
    model = {**FREE, "sky_prior": [FREE["sky_prior"], INDICES]}
    observation, problem = stages(model, "redundant", {"covariance": "dense"})
    local = stages(model, "redundant")[1].whole_array
    dense, theta = Dense(observation, problem), local.theta(near_the_mode(local, problem.centre)[0])
    columns = np.hstack([3 * dense.per_kelvin(2.7), index_columns(dense)])
    expected = dense.log_likelihood(theta, columns)
    assert problem.likelihood(problem.centre)(theta) == pytest.approx(expected, abs=TOLERANCE)


def test_the_bands_add_up_to_a_flat_spectrum_of_delays():
    field = stages({})[1].data.field
    delays_s, rates_hz, classes = horizons(field)
    assert np.all(delays_s[classes] * 299792458 / field.baseline_m >= 1)
    assert np.all(delays_s[classes] * 299792458 / field.baseline_m < 1.05)
    by_hz, by_s = (np.subtract.outer(x, x) for x in (field.freqs_hz, seconds_of(field)))
    inner, outer = delay_bands(field, [150.0])
    for pool, each in enumerate(classes):
        tau, in_time = delays_s[each], np.sinc(2 * rates_hz[each] * by_s)
        within = np.kron(np.sinc(2 * tau * by_hz), in_time)
        assert np.abs(inner[pool] @ inner[pool].T - within).max() < 0.03
        reach = tau + 150e-9
        between = np.kron(np.sinc(2 * reach * by_hz), in_time) - tau / reach * within
        assert np.abs(outer[pool] @ outer[pool].T - between).max() < 0.03


@pytest.mark.parametrize("neighbours", [0, 2, 1000])
def test_gradients_by_every_size(neighbours):
    model = {
        "spectrum": "free_beta",
        "sky_prior": ["red", "index_errors", {"type": "wide_field", "always": True}],
        "errors": ["non_redundancy", {"type": "baseline_errors", "always": True}],
        "noise": NOISE,
    }
    problem = stages(model, sky={**EVERY, "neighbours": neighbours})[1]
    whole = problem.whole_array
    h = 0.3 * np.random.default_rng(0).normal(size=whole.n_hyper)
    u, axes = near_the_mode(whole, h)[0], np.eye(len(h))[~problem.prior_hypers]
    expected = differences(lambda h: whole.expand(u, h).value, h, axes, 1e-4)
    assert len(expected) == 14
    assert whole.expand(u, h).hyper_gradient() == pytest.approx(expected, rel=1e-4, abs=1e-4)


def test_a_wide_field_refuses_the_dense_form():
    with pytest.raises(BayesCalError, match="local"):
        stages({**FREE, "sky_prior": ["red", WIDE]}, sky={"covariance": "dense"})
