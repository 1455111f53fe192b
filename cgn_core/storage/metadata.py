"""A store's consolidated metadata, which describe it as of its last commit."""

import errno
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cgn_core.errors import InputError, RunError
from cgn_core.storage.archives import members
from cgn_core.storage.trajectory import FORMAT_VERSION

METADATA = ".zmetadata"
# Beside Zarr's own entries. By chunk: how many of its decoded bytes hold values, and their CRC-32.
CHECKSUMS = "checksums"
Checksums = dict[str, tuple[int, int]]


class NotAStoreError(InputError):
    """Something else is there, or too little of a store to tell."""


def raise_if_passing(path: Path, error: Exception) -> None:
    """The file system's trouble may pass, so the store must not be replaced for it."""
    lasting = (None, errno.ENOENT, errno.EINVAL, errno.ENOTDIR, errno.EISDIR)
    if isinstance(error, OSError) and error.errno not in lasting:
        raise RunError(f"{path}: cannot be read now ({error}). Try again.") from None


def read_metadata(path: Path) -> dict[str, Any] | None:
    """Return Zarr's entries by key, and the `CHECKSUMS`; None if nothing was committed yet."""
    try:
        with members(path) as read:
            content = json.loads(read(METADATA))
        metadata: dict[str, Any] = content["metadata"] | {CHECKSUMS: content.get(CHECKSUMS, {})}
        written = metadata[".zattrs"]["format_version"]
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise_if_passing(path, error)
        raise NotAStoreError(
            f"{path}: this is not a store of cgn-core, or it is damaged."
        ) from None
    if written != FORMAT_VERSION:
        raise InputError(f"{path}: store format {written} needs a newer release of cgn-core.")
    return metadata


def attributes_of(path: Path) -> dict[str, Any]:
    """Return a store's attributes, or none if there is no store or it is damaged."""
    try:
        return (read_metadata(path) or {}).get(".zattrs", {})
    except NotAStoreError:
        return {}


def consolidated(entries: Mapping[str, Any], checksums: Checksums) -> bytes:
    """Return the content of the `METADATA` file."""
    content = {"zarr_consolidated_format": 1, "metadata": entries, CHECKSUMS: checksums}
    return json.dumps(content).encode()
