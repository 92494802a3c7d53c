"""The compiled order statistics, against numpy's."""

import warnings

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from bayescal_ns.calibration.flagging.running import largest_steps, window_medians


@pytest.mark.parametrize("width", [3, 4, 7])
def test_medians_pass_over_what_is_missing(width):
    rng = np.random.default_rng(width)
    values = np.where(rng.random((12, 50)) < 0.4, np.nan, rng.normal(size=(12, 50)))
    windows = sliding_window_view(values, width, axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = np.nanmedian(windows, axis=-1)
    expected[np.isfinite(windows).sum(axis=-1) < 3] = np.nan
    np.testing.assert_array_equal(window_medians(values, width, 3), expected)


def test_steps_pass_over_gaps():
    values = np.array([np.nan, 0, 1, np.nan, 11, 13, 13, 13, 13])[:, None]
    largest, third = largest_steps(values)
    assert largest[:, 0].tolist() == [1, 1, 10, 10, 10, 10, 2, 0, 0]
    assert third[:, 0].tolist() == [0, 0, 1, 1, 1, 0, 0, 0, 0]
