"""PolyChord as an engine, serial or over every MPI rank."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.atomic import cannot_write
from bayescal_ns.errors import BayesCalError
from bayescal_ns.guarded import require_room
from bayescal_ns.inference.samplers import libchord
from bayescal_ns.inference.samplers.checkpoint import restore_checkpoint, save_checkpoint
from bayescal_ns.inference.samplers.dynesty import Dynesty
from bayescal_ns.inference.samplers.engine import DeadPoints, Engine, Task
from bayescal_ns.parallel.launcher import launched
from bayescal_ns.parallel.team import Team, abort, mpi_version

_BYTES_PER_NUMBER = 1000
"""Of a live point. Its files hold some forty times as many numbers, of 24 characters each."""


class _Callbacks:
    """Keeps exceptions out of the Fortran, which would swallow them and carry on."""

    def __init__(self, task: Task, parallel: bool) -> None:
        self._task, self._parallel = task, parallel
        self._folder = task.folder.absolute()
        self.calls, self._highest = 0, -1e29
        self.failure: BaseException | None = None

    def fail(self, error: BaseException) -> None:
        if self._parallel:
            abort(error)
        if self.failure is None:
            self.failure = error

    def report(self, n_dead: int, log_z: float) -> None:
        """Follows each resume file, on rank 0. After a failure those are worthless."""
        if self.failure is None:
            try:
                save_checkpoint(self._folder)
                self._task.report(n_dead, log_z)
            except BaseException as error:
                self.fail(error)

    def log_likelihood(self, cube: Floats) -> float:
        self.calls += 1
        if self.failure is None:
            try:
                value = self._task.log_likelihood(cube)
                self._highest = max(self._highest, value)
                return value
            except BaseException as error:
                self.fail(error)
        # PolyChord cannot be stopped, but it soon ends if each point is barely the best yet.
        self._highest = max(self._highest, 0.0)
        self._highest += 1e-13 * self._highest + 1e-9
        return self._highest

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGINT, lambda *_: self.fail(KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)


@dataclass(frozen=True)
class PolyChord:
    """The same engine for either source of the library."""

    library: libchord.Library
    parallel: bool
    name = "polychord"

    @property
    def source(self) -> str:
        return f"PolyChord {self.library.version} from {self.library.package}"

    def sample(self, task: Task, team: Team) -> DeadPoints:
        (task.folder / "clusters").mkdir(exist_ok=True)
        restore_checkpoint(task.folder)
        try:  # Fortran ends the process if a write fails
            require_room(task.folder, _BYTES_PER_NUMBER * task.live_points * (task.ndim + 2))
        except OSError as error:
            raise cannot_write(task.folder, error) from None
        calls = sum(team.everyone(partial(self._run_on_rank, task)))
        table = np.loadtxt(task.folder / f"{libchord.FILE_ROOT}_dead-birth.txt", ndmin=2)
        birth = np.where(table[:, -1] <= -1e30, -np.inf, table[:, -1])
        return DeadPoints(table[:, :-2], table[:, -2], birth, calls)

    def _run_on_rank(self, task: Task) -> int:
        options = libchord.Options(
            nlive=task.live_points,
            num_repeats=max(task.ndim, 6) if task.nearly_flat else 5 * task.ndim,
            do_clustering=not task.nearly_flat,
            precision_criterion=0.2 if task.nearly_flat else 0.01,
            max_ndead=task.most_dead or -1,
            # PolyChord XORs the seed with the rank, so the low bits are left to it.
            seed=(task.seed % 2**18) << 12,
        )
        callbacks = _Callbacks(task, self.parallel)
        # It cuts paths at 300 characters, so it gets none.
        with contextlib.chdir(task.folder), callbacks.catching_interrupts():
            self.library.run(callbacks.log_likelihood, callbacks.report, task.ndim, options)
        if callbacks.failure is not None:
            raise callbacks.failure
        return callbacks.calls


def _objection(library: libchord.Library, parallel: bool) -> str | None:
    """Say why a build cannot serve one fit on all ranks, or on one rank of several."""
    if launched()[1] == 1:
        return None
    built_for = library.mpi_version()
    if not parallel:
        return built_for and 'always uses every rank; set sampler.parallel = "shared"'
    if built_for is None:
        return "was built without MPI, so each rank would run its own copy; rebuild it with MPI"
    ours = mpi_version()
    if built_for.strip() != ours.strip():
        names = [text.split(",")[0].splitlines()[0] for text in (built_for, ours)]
        return f"was built for {names[0]}, but mpi4py uses {names[1]}; rebuild one for the other"
    return None


def choose_engine(name: str, parallel: bool) -> Engine | None:
    """Return the sampler for ``[sampler] engine``; ``parallel`` if all ranks share each fit."""
    if name == "laplace":
        return None
    libraries = [] if name == "dynesty" else libchord.find_libraries(parallel)
    if not libraries and name == "polychord":
        cure = libchord.HOW_TO_INSTALL
        raise BayesCalError(f"sampler.engine: PolyChord is not installed; {cure}")
    if not libraries:
        return Dynesty()
    objections = [_objection(library, parallel) for library in libraries]
    if None not in objections:
        raise BayesCalError(
            f"sampler.engine: PolyChord from {libraries[0].package} {objections[0]}, "
            'or set sampler.engine = "dynesty"'
        )
    return PolyChord(libraries[objections.index(None)], parallel)
