"""Whole-file writes, which make a kill at any moment harmless."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Readers see the old file or the new one, never a part. `durable` survives a power cut too."""
    temporary = path.with_name(f".writing-{path.name}")  # its neighbours may have other writers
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
