"""One writer at a time, on any node of a shared file system.

Some file systems grant `flock` on every node at once, and Windows has none. So a lock is a file
that only one process can create, and that its holder keeps touching. It is taken over at once when
its holder has ended on this machine, and otherwise when it has lain untouched for half a minute.
"""

import logging
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import SoftFileLease, Timeout

from cgn_core.errors import InputError, RunError

log = logging.getLogger(__name__)
LEASE_SECONDS = 30.0
_TOUCH_SECONDS, _LOOK_SECONDS = 1.0, 0.1
_QUIET_SECONDS = 3.0  # a longer wait is explained


class Lock:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lease = SoftFileLease(
            path,
            lease_duration=LEASE_SECONDS,
            heartbeat_interval=_TOUCH_SECONDS,
            thread_local=False,
        )

    @property
    def is_held(self) -> bool:
        """False if this process was suspended for so long that another has taken over."""
        owner = self.lease.owner
        return owner is not None and owner.token == self.lease.token

    def confirm(self) -> None:
        if not self.is_held:
            raise RunError(f"{self.path}: this lock was removed, or another process has taken it.")


@contextmanager
def locked(path: Path, refusal: str, patience: float = 0.5) -> Iterator[Lock]:
    """`patience` is how long to wait for a holder that is alive."""
    lock, began, first_seen, explained = Lock(path), time.monotonic(), None, False
    while not _acquire(lock):
        waited, seen = time.monotonic() - began, _last_touch(path) if lock.lease.owner else None
        first_seen = first_seen or seen
        if seen not in (None, first_seen):
            if waited >= patience:
                raise InputError(refusal)
            first_seen = seen
        elif waited > patience + 2 * LEASE_SECONDS:
            raise InputError(f"{refusal} If it has ended, remove {path}.")
        elif waited > _TOUCH_SECONDS:
            _spoil_if_empty(path)
        if waited > _QUIET_SECONDS and not explained:
            explained = True
            log.warning("%s: waiting for the holder of this lock to end.", path)
    try:
        yield lock
    finally:
        with suppress(OSError):  # it expires by itself
            lock.lease.release()


def is_locked(path: Path) -> bool:
    """Without waiting, so a holder that died on another machine counts for half a minute more."""
    import psutil

    touched, owner = _last_touch(path), Lock(path).lease.owner
    if touched is None or owner is None:
        return False
    if owner.hostname == _this_host() and not psutil.pid_exists(owner.pid):
        return time.time() - touched < 2 * _TOUCH_SECONDS
    return time.time() - touched < LEASE_SECONDS


@cache
def _this_host() -> str:
    """The name that filelock records for this machine, to which it adds a container's identity."""
    with suppress(OSError), tempfile.TemporaryDirectory() as directory:
        lease = Lock(Path(directory, "lease")).lease
        with lease:
            if owner := lease.owner:
                return owner.hostname
    return socket.gethostname()


def _acquire(lock: Lock) -> bool:
    try:
        lock.lease.acquire(timeout=_LOOK_SECONDS)
    except Timeout:
        return False
    return True


def _spoil_if_empty(path: Path) -> None:
    """A kill can leave the file made but not written. filelock takes over from any content that it
    cannot read, once that has lain for a while, but never from none.
    """
    with suppress(OSError), path.open("r+b") as file:
        if not file.read(1):
            file.write(b"?")


def _last_touch(path: Path) -> float | None:
    try:
        with path.open("rb") as file:  # NFS asks its server when a file is opened
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None
