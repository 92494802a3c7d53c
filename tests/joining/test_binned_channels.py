"""Pieces that are fitted in bins of channels, whose gains are wanted in every channel."""

import numpy as np
import pytest
import small
from small_nights import GAINS, PRIOR, SKY, configure, log_errors, rms

from bayescal_ns.config.load import load_config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.channel_averaging import channels_of_bins, in_bins
from bayescal_ns.pipeline.init_spans import choose_spans, widest_bin
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.simulate import Noise, Observing, simulate

MODELS = {"standard": {"gain_prior": PRIOR}}


def narrow_channels(channels, sigma):
    band = Observing(150.0, 0.125, channels, 1, 10.0)
    return small.simulation(observing=band, gains=GAINS, sky=SKY, noise=Noise(sigma=sigma))


def test_a_bin_has_the_gain_of_its_middle_whatever_is_flagged():
    simulated = narrow_channels(24, 1e-6)
    config = configure(simulated, MODELS, model=simulated.complete_model)
    inputs = Inputs(load_config(config))
    read = inputs.dataset.read(inputs.spans[0])
    read.good[np.random.default_rng(0).random(read.good.shape) < 0.3] = False
    gains = simulated.true_gains.gain_array[:, :, 0, 0].T
    logs = np.log(np.abs(gains)) + 1j * np.unwrap(np.angle(gains), axis=0)
    binned, channels = in_bins(read, 4, logs)

    of_bins = np.exp(logs.reshape(6, 4, -1).mean(axis=1))
    first, second = binned.pairs.T
    expected = of_bins[:, first] * of_bins[:, second].conj() * binned.model
    np.testing.assert_allclose(binned.visibilities, expected, atol=1e-4 * rms(expected))
    shares = channels.shares.reshape(6, 4)
    np.testing.assert_allclose(shares @ [[1, -3], [1, -1], [1, 1], [1, 3]], [[1, 0]] * 6, atol=1e-9)
    assert 0.5 < binned.good.mean() < 1


def test_no_bin_spans_a_gap():
    bins = channels_of_bins(np.array([1.0, 2, 3, 4, 7, 8]), 3)
    assert [each.tolist() for each in bins] == [[0, 1, 2], [3], [4, 5]]


def test_a_reflection_that_the_bins_damp_has_its_full_size_in_the_gains(tmp_path):
    plain = narrow_channels(194, 0.3)
    ripple = np.zeros((194, 7), complex)
    ripple[:, 3] = 0.02 * np.exp(2j * np.pi * 900e-9 * plain.instrument.freqs_hz)
    simulated = simulate(plain.scenario, sky=plain.sky, gains=plain.gains.full * (1 + ripple))
    cuts = {"window_channels": 64, "average_channels": 4, "exclude_mhz": [[160.0, 160.8]]}
    config = configure(simulated, MODELS, model=simulated.complete_model, **cuts)
    finished = small.run(config, tmp_path, quick=True)
    gains = finished.gains()
    left = log_errors(gains, simulated)
    assert not gains.flag_array.any() and not finished.verdict.misfit
    # The bins keep 70% of it.
    assert abs(np.vdot(ripple[:, 3], left[:, 3])) < 0.05 * np.vdot(ripple, ripple).real
    assert rms(left) < 2 * rms(gains.quality_array) < 0.01


@pytest.mark.parametrize(
    ("channels", "step_hz", "longest_m", "expected"),
    [(1536, 122070.3125, 150, 3), (1024, 97656.25, 100, 4), (768, 4e4, 2000, 1), (64, 1e5, 30, 1)],
)
def test_init_bins_only_what_the_baselines_allow(channels, step_hz, longest_m, expected):
    freqs, bin_hz = 5e7 + step_hz * np.arange(channels), widest_bin(np.linspace(5, longest_m))
    chosen = choose_spans(freqs, [np.array([2459000.0])], None, bin_hz)
    sizes = {key: size for each in chosen for key, size in each.values.items()}
    assert sizes.get("average_channels", 1) == expected
    assert sizes.get("window_channels", 0) % expected == 0


def test_bins_need_a_join_and_whole_windows():
    config = configure(narrow_channels(24, 1e-6), MODELS, average_channels=4)
    with pytest.raises(BayesCalError, match="average_channels: only a joined job"):
        load_config(config | {"calibration": {"mode": "sky"}})
    with pytest.raises(BayesCalError, match="make it a multiple"):
        load_config(config | {"data": config["data"] | {"window_channels": 6}})
