"""What purges, power cuts and broken copies do to a file."""

from pathlib import Path


def _rewritten(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


DAMAGES = {
    "removed": Path.unlink,
    "emptied": _rewritten(lambda content: b""),
    "cut short": _rewritten(lambda content: content[: len(content) // 2]),
    "zeroed": _rewritten(lambda content: bytes(len(content))),
}
