import json
import tracemalloc

import numpy as np
import pytest
from pyuvdata import UVCal, UVData
from pyuvdata.utils import uvcalibrate
from tiny_runs import WARNING, copied, refusal, shared_runs, with_warning

from bayescal_ns import BayesCalError, load
from bayescal_ns.cli import main
from bayescal_ns.offline import offline

pytestmark = pytest.mark.usefixtures("no_network")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return shared_runs(tmp_path_factory.getbasetemp())


@pytest.fixture
def no_network():
    with offline():
        yield


def apply(run, output, *options):
    assert main(["apply", str(run.folder), *map(str, options), "--output", str(output)]) == 0


def crosses(data):
    return data.data_array[data.ant_1_array != data.ant_2_array]


def log_draws(run, count, **options):
    mean = run.gains(**options)
    draws = np.array([draw.gain_array for draw in run.gain_draws(count, **options)])
    return mean, np.log(draws / mean.gain_array)


def test_calibrated_data_are_the_true_sky(runs, tmp_path):
    apply(runs["pair"], tmp_path / "best.uvh5")
    apply(runs["pair"], tmp_path / "standard.uvh5", runs.raw, "--model", "standard")
    best, standard = (UVData.from_file(tmp_path / f"{n}.uvh5") for n in ("best", "standard"))
    truth = crosses(runs.simulation.complete_model)

    def error(data):
        return np.linalg.norm(crosses(data) - truth) / np.linalg.norm(truth)

    assert best.vis_units == "Jy"
    assert error(best) < 0.08 and error(runs.simulation.data) > 0.4
    assert not np.allclose(best.data_array, standard.data_array)


@pytest.mark.parametrize(("name", "convention"), [("pair", "avg"), ("other", "sum")])
def test_gains_are_those_of_the_stored_file_in_either_convention(runs, name, convention):
    run = runs[name]
    stored, made = UVCal.from_file(run.folder / "gains.calh5"), run.gains()
    assert made.pol_convention == convention
    np.testing.assert_allclose(made.gain_array, stored.gain_array, rtol=1e-9)
    np.testing.assert_allclose(made.quality_array, stored.quality_array, rtol=1e-5)
    assert np.abs(next(run.gain_draws(1)).gain_array / made.gain_array - 1).max() < 0.1


@pytest.mark.slow
def test_draws_errors_and_covariance_agree_where_h_was_solved(runs):
    run = runs["lower"]
    mean, offsets = log_draws(run, 300)
    assert mean.flag_array[:, 3:].all() and not mean.flag_array[:, :3].any()
    spread = np.sqrt((np.abs(offsets) ** 2).mean(axis=0))
    assert spread[:, :3] == pytest.approx(mean.quality_array[:, :3], rel=0.2)
    # H has its own noise in each integration, while D is the same in both.
    assert np.abs(offsets[:, :, :3, 0] - offsets[:, :, :3, 1]).min() > 0

    covariance = run.gain_covariance([1, 4], integration=1)
    picked = offsets[..., 1, 0][:, [1, 4], :3]
    sampled = np.cov(np.stack([picked.real, picked.imag], axis=1).reshape(300, -1).T)
    scale = np.sqrt(np.outer(np.diag(sampled), np.diag(sampled)))
    assert np.abs((covariance.to_numpy() - sampled) / scale).max() < 0.25
    variance = np.diag(covariance).reshape(2, 2, 3).sum(axis=0)
    assert variance == pytest.approx(mean.quality_array[[1, 4], :3, 1, 0] ** 2, rel=1e-3)
    with pytest.raises(BayesCalError, match="no antenna 99"):
        run.gain_covariance(99)


def test_the_average_mixes_models_by_their_probabilities(runs, tmp_path):
    # Evidences that are edited to be close let the average mix two quite different solutions.
    path = copied(runs["pair"], tmp_path / "run").folder / "evidence.json"
    content = json.loads(path.read_text(encoding="utf-8"))
    for row, odds in zip(content["results"], (3, 1), strict=True):
        row["log_z"] = np.log(odds)
    path.write_text(json.dumps(content), encoding="utf-8")
    run = load(path.parent)
    first, second = (run.gains(name) for name in run.models)
    gap = np.log(second.gain_array / first.gain_array)
    mean, offsets = log_draws(run, 300, average=True)
    assert np.log(mean.gain_array / first.gain_array) == pytest.approx(0.25 * gap, abs=1e-9)
    variance = 0.75 * first.quality_array**2 + 0.25 * second.quality_array**2
    assert mean.quality_array**2 == pytest.approx(variance + 0.75 * 0.25 * np.abs(gap) ** 2)
    assert (np.abs(offsets) ** 2).mean() == pytest.approx((mean.quality_array**2).mean(), rel=0.2)
    assert (np.abs(offsets.mean(axis=0)) < 0.25 * mean.quality_array).all()


def test_draw_files_are_seeded_and_warnings_are_said(runs, tmp_path, caplog):
    run = with_warning(runs["pair"], tmp_path / "run", "sky")
    apply(run, tmp_path / "out.uvh5", "--draws", 2, "--seed", 5)
    assert WARNING in caplog.text
    written = [UVCal.from_file(path).gain_array for path in sorted(tmp_path.glob("out.draw*"))]
    again = [draw.gain_array for draw in run.gain_draws(3, seed=5)]
    assert np.array_equal(written, again[:2]) and not np.array_equal(*written)
    assert not np.array_equal(written[0], next(run.gain_draws(1, seed=6)).gain_array)


@pytest.mark.slow
def test_apply_refuses_in_one_line_and_writes_nothing(runs, tmp_path, capsys):
    done, new = tmp_path / "done.uvh5", tmp_path / "new.uvh5"
    apply(runs["pair"], done, "--draws", 2)
    later = runs.simulation.data.copy()
    later.time_array += 1
    later.set_lsts_from_time_array()
    later.write_uvh5(str(tmp_path / "later.uvh5"))
    before = {path: path.read_bytes() for path in (*tmp_path.iterdir(), runs.raw)}
    for said, *options in (
        ("add --overwrite", "--output", done),
        ("earlier draws", "--output", done, "--overwrite", "--draws", 1),
        ("is the raw data", "--output", runs.raw, "--overwrite"),
        ("already", done, "--output", new),
        ("do not apply", tmp_path / "later.uvh5", "--output", new),
        ("unknown format", "--output", tmp_path / "new.txt"),
        ("did you mean 'sky'", "--output", new, "--model", "skyy"),
        ("one of them", "--output", new, "--model", "sky", "--average"),
        ("whole number", "--output", new, "--draws", "-1"),
    ):
        assert said in refusal(capsys, "apply", runs["pair"].folder, *options)
    assert "name the raw files" in refusal(
        capsys, "apply", runs["channels"].folder, "--output", new
    )
    assert {path: path.read_bytes() for path in (*tmp_path.iterdir(), runs.raw)} == before
    apply(runs["pair"], done, "--overwrite", "--model", "standard")
    assert done.read_bytes() != before[done]


def test_uvfits_holds_the_same_data_and_says_what_it_cannot(runs, tmp_path, caplog):
    data = runs.simulation.data.copy()
    data.extra_keywords = {"delays": [1, 2], "night": 3}
    data.history += "\tA tab, which FITS forbids."
    data.nsample_array[1, 2] = 0
    data.write_uvh5(tmp_path / "raw.uvh5")
    apply(runs["pair"], tmp_path / "out.uvfits", tmp_path / "raw.uvh5")
    assert "left out: delays" in caplog.text and "1 samples have no positive" in caplog.text
    written = UVData.from_file(tmp_path / "out.uvfits")
    written.unproject_phase()
    expected = uvcalibrate(data, runs["pair"].gains(), inplace=False)
    np.testing.assert_allclose(written.data_array, expected.data_array, rtol=1e-6)
    assert (written.vis_units, written.pol_convention) == ("Jy", "avg")
    assert written.extra_keywords["NIGHT"] == 3


def save_in_parts(data, folder):
    """The second integration comes as two sub-bands: one descending, and one that lacks a row."""
    rows = np.flatnonzero(data.time_array == data.time_array.max())
    parts = [
        data.select(blt_inds=rows, freq_chans=[3, 4, 5], inplace=False),
        data.select(blt_inds=rows[1:], freq_chans=[0, 1, 2], inplace=False),
        data.select(blt_inds=rows, invert=True, inplace=False),
    ]
    parts[0].reorder_freqs(channel_order="-freq")
    parts[2].reorder_blts(np.random.default_rng(0).permutation(parts[2].Nblts))
    for index, part in enumerate(parts):
        part.write_uvh5(folder / f"part{index}.uvh5")
    return sorted(folder.glob("part*.uvh5")), rows[0]


@pytest.mark.parametrize("suffix", [".uvh5", pytest.param(".uvfits", marks=pytest.mark.slow)])
def test_several_files_give_what_one_would(runs, tmp_path, capsys, suffix):
    run, data, output = runs["pair"], runs.simulation.data.copy(), tmp_path / f"out{suffix}"
    data.reorder_blts()
    paths, absent = save_in_parts(data, tmp_path)
    assert "once" in refusal(capsys, "apply", run.folder, paths[0], paths[0], "--output", output)
    assert sorted(tmp_path.iterdir()) == paths
    apply(run, output, *paths)
    joined, expected = UVData.from_file(output), uvcalibrate(data, run.gains(), inplace=False)
    if suffix == ".uvfits":
        joined.unproject_phase()
    joined.reorder_blts()
    joined.reorder_freqs(channel_order="freq")
    assert np.argwhere(joined.flag_array[..., 0]).tolist() == [[absent, n] for n in range(3)]
    expected.data_array[absent, :3] = expected.nsample_array[absent, :3] = 0
    np.testing.assert_allclose(joined.data_array, expected.data_array, rtol=1e-6)
    assert np.array_equal(joined.nsample_array, expected.nsample_array)
    assert joined.vis_units == "Jy" and joined.history.count("The gains are those of") == 1


@pytest.mark.slow
def test_many_files_take_the_memory_of_a_few(runs, tmp_path):
    data = runs.simulation.data.copy()
    data.Nfreqs, data.freq_array = 4000, np.linspace(160e6, 165e6, 4000)
    data.channel_width, data.flex_spw_id_array = np.full(4000, 1250.0), np.zeros(4000, int)
    shape = data.Nblts, 4000, 1
    data.data_array, data.flag_array = np.ones(shape, complex), np.zeros(shape, bool)
    data.nsample_array = np.ones(shape)
    paths = [tmp_path / f"{index}.uvh5" for index in range(8)]
    for path in paths:
        data.write_uvh5(path)
        data.time_array += 200 / 86400
        data.set_lsts_from_time_array()

    def peak_bytes(count):
        run = runs["pair"]
        tracemalloc.start()
        try:
            apply(run, tmp_path / f"out{count}.uvh5", *paths[:count], "--hold", 3600)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    few = peak_bytes(2)
    assert peak_bytes(8) < few + data.data_array.nbytes
