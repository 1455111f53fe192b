"""A run's store, written as the run goes, in Zarr's format 2.

A commit writes chunks, then the checkpoint, then the metadata, each file by renaming. Rows never
change once written, so after a kill the metadata and the checkpoint each describe a whole run up to
some iteration. The files are written directly because the zarr library gives no such order, and
takes longer over a commit than a small fit takes altogether.
"""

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
from cgn_core.problems.predictors import Labelled
from cgn_core.storage.archives import members
from cgn_core.storage.completeness import checksum, is_whole, read_chunk
from cgn_core.storage.files import replacing
from cgn_core.storage.locks import Lock, locked
from cgn_core.storage.metadata import (
    METADATA,
    Checksums,
    NotAStoreError,
    consolidated,
    raise_if_passing,
    read_metadata,
)
from cgn_core.storage.trajectory import COORDINATES, FINISHED, Trajectory

# Inside an array's directory, where Zarr does not look for members of the group.
LOCK, _CHECKPOINT = "iteration/.lease", "iteration/.checkpoint"
_BEGUN = "iteration/.lock"  # marks a directory as a store before anything is committed
_CODEC = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_SMALLEST_CHUNK, _LARGEST_CHUNK, _CHUNKS = 1_000_000, 128_000_000, 6
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)


class DifferentRunError(InputError):
    """The store holds a run that this one does not continue."""

    def __init__(self, path: Path, difference: str) -> None:
        self.difference = f"{path}: {difference}"
        super().__init__(f"{self.difference}. Choose another path, or remove it.")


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
        self._checksums: Checksums = {}
        self._rows_written = 0

    def resume(self, trajectory: Trajectory) -> dict[str, Array] | None:
        """Fill the trajectory from the store, and return the solver's state.

        None means a new store, which leaves the trajectory empty, or a finished run that has no
        checkpoint, which fills it with all that the store holds.
        """
        metadata = read_metadata(self.path)
        if metadata is None:
            return None
        self._refuse_another_run(metadata[".zattrs"], trajectory.attributes)
        try:
            state = self._read_checkpoint(metadata)
            if state is None:
                self._read_finished(trajectory, metadata)
            else:
                progress = json.loads(state.pop("progress").item())
                self._read_rows(trajectory, metadata, progress["dims"], progress["rows"])
                trajectory.attributes["failure_examples"] = progress["failure_examples"]
        except _UNREADABLE as error:
            raise_if_passing(self.path, error)
            raise DifferentRunError(self.path, f"it is incomplete or damaged ({error})") from None
        if self._rows_written > self._iterations + 1:
            raise DifferentRunError(
                self.path,
                f"it holds {self._rows_written - 1} iterations, more than the "
                f"{self._iterations} asked for",
            )
        return state

    def start_again(self) -> None:
        """Make the next commit replace every row."""
        self._rows_written = 0

    def is_current(self, trajectory: Trajectory) -> bool:
        metadata = read_metadata(self.path)
        return bool(
            metadata
            and metadata[".zattrs"].items() >= trajectory.attributes.items()
            and metadata["iteration/.zarray"]["shape"] == [len(trajectory)]
            and is_whole(self.path)
        )

    def commit(self, trajectory: Trajectory, state: dict[str, Array] | None, durable: bool) -> None:
        """Save the run so far. Without a `state` it must be finished, and keeps no checkpoint."""
        entries: dict[str, Any] = {".zgroup": {"zarr_format": 2}}
        with _write_errors(self.path):
            self._lock.confirm()
            for name, (dims, values) in (trajectory.fixed | trajectory.final).items():
                entries |= _array_entries(name, dims, values.shape, values.shape, values.dtype)
                if name in trajectory.final or ".zgroup" not in self._metadata:
                    self._write_chunk(name, 0, values, values.nbytes, durable)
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
            if state is not None:
                with replacing(self.path / _CHECKPOINT, durable) as file:
                    np.savez(file, allow_pickle=False, progress=json.dumps(progress), **state)
            coordinates = " ".join(name for name in COORDINATES if name in trajectory.fixed)
            entries[".zattrs"] = {**trajectory.attributes, "coordinates": coordinates}
            for key, content in entries.items():
                if self._metadata.get(key) != (text := json.dumps(content)):
                    self._write(self.path / key, text.encode(), durable=False)
                    self._metadata[key] = text
            self._write(self.path / METADATA, consolidated(entries, self._checksums), durable)
            if state is None:
                (self.path / _CHECKPOINT).unlink(missing_ok=True)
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
            own = rows[index * chunks[0] : (index + 1) * chunks[0]]
            for position, row in enumerate(own):
                chunk[position] = row
            self._write_chunk(name, index, chunk, chunk[: len(own)].nbytes, durable)

    def _read_checkpoint(self, metadata: dict[str, Any]) -> dict[str, Array] | None:
        try:
            with np.load(self.path / _CHECKPOINT) as file:
                return dict(file)
        except _UNREADABLE as error:
            raise_if_passing(self.path, error)
            if metadata[".zattrs"]["status"] != FINISHED:
                raise
            return None

    def _read_finished(self, trajectory: Trajectory, metadata: dict[str, Any]) -> None:
        dims = {
            name: tuple(entry["_ARRAY_DIMENSIONS"])
            for key, entry in metadata.items()
            if (name := key.removesuffix("/.zattrs")) != key
        }
        of_rows = {name: own[1:] for name, own in dims.items() if own[:1] == ("iteration",)}
        self._read_rows(trajectory, metadata, of_rows, metadata["iteration/.zarray"]["shape"][0])
        for name in dims.keys() - of_rows.keys() - trajectory.fixed.keys():
            trajectory.final[name] = Labelled(dims[name], self._read_chunk(name, 0, metadata))
        stored = {key: value for key, value in metadata[".zattrs"].items() if key != "coordinates"}
        trajectory.attributes = stored | trajectory.attributes | {"versions": stored["versions"]}

    def _read_rows(
        self, trajectory: Trajectory, metadata: dict[str, Any], dims: dict[str, Any], count: int
    ) -> None:
        self._rows_written = count
        for name, own in dims.items():
            # Only the chunk sizes are relied on: a kill may have left other files ahead of these.
            chunks = self._metadata[f"{name}/chunks"] = metadata[f"{name}/.zarray"]["chunks"]
            trajectory.dims[name], trajectory.rows[name] = tuple(own), []
            for index in range(math.ceil(count / chunks[0])):
                rows = self._read_chunk(name, index, metadata)[: count - index * chunks[0]]
                self._checksums[_chunk_key(name, index, len(chunks))] = checksum(rows.tobytes())
                trajectory.rows[name] += list(rows)

    def _read_chunk(self, name: str, index: int, metadata: dict[str, Any]) -> Array:
        array = metadata[f"{name}/.zarray"]
        with members(self.path) as read:
            values = read_chunk(read, _chunk_key(name, index, len(array["chunks"])), metadata)
        return np.frombuffer(values, array["dtype"]).reshape(array["chunks"])

    def _write_chunk(self, name: str, index: int, values: Array, used: int, durable: bool) -> None:
        """`used` is how many of its bytes hold values."""
        (self.path / name).mkdir(exist_ok=True)
        key, values = _chunk_key(name, index, values.ndim), np.ascontiguousarray(values)
        self._write(self.path / key, _CODEC.encode(values), durable)
        self._checksums[key] = checksum(values.tobytes()[:used])

    @staticmethod
    def _write(path: Path, content: bytes, durable: bool) -> None:
        with replacing(path, durable) as file:
            file.write(content)


def _chunk_key(name: str, index: int, dimensions: int) -> str:
    return f"{name}/{index}" + ".0" * (dimensions - 1)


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
