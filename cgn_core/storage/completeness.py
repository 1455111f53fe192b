"""Whether a store still has all its chunks, undamaged.

Scratch file systems purge old files one by one, and a power cut or a broken copy leaves files cut
short or filled with zeros.
"""

import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import blosc

from cgn_core.errors import InputError
from cgn_core.storage.archives import Read, members
from cgn_core.storage.metadata import CHECKSUMS, raise_if_passing, read_metadata

# An attribute. Without it, an analysis left out each chunk that held only zeros or only NaN.
EVERY_CHUNK = "every_chunk_written"
_NEVER_EMPTY = {
    *("best", "lower", "upper", "best_prediction", "run_best", "run_evaluations", "run_points"),
    *("mode_x", "mode_objective", "accepted_objective", "profile_objective", "suggested_range"),
    *("interval_lower", "interval_upper", "combination_lower", "combination_upper"),
    *("parameter", "scale", "verdict", "combination", "combination_verdict", "run_solver"),
}
_BLOSC_SIZES = struct.Struct("<4xI4xI")  # decoded, and as stored


def chunks_of(metadata: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the key of every chunk, with its array's metadata."""
    for key, array in metadata.items():
        if (name := key.removesuffix("/.zarray")) != key:
            sizes = zip(array["shape"], array["chunks"], strict=True)
            for index in product(*(range(math.ceil(size / max(own, 1))) for size, own in sizes)):
                yield f"{name}/{'.'.join(map(str, index)) or 0}", array


def decoded(content: bytes, array: Mapping[str, Any]) -> bytes:
    """Decompress a chunk, or raise ValueError. A codec that we never write is left as it is."""
    if content and (array["compressor"] or {}).get("id") != "blosc":
        return content
    # Blosc believes its header, and would read past the end of a chunk that was cut short.
    size, stored = _BLOSC_SIZES.unpack(content[:16].ljust(16, b"\0"))
    expected = math.prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize
    if not content or stored != len(content) or (size != expected and not array["filters"]):
        raise ValueError("the chunk is cut short or overwritten")
    try:
        return bytes(blosc.decompress(content))
    except RuntimeError as error:
        raise ValueError(error) from None


def checksum(values: bytes) -> tuple[int, int]:
    return len(values), zlib.crc32(values)


def read_chunk(read: Read, key: str, metadata: Mapping[str, Any]) -> bytes:
    """Return a chunk's decoded bytes, or raise ValueError if it is damaged.

    A running fit adds rows to a chunk before it commits them, so a checksum covers only the start.
    """
    values = decoded(read(key), metadata[f"{key.rpartition('/')[0]}/.zarray"])
    if (known := metadata[CHECKSUMS].get(key)) and checksum(values[: known[0]]) != tuple(known):
        raise ValueError(f"{key} does not match its checksum")
    return values


def lost_chunks(path: Path, metadata: Mapping[str, Any]) -> list[str]:
    """Return the keys of the chunks that are missing or damaged."""
    attributes, lost = metadata[".zattrs"], []
    has_all = "solver" in attributes or EVERY_CHUNK in attributes
    with members(path) as read:
        for key, _ in chunks_of(metadata):
            try:
                read_chunk(read, key, metadata)
            except FileNotFoundError:
                lost += [key] * (has_all or key.partition("/")[0] in _NEVER_EMPTY)
            except (OSError, ValueError) as error:
                raise_if_passing(path, error)
                lost.append(key)
    return lost


def refuse_incomplete(path: Path, metadata: Mapping[str, Any]) -> None:
    if lost := lost_chunks(path, metadata):
        more = f" and {len(lost) - 1} more" * (len(lost) > 1)
        raise InputError(
            f"{path}: this store is incomplete: it has lost {lost[0]}{more}, to a purge or to "
            "damage. Restore it from a copy, or make it again; a study does that by itself."
        )


def whole_metadata(path: Path) -> dict[str, Any] | None:
    """Return the metadata of a store that has lost nothing, and otherwise None."""
    try:
        metadata = read_metadata(path)
    except InputError:
        return None
    return None if metadata is None or lost_chunks(path, metadata) else metadata


def is_whole(path: Path) -> bool:
    return whole_metadata(path) is not None
