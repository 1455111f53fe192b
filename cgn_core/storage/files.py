"""Whole-file writes and locks: what makes a kill at any moment harmless."""

import errno
import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from cgn_core.errors import InputError

log = logging.getLogger(__name__)


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Readers see the old file or the new one, never a part. `durable` survives a power cut too."""
    temporary = path.with_name(".writing")
    try:
        with temporary.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


@contextmanager
def locked(path: Path, refusal: str, patience: float = 0.0) -> Iterator[None]:
    """Hold a lock that the system releases when this process ends, however it ends."""
    with path.open("ab") as file:
        deadline = time.monotonic() + patience
        while not _acquire(file, path):
            if time.monotonic() >= deadline:
                raise InputError(refusal)
            time.sleep(0.2)
        yield


def is_locked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _acquire(file: BinaryIO, path: Path) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        log.warning(
            "%s: this file system has no locks, so a second writer cannot be refused.", path.parent
        )
    return True
