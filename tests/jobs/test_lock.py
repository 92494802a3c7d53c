"""The folder's lock where there is no flock, between real processes that claim to be two nodes."""

import subprocess
import sys
from contextlib import ExitStack

import pytest

pytestmark = pytest.mark.slow

JOB = """
import errno, fcntl, socket, sys
from pathlib import Path
from bayescal_ns.results import lock
from bayescal_ns.results.store import Store

folder, node, code = sys.argv[1:]

def refuse(*arguments):
    raise OSError(getattr(errno, code), "no locks")

fcntl.flock, socket.gethostname, lock._LEASE_SECONDS = refuse, lambda: node, 2.0
with Store(Path(folder)).claimed():
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def start(tmp_path):
    def started(node, code="ENOSYS"):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        job = subprocess.Popen(
            [sys.executable, "-c", JOB, tmp_path, node, code], text=True, **pipes
        )
        jobs.enter_context(job)
        jobs.callback(job.kill)
        return job

    with ExitStack() as jobs:
        yield started


def holds(job):
    return job.stdout.readline() == "held\n"


@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK"])
def test_another_node_takes_the_folder_of_a_killed_job(code, start):
    first = start("a", code)
    assert holds(first)
    first.kill()
    first.wait()
    second = start("b", code)
    assert holds(second)
    assert "without flock; waiting" in second.communicate()[1] and second.returncode == 0


def test_a_living_job_keeps_its_folder_and_frees_it_at_the_end(start):
    first = start("a")
    assert holds(first)
    assert "another job is writing" in start("b").communicate()[1]
    assert first.communicate() == ("", "")
    assert start("b").communicate() == ("held\n", "")


def test_a_job_that_loses_its_hold_stops(start, tmp_path):
    job = start("a")
    assert holds(job)
    (tmp_path / ".bayescal-ns.lease").unlink()
    assert job.wait(timeout=60) == 1 and "lost its hold" in job.stderr.read()
