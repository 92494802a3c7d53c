"""Models whose channels or times are labelled up to one step away from the data's."""

import numpy as np
import pytest
from observation_support import FREQS, build, noted, observe, open_dataset, standard, true_model

from bayescal_ns.observation.channels import label_shift_hz, pair_channels

STEP = 8e4


def paired(data, model):
    data, model = (167e6 + STEP * np.array(each, float) for each in (data, model))
    return pair_channels(data, model - label_shift_hz(data, model, STEP), STEP).tolist()


@pytest.mark.parametrize("shift", [-0.9, -0.5, -0.2, 0, 0.2, 0.5, 0.9])
@pytest.mark.parametrize("channels", [[0], [0, 1, 2, 3, 4], [0, 1, 4, 5, 7]])
def test_a_shifted_grid_is_paired_one_to_one(shift, channels):
    labels = np.array(channels) + shift + 1e-6 * (-1) ** np.arange(len(channels))
    assert paired(channels, labels) == list(range(len(channels)))
    assert paired(channels, labels[::-1]) == list(range(len(channels)))[::-1]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ([-0.5, 0.5, 1.5, 2.5, 3.5], [0, 1, 2, 3]),  # a tie goes below
        ([-0.7, 0.3, 1.3, 2.3, 3.3], [1, 2, 3, 4]),  # a wider model gives the nearest
        ([-0.5, 0.5, 2.5], [0, 1, -1, 2]),  # a gap stays
        ([1, 2, 3, 4], [-1, 0, 1, 2]),  # labels that agree are believed
        ([0, 2], [0, -1, 1, -1]),
        ([0.1, 1.3, 2.5, 3.7], [-1] * 4),  # another spacing is no shift
    ],
)
def test_other_grids(model, expected):
    assert paired(range(4), model) == expected


def test_every_window_and_file_takes_the_same_shift():
    data, model = standard()
    model.freq_array = FREQS + 5e5
    parts = [model.select(freq_chans=each, inplace=False) for each in ([0, 1], [2, 3, 4, 5])]
    dataset = open_dataset(data, parts, window_channels=3, polarizations=("ee",))
    for obs in map(dataset.read, dataset.spans):
        np.testing.assert_allclose(obs.model, true_model(obs), rtol=1e-5)
        assert noted(obs, "labelled 500 kHz above")


@pytest.mark.parametrize(("shift", "modelled"), [(-5.01, 4), (9, 4), (-10, 3)])
def test_times_under_one_integration_away_all_have_a_model(shift, modelled):
    obs = observe(standard()[0], build(seconds=np.arange(0, 40, 10) + shift))
    assert obs.model_good.all(axis=(1, 2)).sum() == modelled
    assert noted(obs, "resampled") == (modelled == 4)
    assert np.abs(obs.model - true_model(obs))[obs.model_good].max() < 0.2
