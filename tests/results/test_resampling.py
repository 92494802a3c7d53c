"""Known gains, moved onto data that are saved or sampled in other ways, and divided out."""

from functools import cache

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData
from pyuvdata.utils import uvcalibrate

from bayescal_ns.calibration.files.resample import Resampler
from bayescal_ns.calibration.files.write import blank_gains
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.messages import quiet
from bayescal_ns.results.apply import divide_by_gains

NUMBERS = np.array([3, 7, 12, 40, 300])
START_JD, START_HZ, SECONDS, WIDTH = 2459000.3, 150e6, 10.0, 1e5
CHANNELS, INTEGRATIONS = np.arange(12), np.arange(4)
FEEDS = {-5: (0, 0), -6: (1, 1), -7: (0, 1), -8: (1, 0)}
# Between neighbouring channels, these turn a baseline by up to 0.45 of a circle.
DELAYS = np.array([[-2.2e-6, 0.3e-6, 2.3e-6, -0.9e-6, 1.0e-6], [1e-7, 0, -2e-7, 3e-7, 5e-8]])


@pytest.fixture(scope="module", autouse=True)
def no_network():
    with quiet():
        yield


def true_gains(antennas, feed, times_jd, freqs_hz):
    """(row, channel). ln g is linear in time and in frequency, and its phase wraps in both."""
    index = np.searchsorted(NUMBERS, antennas)[:, None]
    seconds, hz = (times_jd[:, None] - START_JD) * 86400, freqs_hz - START_HZ
    phase = 2 * np.pi * DELAYS[feed][index] * hz + 3 + index * (1 + feed + 0.01 * seconds)
    return np.exp(0.1 * index + 1e-7 * hz + 1e-3 * seconds + 1j * phase)


@cache
def telescope():
    return Telescope.new(
        name="toy",
        instrument="toy",
        location=EarthLocation.from_geodetic(21.4, -30.7, 1000),
        antenna_positions=np.random.default_rng(0).normal(size=(5, 3)) * 20,
        antenna_numbers=NUMBERS,
        antenna_names=[f"dish{number}" for number in NUMBERS],
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )


def observed(channels=CHANNELS, integrations=INTEGRATIONS, width=WIDTH):
    """Return raw data of a sky that is 1 in every polarisation."""
    data = UVData.new(
        freq_array=START_HZ + WIDTH * np.array(channels, float),
        channel_width=width,
        polarization_array=np.array(list(FEEDS)),
        times=START_JD + np.array(integrations) * SECONDS / 86400,
        integration_time=SECONDS,
        antpairs=[(p, q) for p in NUMBERS for q in NUMBERS if p <= q],
        do_blt_outer=True,
        telescope=telescope().copy(),
        update_telescope_from_known=False,
        empty=True,
    )
    for column, feeds in enumerate(FEEDS.values()):
        ends = zip((data.ant_1_array, data.ant_2_array), feeds, strict=True)
        first, second = (true_gains(*end, data.time_array, data.freq_array) for end in ends)
        data.data_array[..., column] = first * second.conj()
    return data


def fitted(**axes):
    cal = blank_gains(observed(**axes), "sky", "sum")
    for feed in (0, 1):
        for column, time in enumerate(cal.time_array):
            gains = true_gains(cal.ant_array, feed, np.array([time]), cal.freq_array)
            cal.gain_array[:, :, column, feed] = gains
    cal.flag_array[:], cal.quality_array = False, np.full(cal.gain_array.shape, 0.01)
    return cal


def calibrate(data, cal, **options):
    """Calibrate in place, and return the notes as one text."""
    moved, notes = Resampler(cal, **options).at(data, "obs")
    divide_by_gains(data, moved)
    return "; ".join(notes)


def error(data):
    """The largest, among the unflagged parallel hands."""
    return np.abs(data.data_array - 1)[..., :2][~data.flag_array[..., :2]].max()


def flagged_times(data):
    return data.flag_array.reshape(data.Ntimes, -1).all(axis=1).tolist()


def rows_of(data, antenna):
    return (data.ant_1_array == antenna) | (data.ant_2_array == antenna)


def test_a_clean_file_gets_what_uvcalibrate_gives():
    data, cal, rng = observed(), fitted(), np.random.default_rng(1)
    data.data_array *= rng.uniform(1, 2, data.data_array.shape)
    data.flag_array = rng.random(data.flag_array.shape) < 0.1
    cal.flag_array = rng.random(cal.flag_array.shape) < 0.1
    expected = uvcalibrate(data, cal, inplace=False)
    assert calibrate(data, cal) == ""
    np.testing.assert_allclose(data.data_array, expected.data_array, rtol=1e-12)
    assert np.array_equal(data.flag_array, expected.flag_array)
    assert (data.vis_units, data.pol_convention) == (expected.vis_units, "sum") == ("Jy", "sum")


@pytest.mark.parametrize("seed", range(3))
def test_any_rows_and_channels_in_any_order_and_units(seed):
    data, cal, rng = observed(), fitted(), np.random.default_rng(seed)
    data.select(blt_inds=rng.permutation(data.Nblts)[:40], freq_chans=rng.permutation(12)[:8])
    data.conjugate_bls(np.flatnonzero(rng.random(40) < 0.5))
    data.reorder_blts(rng.permutation(40))
    data.reorder_freqs(channel_order=rng.permutation(8))
    data.reorder_pols(rng.permutation(4))
    data.flex_spw_id_array, data.spw_array, data.Nspws = np.repeat([9, 4], 4), np.array([9, 4]), 2
    data.data_array = (1e-20 * data.data_array).astype(np.complex64)
    cal.gain_array *= 1e-10
    cal.reorder_antennas(rng.permutation(5))
    cal.reorder_freqs(channel_order="-freq")
    assert calibrate(data, cal) == "" and not data.flag_array.any()
    np.testing.assert_allclose(data.data_array, 1, atol=1e-6)
    assert data.check(check_autos=True)


def test_samples_that_are_no_numbers_or_zero_are_flagged_zeros():
    data = observed()
    data.data_array[[0, 1, 2], [3, 4, 5], [0, 1, 2]] = np.nan, np.inf, 0
    calibrate(data, fitted())
    assert np.argwhere(data.flag_array).tolist() == [[0, 3, 0], [1, 4, 1], [2, 5, 2]]
    assert not data.data_array[data.flag_array].any()


def test_antennas_match_by_name_or_else_by_number_and_position():
    data = observed()
    renumber = dict(zip(NUMBERS, [7, 3, 12, 40, 300], strict=True))
    for ends in data.ant_1_array, data.ant_2_array, data.telescope.antenna_numbers:
        ends[:] = [renumber[number] for number in ends]
    data.telescope.antenna_names = np.array(["dish3", "dish7", "dish", "dish", "new"])
    data.telescope.antenna_positions[4] += 5
    notes = calibrate(data, fitted())
    assert "2 antennas have other names" in notes and "which are flagged: new" in notes
    assert np.array_equal(data.flag_array.any(axis=(1, 2)), rows_of(data, 300))
    assert error(data) < 1e-12


@pytest.mark.parametrize("is_oriented", [True, False])
def test_feeds_match_by_direction_where_both_files_give_one(is_oriented):
    data = observed()
    data.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    if is_oriented:
        data.polarization_array = np.array([-6, -5, -8, -7])
    calibrate(data, fitted(), is_oriented=is_oriented)
    np.testing.assert_allclose(data.data_array, 1, atol=1e-12)


def test_a_feed_without_gains_is_flagged_and_other_data_are_refused():
    data, cal = observed(), fitted().select(jones=[-5], inplace=False)
    assert "no gains for yy" in calibrate(data, cal)
    assert data.flag_array.any(axis=(0, 1)).tolist() == [False, True, True, True]
    data.pol_convention = "avg"
    with pytest.raises(BayesCalError, match='obs: its pol_convention is "avg"'):
        calibrate(data, cal)
    data.polarization_array = np.arange(1, 5)
    with pytest.raises(BayesCalError, match=r"obs: .* Stokes"):
        calibrate(data, cal)


@pytest.mark.parametrize("jumps", [False, True])
def test_finer_data_follow_the_delays_whatever_the_common_phase(jumps):
    data, cal = observed(np.arange(-0.75, 12, 0.25), [0.25, 1, 1.5, 2.9], WIDTH / 4), fitted()
    cal.flag_array[1, 5], cal.gain_array[1, 5] = True, 1
    if jumps:
        cal.gain_array *= np.exp(1j * np.random.default_rng(0).uniform(-np.pi, np.pi, (12, 4, 2)))
    notes = calibrate(data, cal)
    assert "interpolated at 3 of 4 times, up to 5 s" in notes
    assert "interpolated at 33 of 51 channels" in notes and "no gain covers 4 of 51" in notes
    places = (data.freq_array - START_HZ) / WIDTH
    outside, in_gap = np.abs(places - 5.5) >= 6, np.abs(places - 5) <= 0.5
    expected = outside | (in_gap & rows_of(data, 7)[:, None])
    assert np.array_equal(data.flag_array, np.repeat(expected[..., None], 4, axis=2))
    # A held gain lacks only the slope of its amplitude, which is 1% per channel.
    assert "held at 4 of 51 channels" in notes and 1e-3 < error(data) < 6e-3
    data.flag_array[:, (np.abs(places - 5.5) > 5.5) | (np.abs(places - 5) < 1)] = True
    assert error(data) < 1e-5


def test_errors_are_interpolated_too():
    cal = fitted()
    cal.quality_array[:, 1] = 0.05
    moved, _ = Resampler(cal).at(observed([0.25, 1, 40]), "obs")
    assert moved.quality_array[0, :, 0, 0] == pytest.approx([0.02, 0.05, 0])


def test_wider_channels_take_the_gain_at_their_centres_and_the_loss_is_said():
    data = observed([0.5, 2.5, 4.5], width=2 * WIDTH)
    loss = 1 - np.sinc(0.9) / np.sinc(0.45)
    assert f"up to {loss:.1%} of its amplitude" in calibrate(data, fitted())
    assert error(data) < 1e-9 and not data.flag_array.any()


def test_gaps_and_ends_are_flagged_unless_gains_are_to_be_held():
    cal, times = fitted(integrations=[0, 1, 2, 6]), [-3, -0.25, 1, 3, 4, 7, 30]
    cal.flag_array[:, :, 1], cal.gain_array[:, :, 1] = True, 1
    data = observed(integrations=times)
    notes = calibrate(data, cal)
    assert flagged_times(data) == [True, False, True, True, True, True, True]
    assert "held at 1 of 7 times, up to 2.5 s" in notes and "no gain covers 5 of 7" in notes

    data = observed(integrations=times)
    cal.flag_array[0, :, 2], cal.gain_array[0, :, 2] = True, 1
    notes = calibrate(data, cal, hold_s=20)
    assert flagged_times(data) == [True, False, False, False, False, False, True]
    assert "interpolated at 3 of 7 times, up to 20 s" in notes
    at_three = data.time_array == np.unique(data.time_array)[3]
    assert np.array_equal(data.flag_array[at_three].any(axis=(1, 2)), rows_of(data, 3)[at_three])
    data.flag_array[~at_three] = True
    assert error(data) < 1e-5
    with pytest.raises(BayesCalError, match="give seconds"):
        Resampler(cal, hold_s=-1)


def test_a_phase_that_could_have_turned_either_way_is_flagged():
    data, cal = observed(integrations=[0.5, 1.4, 2.5]), fitted()
    cal.gain_array[2, :, 2:] *= -1
    calibrate(data, cal)
    middle = data.time_array == np.median(data.time_array)
    assert np.array_equal(data.flag_array.any(axis=(1, 2)), middle & rows_of(data, 12))

    data, cal = observed([3, 3.25]), fitted()
    cal.gain_array[1] *= (-1) ** CHANNELS[:, None, None]
    assert "flagged on other channels: dish7" in calibrate(data, cal)
    assert data.flag_array[rows_of(data, 7)].all(axis=(0, 2)).tolist() == [False, True]

    data = observed([3, 3.25])
    assert "too few or too wide" in calibrate(data, fitted(channels=[3]))
    assert data.flag_array.any(axis=(0, 2)).tolist() == [False, True]
