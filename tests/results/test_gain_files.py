"""The gains command, and whether other programs read what it writes."""

from importlib.util import find_spec

import numpy as np
import pytest
from conftest import require
from pyuvdata import UVCal, UVData
from tiny_runs import refusal, shared_runs

from bayescal_ns import BayesCalError
from bayescal_ns.cli import main
from bayescal_ns.observation.messages import quiet


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return shared_runs(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module", autouse=True)
def no_network():
    with quiet():
        yield


def succeeds(command, run, output, *options):
    assert main([command, str(run.folder), *map(str, options), "--output", str(output)]) == 0


def later(data, seconds):
    data = data.copy()
    data.time_array += seconds / 86400
    data.set_lsts_from_time_array()
    return data


def test_gains_for_other_times_are_those_that_apply_uses(runs, tmp_path, caplog, capsys):
    run, path, raw = runs["pair"], tmp_path / "later.uvh5", later(runs.simulation.data, 300)
    raw.write_uvh5(path)
    options = "--for", path, "--output", tmp_path / "g.calh5"
    assert "add --hold" in refusal(capsys, "gains", run.folder, *options)
    succeeds("gains", run, tmp_path / "g.calh5", "--for", path, "--hold", 300)
    cal = UVCal.from_file(tmp_path / "g.calh5")
    assert np.array_equal(cal.time_array, np.unique(raw.time_array))
    assert np.allclose(cal.gain_array, run.gains().gain_array[:, :, 1:])

    succeeds("apply", run, tmp_path / "out.uvh5", path, "--hold", 300)
    calibrated, gains = UVData.from_file(tmp_path / "out.uvh5"), cal.gain_array[:, :, 0]
    products = gains[raw.ant_1_array] * gains[raw.ant_2_array].conj()
    assert np.allclose(calibrated.data_array * products, raw.data_array)
    for text in cal.history, calibrated.history, caplog.text:
        assert "held at 2 of 2 times, up to 300 s" in text


def test_calfits_joins_spectral_windows_and_refuses_uneven_channels(runs, tmp_path):
    run, data = runs["pair"], runs.simulation.data.copy(metadata_only=True)
    data.flex_spw_id_array, data.spw_array, data.Nspws = np.repeat([2, 1], 3), np.array([2, 1]), 2
    data.reorder_freqs(spw_order="number")
    cal = UVCal.from_file(run.write_gains(tmp_path / "g.calfits", "standard", for_data=data))
    expected = run.gains("standard")
    assert np.array_equal(cal.freq_array, expected.freq_array)
    assert np.array_equal(cal.gain_array, expected.gain_array)
    assert (cal.gain_convention, cal.gain_scale, cal.pol_convention) == ("divide", "Jy", "avg")
    data.select(freq_chans=[0, 1, 3])
    with pytest.raises(BayesCalError, match="evenly spaced channels"):
        run.write_gains(tmp_path / "uneven.calfits", for_data=[data])
    assert [path.name for path in tmp_path.iterdir()] == ["g.calfits"]


def test_a_casa_table_calibrates_a_measurement_set_as_casa_would(runs, tmp_path):
    require(find_spec("casacore"), "python-casacore is not installed")
    from casacore.tables import table

    def columns(name, *wanted):
        with table(str(tmp_path / name), ack=False) as opened:
            return [opened.getcol(column) for column in wanted]

    run, data = runs["pair"], runs.simulation.data.copy()
    data.telescope.antenna_numbers = data.telescope.antenna_numbers.astype(">i4")  # as from FITS
    data.write_uvh5(tmp_path / "raw.uvh5")
    succeeds("apply", run, tmp_path / "direct.ms", tmp_path / "raw.uvh5")
    runs.simulation.data.copy().write_ms(str(tmp_path / "raw.ms"), force_phase=True)
    succeeds("apply", run, tmp_path / "out.ms", tmp_path / "raw.ms")
    succeeds("gains", run, tmp_path / "g.bcal", "--for", tmp_path / "raw.ms")

    raw, first, second, times = columns("raw.ms", "DATA", "ANTENNA1", "ANTENNA2", "TIME")
    gains, errors = (each.reshape(2, 7, 6, 2) for each in columns("g.bcal", "CPARAM", "PARAMERR"))
    feed, time = -5 - data.polarization_array[0], np.unique(times, return_inverse=True)[1]
    corrected = raw[..., 0] / (gains[time, first, :, feed] * gains[time, second, :, feed].conj())
    for name in "direct.ms", "out.ms":
        np.testing.assert_allclose(corrected, columns(name, "DATA")[0][..., 0], rtol=1e-5)
    ours, back = run.gains(), UVCal.from_file(str(tmp_path / "g.bcal"), file_type="ms")
    np.testing.assert_allclose(back.gain_array, ours.gain_array, rtol=1e-6)
    fractional = (errors[..., feed] / np.abs(gains[..., feed])).transpose(1, 2, 0)
    np.testing.assert_allclose(fractional, ours.quality_array[..., 0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["freq", "-freq"])
def test_hera_cal_applies_our_calfits_as_we_do(runs, tmp_path, order):
    require(find_spec("hera_cal"), "hera_cal is not installed")
    from hera_cal.apply_cal import apply_cal

    # Half of this run's channels are flagged, and its gains differ between the integrations.
    run, data, raw = runs["lower"], runs.simulation.data.copy(), tmp_path / "raw.uvh5"
    data.reorder_freqs(channel_order=order)
    data.write_uvh5(raw)
    succeeds("gains", run, tmp_path / "g.calfits", *(["--for", raw] if order == "-freq" else []))
    succeeds("apply", run, tmp_path / "ours.uvh5", raw)
    apply_cal(str(raw), str(tmp_path / "theirs.uvh5"), str(tmp_path / "g.calfits"))
    ours, theirs = (UVData.from_file(tmp_path / f"{name}.uvh5") for name in ("ours", "theirs"))
    assert np.array_equal(ours.flag_array, theirs.flag_array) and ours.flag_array.mean() == 0.5
    np.testing.assert_allclose(theirs.data_array, ours.data_array, rtol=1e-6)
    assert theirs.vis_units == "Jy"


def test_gains_refuses_in_one_line_and_replaces_no_input(runs, tmp_path, capsys):
    run, done, new = runs["pair"], tmp_path / "done.calh5", tmp_path / "new.calh5"
    succeeds("gains", run, done)
    assert np.array_equal(UVCal.from_file(done).gain_array, run.gains().gain_array)
    before = done.read_bytes()
    for said, *options in (
        ("add --overwrite", "--output", done),
        ("part of the run", "--output", run.folder / "gains.calh5", "--overwrite"),
        ("unknown format", "--output", tmp_path / "new.txt"),
        ("does not exist", "--output", new, "--for", tmp_path / "absent.uvh5"),
        ("with --for", "--output", new, "--hold", 60),
    ):
        assert said in refusal(capsys, "gains", run.folder, *options)
    assert list(tmp_path.iterdir()) == [done] and done.read_bytes() == before
