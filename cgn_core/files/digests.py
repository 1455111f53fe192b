"""Digests of the files that a result was made from."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

# By file, named relative to the problem file's folder: the first 16 digits of its SHA-256.
Sources = dict[str, str]


def file_digest(path: Path) -> str:
    """Return the start of a file's SHA-256, or "" if there is no such file."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return ""


def digests_of(files: Iterable[Path], folder: Path) -> Sources:
    folder = folder.resolve()
    return {
        Path(os.path.relpath(file.parent.resolve(), folder), file.name).as_posix(): file_digest(
            file
        )
        for file in files
    }


def changed_files(sources: Mapping[str, str], folder: Path) -> list[Path]:
    return [folder / name for name in sources if file_digest(folder / name) != sources[name]]


def as_attribute(sources: Mapping[str, str]) -> dict[str, str]:
    """Return a result's attribute `sources`. A problem made from a function has none."""
    return {"sources": json.dumps(sources)} if sources else {}


def sources_in(attributes: Mapping[Any, Any]) -> Sources:
    """Return what a result recorded. An earlier release recorded nothing."""
    return dict(json.loads(attributes.get("sources", "{}")))
