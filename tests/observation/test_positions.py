"""Positions that cannot be, or that the uvw contradict, stop a job."""

import numpy as np
import pytest
from observation_support import SITE, assert_same, build, hexagon, noted, observe, save, standard
from pyuvdata.utils import ECEF_from_ENU
from scipy.spatial.transform import Rotation

from bayescal_ns.config.sections import BeamSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.messages import quiet
from bayescal_ns.pipeline.init import init

CENTRE = np.array([part.to_value("m") for part in SITE.geocentric])
SKY = {"mode": "sky"}


def turned(degrees, axis="z"):
    return Rotation.from_euler(axis, degrees, degrees=True).apply(hexagon(2))


def moved(row, by):
    positions = hexagon(2)
    positions[row] += by
    return positions


def placed(data, positions):
    data.telescope.antenna_positions = ECEF_from_ENU(positions, center_loc=SITE) - CENTRE
    return data


@pytest.mark.parametrize("is_phased", [False, True])
@pytest.mark.parametrize(
    ("positions", "said"),
    [
        (turned(21.4), "turned by 21.4° and scaled by 1"),
        (hexagon(2) * 3.28, "turned by 0.0° and scaled by 3.28"),
        (moved(3, [2, 0, 0]), "up to 2 m, at antennas dish3"),
    ],
)
def test_wrong_positions_are_described_and_mended_from_the_uvw(positions, said, is_phased):
    data, model = standard()
    expected = observe(data, model)
    if is_phased:
        with quiet():
            data.phase_to_time(data.time_array[0])
    with pytest.raises(BayesCalError, match=rf"{said}.*geometry"):
        observe(placed(data, positions), model)
    mended = observe(data, model, geometry="uvw")
    assert_same(mended, expected)
    assert noted(mended, "positions are taken from the uvw")


def test_wrong_uvw_give_way_to_the_positions_on_request(tmp_path):
    data, model = standard()
    expected = observe(data, model)
    model.uvw_array += np.random.default_rng(0).normal(0, 3, model.uvw_array.shape)
    for geometry in None, "uvw":
        with pytest.raises(BayesCalError, match=r"\[data\] model.*no positions give those uvw"):
            observe(data, model, geometry=geometry)
    paths = [save(data, tmp_path / "obs")], [save(model, tmp_path / "model")]
    assert "the positions are used" in init(*paths, (), tmp_path / "a.toml", geometry="positions")
    assert 'geometry = "positions"' in (tmp_path / "a.toml").read_text()
    assert_same(observe(data, model, geometry="positions"), expected)


def test_absent_uvw_and_the_differences_between_writers_do_not_stop_a_job():
    data, model = standard()
    expected = observe(data, model)
    model.uvw_array = Rotation.from_euler("z", 0.4, degrees=True).apply(model.uvw_array)
    data.uvw_array[:] = 0
    found = observe(data, model)
    assert_same(found, expected)
    assert noted(found, "uvw are all zero")


@pytest.mark.parametrize(
    ("positions", "said"),
    [
        (hexagon(2) * 0.3048, "4.5 m apart, though the dishes are 14 m wide"),
        (moved(0, [14.0, 0, 0]), "put dish0, dish1 as little as"),
        (turned(59, "x"), "slope of 59°"),
        (moved(2, [0, 0, -6e4]), "dish2 kilometres above or below"),
    ],
)
def test_impossible_positions_are_refused_unless_they_are_insisted_on(positions, said):
    data = build(positions)
    with pytest.raises(BayesCalError, match=said):
        observe(data, data.copy(), calibration=SKY)
    assert noted(observe(data, data.copy(), calibration=SKY, geometry="positions"), said)


def test_a_smaller_dish_or_a_hillside_is_possible():
    small = build(hexagon(2, 7.0))
    assert observe(small, small.copy(), extra={"beam": BeamSettings(diameter_m=6.0)}).good.all()
    sloping = build(turned(15, "x"))
    assert observe(sloping, sloping.copy(), calibration=SKY).good.all()


def test_backward_uvw_are_seen_whatever_their_rounding():
    model = build(100 * hexagon(2))
    data = model.copy()
    data.uvw_array *= -1.002
    data.data_array = data.data_array.conj()
    found = observe(data, model)
    assert noted(found, "point backwards")
    assert_same(found, observe(model.copy(), model))


def test_rows_that_are_not_used_may_have_any_uvw():
    data, model = standard()
    own = (data.ant_1_array == 3) != (data.ant_2_array == 3)
    misplaced = placed(data.copy(), moved(3, [2, 0, 0]))
    assert_same(*(observe(each, model, exclude_antennas=(3,)) for each in (misplaced, data)))
    data.flag_array[own] = True
    expected = observe(data, model)
    data.uvw_array[own] = 0
    assert_same(observe(data, model), expected)
    data.telescope.antenna_positions[3] = np.nan
    with pytest.raises(BayesCalError, match="NaN or infinite for dish3"):
        observe(data, model)
