"""A pipeline's flag files and status tables, single feeds, and ranges of time."""

import numpy as np
import pytest
from observation_support import noted, observe, open_dataset, save, standard
from pyuvdata import UVCal, UVFlag

from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.messages import quiet


@pytest.fixture(autouse=True)
def no_network():
    with quiet():
        yield


def flags_of(data, kind):
    if kind == "antenna":
        options = {"gain_convention": "divide", "cal_style": "redundant", "metadata_only": False}
        data = UVCal.initialize_from_uvdata(data, **options)
    flags = UVFlag(data, mode="flag", waterfall=kind == "waterfall")
    flags.flag_array[:] = False
    return flags


def written(flags, path):
    flags.write(str(path))
    return (path,)


def by_polarization(data, model, **settings):
    dataset = open_dataset(data, model, **settings)
    return [dataset.read(span) for span in dataset.spans]


def touching(observation, antenna):
    return (observation.pairs == antenna).any(axis=1)


@pytest.mark.parametrize("kind", ["waterfall", "antenna", "baseline"])
@pytest.mark.parametrize("is_reordered", [False, True])
def test_each_kind_of_flag_file_takes_its_samples_and_no_others(kind, is_reordered, tmp_path):
    data, model = standard()
    flags = flags_of(data, kind)
    if kind == "waterfall":
        flags.flag_array[1, 2, 1] = True
    elif kind == "antenna":
        flags.flag_array[3, 2, 1, 1] = True
    else:
        at_time = data.time_array == np.unique(data.time_array)[1]
        flags.flag_array[at_time & (data.ant_1_array == 3) & (data.ant_2_array == 5), 2, 1] = True
    if is_reordered:
        data.reorder_blts("baseline", conj_convention="ant2<ant1")
        data.reorder_freqs(channel_order="-freq")
        data.reorder_pols([1, 0])
    east, north = by_polarization(data, model, flags=written(flags, tmp_path / "flags.h5"))
    expected = np.ones_like(north.good)
    hit = {"waterfall": True, "antenna": touching(north, 3)}
    expected[1, 2] &= ~np.array(hit.get(kind, touching(north, 3) & touching(north, 5)))
    assert east.good.all() and np.array_equal(north.good, expected)
    assert north.flagged == {"in [data] flags": (~expected).sum()} and not noted(north, "nothing")


def test_flags_that_are_merged_over_polarisations_serve_both(tmp_path):
    data, model = standard()
    flags = flags_of(data, "waterfall")
    flags.flag_array[:, 1, 0] = True
    flags.collapse_pol(method="or")
    for each in by_polarization(data, model, flags=written(flags, tmp_path / "flags.h5")):
        assert not each.good[:, 1].any() and np.delete(each.good, 1, axis=1).all()


def test_finer_flags_take_the_channel_that_holds_them(tmp_path):
    fine, model = standard()
    fine.channel_width[:] = model.channel_width[:] = 1e6
    flags, data = flags_of(fine, "waterfall"), fine.copy()
    flags.flag_array[:, 3] = True
    for each in data, model:
        each.frequency_average(n_chan_to_avg=2)
    found = observe(data, model, flags=written(flags, tmp_path / "flags.h5"))
    assert not found.good[:, 1].any() and np.delete(found.good, 1, axis=1).all()


def test_what_the_flags_do_not_cover_is_said(tmp_path):
    data, model = standard()
    flags = flags_of(data, "waterfall")
    flags.select(times=flags.time_array[:3])
    assert noted(observe(data, model, flags=written(flags, tmp_path / "a.h5")), "nothing of 25%")
    flags.time_array += 1
    metric = UVFlag(data, waterfall=True)
    (tmp_path / "text").write_text("flags")
    for paths, message in [
        (written(flags, tmp_path / "b.h5"), "no file reaches the times of the data"),
        (written(metric, tmp_path / "c.h5"), "holds metrics"),
        ((save(data, tmp_path / "d.uvh5"),), "holds no UVFlag"),
        ((tmp_path / "text",), "no UVFlag file"),
        ((tmp_path / "absent",), "does not exist"),
    ]:
        with pytest.raises(BayesCalError, match=message):
            observe(data, model, flags=paths)


@pytest.mark.parametrize("entry", ["4n", "4y", "dish4 N"])
def test_one_feed_is_left_out(entry):
    east, north = by_polarization(*standard(), exclude_antennas=(entry,))
    assert east.good.all() and np.array_equal(north.good.all(axis=(0, 1)), ~touching(north, 4))
    assert noted(north, "alone") and np.isnan(north.autos[..., 4]).all()


def test_a_range_of_time_is_left_out():
    data, model = standard()
    times = np.unique(data.time_array)
    found = observe(data, model, exclude_jd=((times[1], times[2]),))
    assert found.good.all(axis=(1, 2)).tolist() == [True, False, False, True]


def status(path, **classes):
    """As pandas writes it, with the index first."""
    rows = [f"{n},{feed[1:]},{kind},No,good" for n, (feed, kind) in enumerate(classes.items())]
    path.write_text("\n".join([",Antenna,Antenna Class,Dead?,Dead? Class", *rows]))
    return path


def test_a_status_table_holds_for_the_file_of_its_date(tmp_path):
    data, model = standard()
    times = np.unique(data.time_array)
    files = [data.select(times=some, inplace=False) for some in (times[:2], times[2:])]
    tables = (
        status(tmp_path / f"zen.{times[0]:.5f}.sum.ant_class.csv", _1e="bad", _2e="suspect"),
        status(tmp_path / f"zen.{times[2]:.5f}.sum.ant_class.csv", _1e="good", _3n="bad"),
    )
    for source in files, data:
        east, north = by_polarization(source, model, antenna_status=tables)
        late = np.arange(4)[:, None] >= 2
        assert np.array_equal(~east.good[:, 0], ~late & touching(east, 1))
        assert np.array_equal(~north.good[:, 0], late & touching(north, 3))
    assert noted(observe(files, model, antenna_status=tables[:1]), "no table of")
    undated = status(tmp_path / "night.csv", _5e="bad", _99e="bad")
    found = observe(files, model, antenna_status=(undated,))
    assert not found.good[..., touching(found, 5)].any() and noted(found, "'99e'")
    with pytest.raises(BayesCalError, match="the class 'broken'"):
        observe(data, model, antenna_status=(status(undated, _5e="broken"),))
