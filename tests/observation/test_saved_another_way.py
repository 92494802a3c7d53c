"""The same observation, stored differently, must give the same arrays."""

from importlib.util import find_spec

import numpy as np
import pytest
from conftest import require
from observation_support import (
    assert_same,
    build,
    hexagon,
    noted,
    observe,
    open_dataset,
    save,
    standard,
    true_model,
)

from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation import stored
from bayescal_ns.observation.files import read_uvcal, read_visibilities
from bayescal_ns.observation.messages import quiet

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def reverse_some(data):
    data.conjugate_bls(np.random.default_rng(1).permutation(data.Nblts)[: data.Nblts // 2])


def shuffle(data):
    rng = np.random.default_rng(2)
    data.reorder_blts(rng.permutation(data.Nblts))
    data.reorder_freqs(channel_order=rng.permutation(data.Nfreqs))
    data.reorder_pols(np.array([1, 0]))


def descend(data):
    data.reorder_freqs(channel_order="-freq")
    data.channel_width *= -1


def renumber(data):
    numbers = np.array([1500, 3, 77, 2, 1001, 40, 9])
    data.telescope.antenna_numbers = numbers
    data.ant_1_array, data.ant_2_array = numbers[data.ant_1_array], numbers[data.ant_2_array]
    data.baseline_array = data.antnums_to_baseline(data.ant_1_array, data.ant_2_array)


def phase(data):
    data.phase(ra=0.3, dec=-0.2, cat_name="field")


def turn_feeds(data):
    data.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    data.data_array = data.data_array[..., ::-1].copy()


def flip_convention(data):
    data.flip_conjugation()


def split_in_time(data):
    times = np.unique(data.time_array)
    return [data.select(times=part, inplace=False) for part in (times[3:], times[:3])]


def split_in_frequency(data):
    return [data.select(freq_chans=part, inplace=False) for part in ([4, 5], [0, 1, 2, 3])]


def split_in_polarization(data):
    return [data.select(polarizations=[part], inplace=False) for part in (-6, -5)]


CHANGES = [reverse_some, shuffle, descend, renumber, phase, turn_feeds, flip_convention]
CHANGES += [split_in_time, split_in_frequency, split_in_polarization]


@pytest.fixture(scope="module")
def expected():
    return {mode: observe(*standard(), calibration={"mode": mode}) for mode in ("redundant", "sky")}


def test_the_plain_case_follows_the_stated_conventions(expected):
    data, _ = standard()
    for obs in expected.values():
        np.testing.assert_allclose(obs.model, true_model(obs), rtol=1e-6)
        for column, (p, q) in enumerate(obs.pairs):
            assert np.array_equal(obs.visibilities[..., column], data.get_data(p, q, "ee"))
    assert np.ptp(obs.span.lsts) > 6  # the span crosses 0 h


@pytest.mark.parametrize("which", [0, 1], ids=["data", "model"])
@pytest.mark.parametrize("change", CHANGES)
def test_storage_does_not_matter(change, which, expected, tmp_path):
    sources = list(standard())
    with quiet():
        parts = change(sources[which]) or [sources[which]]
    sources[which] = [save(part, tmp_path / f"part{i}") for i, part in enumerate(parts)]
    for mode, reference in expected.items():
        assert_same(observe(*sources, calibration={"mode": mode}), reference)


@pytest.mark.parametrize("kind", ["uvh5", "uvfits", "miriad", "ms"])
def test_each_format_is_known_by_its_content(kind, tmp_path):
    require(kind != "ms" or find_spec("casacore"), "python-casacore is not installed")
    data, model = standard()
    data.channel_width[:] = model.channel_width[:] = 1e6  # some formats allow no gaps
    data.data_array[0, 2] *= -1  # an autocorrelation that pyuvdata must not repair
    data.data_array[7, 2] += 1j
    paths = [save(each, tmp_path / f"{i}.dat", kind) for i, each in enumerate((data, model))]
    selection = {"polarizations": ("nn",), "frequency_mhz": (151, 154)}
    found = observe(*paths, **selection)
    assert_same(found, observe(data, model, **selection), rtol=1e-4)
    assert found.flagged == {"bad autocorrelation": 6}
    assert found.array.names == tuple(data.telescope.antenna_names)


def test_reading_in_blocks_changes_nothing(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_BLOCK_SAMPLES", 250)
    paths = [save(each, tmp_path / str(i)) for i, each in enumerate(standard())]
    assert_same(observe(*paths), expected["redundant"])


def test_objects_are_left_as_they_were():
    data, model = standard()
    with quiet():
        phase(data), reverse_some(model)
    copies = data.copy(), model.copy()
    observe(data, model)
    read_visibilities([data], "key").data_array[:] = 0
    assert (data, model) == copies


def test_unset_feeds_are_matched_by_number_with_a_note(expected):
    data, model = standard()
    telescope = data.telescope
    telescope.feed_array = telescope.feed_angle = telescope.Nfeeds = None
    obs = observe(data, model)
    assert obs.span.polarization == "xx" and noted(obs, "feed orientation")
    assert_same(obs, expected["redundant"])
    with pytest.raises(BayesCalError, match=r"feed orientation.*use xx or yy"):
        observe(data, model, polarizations=("nn",))


def test_metadata_cover_the_whole_of_split_files():
    data, model = standard()
    dataset = open_dataset(split_in_time(data), model, frequency_mhz=(151, 152), baseline_m=(0, 15))
    meta = dataset.metadata
    assert meta.metadata_only and (meta.Nblts, meta.Nfreqs, meta.Npols) == (112, 6, 2)


@pytest.mark.parametrize("kind", ["calh5", "calfits"])
def test_gain_files_are_known_by_their_content(kind, shared_data, tmp_path):
    gains = read_uvcal(next(shared_data.glob("hera/*calfits*")), "key")
    with quiet():
        getattr(gains, f"write_{kind}")(str(tmp_path / "gains.uvh5"))
    np.testing.assert_array_equal(
        read_uvcal(tmp_path / "gains.uvh5", "k").gain_array, gains.gain_array
    )
    assert read_uvcal(gains, "key") is not gains
    with pytest.raises(BayesCalError, match=f"is a {kind} file; give visibilities"):
        read_visibilities(tmp_path / "gains.uvh5", "key")


@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize("kind", ["uvh5", "uvfits", "miriad"])
def test_a_truncated_file_is_named(kind, share, tmp_path):
    data, model = standard()
    data.channel_width[:] = 1e6
    path = save(data, tmp_path / "cut", kind)
    victim = path / "visdata" if kind == "miriad" else path
    victim.write_bytes(victim.read_bytes()[: int(share * victim.stat().st_size)])
    with pytest.raises(BayesCalError, match=r"^\[data\] visibilities: \S*cut .*truncated[^\n]*$"):
        observe(path, model)


def test_wrong_inputs_are_named(tmp_path):
    data, model = standard()
    (tmp_path / "text").write_text("hello")
    twice, turned = data.copy(), build(seconds=[50])
    turn_feeds(turned)
    other = data.copy()
    other.data_array *= 2
    twice.ant_1_array[2], twice.ant_2_array[2] = 1, 0
    twice.uvw_array[2] = -twice.uvw_array[1]
    for source, message in [
        (tmp_path / "nothing", "does not exist"),
        (tmp_path / "text", "no known format"),
        (tmp_path, "no known format"),
        (data.copy(metadata_only=True), "has no data"),
        ([data, other], "repeats samples"),
        ([data, turned], "differ in feed orientation"),
        ([data, build(hexagon(2, 20), seconds=[50])], "cannot be joined"),
        (twice, "baseline twice"),
    ]:
        with pytest.raises(BayesCalError, match=message):
            observe(source, model)


def test_a_file_replaced_during_a_job_is_not_misread(tmp_path):
    data, model = standard()
    dataset = open_dataset(save(data, tmp_path / "a"), model)
    data.reorder_blts("baseline")
    save(data, tmp_path / "a")
    with pytest.raises(BayesCalError, match="has changed"):
        dataset.read(dataset.spans[0])
