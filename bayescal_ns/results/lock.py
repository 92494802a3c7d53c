"""One job at a time in a run folder, with a lock that a killed job does not leave behind."""

import errno
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bayescal_ns.errors import BayesCalError
from bayescal_ns.progress import log

if TYPE_CHECKING:
    from filelock import BaseFileLock, LeaseCompromise

_LOCK = ".bayescal-ns.lock"
_LEASE = ".bayescal-ns.lease"
_KERNEL_ENOTSUPP = 524
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, _KERNEL_ENOTSUPP)
"""How Lustre, NFS and others say that they were mounted without locks."""
_LEASE_SECONDS = 120.0
"""Twice the minute for which NFS may cache a file's time, so that a renewal is always seen."""
_RENEWALS = 12
"""In each term of the lease, so that a busy process may miss many."""


def lock_folder(folder: Path) -> "BaseFileLock":
    """Return a held lock, for the caller to release."""
    from filelock import Timeout

    try:
        return _flock(folder) or _lease(folder)
    except Timeout:
        raise BayesCalError(
            f"{folder}: another job is writing here; wait for it, or choose another --output"
        ) from None


def _flock(folder: Path) -> "BaseFileLock | None":
    from filelock import FileLock

    # filelock's own fallback never expires, and only the holder's node can tell that it has died.
    lock = FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno in _NO_FLOCK:
            return None
        raise
    return lock


def _lease(folder: Path) -> "BaseFileLock":
    """Hold a file that a thread keeps touching, and that any node may take once that stops."""
    from filelock import SoftFileLease, Timeout

    renewal_s = _LEASE_SECONDS / _RENEWALS
    lease = SoftFileLease(
        folder / _LEASE,
        lease_duration=_LEASE_SECONDS,
        heartbeat_interval=renewal_s,
        on_compromise=_end_job,
    )
    try:
        lease.acquire(timeout=0)
    except Timeout:
        wait_s = _LEASE_SECONDS + 2 * renewal_s
        log.warning(
            "%s is held, on a file system without flock; "
            "waiting up to %.0f s to see whether that job is alive",
            folder,
            wait_s,
        )
        lease.acquire(timeout=wait_s, poll_interval=renewal_s / 2)
    return lease


def _end_job(loss: "LeaseCompromise") -> None:
    """Stop before two jobs write. This runs in the thread, from where no exception can travel."""
    print(
        f"bayescal-ns: error: {loss.lock_file}: this job lost its hold on the folder "
        f"({loss.reason}); once no other job is writing there, the same command resumes",
        file=sys.stderr,
        flush=True,
    )
    os._exit(1)
