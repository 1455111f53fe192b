"""Compiled functions on disk, in place of Numba's own cache.

Numba's refuses to import a function if it has nowhere to write, ignores code in a read-only
install, and runs whatever a damaged file holds. Here each signature is one file with a checksum,
and a file that is missing, stale, damaged or unwritable only costs the time to compile.
"""

import hashlib
import inspect
import logging
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from cgn_core.files.writing import write_file

log = logging.getLogger(__name__)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CodeCache(NullCache):
    """One function's compiled code. It is stale once its own file or one of `sources` changes."""

    def __init__(self, function: Callable[..., Any], sources: Sequence[Path]) -> None:
        self._file = Path(inspect.getfile(function)).absolute()
        self._name = f"{self._file.stem}.{function.__name__}"
        self._sources = b"".join(map(_digest_of, (self._file, Path(__file__), *sources)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the first intact copy of the code, or None."""
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in _folders(self._file.parent):
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == self._checksum(name, code):
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Write the code to the first folder that takes it."""
        if result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        name, code = self._file_name(signature, result.codegen), dumps(result._reduce())
        for folder in _folders(self._file.parent):
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                write_file(folder / name, self._checksum(name, code) + code)
                return
        _warn_once()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        return f"{self._name}-{_short_digest((signature, codegen.magic_tuple(), versions))}.code"

    def _checksum(self, name: str, code: bytes) -> bytes:
        return hashlib.sha256(self._sources + name.encode() + code).digest()


def _digest_of(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


def _short_digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def _folders(package: Path) -> Iterator[Path]:
    """Where a package's code may be kept, in order of preference."""
    own = f"{package.name}-{_short_digest(str(package))}"
    chosen = numba.config.CACHE_DIR
    yield Path(chosen, own) if chosen else package / "__pycache__"
    yield Path(user_cache_dir("numba", appauthor=False), own)
    if temporary := _private_temporary_folder():
        yield temporary / own


def _private_temporary_folder() -> Path | None:
    """The user's folder among the temporary files, unless someone else could put code there."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows has such files by user
    try:
        folder = Path(tempfile.gettempdir(), f"cgn-core-{user or 0}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_shared = user is not None and (status.st_uid != user or status.st_mode & 0o022)
    return folder if stat.S_ISDIR(status.st_mode) and not is_shared else None


@cache
def _warn_once() -> None:
    log.warning(
        "Compiled code cannot be saved, so every process compiles it again. "
        "Set NUMBA_CACHE_DIR to a directory that can be written."
    )
