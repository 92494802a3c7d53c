"""Nights with the faults of an ordinary one give the gains of a clean one."""

import shutil

import numpy as np
import pytest
import small
from pyuvdata import UVData
from small_nights import configure, night, rms, write_files

from bayescal_ns.cli import main
from bayescal_ns.joining.jumps import Interval, find_jumps
from bayescal_ns.observation.messages import quiet
from bayescal_ns.results.store import Store


@pytest.fixture(autouse=True)
def no_network():
    with quiet():
        yield


def three():
    return night(integrations=3, integration_s=200.0)


def edit(path, change):
    data = UVData.from_file(path)
    change(data)
    data.write_uvh5(path, clobber=True)


def flag_all(data):
    data.flag_array[:] = True


def calibrated(run, folder, *files):
    output = folder / "calibrated.uvh5"
    arguments = [run.folder, *files, "--output", output, "--overwrite"]
    assert main(["apply", *map(str, arguments)]) == 0
    return UVData.from_file(output)


def error_of(found, simulated):
    """The rms of calibrated less true visibilities, over that of the true ones."""
    truth = simulated.complete_model
    errors = []
    for row in np.flatnonzero(found.ant_1_array != found.ant_2_array):
        time = np.abs(np.unique(truth.time_array) - found.time_array[row]).argmin()
        true = truth.get_data(found.ant_1_array[row], found.ant_2_array[row])[time]
        errors.append((found.data_array[row, :, 0] - true)[~found.flag_array[row, :, 0]])
    return rms(np.concatenate(errors)) / rms(
        truth.data_array[truth.ant_1_array != truth.ant_2_array]
    )


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    with quiet():
        config = configure(three(), **write_files(three(), folder))
        return folder, small.run(config, folder / "run", quick=True)


@pytest.fixture
def job(clean, tmp_path):
    """Runs a copy of the clean files, which the test may change first."""
    for path in clean[0].glob("*.uvh5"):
        shutil.copy(path, tmp_path)
    config = configure(three(), visibilities=tmp_path / "obs*", model=tmp_path / "model*")
    return lambda: small.run(config, tmp_path / "run", quick=True)


def assert_same_gains(run, other):
    np.testing.assert_allclose(run.gains().gain_array, other.gains().gain_array, rtol=1e-4)
    assert run.table.n_samples[0] == other.table.n_samples[0]


@pytest.mark.slow
def test_antennas_are_known_by_name_or_place_whatever_their_numbers(clean, job, tmp_path):
    def renumber(data):
        data.telescope.antenna_numbers = 6 - np.asarray(data.telescope.antenna_numbers)
        data.ant_1_array, data.ant_2_array = 6 - data.ant_1_array, 6 - data.ant_2_array
        data.baseline_array = data.antnums_to_baseline(data.ant_1_array, data.ant_2_array)

    def rename(data):
        data.telescope.antenna_names = [f"new{n}" for n in data.telescope.antenna_numbers]

    edit(tmp_path / "obs01.uvh5", renumber)
    edit(tmp_path / "obs02.uvh5", rename)
    assert_same_gains(run := job(), clean[1])
    assert error_of(calibrated(run, tmp_path), three()) < 0.03


@pytest.mark.slow
def test_tables_that_each_lack_an_antenna_are_one_night(job, tmp_path):
    for index in range(3):
        kept = {"antenna_nums": np.delete(np.arange(7), index), "keep_all_metadata": False}
        edit(tmp_path / f"obs0{index}.uvh5", lambda data, kept=kept: data.select(**kept))
    run = job()
    found = calibrated(run, tmp_path)
    assert found.Nants_data == 7 and not found.flag_array.any()
    assert error_of(found, three()) < 0.03
    assert not run.table.misfit[0]


@pytest.mark.slow
def test_a_file_that_is_there_again_counts_once(clean, job, tmp_path):
    again = UVData.from_file(tmp_path / "obs01.uvh5")
    again.reorder_blts("baseline", conj_convention="ant2<ant1")
    again.write_uvh5(tmp_path / "obs01.again.uvh5")
    calibrated(clean[1], tmp_path, tmp_path / "obs02.uvh5").write_uvh5(tmp_path / "obs02.cal.uvh5")
    assert_same_gains(run := job(), clean[1])
    reasons = " ".join(run._finished.ledger.skipped.values())
    assert "so they count once" in reasons and "obs02.cal.uvh5 is calibrated" in reasons
    assert calibrated(run, tmp_path).Ntimes == 3


@pytest.mark.slow
def test_a_flagged_file_stops_neither_init_nor_a_later_try(job, tmp_path, monkeypatch):
    edit(tmp_path / "obs02.uvh5", flag_all)
    (tmp_path / "obs02.uvh5").rename(tmp_path / "later")
    before = calibrated(job(), tmp_path, tmp_path / "obs00.uvh5")
    (tmp_path / "later").rename(tmp_path / "obs02.uvh5")
    job()
    after = calibrated(job(), tmp_path, tmp_path / "obs00.uvh5")
    np.testing.assert_allclose(after.data_array, before.data_array, rtol=1e-4)
    edit(tmp_path / "obs01.uvh5", flag_all)
    monkeypatch.chdir(tmp_path)
    assert main(["init", "obs*", "--model", "model*"]) == 0


@pytest.mark.slow
def test_files_of_one_polarisation_each_are_one_night(clean, job, tmp_path):
    """The last time lacks the second feed."""
    for path in [*tmp_path.glob("*0[01].uvh5")]:
        other = UVData.from_file(path)
        other.polarization_array[:] = -11 - other.polarization_array
        other.write_uvh5(path.with_suffix(".other.uvh5"))
    run = job()
    assert len(run.fits) == 2 and not run._finished.ledger.skipped
    both, one = run.gains(), clean[1].gains()
    feed = both.jones_array.tolist().index(one.jones_array[0])
    np.testing.assert_allclose(both.gain_array[..., feed], one.gain_array[..., 0], rtol=1e-4)
    assert calibrated(run, tmp_path).Npols == 2


@pytest.mark.slow
@pytest.mark.parametrize("kept", [0, 1, 2])
def test_a_window_between_flagged_ones_counts_once(kept, tmp_path):
    simulated = night(integrations=1, channels=16)
    low = 149.5 + 4 * kept
    config = configure(simulated, exclude_mhz=[[0, low], [low + 4, 200]])
    alone = small.run(config, tmp_path / "a", quick=True)
    config["data"]["window_channels"] = 4
    among = small.run(config, tmp_path / "b", quick=True)
    assert among.table.n_samples[0] == alone.table.n_samples[0]
    assert among.table.log_z[0] == pytest.approx(alone.table.log_z[0], abs=2)  # each ± 1
    errors = [r.gains().quality_array[:, 4 * kept : 4 * kept + 4] for r in (among, alone)]
    assert rms(errors[0]) == pytest.approx(rms(errors[1]), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sky", "redundant"])
def test_an_antenna_that_jumps_gets_new_gains(mode, tmp_path):
    simulated = night(integrations=5, integration_s=200.0)
    files = write_files(simulated, tmp_path)

    def slip(data):
        gains = np.ones((7, data.Nfreqs), complex)
        gains[2] = 0.8 * np.exp(2j * np.pi * 5e-9 * data.freq_array)
        data.data_array[..., 0] *= gains[data.ant_1_array] * gains[data.ant_2_array].conj()
        data.data_array.imag[data.ant_1_array == data.ant_2_array] = 0

    for index in 3, 4:
        edit(tmp_path / f"obs0{index}.uvh5", slip)
    (tmp_path / "obs02.uvh5").rename(tmp_path / "between.uvh5")
    models = {"red": {"spectrum": "fixed_beta"}} if mode == "redundant" else None
    config = configure(simulated, models, mode, **files)
    config["calibration"].pop("relative_gains", None)
    run = small.run(config, tmp_path / "run", quick=True)
    (jump,) = Store(run.folder).load_fit(run.fits[0]).jumps
    assert jump["antenna"] == 2 and jump["delay_ns"] == pytest.approx(5, abs=0.7)
    assert "jump" in run.table.notes[0]
    assert mode == "redundant" or not run.table.misfit[0]  # its plain model misfits without a jump
    found = calibrated(run, tmp_path)
    assert not found.flag_array.any() and error_of(found, simulated) < 0.035
    errors = run.gains().quality_array.mean(axis=(1, 2, 3))
    assert errors.argmax() == 2
    between = calibrated(run, tmp_path, tmp_path / "between.uvh5", "--hold", 300)
    own = (between.ant_1_array == 2) | (between.ant_2_array == 2)
    assert between.flag_array[own].all() and not between.flag_array[~own].any()


FREQS_HZ = 150e6 + 5e5 * np.arange(32)


def intervals(rng, gains, error=0.01):
    """Each has a phase of its own in every channel, as fits do."""
    for index, true in enumerate(gains):
        noise = error * rng.normal(size=(true.shape[1], 2)) @ [1, 1j] / np.sqrt(2)
        common = np.exp(2j * np.pi * rng.random((len(true), 1)))
        start = 2459000 + index * 180 / 86400
        yield Interval(
            true * common * np.exp(noise), np.full(len(noise), error), start, start + 0.002
        )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("count", [0, 1, 6, 20])
def test_the_jumps_that_are_found_undo_those_that_were_made(seed, count):
    rng = np.random.default_rng(seed)
    gains = np.ones((6, len(FREQS_HZ), 20), complex)
    gains *= np.exp(rng.normal(size=(len(FREQS_HZ), 20, 2)) @ [0.2, 3j])
    steady, delays = gains.copy(), rng.uniform(2e-9, 500e-9, count)
    gains[3:, :, :count] *= np.exp(2j * np.pi * np.outer(FREQS_HZ, delays))
    gains[2:4, :, 0] = gains[3, :10] = 0
    jumps = list(find_jumps(intervals(rng, gains), FREQS_HZ, np.arange(20)))
    assert len(jumps) <= count and len({each.antenna for each in jumps}) == len(jumps)
    left = gains[-1] / steady[-1]
    for jump in jumps:
        left[:, jump.antenna] /= jump.factor(FREQS_HZ)
    assert np.abs(left / left[:, -1:] - 1).max() < 0.1


@pytest.mark.slow
def test_a_calibrated_file_in_the_place_of_the_raw_one_is_refused(job, tmp_path, capsys):
    run = job()
    calibrated(run, tmp_path, tmp_path / "obs01.uvh5").write_uvh5(
        tmp_path / "obs01.uvh5", clobber=True
    )
    assert main(["apply", str(run.folder), "--output", str(tmp_path / "twice.uvh5")]) == 1
    assert "obs01.uvh5 is calibrated already" in capsys.readouterr().err


@pytest.mark.slow
def test_a_file_whose_model_has_another_convention_is_skipped(tmp_path):
    simulated = night(integrations=3, integration_s=600.0)
    files = write_files(simulated, tmp_path)
    for index, convention in enumerate(["avg", "avg", "sum"]):
        model = UVData.from_file(path := tmp_path / f"model0{index}.uvh5")
        model.pol_convention = convention
        model.write_uvh5(path, clobber=True)
    run = small.run(configure(simulated, **files), tmp_path / "run", quick=True)
    ((name, why),) = run._finished.ledger.skipped.items()
    assert name.endswith("obs02.uvh5") and "pol_convention" in why
