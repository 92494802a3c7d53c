import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVCal, UVData
from pyuvdata.utils import uvcalibrate

from bayescal_ns.calibration.files.write import SpanGains, blank_gains, filled
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Span
from bayescal_ns.offline import offline

NUMBERS = np.array([7, 1200, 3, 41])
NAMES = ["west", "far away", "Tile3", "no data"]
FREQS = np.array([163e6, 162e6, 161e6, 150e6, 151e6])
TIMES = 2459000.3 + np.arange(3) / 1000
FEEDS = {-5: (-5, -5), -6: (-6, -6), -7: (-5, -6), -8: (-6, -5), -1: (-1, -1)}


@pytest.fixture(autouse=True)
def quiet_and_offline():
    with offline(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "UVData object does not have `x_orientation`")
        yield


def raw_data(polarizations=(-5, -6, -7, -8), orientation="north", **options):
    feeds = {"x_orientation": orientation, "feeds": ["x", "y"], "mount_type": "fixed"}
    telescope = Telescope.new(
        name="toy",
        instrument="toy",
        location=EarthLocation.from_geodetic(21.4, -30.7, 1000),
        antenna_positions=np.random.default_rng(0).normal(size=(4, 3)) * 20,
        antenna_numbers=NUMBERS,
        antenna_names=NAMES,
        update_from_known=False,
        **(feeds if orientation else {}),
    )
    raw = UVData.new(
        freq_array=FREQS,
        channel_width=1e6,
        flex_spw_id_array=np.array([5, 5, 5, 2, 2]),
        polarization_array=np.array(polarizations),
        times=TIMES,
        antpairs=[(7, 3), (3, 1200), (7, 1200)],
        do_blt_outer=True,
        telescope=telescope,
        update_telescope_from_known=False,
        empty=True,
        **options,
    )
    raw.data_array = np.random.default_rng(1).normal(size=(*raw.data_array.shape, 2)) @ [1, 1j]
    return raw


def part(jones, freqs=FREQS, times=TIMES):
    rng = np.random.default_rng(-jones)
    shape = len(times), len(freqs), 3
    gains = np.exp(rng.normal(size=(*shape, 2)) @ [0.3, 2j])
    span = Span("nn", 0, 0, np.sort(freqs), times, np.zeros(len(times)))
    good = np.ones(shape, bool)
    return SpanGains(span, jones, np.array([3, 7, 1200]), gains, good, rng.random(shape))


def written(raw, parts, folder, mode="redundant", pol_convention="avg"):
    metadata = raw.copy(metadata_only=True)
    parts = [replace(part, pol_convention=pol_convention) for part in parts]
    cal = filled(blank_gains(metadata, mode, pol_convention), parts, "A test.")
    assert metadata == raw.copy(metadata_only=True)
    cal.write_calh5(folder / "gains.calh5")
    return UVCal.from_file(folder / "gains.calh5")


def expected(raw, parts):
    gains = {p.jones: p.gains[:, np.argsort(np.argsort(FREQS))] for p in parts}
    time = np.searchsorted(TIMES, raw.time_array)
    p, q = (np.searchsorted([3, 7, 1200], ants) for ants in (raw.ant_1_array, raw.ant_2_array))
    feeds = [FEEDS[polarization] for polarization in raw.polarization_array]
    products = [gains[a][time, :, p] * gains[b][time, :, q].conj() for a, b in feeds]
    return raw.data_array / np.stack(products, axis=-1)


@pytest.mark.parametrize(
    ("options", "mode", "phased"),
    [
        ({}, "redundant", False),
        ({"orientation": None}, "sky", False),
        ({"orientation": None, "polarizations": [-1]}, "sky", False),
        ({"orientation": "east", "polarizations": [-6]}, "redundant", True),
        ({"pol_convention": "avg", "vis_units": "Jy"}, "redundant", False),
    ],
)
def test_uvcalibrate_divides_by_the_gains(tmp_path, options, mode, phased):
    raw = raw_data(**options)
    if phased:
        raw.phase_to_time(TIMES[0])
    parts = [part(int(jones)) for jones in raw.polarization_array if jones > -7]
    cal = written(raw, parts, tmp_path, mode)
    calibrated = uvcalibrate(raw, cal, inplace=False)
    np.testing.assert_allclose(calibrated.data_array, expected(raw, parts), rtol=1e-6)
    assert not calibrated.flag_array.any()
    assert (calibrated.vis_units, calibrated.pol_convention) == ("Jy", "avg")
    assert list(cal.telescope.antenna_names) == NAMES
    np.testing.assert_array_equal(cal.freq_array, FREQS)
    np.testing.assert_array_equal(cal.flex_spw_id_array, raw.flex_spw_id_array)


@pytest.mark.parametrize(("data", "model", "factor"), [("sum", "avg", 0.5), ("avg", "sum", 2)])
def test_the_convention_of_the_raw_file_is_kept(tmp_path, data, model, factor):
    raw, parts = raw_data([-5], pol_convention=data, vis_units="Jy"), [part(-5)]
    cal = written(raw, parts, tmp_path, pol_convention=model)
    calibrated = uvcalibrate(raw, cal, inplace=False)
    assert calibrated.pol_convention == data
    np.testing.assert_allclose(calibrated.data_array, factor * expected(raw, parts), rtol=1e-6)


def test_everything_outside_the_parts_is_flagged(tmp_path):
    raw, piece = raw_data(), part(-6, FREQS[:2], TIMES[1:])
    piece.good[0, 0, 2] = False
    cal = written(raw, [piece], tmp_path)
    assert cal.gain_array.shape == (3, 5, 3, 2)
    assert np.sum(~cal.flag_array) == 11
    assert (cal.gain_array[cal.flag_array] == 1).all()
    inside = np.s_[:, 1::-1, 1:, 1]
    np.testing.assert_array_equal(cal.flag_array[inside].T, ~piece.good)
    np.testing.assert_allclose(cal.quality_array[inside].T, piece.error * piece.good, rtol=1e-6)
    assert np.sum(~uvcalibrate(raw, cal, inplace=False).flag_array) == 10


def test_gains_of_another_file_are_refused(tmp_path):
    with pytest.raises(BayesCalError, match="lacks times"):
        written(raw_data(), [part(-5, times=TIMES + 1)], tmp_path)
