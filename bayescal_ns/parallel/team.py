"""All use of MPI. Rank 0 leads; the other ranks wait for functions to run."""

from __future__ import annotations

import io
import operator
import os
import pickle
import sys
import traceback
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar

from bayescal_ns.errors import BayesCalError, UnfittableError
from bayescal_ns.parallel.launcher import launched

if TYPE_CHECKING:
    from bayescal_ns.arrays import Floats

T = TypeVar("T")


class LaunchError(BayesCalError):
    """A rank cannot reach the others, so it must report and fail by itself."""


class Team:
    """One process, doing all the work itself."""

    size = 1
    """The ranks that ``map`` uses."""
    workers = 1
    """The tasks that ``spread`` runs at once."""

    def spread(
        self, task: Callable[[Any, Team], T], items: Sequence[Any], costs: Sequence[float] = ()
    ) -> list[T]:
        """Run long tasks side by side, each with a team of its own; return results in order.

        ``costs`` are their relative times, where those differ.
        """
        return [task(item, self) for item in items]

    def total(self, task: Callable[[Sequence[Any]], Floats], items: Sequence[Any]) -> Floats:
        """Deal the items out, and add up the array that the task makes of each worker's."""
        hands = [items[first :: self.workers] for first in range(self.workers)]
        return reduce(operator.iadd, self.spread(lambda hand, _: task(hand), hands))

    def limited(self, bytes_each: float) -> Team:
        """Return the team with no more workers than memory holds."""
        return self

    @contextmanager
    def reserving(self, bytes_each: float) -> Iterator[Team]:
        """The same, counting what other tasks hold, and waiting until there is room for one."""
        yield self

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Spread calls over the ranks, and return their results in order."""
        return [function(item) for item in items]

    def everyone(self, function: Callable[[], T]) -> list[T]:
        """Call a function once on every rank."""
        return self.map(operator.call, [function] * self.size)

    @contextmanager
    def sharing(self, thing: Any) -> Iterator[None]:
        """Send an object once; each rank then keeps its own copy, with whatever that caches."""
        yield

    def together(self, step: Callable[[], T]) -> T:
        """Take a step on every rank, before any leads. If it fails on one, it fails on all."""
        return step()

    def lead(self, job: Callable[[], T]) -> T | None:
        """Run the job on rank 0, which gets its result, while the other ranks serve it."""
        return job()


class MPITeam(Team):
    """The ranks of COMM_WORLD."""

    def __init__(self, comm: Any) -> None:
        self._comm, self.size = comm, comm.size
        self.workers = comm.size
        self._shared: list[Any] = []

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        self._order("map", function, items)
        parts = self._work(function, items)
        for part in parts:
            if isinstance(part, UnfittableError):
                raise part
        return [parts[i % self.size][i // self.size] for i in range(len(items))]

    def spread(
        self, task: Callable[[Any, Team], T], items: Sequence[Any], costs: Sequence[float] = ()
    ) -> list[T]:
        """Deal the longest task first, and each to the rank with the least to do."""
        costs, loads = costs or [1.0] * len(items), [0.0] * self.size
        hands: list[dict[int, Any]] = [{} for _ in loads]
        for index in sorted(range(len(items)), key=lambda index: -costs[index]):
            rank = loads.index(min(loads))
            hands[rank][index] = items[index]
            loads[rank] += costs[index]
        results = ChainMap(*self.map(partial(_play, task), hands))
        return [results[index] for index in range(len(items))]

    def total(self, task: Callable[[Sequence[Any]], Floats], items: Sequence[Any]) -> Floats:
        """No rank holds more than its own array."""
        hands = [items[first :: self.size] for first in range(self.size)]
        found = self.map(partial(_added_on_leader, task), hands)[0]
        assert found is not None
        return found

    @contextmanager
    def sharing(self, thing: Any) -> Iterator[None]:
        self._order("share", thing)
        self._shared.append(thing)
        try:
            yield
        finally:
            self._order("forget")
            self._shared.pop()

    def together(self, step: Callable[[], T]) -> T:
        fault = None
        try:
            result = step()
        except BayesCalError as error:
            fault = f"on rank {self._comm.rank}: {error}" if self._comm.rank else str(error)
        except BaseException as error:
            abort(error)
        if faults := [each for each in self._comm.allgather(fault) if each]:
            raise BayesCalError(faults[0])
        return result

    def lead(self, job: Callable[[], T]) -> T | None:
        try:
            if self._comm.rank:
                self._serve()
                return None
            result = job()
            self._order("stop")
            return result
        except BaseException as error:
            abort(error)
            raise

    def _serve(self) -> None:
        while True:
            order, *arguments = self._next_order()
            if order == "stop":
                return
            if order == "map":
                self._work(*arguments)
            elif order == "share":
                self._shared += arguments
            else:
                self._shared.pop()

    def _work(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[list[T]]:
        results: list[T] | UnfittableError
        try:
            results = [function(item) for item in items[self._comm.rank :: self.size]]
        except UnfittableError as error:
            results = error  # the leader may do without this fit
        except BaseException as error:
            # The other ranks may be deep in their own work, and would not hear an order.
            abort(error)
            raise
        return self._comm.gather(results)

    def _order(self, *message: Any) -> None:
        places = {id(thing): index for index, thing in enumerate(self._shared)}
        pickled = io.BytesIO()
        # Arrays travel beside the pickle, so that a large one is not copied to be sent.
        arrays: list[pickle.PickleBuffer] = []
        pickler = pickle.Pickler(pickled, protocol=5, buffer_callback=arrays.append)
        pickler.persistent_id = lambda obj: places.get(id(obj))  # type: ignore[method-assign]
        pickler.dump(message)
        self._comm.bcast((pickled.getvalue(), arrays))

    def _next_order(self) -> tuple[Any, ...]:
        pickled, arrays = self._comm.bcast(None)
        unpickler = pickle.Unpickler(io.BytesIO(pickled), buffers=arrays)
        unpickler.persistent_load = self._shared.__getitem__  # type: ignore[method-assign]
        return unpickler.load()


def _play(task: Callable[[Any, Team], T], hand: dict[int, Any]) -> dict[int, T]:
    return {index: task(item, Team()) for index, item in hand.items()}


def _added_on_leader(task: Callable[[Sequence[Any]], Floats], hand: Sequence[Any]) -> Floats | None:
    from mpi4py import MPI

    own, world = task(hand), MPI.COMM_WORLD
    if world.rank:
        world.Reduce(own, None)
        return None
    world.Reduce(MPI.IN_PLACE, own)
    return own


def mpi_version() -> str:
    """Return the name of the MPI that mpi4py uses."""
    from mpi4py import MPI

    return MPI.Get_library_version().rstrip("\0")


def abort(error: BaseException) -> None:
    """Show an error and end every rank at once, from where an exception cannot travel."""
    if isinstance(error, BayesCalError):
        print(f"bayescal-ns: error: {error}", file=sys.stderr)
    elif not isinstance(error, KeyboardInterrupt):
        traceback.print_exception(error)
    sys.stdout.flush()
    sys.stderr.flush()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(1)
    os._exit(1)


def assemble() -> Team:
    """Return the team that the launcher started."""
    _, size = launched()
    if size == 1:
        return Team()
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise LaunchError(
            f"started as {size} MPI ranks, but mpi4py does not load "
            f"({str(error).splitlines()[0]}); run `pip install mpi4py`, or start one process"
        ) from None
    if MPI.COMM_WORLD.size != size:
        raise LaunchError(
            f"the launcher started {size} ranks, but mpi4py sees {MPI.COMM_WORLD.size}: it uses "
            f"another MPI ({MPI.get_vendor()[0]}); launch with that one's mpirun, or reinstall "
            "mpi4py for this one (with srun, try --mpi=pmix)"
        )
    # A plain communicator counts bytes in a C int, and so fails at 2 GiB.
    return MPITeam(pkl5.Intracomm(MPI.COMM_WORLD))
