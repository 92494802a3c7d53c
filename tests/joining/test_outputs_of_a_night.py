"""What `gains`, `apply` and `check` make of a night whose files were not all fitted."""

import shutil
from importlib.util import find_spec

import numpy as np
import pytest
import small
import small_nights as nights
from conftest import require
from pyuvdata import UVCal, UVData

import bayescal_ns
from bayescal_ns.cli import main
from bayescal_ns.observation.messages import quiet


@pytest.fixture(scope="module", autouse=True)
def no_network():
    with quiet():
        yield


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Of five files 200 s apart, the second has no model and the fourth is truncated."""
    folder, simulated = tmp_path_factory.mktemp("night"), nights.night(5, 200.0)
    config = nights.configure(simulated, **nights.write_files(simulated, folder))
    config["data"]["lst_tolerance_s"] = 1.0
    model = UVData.from_file(folder / "model01.uvh5")
    model.flag_array[:] = True
    model.write_uvh5(folder / "model01.uvh5", clobber=True)
    (folder / "obs03.uvh5").write_bytes((folder / "obs03.uvh5").read_bytes()[:5000])
    return folder, small.run(config, folder / "run", quick=True), config


def succeeds(command, run, output, *options):
    assert main([command, str(run.folder), *map(str, options), "--output", str(output)]) == 0
    return output


def test_apply_names_the_file_that_it_lacks_and_the_times_that_were_not_fitted(
    night, tmp_path, caplog
):
    folder, run, _ = night
    succeeds("apply", run, tmp_path / "one.uvh5", folder / "obs02.uvh5")
    assert "fitted" not in caplog.text
    whole = UVData.from_file(succeeds("apply", run, tmp_path / "all.uvh5"))
    assert whole.Ntimes == 4
    for text in caplog.text, whole.history:
        assert "obs03.uvh5 is left out" in text
        assert "1 of 1 times, up to 200 s from a fitted one; the data there were not fitted" in text


def test_gains_are_on_the_raw_files_times_where_the_format_and_the_disk_allow(
    night, tmp_path, caplog
):
    require(find_spec("casacore"), "python-casacore is not installed")
    folder, run, _ = night
    raw = [folder / f"obs0{number}.uvh5" for number in (0, 1, 2, 4)]
    expected = UVCal.from_file(succeeds("gains", run, tmp_path / "for.calh5", "--for", *raw))
    table = UVCal.from_file(str(succeeds("gains", run, tmp_path / "g.bcal")), file_type="ms")
    np.testing.assert_allclose(table.time_array, expected.time_array, rtol=0, atol=1e-7)
    np.testing.assert_allclose(table.gain_array, expected.gain_array, rtol=1e-6)
    assert "of the run's own" not in caplog.text
    even = UVCal.from_file(succeeds("gains", run, tmp_path / "g.calfits"))
    assert even.Ntimes == run.gains().Ntimes and "uneven times" in caplog.text

    moved = bayescal_ns.load(shutil.copytree(run.folder, tmp_path / "run"))
    settings = moved.folder / "resolved.toml"
    settings.write_text(settings.read_text().replace("obs0", "gone0"))
    succeeds("gains", moved, tmp_path / "moved.bcal")
    assert "raw files are not on disk" in caplog.text


def test_check_says_each_message_once_with_a_count(tmp_path):
    simulated = nights.night(6)
    files = nights.write_files(simulated, tmp_path)
    for number, path in enumerate(sorted(tmp_path.glob("obs*"))):
        data = UVData.from_file(path)
        data.flip_conjugation()
        data.flag_array[:] = number > 2
        data.write_uvh5(path, clobber=True, run_check=False)
    lines = bayescal_ns.check(nights.configure(simulated, **files), everything=True).splitlines()
    for words in "point backwards", "would be skipped":
        (line,) = [each for each in lines if words in each]
        assert line.endswith("(and 2 more like it)")
