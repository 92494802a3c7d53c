"""Which processes are ranks, and messages between real ones."""

import os
import pty
import shlex
import subprocess
import sys

import pytest
import small

ASK = [
    sys.executable,
    "-c",
    "from bayescal_ns.parallel.launcher import launched; print(launched())",
]
STEP = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}
PMI = {"PMI_SIZE": "8", "PMI_RANK": "0"}
AS_A_TASK = "export SLURM_TASK_PID=$$; "


def in_terminal(script, variables, folder):
    """Run a script as `srun --pty` runs its first task: as the leader of a new terminal."""
    ours, theirs = pty.openpty()
    script = AS_A_TASK + script.format(ask=f"{shlex.join(ASK)} > answer")
    subprocess.run(
        ["bash", "-c", script],
        env={**os.environ, **STEP, **variables},
        preexec_fn=lambda: os.login_tty(theirs),
        cwd=folder,
        check=True,
    )
    os.close(theirs)
    os.close(ours)
    return (folder / "answer").read_text().strip()


# "set -m" is the job control of an interactive shell, and "true" keeps bash from using exec.
@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
@pytest.mark.parametrize(
    ("script", "variables", "size"),
    [
        pytest.param("set -m; {ask}; true", {}, 1, id="typed"),
        pytest.param("set -m; {ask}; true", PMI, 1, id="typed, with --mpi=pmi2"),
        pytest.param("set -m; setsid -w {ask}; true", {}, 1, id="typed, and detached"),
        pytest.param("set -m; OMPI_COMM_WORLD_SIZE=4 {ask}; true", {}, 4, id="mpirun in it"),
        pytest.param("set -m; MPI_LOCALNRANKS=8 {ask}; true", PMI, 8, id="mpiexec in it"),
        pytest.param(
            f"setsid -w bash -c '{AS_A_TASK}exec \"$@\"' - {{ask}}", {}, 8, id="srun in it"
        ),
        pytest.param("exec {ask}", {}, 8, id="the task itself"),
        pytest.param("{ask}; true", {}, 8, id="a wrapper script"),
    ],
)
def test_a_command_typed_in_an_srun_shell_is_no_rank(script, variables, size, tmp_path):
    assert in_terminal(script, variables, tmp_path) == f"(0, {size})"


LARGE = """
from functools import partial
import numpy as np
from mpi4py.util import pkl5
from bayescal_ns.parallel.team import assemble

# Every message counts as one of over 2 GiB, and takes that route.
pkl5._bigmpi.blocksize = 1024

def doubled(values, item):
    values *= 2
    return values

def job():
    values = np.arange(1e5)
    with team.sharing(values):
        back = team.map(partial(doubled, values), [0, 1])[1]
    print(isinstance(team._comm, pkl5.Comm), np.array_equal(back, 2 * np.arange(1e5)))

team = assemble()
team.lead(job)
"""


@pytest.mark.slow
def test_large_objects_travel_to_the_ranks_and_back(mpirun):
    job = small.call([*mpirun(2), sys.executable, "-c", LARGE])
    assert job.stdout.split() == ["True", "True"], job.stderr
