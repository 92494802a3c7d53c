"""A source gets the same repairs in every format and in memory, and is never its own model."""

import gzip
import os

import h5py
import numpy as np
import pytest
from astropy.io import fits
from observation_support import (
    SECONDS,
    WIDTH,
    assert_same,
    build,
    noted,
    observe,
    open_dataset,
    save,
    standard,
    two_windows,
)

from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.files import read_visibilities
from bayescal_ns.observation.messages import quiet


@pytest.fixture(scope="module")
def expected():
    return observe(*standard())


def backward(data):
    data.flip_conjugation()


def flex_pol(data):
    data.convert_to_flex_pol()


def wrong_uvw_and_lsts(data):
    data.uvw_array *= 1.02
    data.lst_array += 1e-6


def bare_mwa(data):
    telescope = data.telescope
    telescope.name = "MWA"
    telescope.feed_array = telescope.feed_angle = telescope.Nfeeds = telescope.mount_type = None


@pytest.mark.parametrize("change", [backward, flex_pol, wrong_uvw_and_lsts, bare_mwa])
def test_an_object_is_repaired_like_its_file_and_left_alone(change, expected, tmp_path):
    data, model = standard()
    with quiet():
        change(data)
    before, path = data.copy(), save(data, tmp_path / "obs")
    from_object, from_file = observe(data, model), observe(path, model)
    assert_same(from_object, expected)
    assert_same(from_file, expected)
    assert from_object.span.key == from_file.span.key == expected.span.key
    notes = [note.replace(str(path), "the UVData object") for note in from_file.notes]
    assert list(from_object.notes) == notes
    np.testing.assert_array_equal(
        read_visibilities(data, "key").get_data(0, 1, "ee"), standard()[0].get_data(0, 1, "ee")
    )
    assert data == before


@pytest.mark.parametrize("kind", ["memory", "uvh5", "uvfits"])
@pytest.mark.parametrize(
    ("name", "weight", "count"),
    [
        ("Test", 2 * WIDTH * SECONDS, 1),
        ("MWA", WIDTH * SECONDS / 1e4, 1),
        ("Test", 1e9, 1),
        ("Test", 100, 100),
    ],
    ids=["CASA", "MWA", "too large", "counts"],
)
def test_weights_become_counts(kind, name, weight, count, expected, tmp_path):
    data, model = standard()
    data.channel_width[:] = 1e6  # uvfits allows no gaps
    data.integration_time /= 1e6 / WIDTH
    data.telescope.name = name
    shares = np.array([1, 0.5, 1, 1, 1, 1])[:, None]
    data.nsample_array[:] = weight * shares
    found = observe(data if kind == "memory" else save(data, tmp_path / "obs", kind), model)
    np.testing.assert_allclose(found.variance * count * shares, expected.variance, rtol=1e-5)
    assert noted(found, "counts as one sample") == (count == 1)


@pytest.mark.parametrize(
    ("keywords", "first"),
    [({"SOFTWARE": "birli"}, "ee"), ({"IAUORDER": False}, "ee"), ({"IAUORDER": True}, "nn")],
)
def test_the_mwas_tools_put_x_east(keywords, first):
    data = standard()[0]
    data.telescope.name, data.extra_keywords = "MWA", keywords
    data.telescope.set_feeds_from_x_orientation("north")
    assert read_visibilities(data, "key").get_pols()[0] == first


def test_no_source_is_its_own_model(tmp_path):
    data, model = standard()
    path = save(data, tmp_path / "obs")
    os.link(path, tmp_path / "twin")
    for sources in (data, data), (path, path), (path, [model, tmp_path / "twin"]):
        with pytest.raises(BayesCalError, match=r"^\[data\] model: .* is also the data"):
            open_dataset(*sources)


@pytest.fixture(scope="module")
def windowed(tmp_path_factory):
    """A uvfits file of two windows, the upper one first, and its sky."""
    sky = build(freqs=np.array([160, 161, 162, 150, 151, 152]) * 1e6)
    sky.channel_width[:] = 1e6
    return save(two_windows(sky.copy()), tmp_path_factory.mktemp("uvfits") / "obs", "uvfits"), sky


@pytest.mark.parametrize("band", [(150, 162), (151, 152), (161, 161), (152, 160), (151, 162)])
def test_any_channels_of_a_uvfits_file_with_two_windows(band, windowed):
    path, sky = windowed
    selection = {"frequency_mhz": band, "polarizations": ("nn",)}
    assert_same(observe(path, sky, **selection), observe(sky.copy(), sky, **selection), 1e-4)


def test_uvfits_that_is_packed_scaled_or_changed(windowed, tmp_path):
    path, sky = windowed
    plain, other = read_visibilities(path, "key").data_array, tmp_path / "other"
    other.write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(read_visibilities(other, "key").data_array, plain)
    dataset = open_dataset(other, sky)

    def write_with(**cards):
        with path.open("rb") as stream:
            header = fits.Header.fromfile(stream)
            header.update(cards)
            other.write_bytes(header.tostring().encode() + stream.read())

    write_with(BSCALE=2.0)
    np.testing.assert_array_equal(read_visibilities(other, "key").data_array, 2 * plain)
    with pytest.raises(BayesCalError, match="has changed"):
        dataset.read(dataset.spans[0])
    write_with(CTYPE4="IF", CTYPE5="FREQ")
    with pytest.raises(BayesCalError, match="has axes other than"):
        open_dataset(other, sky)


def test_uvh5_in_the_order_and_integers_of_heras_correlator(tmp_path):
    data, model = standard()
    data.data_array = np.round(1e4 * data.data_array)
    data.flag_array[3, 2, 1] = True
    path = save(data, tmp_path / "obs")
    pair = [("r", "i4"), ("i", "i4")]
    integers = np.rec.fromarrays([data.data_array.real, data.data_array.imag], dtype=pair)

    def store(rows):
        arrays = {"visdata": integers, "flags": data.flag_array, "nsamples": data.nsample_array}
        with h5py.File(path, "r+") as file:
            for name, array in arrays.items():
                del file["Data"][name]
                file["Data"][name] = array[rows, None].swapaxes(2, 3)

    store(slice(None))
    selection = {"frequency_mhz": (151, 154), "polarizations": ("nn",), "exclude_antennas": (2,)}
    assert_same(observe(path, model, **selection), observe(data, model, **selection))
    store(slice(12))
    with pytest.raises(BayesCalError, match=r"header of 112 rows.*data of shape \(12,"):
        open_dataset(path, model)
