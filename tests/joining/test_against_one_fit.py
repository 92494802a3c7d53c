"""A joined fit, held to the one fit of the same data and to dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import small
from small_nights import PRIOR, RED, configure, log_errors, night, rms

from bayescal_ns.config.load import load_config
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.joining.measurements import _whitened
from bayescal_ns.joining.quadratic import of_spectrum
from bayescal_ns.joining.sharing import sharers, view_of
from bayescal_ns.joining.whole import choose_nodes, signs_of
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.simulate import simulate

SMOOTH = {"type": "smooth", "amplitude_ripple": 1e-4, "phase_ripple": 1e-4}


def both_ways(simulated, folder, mode="sky", models=None, quick=True, **cuts):
    one = configure(simulated, models, mode) | {"calibration": {"mode": mode}}
    one["sky"] = one["sky"] | {"covariance": "local"}
    joined = configure(simulated, models, mode, **cuts)
    return [small.run(c, folder / str(i), quick=quick) for i, c in enumerate((one, joined))]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sky", "redundant"])
def test_three_windows_give_the_gains_errors_and_evidence_of_one_fit(mode, tmp_path):
    models = {"red": RED | {"gain_prior": PRIOR if mode == "sky" else SMOOTH}}
    simulated = night(integrations=1)
    one, joined = both_ways(simulated, tmp_path, mode, models, window_channels=4)
    ours, theirs = (log_errors(each.gains(), simulated) for each in (joined, one))
    stated = [rms(each.gains().quality_array) for each in (joined, one)]
    assert stated[0] == pytest.approx(stated[1], rel=0.25)
    assert rms(ours - theirs) < 0.6 * stated[1]
    assert rms(np.diff(ours, 3, axis=0)) < 1.5 * rms(np.diff(theirs, 3, axis=0)) + 1e-5
    assert joined.table.log_z.iloc[0] == pytest.approx(one.table.log_z.iloc[0], abs=6)
    assert not joined.verdict.misfit
    assert "between spectra may be wrong by half" in joined.table.notes.iloc[0]


@pytest.mark.slow
def test_one_piece_alone_keeps_its_sampled_evidence(tmp_path):
    loose = PRIOR | {"amplitude_departure": {"log_uniform": [1e-3, 0.1]}}
    models = {"free": RED | {"spectrum": "free_beta", "gain_prior": loose}}
    configs = [configure(night(), models) for _ in range(2)]
    configs[0]["calibration"]["join"], configs[0]["sky"]["covariance"] = False, "local"
    for config in configs:
        config["sampler"] |= {"draws": 100}
    one, joined = (small.run(c, tmp_path / str(i)) for i, c in enumerate(configs))
    assert joined.table.log_z.iloc[0] == pytest.approx(one.table.log_z.iloc[0], abs=0.8)
    assert "between spectra" not in joined.table.notes.iloc[0]
    assert joined.samples().logZ() == pytest.approx(joined.table.log_z.iloc[0], abs=0.2)
    beta = [each.posterior().beta for each in (one, joined)]
    assert beta[1].mean() == pytest.approx(beta[0].mean(), abs=0.4 * beta[0].std())


@pytest.mark.slow
def test_intervals_that_see_one_sky_do_not_pretend_to_average_it_down(tmp_path):
    simulated = night(integrations=6, integration_s=2.0, channels=6)
    one, joined = both_ways(simulated, tmp_path, interval_integrations=1)
    first = configure(simulated, time_jd=[simulated.data.time_array[0]] * 2)
    alone = small.run(first, tmp_path / "alone", quick=True)
    of_one, of_joined, of_first = (rms(each.gains().quality_array) for each in (one, joined, alone))
    assert of_joined == pytest.approx(of_one, rel=0.3)
    assert of_joined > 1.3 * of_first / np.sqrt(6)


@pytest.mark.slow
def test_a_window_that_is_surer_than_its_pairs_does_not_undo_them(tmp_path):
    plain = night(integrations=1)
    loud = np.where(np.arange(12) // 4 == 1, 0, 5)[:, None]
    extra = loud * (np.random.default_rng(0).normal(size=(12, 21, 2)) @ [1, 1j])
    simulated = simulate(plain.scenario, sky=plain.sky, gains=plain.gains.full, extra=extra)
    model = {"gain_prior": PRIOR, "noise": {"scale": {"log_uniform": [0.1, 100]}}}
    config = configure(simulated, {"m": model}, window_channels=4, model=simulated.complete_model)
    config["calibration"]["flag_outliers"] = False
    gains = small.run(config, tmp_path, quick=True).gains()
    assert rms(log_errors(gains, simulated)) < 2 * rms(gains.quality_array) < 0.05


def test_a_reflection_too_short_for_a_window_is_found_in_the_band(tmp_path):
    plain = night(integrations=1, channels=48)
    ripple = np.zeros((48, 7), complex)
    ripple[:, 3] = 0.03 * np.exp(2j * np.pi * 300e-9 * plain.instrument.freqs_hz)
    simulated = simulate(plain.scenario, sky=plain.sky, gains=plain.gains.full * (1 + ripple))
    config = configure(simulated, {"standard": {"gain_prior": PRIOR}}, window_channels=16)
    config["data"]["model"] = simulated.complete_model
    left = log_errors(small.run(config, tmp_path, quick=True).gains(), simulated)
    assert rms(np.diff(left[:, 3], 2)) < 0.1 * rms(np.diff(ripple[:, 3], 2))


def test_sky_shares_give_the_information_of_a_louder_sky():
    rng = np.random.default_rng(0)
    noise, sky = (each @ each.T for each in rng.normal(size=(2, 6, 9)) / 30)
    gradient, information = rng.normal(size=6), np.linalg.inv(noise + sky)
    whitener, offsets, shares = _whitened(
        np.eye(6), gradient, information, np.linalg.inv(2 * noise + sky)
    )
    np.testing.assert_allclose(offsets @ whitener, gradient)
    louder = (whitener.T / (1 + 9 * shares)) @ whitener
    np.testing.assert_allclose(louder, np.linalg.inv(noise + 10 * sky), rtol=1e-8)


def test_a_shared_index_multiplies_the_pieces_likelihoods():
    likelihoods = [
        Quadratic(np.zeros(1), 0, np.array([g]), np.array([[c]])) for g, c in [(3, 4), (-1, 9)]
    ]
    x = np.linspace(-8, 8, 4001)
    prior = np.exp(-(x**2) / 2) * (x[1] - x[0]) / np.sqrt(2 * np.pi)
    first, second = (np.exp([each(point[None]) for point in x]) for each in likelihoods)
    covariances = [np.linalg.inv(each.curvature + 1) for each in likelihoods]
    means = [c @ each.gradient for c, each in zip(covariances, likelihoods, strict=True)]
    joined = of_spectrum([1.0, 1.0], means, covariances)
    expected = prior @ (first * second) / (prior @ first) / (prior @ second)
    assert prior @ np.exp([joined(point[None]) for point in x]) == pytest.approx(expected)


def test_the_count_of_sharers_follows_the_skys_own_covariance():
    simulated = night(integrations=8, integration_s=600.0, channels=1)
    config = configure(simulated, {"a": small.FIXED}) | {"calibration": {"mode": "redundant"}}
    inputs = Inputs(load_config(config))
    field = inputs.prepare(inputs.spans[0])[0].field
    rows = np.concatenate([r for _, r in field.responses(field.directions, field.freqs_hz)], -1)
    parts = rows.reshape(8, len(field.vectors), 2, -1)
    responses = (parts[:, :, 0] + 1j * parts[:, :, 1]).swapaxes(0, 1)
    responses /= np.linalg.norm(responses, axis=-1, keepdims=True)
    exact = (np.abs(responses @ responses.conj().mT) ** 2).sum(axis=-1).mean(axis=0)
    span = field.span
    moments = (replace(span, times_jd=span.times_jd[[t]], lsts=span.lsts[[t]]) for t in range(8))
    views = [view_of(replace(field, span=each)) for each in moments]
    np.testing.assert_allclose(sharers(views), exact, rtol=0.15)
    assert 2 < exact.max() < 6


@pytest.mark.parametrize(
    ("fitted", "expected"),
    [
        ([0], {0: 1}),
        ([1], {1: 1}),
        ([1, 2, 3, 4, 5], {1: 1, 2: -1, 3: 1, 4: -1, 5: 1}),
        ([1, 2, 4, 5], {1: 1, 5: 1}),
        ([1, 3], {1: 1, 3: 1}),
        ([2], {2: 1}),
        ([2, 4, 5], {2: 1, 5: 1}),
    ],
)
def test_no_window_counts_twice_or_less_than_nothing(fitted, expected):
    assert signs_of(fitted) == expected


def test_nodes_bridge_a_gap_but_not_a_day():
    hours = np.array([0, 0.1, 1.0, 24.0])
    nodes, seconds = choose_nodes(2459000 + hours / 24, 10.0)
    np.testing.assert_allclose(24 * (nodes - 2459000)[[0, -2, -1]], [0, 1, 24], atol=1e-6)
    assert seconds[:-1].max() <= 600.001 and seconds[-1] == 10
