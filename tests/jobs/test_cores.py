"""Several processes with no launcher, and the progress that they report."""

import logging
import os
import pickle
import pty
import signal
import subprocess
import time
from pathlib import Path

import pytest
import small

from bayescal_ns import BayesCalError
from bayescal_ns import progress as reporting
from bayescal_ns.parallel.cores import Cores, Memory, can_fork
from bayescal_ns.plugins import Spectrum
from bayescal_ns.progress import Progress, Stage, log, metering

pytestmark = pytest.mark.skipif(not can_fork(), reason="processes are forked only on Linux")

MODELS = """
[models.plain]
gain_prior = "fourier"
[models.sky]
spectrum = "fixed_beta"
gain_prior = "fourier"
"""


def cores(count=2, memory=100):
    return Cores(count, Memory(memory))


def test_tasks_run_in_other_processes_and_come_back_in_order(caplog):
    def task(item, team):
        log.warning("on %d", item)
        return item, os.getpid(), team.workers

    items, pids, workers = zip(*cores(4).spread(task, [0, 1], costs=[1, 5]), strict=True)
    assert (items, workers) == ((0, 1), (2, 2)) and len({*pids, os.getpid()}) == 3
    assert sorted(caplog.messages) == ["on 0", "on 1"]


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(first + second)


@pytest.mark.parametrize(
    ("fault", "raised", "message"),
    [
        (BayesCalError("no luck"), BayesCalError, "no luck"),
        (Unpicklable("no ", "luck"), RuntimeError, "Unpicklable: no luck"),
        (None, BayesCalError, "status -9.*sampler.processes = 1"),
    ],
)
def test_a_fault_in_one_task_ends_the_others(fault, raised, message):
    def task(item, team):
        if item:
            signal.pause()
        if fault is None:
            os.kill(os.getpid(), signal.SIGKILL)
        raise fault

    with pytest.raises(raised, match=message):
        cores().spread(task, [0, 1])


def test_tasks_wait_for_memory_and_take_no_more_workers_than_it_holds(tmp_path):
    def task(item, team):
        with team.reserving(60):
            (tmp_path / "held").touch(exist_ok=False)
            time.sleep(0.1)
            (tmp_path / "held").unlink()
        return item

    assert cores().spread(task, [0, 1, 2]) == [0, 1, 2]
    assert [cores(8).limited(each).workers for each in (1, 30, 500)] == [8, 3, 1]


@pytest.mark.slow
def test_two_processes_give_the_results_of_one_with_a_plug_in_that_cannot_be_pickled(tmp_path):
    class Local(Spectrum):
        def shapes(self, x):
            return x**-2.5

    models = {"own": {**small.FIXED, "spectrum": Local()}, "plain": {"gain_prior": small.FOURIER}}
    found = []
    for count in (1, 2):
        config = small.configure(
            small.simulation(), models, sampler={"processes": count, "draws": 100}
        )
        found.append(small.run(config, tmp_path / str(count)).table.log_z.tolist())
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_a_log_gets_the_share_done_and_the_time_left(caplog, monkeypatch):
    monkeypatch.setattr(reporting, "_QUIET_SECONDS", 0)
    with caplog.at_level(logging.INFO, log.name), metering({"a": 1, "b": 3, "c": 50}):
        Progress("c").skip()
        Progress("a").finish()
        Progress("b")(Stage.CHECK, "half way", 0.5)
    assert "25% done, about 0 s left" in caplog.messages
    assert "b: exact draws, half way" in caplog.messages


@pytest.mark.parametrize(("last", "done"), [(Stage.SAMPLER, 20), (Stage.PILOT, 100)])
def test_the_share_done_is_of_the_stages_that_will_run(last, done, caplog, monkeypatch):
    monkeypatch.setattr(reporting, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(reporting, "_REDRAW_SECONDS", -1)
    with caplog.at_level(logging.INFO, log.name), metering({"a": 1}):
        pickle.loads(pickle.dumps(Progress("a", last)))(Stage.PILOT, "nearly over", 0.999)
    assert f"{done}% done, about 0 s left" in caplog.messages


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_killed_job_leaves_no_worker(tmp_path):
    config = small.write_project(tmp_path / "in", MODELS, "processes = 2\ndraws = 100000")
    ours, theirs = pty.openpty()
    subprocess.run(["stty", "cols", "120", "rows", "24"], stdin=theirs, check=True)
    job = subprocess.Popen(
        small.command("run", config, "--output", tmp_path / "out"), stderr=theirs
    )
    os.close(theirs)
    seen = b""
    try:
        while b"sky: exact draws" not in seen:
            seen += os.read(ours, 4096)
        workers = Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split()
    finally:
        job.kill()
        job.wait()
    assert b"%|" in seen and b" left " in seen and len(workers) == 2
    # The terminal ends only when the last process that holds it has gone.
    with pytest.raises(OSError):
        while True:
            os.read(ours, 4096)
    assert not list((tmp_path / "out").rglob("result.json"))
