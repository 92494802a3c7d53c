from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVCal
from toy_arrays import full_gains, gain_errors, hexagon, rms, simulate, touching

from bayescal_ns.calibration.files.given import match_gains
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.config.sections import CalibrationSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.offline import offline


@pytest.fixture(scope="module")
def toy():
    return simulate(hexagon(1), missing=0, noise=1e-6)


@offline()
def gain_file(toy, gains, *, orientation="east", prefix="A", flags=None, **options):
    """Return a UVCal with ``gains`` on the north feed, and others on the east one."""
    array, span = toy.observation.array, toy.observation.span
    telescope = Telescope.new(
        name="toy",
        location=EarthLocation.from_geodetic(21.4, -30.7, 1000),
        antenna_positions=array.positions,
        antenna_numbers=array.numbers,
        antenna_names=[f"{prefix}{number}" for number in array.numbers],
        x_orientation=orientation,
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )
    feeds = np.stack([7 * gains.T, gains.T][:: 1 if orientation == "east" else -1], axis=-1)
    data = {"delay_array" if "freq_range" in options else "gain_array": feeds}
    if flags is not None:
        data["flag_array"] = np.stack([flags.T] * 2, axis=-1)
    defaults = {"gain_convention": "divide", "time_array": span.times_jd, "integration_time": 100.0}
    if "freq_range" not in options:
        defaults |= {"freq_array": span.freqs_hz}
    return UVCal.new(
        cal_style="redundant",
        jones_array=np.array([-5, -6]),
        telescope=telescope,
        update_telescope_from_known=False,
        data=data,
        **defaults | options,
    )


def matched(toy, cal):
    return match_gains(cal, "relative_gains", toy.observation)


@pytest.mark.parametrize("kind", ["calh5", "calfits"])
@pytest.mark.parametrize(("convention", "orientation"), [("divide", "east"), ("multiply", "north")])
def test_given_gains_are_used_exactly(toy, tmp_path, kind, convention, orientation):
    stored = toy.gains if convention == "divide" else 1 / toy.gains
    cal = gain_file(toy, stored, gain_convention=convention, orientation=orientation)
    cal.reorder_antennas("-number")
    if kind == "calh5":  # calfits cannot hold falling frequencies
        cal.reorder_freqs(channel_order="-freq")
    path = tmp_path / "gains.dat"
    with offline():
        getattr(cal, f"write_{kind}")(str(path))
    observation, calibration = prepare(toy.observation, CalibrationSettings(relative_gains=path))
    np.testing.assert_allclose(calibration.relative, toy.gains, rtol=1e-12)
    np.testing.assert_allclose(calibration.reference_phase, 0, atol=1e-6)
    np.testing.assert_allclose(calibration.reference_amplitude, 0, atol=1e-6)
    assert observation.good.all()
    assert not calibration.solved
    assert not calibration.notes


def test_a_rewritten_file_is_read_again(toy, tmp_path):
    for factor in 1, 2:
        gain_file(toy, factor * toy.gains).write_calh5(tmp_path / "gains.calh5", clobber=True)
        np.testing.assert_allclose(matched(toy, tmp_path / "gains.calh5").gains, factor * toy.gains)


def test_delays_and_time_ranges_follow_pyuvdata(toy):
    span = toy.observation.span
    delays = np.random.default_rng(0).normal(size=(2, 1, 7)) * 1e-7
    edges = span.times_jd[[[0, 0], [1, 3]]] + np.array([-30, 30]) / 86400
    options = {"time_array": None, "time_range": edges, "freq_range": np.array([[1e8, 2e8]])}
    cal = gain_file(toy, delays, cal_type="delay", **options)
    found = matched(toy, cal).gains
    with offline():
        cal.convert_to_gain(freq_array=span.freqs_hz, channel_width=np.full(10, 1e6))
    np.testing.assert_allclose(found, cal.gain_array[..., 1].T[[0, 1, 1, 1]])


def test_flags_and_gaps_of_the_file_flag_the_data(toy):
    gains, flags = toy.gains.copy(), np.zeros(toy.gains.shape, bool)
    gains[0, 0, 1], gains[0, 1, 1], flags[1, 2, 3] = np.nan, 0, True
    cal = gain_file(toy, gains, flags=flags, prefix="dish")
    cal.select(antenna_nums=range(6), freq_chans=range(9), times=cal.time_array[:3])
    observation, calibration = prepare(toy.observation, CalibrationSettings(relative_gains=cal))
    bad = np.zeros(observation.good.shape, bool)
    bad[3] = bad[:, 9] = bad[..., touching(observation, 6)] = True
    bad[0, :2, touching(observation, 1)] = bad[1, 2, touching(observation, 3)] = True
    assert (observation.good == ~bad).all()
    assert observation.flagged == {"no relative gain": bad.sum()}
    assert np.isfinite(calibration.relative).all()
    assert "matched by number" in calibration.notes[0]
    assert sum("lacks 1 of" in note for note in calibration.notes) == 3


def test_names_take_precedence_over_numbers(toy):
    cal = gain_file(toy, toy.gains[..., ::-1])
    cal.telescope.antenna_names = cal.telescope.antenna_names[::-1]
    np.testing.assert_array_equal(matched(toy, cal).gains, toy.gains)


def test_files_that_do_not_match_are_refused(toy):
    span = toy.observation.span
    for cal, cause in [
        (gain_file(toy, toy.gains).select(jones=[-5], inplace=False), "for ee but not nn"),
        (gain_file(toy, toy.gains, freq_array=span.freqs_hz + 4e5), "none of the channels"),
        (gain_file(toy, toy.gains, time_array=span.times_jd + 1), "none of the times"),
    ]:
        with pytest.raises(BayesCalError, match=f"relative_gains.*{cause}"):
            matched(toy, cal)
    flagged = gain_file(toy, toy.gains, flags=np.ones(toy.gains.shape, bool))
    with pytest.raises(EmptySpanError, match="no relative gain"):
        prepare(toy.observation, CalibrationSettings(relative_gains=flagged))


@pytest.mark.parametrize(("shape", "word"), [((1, 10, 1), "channels"), ((4, 1, 1), "integrations")])
def test_a_rough_gauge_is_noted(toy, shape, word):
    tilt = 0.015 * np.random.default_rng(0).normal(size=shape)
    cal = gain_file(toy, toy.gains * np.exp(1j * tilt * toy.observation.array.positions[:, 0]))
    observation, calibration = prepare(toy.observation, CalibrationSettings(relative_gains=cal))
    assert f"between {word}, which" in calibration.notes[0]
    assert observation.good.all()


@pytest.mark.parametrize("mode", ["redundant", "sky"])
def test_reference_gains_keep_their_curves(mode):
    plain = simulate(hexagon(1), ripple=0, delay_ns=100)
    x = np.linspace(-1, 1, 10)[:, None]
    east = plain.observation.array.positions[:, 0] / 14.6
    gains = plain.gains * np.exp(0.2 * x**2 + 0.6j * east * x**2)
    toy = simulate(hexagon(1), gains=gains, mode=mode, missing=0, noise=1e-7)
    flags = np.zeros(gains.shape, bool)
    flags[:, 4] = flags[0, :, 2] = True
    # The overall phase of a gain file may differ from one integration to the next.
    stored = gains * np.exp(2j * np.arange(4))[:, None, None]
    cal = gain_file(toy, stored, flags=flags)
    settings = CalibrationSettings(mode=mode, reference_gains=cal, flag_outliers=False)
    observation, calibration = prepare(toy.observation, settings)
    errors = gain_errors(toy, observation, full_gains(calibration))
    assert rms(np.delete(errors, 4, axis=1)) < 1e-5
    assert rms(errors[:, 4]) < 0.06
    assert np.abs(np.diff(calibration.reference_phase, 2)).max() < 0.2
    assert "interpolated over 1 channels" in calibration.notes[0]


def test_an_antenna_missing_from_the_reference_comes_from_the_data():
    toy = simulate(hexagon(1), mode="sky", missing=0, ripple=0, noise=1e-7)
    cal = gain_file(toy, toy.gains, time_array=toy.observation.span.times_jd + 1)
    cal.select(antenna_nums=range(6))
    settings = CalibrationSettings(mode="sky", reference_gains=cal)
    observation, calibration = prepare(toy.observation, settings)
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 5e-3
    assert any("nearest solution" in note for note in calibration.notes)
    assert "nothing for 1 antennas" in calibration.notes[-1]


def test_a_file_that_names_feeds_by_direction_serves_data_that_do_not(toy):
    observation = replace(toy.observation, span=replace(toy.observation.span, polarization="yy"))
    given = match_gains(gain_file(toy, toy.gains), "relative_gains", observation)
    np.testing.assert_array_equal(given.gains, toy.gains)
