"""Survive writers that end the process when the disk fills, as HDF5's and casacore's do."""

import errno
import multiprocessing
import os
import pickle
import sys
import tempfile
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from bayescal_ns.parallel.cores import can_fork

Result = TypeVar("Result")

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_FAILED_WRITE = "write error", "write failed"
"""casacore's and HDF5's words. After a short write, casacore quotes a stale errno."""
_HEADER_BYTES = 200_000
"""Above what a file needs besides its arrays."""


def require_room(folder: Path, n_bytes: int) -> None:
    """Raise OSError unless that much can be written there now. Quotas count too."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(probe.fileno(), 0, n_bytes)


def guarded(write: Callable[[], Result], path: Path, n_bytes: int) -> Result:
    """Return what ``write`` does, and raise OSError if it fails for lack of room at ``path``.

    It runs in a fork, so it must return whatever it changes. Where a fork is unsafe, room for
    about ``n_bytes`` is tried for first.
    """
    if not can_fork():
        require_room(path.parent, n_bytes + _HEADER_BYTES)
        return write()
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    with os.fdopen(os.memfd_create("stderr"), "w+", errors="replace") as complaints, ours:
        process = context.Process(target=_report, args=(write, theirs, complaints.fileno()))
        process.start()
        theirs.close()
        try:
            outcome = pickle.loads(ours.recv_bytes())
        except EOFError:
            outcome = None
        finally:
            process.kill()
            process.join()
        complaints.seek(0)
        said = complaints.read()
    # h5py may only print a failure to flush, so even a writer that returned is not believed.
    for number in _NO_ROOM:
        if os.strerror(number) in said:
            raise OSError(number, os.strerror(number))
    if any(words in said for words in _FAILED_WRITE):
        raise OSError("a write fell short, as on a full disk")
    if outcome is None:
        raise OSError("its writer was stopped, as for lack of memory or disk")
    result, error = outcome
    if error is not None:
        raise error
    return result


def _report(write: Callable[[], Any], pipe: Connection, stderr: int) -> None:
    os.dup2(stderr, 2)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="replace")
    sys.unraisablehook, sys.excepthook = sys.__unraisablehook__, sys.__excepthook__
    outcome: tuple[Any, Exception | None]
    try:
        outcome = write(), None
    except Exception as error:
        traceback.print_exception(error, limit=0)
        outcome = None, error
    pipe.send_bytes(pickle.dumps(outcome))
