"""Writing a file whole or not at all."""

import shutil
import uuid
from contextlib import suppress
from pathlib import Path


def write_file(path: Path, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8. After a failure the former file, or none, is still there.

    Several processes may write one path at once. A link to the file stays a link.
    """
    content = content.encode() if isinstance(content, str) else content
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout
            path.write_bytes(content)
        else:
            _replace(path.resolve(), content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _replace(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".writing-{uuid.uuid4().hex[:12]}")
    try:
        temporary.write_bytes(content)
        with suppress(OSError):  # there is no former file, or this file system has no modes
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
