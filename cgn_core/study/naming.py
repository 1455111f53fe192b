"""A distinct file name for each of a study's problems."""

import hashlib
import os
from collections.abc import Collection
from pathlib import Path

from cgn_core.study.config import file_name


class ProblemNames:
    """Hands out names for files in `directory`, or below it.

    The first problem to want a name gets it. A later one gets a digest of its own added, so that
    its name does not depend on how many others there are.
    """

    def __init__(self, directory: Path) -> None:
        self._key = str.casefold if _ignores_case(directory) else str
        self._names: dict[str, str] = {}  # by text
        self._taken: set[str] = set()

    def of(self, entry: str, label: str) -> str:
        """The name of an entry's variant or subject, or with an empty label of its problem."""
        text = f"{entry}-{label}" if label else entry
        if text not in self._names:
            name = file_name(text) if label else entry
            while self._key(name) in self._taken:
                name += f"-{hashlib.sha256(ascii(text).encode()).hexdigest()[:6]}"
            self._names[text] = name
            self._taken.add(self._key(name))
        return self._names[text]

    def are_distinct(self, names: Collection[str]) -> bool:
        """Whether the file system tells these apart."""
        return len(set(map(self._key, names))) == len(names)


def _ignores_case(directory: Path) -> bool:
    """Whether its file system does, as on macOS. Elsewhere `a` and `A` keep their own names."""
    names = set(os.listdir(directory))
    others = (name.swapcase() for name in names if name.isascii())
    return any(other not in names and os.path.lexists(directory / other) for other in others)
