"""A variant: keys that are laid over a problem file."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cgn_core.errors import InputError, suggest
from cgn_core.files.documents import Document, Key

_LONGEST_LABEL = 40
# A name that a variant puts into one of these leaves the other.
_EXCLUSIVE = {"parameters": "constants", "constants": "parameters"}


@dataclass(frozen=True)
class Variant:
    changes: Mapping[str, Any] = field(default_factory=dict)
    source: Document = field(default_factory=lambda: Document("variant"))
    key: Key = ()  # where the changes are in the source

    @classmethod
    def of(cls, changes: Mapping[str, Any] | None) -> "Variant":
        """From Python, whose tuples and arrays become what a file would hold."""
        try:
            plain = json.loads(json.dumps(dict(changes or {}), default=_as_plain))
        except (TypeError, ValueError, AttributeError):
            raise InputError(
                "variant: it must map a problem file's keys to plain values."
            ) from None
        return cls(plain)

    @property
    def label(self) -> str:
        """Its first words, for a problem's name."""
        words = re.findall(r"[\w.+-]+", json.dumps(self.changes, ensure_ascii=False))
        return "_".join(words)[:_LONGEST_LABEL]

    @property
    def left_out(self) -> dict[str, list[str]]:
        """The values under `leave_out`, by column."""
        entry = self.changes.get("leave_out") or {}
        if not isinstance(entry, Mapping) or any(isinstance(v, dict) for v in entry.values()):
            raise self.error(("leave_out",), "give a column and its value, as in `{ID: 3}`.")
        return {name: list(map(str, _as_list(values))) for name, values in entry.items()}

    def error(self, key: Key, cause: str) -> InputError:
        return self.source.error((*self.key, *key), cause)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An error that shows elsewhere, as in the data, names the variant too."""
        try:
            yield
        except InputError as error:
            if not self.changes or str(error).startswith(self.source.name):
                raise
            raise self.error((), str(error)) from None

    def laid_over(self, document: Document) -> Document:
        """Mappings are merged, anything else is replaced, and `null` removes a key."""
        if not self.changes:
            return document
        result = Document(document.name, lines=document.lines)
        changes = dict(self.changes)
        content = self._merged(document.content, changes, (), result)
        for section, other in _EXCLUSIVE.items():
            if isinstance(changes.get(section), dict) and isinstance(content.get(other), dict):
                moved = {name for name, value in changes[section].items() if value is not None}
                moved -= set(changes.get(other) or ())
                content[other] = {k: v for k, v in content[other].items() if k not in moved}
        fixed, given = (written_out(("fix",), own.get("fix")) for own in (content, changes))
        if isinstance(fixed, dict) and isinstance(changes.get("parameters"), dict):
            freed = set(changes["parameters"]) - set(given if isinstance(given, dict) else ())
            content["fix"] = {name: value for name, value in fixed.items() if name not in freed}
        result.content = content
        return result

    def _merged(
        self, base: dict[str, Any], changes: dict[str, Any], at: Key, result: Document
    ) -> dict[str, Any]:
        merged = dict(base)
        for name, change in changes.items():
            key = (*at, name)
            old, new = written_out(key, base.get(name)), written_out(key, change)
            is_whole = key == ("fix",) and isinstance(change, list)
            if isinstance(old, dict) and isinstance(new, dict) and not is_whole:
                merged[name] = self._merged(old, new, key, result)
                continue
            if at == ("parameters",) and old is None and not _has_range(new):
                cause = f"the problem has no such parameter. {suggest(name, base)}"
                raise self.error(key, f"{cause} A new one needs a `range`.")
            result.borrowed[key] = (self.source, self.key)
            merged[name] = change
            # Under `columns`, null has a meaning of its own.
            if change is None and name in base and at != ("data", "columns"):
                del merged[name]
        return merged


def written_out(key: Key, value: Any) -> Any:
    """The long form of a key that has a short one."""
    if key == ("data",) and isinstance(value, str):
        return {"file": value}
    if key == ("fix",) and isinstance(value, list) and all(isinstance(v, str) for v in value):
        return dict.fromkeys(value, "start")
    if len(key) == 2 and key[0] == "parameters" and isinstance(value, list):
        return {"range": value}
    return value


def _has_range(entry: Any) -> bool:
    return isinstance(entry, dict) and "range" in entry


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _as_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else value.__fspath__()
