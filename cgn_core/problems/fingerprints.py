"""Digests that tell whether two problems, or two runs, are the same."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from types import CodeType
from typing import Any

import numpy as np
from pydantic import BaseModel


def fingerprint(*parts: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:32]


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, BaseModel):
        # Without defaults, so that a release that adds an option changes no fingerprint.
        yield from _pieces(value.model_dump(exclude_defaults=True))
    elif is_dataclass(value):
        yield from _pieces([getattr(value, part.name) for part in fields(value)])
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, CodeType):
        yield from _pieces((value.co_code, value.co_names, value.co_consts))
    elif isinstance(value, frozenset):
        yield from _pieces(sorted(map(repr, value)))
    elif isinstance(value, np.ndarray):
        # Adding zero makes -0.0 and 0.0 one value.
        yield (
            np.where(np.isnan(value), np.nan, value + 0.0) if value.dtype.kind == "f" else value
        ).tobytes()
    else:
        yield value if isinstance(value, bytes) else repr(value).encode()
