"""An analysis's checkpoint: the results of its costly steps, each under a digest of its inputs.

An analysis is decided by those results. So one that starts again and is handed them retraces its
path in moments, and ends as if it had never stopped. A result that was cut short, or is not found
under its inputs, is simply computed again.
"""

import io
import struct
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cgn_core.arrays import Array
from cgn_core.errors import InputError, RunError
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.storage.locks import locked

# Whole steps, and the evaluations of the step that is under way.
_STEPS, _UNDER_WAY, _LOCK = "steps.journal", "under-way.journal", "journal.lease"
_HEAD = struct.Struct("<32sQI")  # the digest, and the content's length and checksum


class _Book:
    """One file, only ever appended to. What earlier processes wrote is handed out once."""

    def __init__(self, file: BinaryIO, identity: str) -> None:
        self._file, self._identity, self._turn = file, identity, threading.Lock()
        self.earlier: dict[str, list[tuple[int, int]]] = defaultdict(list)
        size, end = file.seek(0, io.SEEK_END), file.seek(0)
        while len(head := file.read(_HEAD.size)) == _HEAD.size:
            key, length, checksum = _HEAD.unpack(head)
            if length > size or zlib.crc32(key + file.read(length)) != checksum:
                break
            if not end and key != identity.encode():
                break
            if end:
                self.earlier[key.decode()].append((end + _HEAD.size, length))
            end = file.tell()
        file.truncate(end)
        if not end:
            self.add(identity, [])

    def take(self, key: str) -> list[Array] | None:
        with self._turn:
            if not self.earlier.get(key):
                return None
            start, length = self.earlier[key].pop(0)
            self._file.seek(start)
            content = io.BytesIO(self._file.read(length))
        arrays = []
        while content.tell() < length:
            arrays.append(np.lib.format.read_array(content, allow_pickle=False))
        return arrays

    def add(self, key: str, arrays: Sequence[Array]) -> None:
        buffer = io.BytesIO()
        for array in arrays:
            np.lib.format.write_array(buffer, np.asarray(array), allow_pickle=False)
        content = buffer.getvalue()
        head = _HEAD.pack(key.encode(), len(content), zlib.crc32(key.encode() + content))
        with self._turn:
            self._file.write(head + content)
            self._file.flush()

    def clear(self) -> None:
        with self._turn:
            self.earlier.clear()
            self._file.truncate(0)
        self.add(self._identity, [])


class Journal:
    def __init__(self, path: Path, steps: _Book, under_way: _Book) -> None:
        self.path, self._steps, self._under_way = path, steps, under_way
        self.is_resumed = bool(steps.earlier or under_way.earlier)

    def recall(self, key: str, within_step: bool = False) -> list[Array] | None:
        with _file_errors(self.path):
            return (self._under_way if within_step else self._steps).take(key)

    def note(self, key: str, arrays: Sequence[Array], within_step: bool = False) -> None:
        with _file_errors(self.path):
            (self._under_way if within_step else self._steps).add(key, arrays)

    def end_step(self) -> None:
        with _file_errors(self.path):
            self._under_way.clear()


@contextmanager
def open_journal(path: Path, identity: object) -> Iterator[Journal]:
    """What was noted under another `identity` is dropped."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: a checkpoint is a directory, and this is a file.")
    with ExitStack() as stack:
        with _file_errors(path):
            path.mkdir(parents=True, exist_ok=True)
            refusal = f"{path}: another process is running this analysis."
            stack.enter_context(locked(path / _LOCK, refusal))
            books = [
                _Book(stack.enter_context((path / name).open("a+b")), fingerprint(identity))
                for name in (_STEPS, _UNDER_WAY)
            ]
        yield Journal(path, *books)


def discard_journal(path: Path) -> None:
    """Only its own files: the directory may be the user's."""
    for name in (_STEPS, _UNDER_WAY):
        (path / name).unlink(missing_ok=True)
    with suppress(OSError):
        path.rmdir()


@contextmanager
def _file_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path}: the analysis's checkpoint cannot be used now ({error.strerror}). "
            "The same command continues from it."
        ) from None
