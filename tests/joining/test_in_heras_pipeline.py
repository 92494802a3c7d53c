"""Files of two short integrations: averaged, with the pipeline's flags, and out to hera_cal."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import small
from conftest import require
from pyuvdata import UVCal, UVData, UVFlag
from small_nights import configure, log_errors, night, rms, write_files

import bayescal_ns
from bayescal_ns.cli import main
from bayescal_ns.config.load import load_config
from bayescal_ns.observation.averaging import averaged
from bayescal_ns.observation.listings import list_file
from bayescal_ns.observation.messages import quiet
from bayescal_ns.observation.stretches import ModelIndex
from bayescal_ns.pipeline.inputs import Inputs


@pytest.fixture(scope="module", autouse=True)
def no_network():
    with quiet():
        yield


def minutes():
    return night(integrations=16, integration_s=10.0)


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory):
    """Eight files. A waterfall flags one cell, and one integration holds interference."""
    folder = tmp_path_factory.mktemp("pipeline")
    files = write_files(minutes(), folder, per_file=2)
    flags = UVFlag(minutes().data, mode="flag", waterfall=True)
    flags.flag_array[:] = False
    flags.flag_array[5, 7] = True
    flags.write(str(folder / "night.flags.h5"))
    data = UVData.from_file(folder / "obs04.uvh5")
    data.data_array[data.time_array == data.time_array.max(), 2] *= 20
    data.write_uvh5(folder / "obs04.uvh5", clobber=True)
    config = configure(minutes(), **files, average_s=100.0, flags=folder / "*.flags.h5")
    return folder, small.run(config, folder / "run", quick=True), config


def test_an_average_keeps_the_gains_and_has_the_noise_that_it_states():
    config = configure(minutes(), model=minutes().complete_model)
    dataset = Inputs(load_config(config | {"calibration": {"mode": "sky"}})).dataset
    observation = dataset.read(dataset.spans[0])
    mean = averaged(small.with_flags(observation))
    gains = minutes().true_gains.gain_array[:, :, 0, 0].T
    first, second = mean.pairs.T
    residual = mean.visibilities - gains[:, first] * gains[:, second].conj() * mean.model
    assert np.mean((np.abs(residual) ** 2 / mean.variance)[mean.good]) == pytest.approx(1, abs=0.2)
    assert not mean.good[:, 1].any() and mean.span.times_jd == observation.span.times_jd[8]
    # A source in the middle of the beam keeps its flux, however its fringe turns.
    turn = (observation.span.lsts - mean.span.lsts)[:, None]
    sin, cos = np.sin(mean.array.latitude), np.cos(mean.array.latitude)
    towards = np.hstack(
        [-cos * np.sin(turn), sin * cos * (1 - np.cos(turn)), sin**2 + cos**2 * np.cos(turn)]
    )
    vectors = 100 * mean.vectors
    paths = (towards - [0, 0, 1]) @ vectors.T / 299792458
    source = np.exp(2j * np.pi * paths[:, None] * mean.span.freqs_hz[:, None])
    assert np.abs(source.mean(axis=0)).min() < 0.5
    np.testing.assert_allclose(
        averaged(replace(observation, model=source, vectors=vectors)).model, 1, atol=1e-3
    )


@pytest.mark.slow
def test_averaging_gives_the_gains_of_the_files_one_by_one(pipeline, tmp_path):
    _, run, config = pipeline
    apart = small.run(config | {"data": config["data"] | {"average_s": None}}, tmp_path, quick=True)
    counts = [len(list(each.folder.glob("pieces/fits/*"))) for each in (run, apart)]
    assert counts[0] <= 3 and counts[1] == 8 and not run.table.misfit[0]
    errors = [rms(log_errors(each.gains(), minutes())) for each in (run, apart)]
    assert errors[0] < 1.3 * errors[1] and errors[0] < 2 * rms(run.gains().quality_array)
    assert "1 integrations" in bayescal_ns.check(config)


def test_apply_flags_the_cells_that_the_pipeline_and_the_run_flagged(pipeline, tmp_path):
    assert main(["apply", str(pipeline[1].folder), "--output", str(tmp_path / "out.uvh5")]) == 0
    flags = UVData.from_file(tmp_path / "out.uvh5").get_flags(0, 1).squeeze()
    assert np.argwhere(flags).tolist() == [[5, 7], [9, 2]]


def gains_by_file(pipeline, folder):
    pattern = folder / "cal" / "{stem}.calfits"
    arguments = [pipeline[1].folder, "--output", pattern, "--quality", "chi2"]
    assert main(["gains", *map(str, arguments)]) == 0
    return sorted((folder / "cal").iterdir())


def test_each_raw_file_gets_gains_with_chi2_in_both_quality_arrays(pipeline, tmp_path, capsys):
    paths = gains_by_file(pipeline, tmp_path)
    assert [path.name for path in paths] == [f"obs{n:02d}.calfits" for n in range(8)]
    cal, raw = UVCal.from_file(paths[2]), UVData.from_file(pipeline[0] / "obs02.uvh5")
    np.testing.assert_allclose(cal.time_array, np.unique(raw.time_array), rtol=0, atol=1e-8)
    assert np.argwhere(cal.flag_array.any(axis=(0, 3))).tolist() == [[7, 1]]
    assert cal.quality_array[~cal.flag_array].mean() == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(
        cal.total_quality_array[:7], cal.quality_array[:, :7].mean(axis=0), rtol=1e-5
    )
    again = [str(pipeline[1].folder), "--output", str(tmp_path / "cal" / "{stem}.calfits")]
    assert main(["gains", *again]) == 1 and "obs00.calfits exists" in capsys.readouterr().err


@pytest.mark.slow
def test_hera_cal_smooths_and_applies_those_files(pipeline, tmp_path):
    require(find_spec("hera_cal"), "hera_cal")
    from hera_cal.apply_cal import apply_cal
    from hera_cal.smooth_cal import CalibrationSmoother

    paths = [str(path) for path in gains_by_file(pipeline, tmp_path)]
    smoother = CalibrationSmoother(paths, load_chisq=True, load_cspa=True, pick_refant=True)
    smoother.filter_1d(filter_scale=5.0, mode="DPSS", eigenval_cutoff=[1e-9])
    smoother.write_smoothed_cal(output_replace=(".calfits", ".smooth.calfits"))
    assert np.nanmean(list(smoother.cspa_grids.values())) == pytest.approx(1, abs=0.3)
    truth = minutes().complete_model.select(
        times=np.unique(minutes().data.time_array)[:2], inplace=False
    )
    for name in "obs00.calfits", "obs00.smooth.calfits":
        output = str(tmp_path / "out.uvh5")
        apply_cal(
            str(pipeline[0] / "obs00.uvh5"), output, str(tmp_path / "cal" / name), clobber=True
        )
        found = UVData.from_file(output)
        cross = found.ant_1_array != found.ant_2_array
        assert not found.flag_array.any()
        assert rms((found.data_array - truth.data_array)[cross]) < 0.03 * rms(
            truth.data_array[cross]
        )


def test_a_listing_is_what_the_whole_header_gives(pipeline):
    path = pipeline[0] / "obs03.uvh5"
    quick, whole = (list_file(each, "key", None) for each in (path, UVData.from_file(path)))
    for name in "times_jd", "lsts", "antennas":
        np.testing.assert_array_equal(getattr(quick, name), getattr(whole, name))
    assert quick.table.names == whole.table.names
    np.testing.assert_allclose(quick.table.about(0), whole.table.about(0), rtol=0, atol=1e-6)


def test_only_the_model_files_beside_the_data_are_opened(pipeline):
    listings = [list_file(path, "key", None) for path in sorted(pipeline[0].glob("model*"))]
    index = ModelIndex(listings, None)
    assert index.near(listings[4].lsts) == ([2, 3, 4, 5, 6], 0)
    assert index.is_too_far(index.near(listings[4].lsts + 0.1)[1])
