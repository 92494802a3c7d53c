"""The MWA's metafits, and the solutions of hyperdrive and mwa-reduce."""

import struct
from functools import cache

import numpy as np
import pytest
import small
from astropy.io import fits
from astropy.time import Time

import bayescal_ns
from bayescal_ns import BayesCalError, plots
from bayescal_ns.cli import main
from bayescal_ns.config.load import load_config
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.simulate import Observing

ORDER = [4, 0, "spare", 6, 1, 5, 3, 2]
"""The antenna of each tile. One has no data."""
DELAYS = [0, 1, 2, 3] * 4


@cache
def observed():
    return small.simulation(observing=Observing(150.0, 1.0, 6, 2, 8.0))


def name_of(antenna):
    return antenna if isinstance(antenna, str) else observed().data.telescope.antenna_names[antenna]


def write_metafits(path, flagged=(), dead=(), late_s=0, delays=(0,) * 16, order=ORDER):
    """``flagged`` and ``dead`` hold (antenna, pol). The inputs are shuffled, as in real files."""
    inputs = [(tile, antenna, pol) for tile, antenna in enumerate(order) for pol in "YX"]
    inputs = [inputs[each] for each in np.random.default_rng(0).permutation(len(inputs))]
    steps = [[32 if each[1:] in dead else delays[0], *delays[1:]] for each in inputs]
    columns = [
        fits.Column("Antenna", "I", array=[each[0] for each in inputs]),
        fits.Column("TileName", "8A", array=[name_of(each[1]) for each in inputs]),
        fits.Column("Pol", "A", array=[each[2] for each in inputs]),
        fits.Column("Flag", "I", array=[each[1:] in flagged for each in inputs]),
        fits.Column("Delays", "16I", array=steps),
    ]
    start = round(Time(observed().data.time_array[0], format="jd").gps) - 4 + late_s
    primary = fits.PrimaryHDU(header=fits.Header({"GPSTIME": start, "EXPOSURE": 16}))
    fits.HDUList([primary, fits.BinTableHDU.from_columns(columns, name="TILEDATA")]).writeto(path)
    return path


def configure(metafits, **calibration):
    prior = {"type": "smooth", "amplitude_ripple": 0.01, "phase_ripple": 0.01}
    config = small.configure(observed(), {"m": {"gain_prior": prior}}, sampler={"processes": 1})
    config["data"] |= {"model": observed().complete_model, "metafits": metafits}
    return config | {"calibration": {"mode": "sky", **calibration}}


def read(config):
    inputs = Inputs(load_config(config))
    return inputs.calibrate_relatively(inputs.spans[0])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("mwa"), observed().data.copy()
    data.phase_to_time(data.time_array[0])
    data.write_uvfits(folder / "raw.uvfits")
    config = configure(write_metafits(folder / "obs.metafits", [(5, "X"), (5, "Y")], [(1, "X")]))
    config["data"]["visibilities"] = folder / "raw.uvfits"
    return small.run(config, folder / "run", quick=True)


def matrices_in(path):
    """Return (time, tile, channel, 2, 2), read as the two formats' own documents say."""
    if path.suffix == ".fits":
        values = fits.getdata(path, 1)
    else:
        content = path.read_bytes()
        intro, kind, structure, *shape, n_pols = struct.unpack("<8s6I", content[:32])
        assert (intro, kind, structure, n_pols) == (b"MWAOCAL\0", 0, 0, 4)
        values = np.frombuffer(content[48:], "<f8").reshape(*shape, 8)
    return (values[..., ::2] + 1j * values[..., 1::2]).reshape(*values.shape[:3], 2, 2)


def as_hyperdrive_reads(path):
    """Return the antennas (2, row), and the values and weights of the file's one polarisation."""
    rows, table = fits.getdata(path, 0), fits.getdata(path, "AIPS AN")
    numbers = np.divmod(rows.par("BASELINE").astype(int), 256)
    name = dict(zip(table["NOSTA"], table["ANNAME"], strict=True))
    real, imaginary, weights = np.moveaxis(rows.data[:, 0, 0, 0, :, 0], -1, 0)
    return [[name[n].strip() for n in end] for end in numbers], real + 1j * imaginary, weights


@pytest.mark.parametrize("suffix", [".fits", ".bin"])
def test_hyperdrive_s_rule_gives_what_apply_gives(run, suffix, tmp_path):
    matrices = matrices_in(run.write_gains(tmp_path / f"solutions{suffix}"))
    assert matrices.shape == (1, 8, 6, 2, 2)
    assert np.flatnonzero(np.isnan(matrices).all(axis=(0, 2, 3, 4))).tolist() == [2, 5]
    assert main(["apply", str(run.folder), "--output", str(tmp_path / "ours.uvfits")]) == 0
    ends, raw, _ = as_hyperdrive_reads(run.folder.parent / "raw.uvfits")
    _, ours, weights = as_hyperdrive_reads(tmp_path / "ours.uvfits")
    tiles = [name_of(each) for each in ORDER]
    first, second = (matrices[0, [tiles.index(name) for name in end]] for end in ends)
    feed = -5 - observed().data.polarization_array[0]
    theirs = (first @ (raw[..., None, None] * np.eye(2)) @ second.conj().mT)[..., feed, feed]
    crosses = np.not_equal(*ends)
    assert np.array_equal(np.isnan(theirs)[crosses], (weights <= 0)[crosses])
    np.testing.assert_allclose(theirs[weights > 0], ours[weights > 0], rtol=1e-5)


def test_the_fits_tables(run, tmp_path):
    with fits.open(run.write_gains(tmp_path / "solutions.fits")) as file:
        tiles, (block,) = file["TILES"].data, file["TIMEBLOCKS"].data
        assert list(tiles["TileName"]) == [name_of(each) for each in ORDER]
        assert np.flatnonzero(tiles["Flag"]).tolist() == [2, 5]
        assert np.argwhere(tiles["DipoleGains"] == 0).tolist() == [[4, 0]]
        assert file["CHANBLOCKS"].data["Freq"] == pytest.approx(observed().data.freq_array)
    seconds = Time(observed().data.time_array[[0, -1]], format="jd").gps
    assert [block["Start"], block["End"]] == pytest.approx(seconds + np.array([-4, 4]), abs=0.01)


@pytest.mark.parametrize("suffix", [".fits", ".bin"])
def test_both_are_read_back_as_a_reference_and_an_overlay(run, suffix, tmp_path):
    metafits, path = run.folder.parent / "obs.metafits", run.write_gains(tmp_path / f"s{suffix}")
    ours, theirs = (read(configure(metafits, reference_gains=e))[1] for e in (run.folder, path))
    np.testing.assert_allclose(theirs.reference_amplitude, ours.reference_amplitude, atol=1e-9)
    np.testing.assert_allclose(theirs.reference_phase, ours.reference_phase, atol=1e-9)
    for part in "amplitude", "phase":
        own, other = plots.overlay(run, gains={"a": path}, part=part, antenna=4).axes[0].lines
        np.testing.assert_allclose(own.get_ydata(), other.get_ydata(), atol=1e-9)


def test_solutions_that_cannot_be_matched_are_refused(run, tmp_path):
    path = run.write_gains(tmp_path / "s.bin")
    with pytest.raises(BayesCalError, match=r"has 8 tiles and no names.*give \[data\] metafits"):
        read(configure([], reference_gains=path))
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(BayesCalError, match=r"s\.bin.*truncated"):
        read(configure([], reference_gains=path))


def test_flags_dead_dipoles_and_delays_are_taken(tmp_path):
    own, other = "YX" if observed().data.get_pols() == ["nn"] else "XY"
    path = write_metafits(tmp_path / "a", [(5, own), (3, other)], [(1, own)], delays=DELAYS)
    observation, _ = read(configure(path))
    assert set(observation.pairs[observation.good.any(axis=(0, 1))].ravel()) == {0, 1, 2, 3, 4, 6}
    assert observation.flagged["flagged in the metafits"] == 6 * 6 * 2
    assert any(f"dead dipoles in {name_of(1)} {own}." in note for note in observation.notes)
    assert observation.span.pointing.delays == tuple(DELAYS)


def test_a_wrong_metafits_is_refused(run, tmp_path):
    (tmp_path / "text").write_text("not FITS")
    for path, said in {
        write_metafits(tmp_path / "late", late_s=120): "is of observation",
        write_metafits(tmp_path / "other", order=["Tile011", "Tile012"]): "has none of them",
        tmp_path / "text": "no whole metafits file",
        run.folder.parent / "raw.uvfits": "no whole metafits file",
        tmp_path / "absent": "does not exist",
    }.items():
        with pytest.raises(BayesCalError, match=said):
            bayescal_ns.check(configure(path))


def test_init_writes_the_key(run, tmp_path):
    folder = run.folder.parent
    observed().complete_model.write_uvh5(tmp_path / "model.uvh5")
    files = [folder / "raw.uvfits", "--model", tmp_path / "model.uvh5"]
    options = ["--metafits", folder / "obs.metafits", "--output", tmp_path / "run.toml"]
    assert main(["init", *map(str, files + options)]) == 0
    (found,) = load_config(tmp_path / "run.toml").data.metafits
    assert found.samefile(folder / "obs.metafits")
