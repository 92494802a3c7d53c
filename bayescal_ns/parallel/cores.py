"""Use one machine's cores with no launcher, by forking.

A fork inherits everything, so plug-ins from a notebook and data in memory need not be pickled.
"""

import ctypes
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

from bayescal_ns.errors import BayesCalError
from bayescal_ns.parallel.launcher import has_launcher
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import log, work

T = TypeVar("T")

_PR_SET_PDEATHSIG = 1
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def can_fork() -> bool:
    """A fork is not safe within MPI, nor with the system libraries of macOS."""
    in_mpi = has_launcher() or "mpi4py.MPI" in sys.modules
    return sys.platform == "linux" and not in_mpi and not multiprocessing.current_process().daemon


def usable_cores() -> int:
    """Return the cores that the scheduler and any container allow."""
    cores = len(os.sched_getaffinity(0))
    if _CPU_QUOTA.is_file():
        quota, period = _CPU_QUOTA.read_text().split()
        if quota.isdigit():
            cores = min(cores, round(int(quota) / int(period)))
    return max(cores, 1)


class Memory:
    """The bytes that all the processes of a job share."""

    def __init__(self, total: float) -> None:
        context = multiprocessing.get_context("fork")
        self.total, self._taken = total, context.RawValue("q", 0)
        self._changed = context.Condition()

    @contextmanager
    def taking(self, each: int, most: int) -> Iterator[int]:
        """Wait until there is room for one share, and yield how many were taken."""
        taken = self._taken
        with self._changed:
            self._changed.wait_for(lambda: not taken.value or taken.value + each <= self.total)
            count = min(max(int((self.total - taken.value) // each), 1), most)
            taken.value += count * each
        try:
            yield count
        finally:
            with self._changed:
                taken.value -= count * each
                self._changed.notify_all()


class Cores(Team):
    """Runs whole tasks side by side. Within a task, a process works alone."""

    def __init__(self, count: int, memory: Memory) -> None:
        self.workers, self._memory = count, memory

    def limited(self, bytes_each: float) -> Team:
        count = min(max(int(self._memory.total // bytes_each), 1), self.workers)
        return Cores(count, self._memory)

    @contextmanager
    def reserving(self, bytes_each: float) -> Iterator[Team]:
        with self._memory.taking(int(bytes_each), self.workers) as count:
            yield Cores(count, self._memory)

    def spread(
        self, task: Callable[[Any, Team], T], items: Sequence[Any], costs: Sequence[float] = ()
    ) -> list[T]:
        count = min(self.workers, len(items))
        if count < 2:
            return super().spread(task, items)
        inner = Cores(self.workers // count, self._memory)
        waiting = sorted(range(len(items)), key=lambda index: -costs[index] if costs else index)
        with _forked(lambda index: task(items[index], inner), count) as workers:
            results = _hand_out(waiting, workers)
        return [results[index] for index in range(len(items))]


@contextmanager
def _forked(task: Callable[[int], object], count: int) -> Iterator[dict[Any, Any]]:
    """Yield each worker's process by its pipe. None outlives the block."""
    context, workers = multiprocessing.get_context("fork"), {}
    try:
        for _ in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(task, theirs, os.getpid()))
            process.start()
            theirs.close()
            workers[ours] = process
        yield workers
    finally:
        for pipe, process in workers.items():
            process.kill()
            process.join()
            pipe.close()


def _hand_out(waiting: list[int], workers: dict[Any, Any]) -> dict[int, Any]:
    """Give each worker the next task as soon as it is free, and pass on what they log."""
    busy: dict[Any, int] = {}
    results = {}
    while waiting or busy:
        for pipe in [each for each in workers if each not in busy][: len(waiting)]:
            busy[pipe] = waiting.pop(0)
            pipe.send(busy[pipe])
        ready: list[Any] = wait(list(busy))
        for pipe in ready:
            try:
                kind, content = pipe.recv()
            except (EOFError, ConnectionError):
                workers[pipe].join()
                raise BayesCalError(
                    f"a worker process ended with status {workers[pipe].exitcode}, perhaps for "
                    "lack of memory; set sampler.processes = 1, and the same command resumes"
                ) from None
            if kind == "log":
                logging.getLogger(content.name).handle(content)
            elif kind == "error":
                raise content
            else:
                results[busy.pop(pipe)] = content
    return results


class _Forwarding(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        self.queue.send(("log", record))  # type: ignore[attr-defined]


def _serve(task: Callable[[int], object], pipe: Connection, parent: int) -> None:
    # A worker that outlived a killed job would go on writing, and keep the folder locked.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for logger in (log, work):
        logger.handlers, logger.propagate = [_Forwarding(pipe)], False  # type: ignore[arg-type]
    while True:
        index = pipe.recv()
        try:
            message = "result", task(index)
        except BaseException as error:
            message = "error", _portable(error)
        sys.stdout.flush()
        sys.stderr.flush()
        pipe.send(message)


def _portable(error: BaseException) -> BaseException:
    """Return an error that survives pickling, with the traceback that pickling would lose."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(trace)
    if not isinstance(error, BayesCalError):
        error.add_note(f"In a worker process:\n{trace}")
    return error
