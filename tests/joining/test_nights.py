"""A night of files, as users run it."""

import json
import logging
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import small
import tomli_w
from pyuvdata import UVCal, UVData
from small_nights import PRIOR, RED, configure, log_errors, night, rms, write_files

import bayescal_ns
from bayescal_ns import BayesCalError, plots
from bayescal_ns.cli import main
from bayescal_ns.config.load import load_config
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.night.pieces import PieceInputs, PieceJob
from bayescal_ns.pipeline.night.plan import plan_night
from bayescal_ns.results.store import Store
from bayescal_ns.simulate import simulate

STEADY = RED | {"gain_prior": PRIOR | {"drifting": "broad"}}
DRIFTING = STEADY | {"time_model": "polynomial"}
PER_HOUR = 0.03


def hours():
    return night(integrations=4, integration_s=2400.0, drift=PER_HOUR, channels=8)


@pytest.fixture(scope="module")
def drifted(tmp_path_factory):
    """Four files in two hours. One channel is flagged, and one antenna's data are bad once."""
    folder, simulated = tmp_path_factory.mktemp("night"), hours()
    files = write_files(simulated, folder / "a [night]")
    for index in range(4):
        data = UVData.from_file(path := folder / "a [night]" / f"obs{index:02d}.uvh5")
        data.flag_array[:, 3] = True
        if index == 2:
            own = (data.ant_1_array == 5) != (data.ant_2_array == 5)
            data.data_array[own] = np.random.default_rng(0).normal(size=(6, 8, 1, 2)) @ [0.7, 0.7j]
        data.write_uvh5(path, clobber=True)
    (folder / "a [night]" / "obs04.uvh5").write_bytes(path.read_bytes()[:3000])
    config = configure(simulated, {"steady": STEADY, "drifting": DRIFTING}, **files)
    return config, small.run(config, folder / "out", quick=True)


@pytest.mark.slow
def test_a_drift_is_found_and_followed(drifted):
    run = drifted[1]
    assert run.verdict.best == "drifting" and run.verdict.margin > 20
    gains = run.gains()
    change = np.log(np.abs(gains.gain_array[:, :, -1, 0] / gains.gain_array[:, :, 0, 0]))
    assert change[::2].mean() - change[1::2].mean() == pytest.approx(2 * PER_HOUR, rel=0.15)
    misfits = run.table.set_index("model").misfit
    assert "other gains than the joined" in misfits["steady"] and not misfits["drifting"]
    assert len(list(run.folder.glob("pieces/fits/*/models/*"))) == 4


@pytest.mark.slow
def test_an_unreadable_file_is_reported_and_the_rest_finish(drifted):
    skipped = json.loads((drifted[1].folder / "evidence.json").read_text())["skipped"]
    ((name, why),) = skipped.items()
    assert name.endswith("obs04.uvh5") and "truncated" in why


@pytest.mark.slow
def test_draws_that_are_kept_in_their_modes_give_the_same_gains(drifted, tmp_path, monkeypatch):
    config, plain = drifted
    shutil.copytree(plain.folder, tmp_path / "out")
    shutil.rmtree(tmp_path / "out" / "fits")
    monkeypatch.setattr("bayescal_ns.pipeline.night.summarise.MOST_EXPANDED_BYTES", 0)
    run = small.run(config, tmp_path / "out", quick=True)
    with np.load(next(run.folder.glob("fits/*/models/drifting/result.npz"))) as stored:
        assert "theta.u" in stored and "theta" not in stored
    for name in "gain_array", "quality_array":
        np.testing.assert_allclose(getattr(run.gains(), name), getattr(plain.gains(), name), 1e-3)
    np.testing.assert_allclose(run.posterior(), plain.posterior(), atol=1e-6)
    assert run.table.flux_scale_error.tolist() == pytest.approx(plain.table.flux_scale_error, 1e-3)
    records = [Store(e.folder).load_model(e.fits[0], "drifting") for e in (run, plain)]
    weights = np.random.default_rng(0).normal(size=14)
    np.testing.assert_allclose(*(each.summed_curves(weights) for each in records), atol=1e-5)


@pytest.mark.parametrize(("workers", "sizes"), [(1, [5] * 4), (2, [3, 2] * 4), (20, [1] * 20)])
def test_a_worker_takes_an_intervals_pieces_together_while_all_have_work(workers, sizes):
    config = load_config(configure(hours(), window_channels=2, interval_integrations=1))
    spans = [cut.span for cut in plan_night(config, Team()).cuts.values()]
    job = PieceJob(None, None, None, None)
    batches = job.batches(spans := sorted(spans, key=job.order), workers)
    assert [len(each) for each in batches] == sizes
    assert [span.key for each in batches for span in each] == [span.key for span in spans]


def test_amplitudes_may_drift_while_phases_stay():
    timed = {"type": "polynomial", "drift": 0.2, "phase_drift": 0.002}
    config = configure(hours(), {"a": {"gain_prior": PRIOR, "time_model": timed}})
    problem = small.stages(config | {"calibration": {"mode": "sky"}})[1]
    basis = problem.gain_prior.at(problem.centre, problem.gains).basis
    steady, drifting = np.linalg.norm(basis, axis=1).reshape(14, 2, -1).swapaxes(0, 1)
    ratios = drifting / steady
    np.testing.assert_allclose(ratios[:7], 100 * ratios[7:])


def test_every_file_of_a_skipped_stretch_is_named(tmp_path):
    files = write_files(hours(), tmp_path)
    data = UVData.from_file(tmp_path / "obs03.uvh5")
    for name, channels in ("obs03.uvh5", [0, 1, 2]), ("obs03b.uvh5", [3, 4, 5]):
        data.select(freq_chans=channels, inplace=False).write_uvh5(tmp_path / name, clobber=True)
    skipped = plan_night(load_config(configure(hours(), **files)), Team()).skipped
    assert [Path(name).name for name in skipped] == ["obs03.uvh5", "obs03b.uvh5"]


def test_a_pair_of_windows_says_what_each_one_flagged():
    simulated = night(integrations=2, channels=48)
    model = simulated.model.copy()
    model.data_array[:, 30] *= 30
    config = load_config(configure(simulated, window_channels=24, model=model))
    inputs = PieceInputs.of(config, plan_night(config, Team()))
    notes = inputs.calibrate_relatively(inputs.spans[0])[1].notes
    assert any("of the model look like interference" in note for note in notes)


@pytest.mark.slow
def test_a_fit_that_fails_on_another_rank_reaches_the_leader(mpirun):
    program = """
from bayescal_ns.errors import UnfittableError
from bayescal_ns.parallel.team import assemble

def fit(item, team):
    if item == 1:
        raise UnfittableError("no fit")
    return item

def job():
    try:
        team.spread(fit, [0, 1])
    except UnfittableError as error:
        print(error, team.spread(fit, [2, 3]))

team = assemble()
team.lead(job)
"""
    assert small.call([*mpirun(2), sys.executable, "-c", program]).stdout == "no fit [2, 3]\n"


@pytest.mark.slow
def test_gaps_get_gains_that_are_marked(drifted):
    gains = UVCal.from_file(drifted[1].folder / "gains.calh5")
    measured = gains.total_quality_array[..., 0] > 0
    assert gains.Ntimes > 8 and measured.any(axis=0).sum() == 4 and not measured[3].any()
    assert not gains.flag_array[:5].any()
    errors = log_errors(gains, hours())
    assert rms(errors[3]) < 2 * rms(gains.quality_array[:, 3, 0])


def test_errors_grow_across_a_flagged_band(tmp_path):
    loose = PRIOR | {"scale_mhz": 2.0, "amplitude_departure": 0.05, "phase_departure": 0.05}
    simulated = night(integrations=1)
    config = configure(simulated, {"s": {"gain_prior": loose}}, exclude_mhz=[[153.5, 157.5]])
    config["data"] |= {"model": simulated.complete_model, "window_channels": 4}
    gains = small.run(config, tmp_path, quick=True).gains()
    stated = gains.quality_array[:, :, 0, 0].mean(axis=0)
    assert not gains.flag_array.any() and stated[5] > stated[4] > 1.5 * stated[2]
    assert 0.2 < rms(log_errors(gains, simulated)[4:8]) / rms(stated[4:8]) < 2


@pytest.mark.slow
def test_apply_calibrates_the_night_and_keeps_what_was_rejected_flagged(drifted, tmp_path):
    assert main(["apply", str(drifted[1].folder), "--output", str(tmp_path / "out.uvh5")]) == 0
    found, truth = UVData.from_file(tmp_path / "out.uvh5"), hours().complete_model
    bad = (found.ant_1_array == 5) | (found.ant_2_array == 5)
    bad &= found.time_array == np.unique(found.time_array)[2]
    assert found.flag_array[bad].all() and found.flag_array[~bad].mean() == pytest.approx(1 / 8)
    good = ~found.flag_array & (found.ant_1_array != found.ant_2_array)[:, None, None]
    assert rms((found.data_array - truth.data_array)[good]) < 0.03 * rms(truth.data_array[good])


@pytest.mark.slow
def test_the_report_and_the_notebook(drifted):
    run = drifted[1]
    page = run.write_report().read_text()
    assert "The band and the night" in page and "obs04.uvh5" in page and "4 joined piece" in page
    assert "own hyperparameters" in page and page.count("Warning on") == 1
    store = Store(run.folder)
    pieces = [each["key"] for each in store.load_fit(run.fits[0]).pieces]
    stored_as = run.table.pieces_model.iloc[0]
    sizes = [store.pieces.load_piece(key, stored_as).row["hyper_medians"] for key in pieces]
    sizes = [each["sigma_k"] for each in sizes]
    assert store.load_model(run.fits[0], run.table.model.iloc[0]).piece_hypers == {
        "sigma_k": pytest.approx([min(sizes), np.median(sizes), max(sizes)])
    }
    assert plots.leakage(run).axes[0].lines and plots.waterfall(run, part="chi2").axes
    with pytest.raises(BayesCalError, match="waterfall"):
        plots.residuals(run)
    assert len(run.gain_covariance(0)) == 16 and "drift" in run.posterior()


@pytest.mark.slow
def test_more_files_fit_only_the_new_pieces(tmp_path, caplog):
    files = write_files(hours(), tmp_path / "night")
    first = tmp_path / "night" / "obs00.uvh5"
    first.rename(tmp_path / "later")
    config = configure(hours(), {"drifting": DRIFTING}, **files)
    small.run(config, tmp_path / "out", quick=True)
    (tmp_path / "later").rename(first)
    with caplog.at_level(logging.INFO, "bayescal_ns"):
        grown = small.run(config, tmp_path / "out", quick=True)
    assert caplog.text.count("finished earlier") == 3 and "joined again" in caplog.text
    fresh = small.run(config, tmp_path / "fresh", quick=True)
    np.testing.assert_allclose(grown.gains().gain_array, fresh.gains().gain_array, rtol=1e-6)
    next(grown.folder.glob("pieces/fits/*/models/*/result.npz")).write_bytes(b"")
    caplog.clear()
    with caplog.at_level(logging.INFO, "bayescal_ns"):
        small.run(config, tmp_path / "out", quick=True)
    assert caplog.text.count("finished earlier") == 3 and "joining 4 piece" in caplog.text
    config["calibration"]["join"] = False
    with pytest.raises(BayesCalError, match="--overwrite"):
        small.run(config, tmp_path / "out", quick=True)


@pytest.mark.slow
def test_a_run_is_the_prior_of_the_next_night(tmp_path):
    plain = night(integrations=1)
    rough = np.exp(0.05 * np.random.default_rng(0).normal(size=(12, 7)))
    simulated = simulate(plain.scenario, sky=plain.sky, gains=plain.gains.full * rough)
    first = configure(simulated, {"any": {"gain_prior": "independent"}}, window_channels=4)
    first["data"]["model"] = simulated.complete_model
    small.run(first, tmp_path / "first", quick=True)
    config = configure(simulated, window_channels=4)
    without = small.run(config, tmp_path / "without", quick=True)
    config["calibration"]["reference_gains"] = tmp_path / "first"
    with_it = small.run(config, tmp_path / "with", quick=True)
    errors = [rms(log_errors(each.gains(), simulated)) for each in (with_it, without)]
    assert errors[0] < errors[1] / 2


@pytest.mark.slow
def test_init_joins_a_night_and_check_describes_it(tmp_path, monkeypatch, capsys):
    write_files(hours(), tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(["init", "obs*.uvh5", "--model", "model*.uvh5"]) == 0
    config = load_config("run.toml")
    assert '"obs*.uvh5"' in (tmp_path / "run.toml").read_text()
    assert config.calibration.join and len(config.data.visibilities) == 4
    assert config.competitors["standard"].gain_prior.drifting == "broad"
    assert "joined into one solution" in bayescal_ns.check("run.toml")
    assert main(["init", "none*.uvh5", "--model", "model*.uvh5", "--overwrite"]) == 1
    assert "no file matches" in capsys.readouterr().err


def test_a_join_that_memory_cannot_hold_is_refused_first():
    config = configure(night(integrations=1, channels=400), {"a": {}}, window_channels=10)
    config["sampler"]["max_memory_gb"] = 1.0
    with pytest.raises(BayesCalError, match=r'joining 400 channels needs.*"antenna".*MHz'):
        bayescal_ns.check(config)


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["ranks", "processes"])
def test_workers_that_share_one_join_give_the_result_of_one(workers, mpirun, tmp_path):
    files = {key: str(path) for key, path in write_files(hours(), tmp_path).items()}
    files["visibilities"] = str(tmp_path / "obs0[035].uvh5")
    config = configure(hours(), {"drifting": DRIFTING}, **files)
    alone = small.run(config | {"sampler": {"processes": 1}}, tmp_path / "alone", quick=True)
    (tmp_path / "job.toml").write_text(tomli_w.dumps(config | {"sampler": {"processes": 2}}))
    options = "--output", tmp_path / "out", "--no-report", "--quick"
    launcher = mpirun(2) if workers == "ranks" else []
    job = small.call([*launcher, *small.command("run", tmp_path / "job.toml", *options)])
    assert job.returncode == 0, job.stderr
    shared = bayescal_ns.load(tmp_path / "out")
    np.testing.assert_allclose(shared.table.log_z, alone.table.log_z, rtol=0, atol=0.01)
    np.testing.assert_allclose(shared.gains().gain_array, alone.gains().gain_array, rtol=1e-5)


@pytest.mark.slow
def test_two_ranks_that_are_killed_while_joining_resume(mpirun, tmp_path):
    files = {key: str(path) for key, path in write_files(hours(), tmp_path).items()}
    files["visibilities"] = str(tmp_path / "obs0[03].uvh5")
    config = configure(hours(), {"steady": STEADY, "drifting": DRIFTING}, **files)
    config["sampler"] = {"engine": "polychord", "draws": 100, "target_error": 0.3}
    (tmp_path / "job.toml").write_text(tomli_w.dumps(config))
    output = tmp_path / "out"
    command = small.command("run", tmp_path / "job.toml", "--output", output, "--no-report")
    with subprocess.Popen([*mpirun(2), *command], stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and not any(output.glob("fits/*/models/*/unfinished/plan.pickle")):
            time.sleep(0.01)
        # mpirun would pass a signal on only after a second, in which the job can finish.
        for rank in psutil.Process(job.pid).children():
            with suppress(psutil.NoSuchProcess):
                rank.kill()
    assert not (output / "evidence.json").exists()
    resumed = small.call([*mpirun(2), *command])
    assert resumed.returncode == 0, resumed.stderr
    assert resumed.stderr.count("finished earlier") >= 2
    whole = small.run(config, tmp_path / "whole")
    found = bayescal_ns.load(output)
    np.testing.assert_allclose(found.table.log_z, whole.table.log_z, atol=0.3)
    assert found.verdict.best == "drifting"
