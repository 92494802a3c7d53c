"""The compiled order statistics, against numpy's."""

import warnings

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.flagging.running import largest_steps, series_steps, window_medians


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


def gappy(shape, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.3, np.nan, rng.normal(size=shape))


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.filterwarnings("ignore:All-NaN")
def test_a_median_is_numpys(axis):
    values = gappy((2, 9, 40))
    np.testing.assert_array_equal(spikes.median(values, axis), np.nanmedian(values, axis))


@pytest.mark.parametrize("axis", [0, 1])
def test_no_excess_is_more_than_its_series_longest_step(axis):
    values = gappy((8, 9, 200))
    steps, longest = series_steps(values, axis)
    np.testing.assert_array_equal(steps, np.abs(np.diff(values, axis=axis)))
    highest = np.nanmax(np.abs(spikes.excess(values, axis)), axis=(0, 1))
    assert (highest <= longest).all() and (highest > 0.9 * longest).any()


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_single_precision_holds_any_unit_and_any_spike(unit):
    found = spikes.in_single_precision(np.array([unit, 2 * unit, 4 * unit, np.nan, 1e300]))
    assert found[:3] / found[0] == pytest.approx([1, 2, 4])
    assert np.isnan(found[3]) and 1e15 < found[4] < np.inf
