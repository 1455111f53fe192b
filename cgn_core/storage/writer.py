"""A run's store, written as the run goes, in Zarr's format 2.

A commit writes chunks, then the checkpoint, then the metadata, each file by renaming. Rows never
change once written, so after a kill the metadata and the checkpoint each describe a whole run up to
some iteration. The files are written directly because the zarr library gives no such order, and
takes longer over a commit than a small fit takes altogether.
"""

import errno
import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Blosc

from cgn_core.arrays import Array
from cgn_core.errors import InputError, RunError
from cgn_core.storage.completeness import missing_chunks
from cgn_core.storage.files import replacing
from cgn_core.storage.locks import Lock, locked
from cgn_core.storage.trajectory import COORDINATES, FORMAT_VERSION, Trajectory

METADATA = ".zmetadata"
# Inside an array's directory, where Zarr does not look for members of the group.
LOCK, _CHECKPOINT = "iteration/.lease", "iteration/.checkpoint"
_BEGUN = "iteration/.lock"  # marks a directory as a store before anything is committed
_CODEC = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_SMALLEST_CHUNK, _LARGEST_CHUNK, _CHUNKS = 1_000_000, 128_000_000, 6


class DifferentRunError(InputError):
    """The store holds a run that this one does not continue."""

    def __init__(self, path: Path, difference: str) -> None:
        self.difference = f"{path}: {difference}"
        super().__init__(f"{self.difference}. Choose another path, or remove it.")


class NotAStoreError(InputError):
    """Something else is there, or too little of a store to tell."""


def _raise_if_passing(path: Path, error: Exception) -> None:
    """The file system's trouble may pass, so the store must not be replaced for it."""
    lasting = (None, errno.ENOENT, errno.EINVAL, errno.ENOTDIR, errno.EISDIR)
    if isinstance(error, OSError) and error.errno not in lasting:
        raise RunError(f"{path}: cannot be read now ({error}). Try again.") from None


def read_metadata(path: Path) -> dict[str, Any] | None:
    """None if nothing was committed yet."""
    try:
        metadata: dict[str, Any] = json.loads((path / METADATA).read_bytes())["metadata"]
        written = metadata[".zattrs"]["format_version"]
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        _raise_if_passing(path, error)
        raise NotAStoreError(
            f"{path}: this is not a store of cgn-core, or it is damaged."
        ) from None
    if written != FORMAT_VERSION:
        raise InputError(f"{path}: store format {written} needs a newer release of cgn-core.")
    return metadata


@contextmanager
def open_writer(path: Path, iterations: int) -> Iterator["StoreWriter"]:
    if path.exists() and not (path / _BEGUN).exists() and not _is_empty_or_a_store(path):
        raise NotAStoreError(
            f"{path}: this exists and is not a store of cgn-core. Choose another path."
        )
    with ExitStack() as stack:
        with _write_errors(path):
            (path / _BEGUN).parent.mkdir(parents=True, exist_ok=True)
            (path / _BEGUN).touch()
            refusal = f"{path}: another process is writing this store."
            lock = stack.enter_context(locked(path / LOCK, refusal))
        yield StoreWriter(path, iterations, lock)


def _is_empty_or_a_store(path: Path) -> bool:
    return path.is_dir() and (
        bool(read_metadata(path)) or not any(map(Path.is_file, path.rglob("*")))
    )


@contextmanager
def _write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path}: cannot be written: {error.strerror}. What was stored is intact; "
            "the same command continues from there."
        ) from None


class StoreWriter:
    def __init__(self, path: Path, iterations: int, lock: Lock) -> None:
        self.path, self._iterations, self._lock = path, iterations, lock
        self._metadata: dict[str, Any] = {}  # as on disk
        self._rows_written = 0

    def resume(self, trajectory: Trajectory) -> dict[str, Array] | None:
        """Fill the trajectory from the store and give the solver's state; None for a new store."""
        metadata = read_metadata(self.path)
        if metadata is None:
            return None
        self._refuse_another_run(metadata[".zattrs"], trajectory.attributes)
        try:
            with np.load(self.path / _CHECKPOINT) as file:
                state = dict(file)
            progress = json.loads(state.pop("progress").item())
            self._rows_written = progress["rows"]
            for name, dims in progress["dims"].items():
                trajectory.dims[name] = tuple(dims)
                trajectory.rows[name] = self._read_rows(name, metadata[f"{name}/.zarray"])
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            _raise_if_passing(self.path, error)
            raise DifferentRunError(self.path, f"its checkpoint cannot be read ({error})") from None
        if self._rows_written > self._iterations + 1:
            raise DifferentRunError(
                self.path,
                f"it holds {self._rows_written - 1} iterations, more than the "
                f"{self._iterations} asked for",
            )
        trajectory.attributes["failure_examples"] = progress["failure_examples"]
        # Only the chunk sizes are relied on: a kill may have left the other files ahead of these.
        self._metadata = {
            f"{name}/chunks": metadata[f"{name}/.zarray"]["chunks"] for name in progress["dims"]
        }
        return state

    def is_current(self, trajectory: Trajectory) -> bool:
        metadata = read_metadata(self.path)
        return bool(
            metadata
            and metadata[".zattrs"].items() >= trajectory.attributes.items()
            and metadata["iteration/.zarray"]["shape"] == [len(trajectory)]
            and not missing_chunks(self.path, metadata)
        )

    def commit(self, trajectory: Trajectory, state: dict[str, Array], durable: bool) -> None:
        entries: dict[str, Any] = {".zgroup": {"zarr_format": 2}}
        with _write_errors(self.path):
            self._lock.confirm()
            for name, (dims, values) in (trajectory.fixed | trajectory.final).items():
                entries |= _array_entries(name, dims, values.shape, values.shape, values.dtype)
                if name in trajectory.final or ".zgroup" not in self._metadata:
                    self._write_chunk(name, 0, values, durable)
            for name, rows in trajectory.rows.items():
                chunks = self._metadata.setdefault(
                    f"{name}/chunks", [self._rows_per_chunk(rows[0]), *rows[0].shape]
                )
                dims = ("iteration", *trajectory.dims[name])
                entries |= _array_entries(
                    name, dims, (len(rows), *rows[0].shape), chunks, rows[0].dtype
                )
                self._write_rows(name, rows, chunks, durable)
            progress = {
                "rows": len(trajectory),
                "dims": trajectory.dims,
                "failure_examples": trajectory.attributes["failure_examples"],
            }
            with replacing(self.path / _CHECKPOINT, durable) as file:
                np.savez(file, allow_pickle=False, progress=json.dumps(progress), **state)
            coordinates = " ".join(name for name in COORDINATES if name in trajectory.fixed)
            entries[".zattrs"] = {**trajectory.attributes, "coordinates": coordinates}
            for key, content in entries.items():
                if self._metadata.get(key) != (text := json.dumps(content)):
                    self._write(self.path / key, text.encode(), durable=False)
                    self._metadata[key] = text
            consolidated = {"zarr_consolidated_format": 1, "metadata": entries}
            self._write(self.path / METADATA, json.dumps(consolidated).encode(), durable)
        self._rows_written = len(trajectory)

    def _refuse_another_run(self, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
        labels = {
            "fingerprint": "model or data",
            "first_cluster": "first cluster",
            "predictions": "choice of predictions",
        }
        for key in (
            "fingerprint",
            "solver",
            "solver_options",
            "seed",
            "points",
            "first_cluster",
            "predictions",
        ):
            if stored.get(key) != wanted[key]:
                what = (
                    f"another {labels[key]}"
                    if key in labels
                    else f"{key} {stored.get(key)}, not {wanted[key]}"
                )
                raise DifferentRunError(self.path, f"it holds a run with {what}")

    def _rows_per_chunk(self, row: Array) -> int:
        """Few files, because cluster file systems count them; but a chunk is rewritten whole."""
        size = max(row.nbytes, 1000)
        wanted = max(_SMALLEST_CHUNK // size, math.ceil((self._iterations + 1) / _CHUNKS))
        return max(1, min(wanted, _LARGEST_CHUNK // size))

    def _write_rows(self, name: str, rows: list[Array], chunks: list[int], durable: bool) -> None:
        for index in range(self._rows_written // chunks[0], math.ceil(len(rows) / chunks[0])):
            chunk = np.zeros(chunks, rows[0].dtype)
            for position, row in enumerate(rows[index * chunks[0] : (index + 1) * chunks[0]]):
                chunk[position] = row
            self._write_chunk(name, index, chunk, durable)

    def _read_rows(self, name: str, array: dict[str, Any]) -> list[Array]:
        chunks, rows = array["chunks"], []
        for index in range(math.ceil(self._rows_written / chunks[0])):
            content = _CODEC.decode(self._chunk_path(name, index, len(chunks)).read_bytes())
            rows += list(np.frombuffer(content, array["dtype"]).reshape(chunks))
        return rows[: self._rows_written]

    def _chunk_path(self, name: str, index: int, dimensions: int) -> Path:
        return self.path / name / (str(index) + ".0" * (dimensions - 1))

    def _write_chunk(self, name: str, index: int, values: Array, durable: bool) -> None:
        (self.path / name).mkdir(exist_ok=True)
        content = _CODEC.encode(np.ascontiguousarray(values))
        self._write(self._chunk_path(name, index, values.ndim), content, durable)

    @staticmethod
    def _write(path: Path, content: bytes, durable: bool) -> None:
        with replacing(path, durable) as file:
            file.write(content)


def _array_entries(
    name: str, dims: tuple[str, ...], shape: Any, chunks: Any, dtype: np.dtype[Any]
) -> dict[str, Any]:
    return {
        f"{name}/.zattrs": {"_ARRAY_DIMENSIONS": list(dims)},
        f"{name}/.zarray": {
            "zarr_format": 2,
            "shape": list(shape),
            "chunks": list(chunks),
            "dtype": dtype.str,
            "compressor": _CODEC.get_config(),
            "fill_value": "NaN" if dtype.kind == "f" else None,  # a lost chunk is no perfect fit
            "filters": None,
            "order": "C",
        },
    }
