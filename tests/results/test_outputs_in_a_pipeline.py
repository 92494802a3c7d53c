"""Outputs stay right, or say why not, when the data are stored or used in unusual ways."""

import resource
import shutil
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import small
from conftest import require
from pyuvdata import UVCal, UVData
from pyuvdata.utils import uvcalibrate
from tiny_runs import STANDARD, fit, refusal, shared_runs

import bayescal_ns
from bayescal_ns import guarded
from bayescal_ns.cli import main
from bayescal_ns.observation.messages import quiet
from bayescal_ns.simulate import Layout, Observing, Sky

MODELS = {"standard": STANDARD}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return shared_runs(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module", autouse=True)
def no_network():
    with quiet():
        yield


@pytest.fixture
def table():
    require(find_spec("casacore"), "python-casacore is not installed")
    from casacore.tables import table

    return lambda path, **options: table(str(path), ack=False, **options)


def succeeds(command, run, output, *options):
    assert main([command, str(run.folder), *map(str, options), "--output", str(output)]) == 0
    return output


def quickly(runs, folder, visibilities, calibration=(), **data):
    tables = runs.tables | {"data": runs.tables["data"] | {"visibilities": visibilities} | data}
    tables |= {"models": MODELS, "calibration": {"mode": "redundant", **dict(calibration)}}
    return small.run(tables, folder, quick=True)


def mismatch(data, truth):
    good = ~data.flag_array & (data.ant_1_array != data.ant_2_array)[:, None, None]
    return np.linalg.norm((data.data_array - truth.data_array)[good]) / np.linalg.norm(
        truth.data_array[good]
    )


def test_apply_reads_the_column_that_was_fitted(runs, tmp_path, table, caplog):
    from casacore.tables import makecoldesc

    runs.simulation.data.copy().write_ms(str(path := tmp_path / "obs.ms"), force_phase=True)
    with table(path, readonly=False) as rows:
        column = makecoldesc("CORRECTED_DATA", rows.getcoldesc("DATA"))
        rows.addcols(column, {"TYPE": "StandardStMan", "NAME": "corrected"})
        rows.putcol("CORRECTED_DATA", rows.getcol("DATA"))
        rows.putcol("DATA", 3 * rows.getcol("DATA"))
    run = quickly(runs, tmp_path / "run", path, data_column="CORRECTED_DATA")
    found = UVData.from_file(succeeds("apply", run, tmp_path / "a.uvh5"))
    found.unproject_phase()
    assert mismatch(found, runs.simulation.complete_model) < 0.2
    succeeds("apply", run, tmp_path / "b.uvh5", runs.raw)
    assert "has no columns, and the run fitted CORRECTED_DATA" in caplog.text
    succeeds("gains", run, tmp_path / "g.bcal")
    assert "calibrate the column CORRECTED_DATA, and not DATA" in caplog.text


@pytest.mark.parametrize("how", ["backward", pytest.param("unflipped", marks=pytest.mark.slow)])
def test_a_casa_table_follows_the_baselines_of_its_set(runs, tmp_path, table, how):
    path, data = tmp_path / "obs.ms", runs.simulation.data.copy()
    data.write_ms(str(path), force_phase=True, flip_conj=False)
    with table(path, readonly=False) as rows:
        if how == "backward":
            rows.putkeyword("pyuvdata_flip_conj", True)
        first, second, raw = map(rows.getcol, ("ANTENNA1", "ANTENNA2", "DATA"))
    run = quickly(runs, tmp_path / "run", path)
    expected = UVData.from_file(succeeds("apply", run, tmp_path / "a.uvh5")).data_array[..., 0]
    tables = [succeeds("gains", run, tmp_path / "own.bcal")]
    tables.append(succeeds("gains", runs["pair"], tmp_path / "for.bcal", "--for", path))
    start = quickly(runs, tmp_path / "again", path, {"relative_gains": tables[0]})
    np.testing.assert_allclose(start.gains().gain_array, run.gains().gain_array, rtol=0.1)
    if how == "backward":
        shutil.rmtree(path)
        tables.append(succeeds("gains", run, tmp_path / "absent.bcal"))
    for each in tables:
        with table(each) as rows:
            gains = rows.getcol("CPARAM")[:7, :, -5 - data.polarization_array[0]]
        corrected = raw[..., 0] / (gains[first] * gains[second].conj())
        assert np.linalg.norm(corrected - expected) < 0.2 * np.linalg.norm(expected)


@pytest.mark.slow
def test_data_are_calibrated_as_often_as_those_that_were_fitted(runs, tmp_path, capsys, caplog):
    once, new = succeeds("apply", runs["rival"], tmp_path / "once.uvh5"), tmp_path / "new.uvh5"
    theirs = uvcalibrate(runs.simulation.data, runs["pair"].gains(), inplace=False)
    theirs.write_uvh5(tmp_path / "theirs.uvh5", fix_autos=True)
    for source in once, tmp_path / "theirs.uvh5":
        assert "already" in refusal(capsys, "apply", runs["upper"].folder, source, "--output", new)
    second = quickly(runs, tmp_path / "second", once)
    moved = once.rename(tmp_path / "moved.uvh5")
    twice = succeeds("apply", second, tmp_path / "twice.uvh5", moved)
    assert "already" in refusal(capsys, "apply", second.folder, twice, "--output", new)
    assert "calibrated before" not in caplog.text
    succeeds("apply", second, new, runs.raw)
    assert "fitted data that had been calibrated before" in caplog.text
    theirs.history = "Calibrated by another program."
    theirs.write_uvh5(tmp_path / "unsaid.uvh5")
    succeeds("apply", runs["pair"], tmp_path / "unsaid-out.uvh5", tmp_path / "unsaid.uvh5")
    assert 'its units are "Jy", and the run fitted data in "uncalib"' in caplog.text


def with_hands(data, hands):
    whole = None
    for hand in hands:
        other = data.copy()
        other.polarization_array = np.array([hand])
        whole = other if whole is None else whole + other
    return whole


def test_a_rejected_baseline_is_flagged_in_every_hand_under_any_numbering(tmp_path, caplog):
    simulated = small.simulation(
        array=Layout(rings=2),
        observing=Observing(channels=4, integrations=1),
        sky=Sky(known=(small.KNOWN,), missing=()),
    )
    data = with_hands(simulated.data, [-5, -6, -7, -8])
    is_bad = (data.ant_1_array == 4) & (data.ant_2_array == 9)
    data.data_array[is_bad, :, 1] *= 30
    tables = simulated.config(give_relative=False)
    tables["data"] |= {"visibilities": data, "model": with_hands(simulated.model, [-5, -6])}
    run = small.run(tables | {"models": MODELS}, tmp_path / "run", quick=True)
    other = data.copy()
    other.telescope.antenna_numbers = other.telescope.antenna_numbers + 50
    other.ant_1_array, other.ant_2_array = other.ant_1_array + 50, other.ant_2_array + 50
    other.baseline_array = other.antnums_to_baseline(other.ant_1_array, other.ant_2_array)
    other.write_uvh5(tmp_path / "raw.uvh5")
    found = UVData.from_file(succeeds("apply", run, tmp_path / "a.uvh5", tmp_path / "raw.uvh5"))
    assert np.array_equal(found.flag_array[:, 0], np.outer(is_bad, [False, True, True, True]))
    for text in caplog.text, found.history:
        assert "cross hands lack the phase between the feeds" in text
    succeeds("gains", run, tmp_path / "g.calh5")
    assert "rejected samples of 1 baseline(s)" in caplog.text


def test_calfits_says_that_it_cuts_names(runs, tmp_path, caplog):
    data = runs.simulation.data.copy(metadata_only=True)
    runs["pair"].write_gains(tmp_path / "short.calfits", for_data=data)
    assert "cuts" not in caplog.text
    data.telescope.antenna_names = np.array([f"Station_{n}" for n in range(7)])
    path = runs["pair"].write_gains(tmp_path / "long.calfits", for_data=data)
    assert "cuts antenna names to 8 characters, which leaves 1 distinct of 7" in caplog.text
    assert np.array_equal(UVCal.from_file(path).gain_array, runs["pair"].gains().gain_array)


def with_little_room(arguments, n_bytes, program=("-m", "bayescal_ns")):
    """Beyond a limit on a file's size, writes fail as they do on a full disk."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))

    command = [sys.executable, "-B", *program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, preexec_fn=limit, timeout=300)


@pytest.mark.slow
def test_a_full_disk_gives_one_line_for_each_format_and_leaves_nothing(runs, tmp_path, table):
    names = "a.uvh5", "a.uvfits", "a.ms", "g.calh5", "g.calfits", "g.bcal"
    program = (
        "import sys; from bayescal_ns.cli import main\n"
        "for name in sys.argv[2:]:\n"
        "    print(main(['gains' if '/g.' in name else 'apply', sys.argv[1], '--output', name]))"
    )
    paths = [tmp_path / name for name in names]
    done = with_little_room([runs["pair"].folder, *paths], 6000, ("-c", program))
    assert done.returncode == 0 and done.stdout.split() == ["1"] * len(names)
    for line, path in zip(done.stderr.splitlines(), paths, strict=True):
        assert f"{path}: cannot write it" in line and "make room" in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("can_fork", [True, False])
def test_a_run_stops_with_a_message_on_a_full_disk_and_resumes(
    runs, tmp_path, monkeypatch, can_fork
):
    monkeypatch.setattr(guarded, "can_fork", lambda: can_fork)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    run = fit(runs.tables, tmp_path, MODELS, sampler={"engine": "laplace"})
    expected, written = run.gains().gain_array, tmp_path / "gains.calh5"
    size = written.stat().st_size
    written.unlink()
    resource.setrlimit(resource.RLIMIT_FSIZE, (size // 2, usual[1]))
    try:
        with pytest.raises(bayescal_ns.BayesCalError, match=r"gains\.calh5: cannot write it"):
            fit(runs.tables, tmp_path, MODELS, sampler={"engine": "laplace"})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not list(tmp_path.glob("*gains*"))
    again = fit(runs.tables, tmp_path, MODELS, sampler={"engine": "laplace"})
    assert np.array_equal(again.gains().gain_array, expected)
