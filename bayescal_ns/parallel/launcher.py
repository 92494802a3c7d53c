"""What a launcher told this process, read without touching MPI."""

import os

_SIZE_AND_RANK = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",  # Open MPI
    "PMI_SIZE": "PMI_RANK",  # MPICH and Intel MPI, but also srun --mpi=pmi2
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",  # MVAPICH
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",  # srun
}


def launched() -> tuple[int, int]:
    """Return the rank and size that the launcher gave this process."""
    for size in _size_variables():
        if os.environ[size].isdigit():
            return int(os.environ.get(_SIZE_AND_RANK[size], 0)), int(os.environ[size])
    return 0, 1


def has_launcher() -> bool:
    return bool(_size_variables())


def _size_variables() -> list[str]:
    """Return those that were set for this process, not for the shell in which it was typed."""
    names = [name for name in _SIZE_AND_RANK if name in os.environ]
    if not _typed_in_srun_shell():
        return names
    by_mpiexec = "MPI_LOCALNRANKS" in os.environ
    inherited = ["SLURM_STEP_NUM_TASKS"] if by_mpiexec else ["SLURM_STEP_NUM_TASKS", "PMI_SIZE"]
    return [name for name in names if name not in inherited]


def _typed_in_srun_shell() -> bool:
    """Whether Slurm's task is a shell on a terminal, and this process one of its jobs.

    The variables alone cannot tell, as a further srun in that shell passes them on. But its tasks
    have no terminal; and a task's own script, unlike an interactive shell, keeps its commands in
    its process group.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or not task.isdigit() or os.getpgrp() == int(task):
        return False
    import psutil

    try:
        return psutil.Process(int(task)).terminal() is not None
    except psutil.Error:  # a container hides the task, so the variables are all that is known
        return False
