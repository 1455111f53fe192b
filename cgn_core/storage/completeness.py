"""Whether a store still has all its chunks. Scratch file systems purge old files one by one."""

import math
import os
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

from cgn_core.errors import InputError

# An attribute. Without it, an analysis left out each chunk that held only zeros or only NaN.
EVERY_CHUNK = "every_chunk_written"
_NEVER_EMPTY = {
    *("best", "lower", "upper", "best_prediction", "run_best", "run_evaluations", "run_points"),
    *("mode_x", "mode_objective", "accepted_objective", "profile_objective", "suggested_range"),
    *("interval_lower", "interval_upper", "combination_lower", "combination_upper"),
    *("parameter", "scale", "verdict", "combination", "combination_verdict", "run_solver"),
}


def missing_chunks(path: Path, metadata: Mapping[str, Any]) -> list[str]:
    attributes, missing = metadata[".zattrs"], []
    has_all = "solver" in attributes or EVERY_CHUNK in attributes
    for key, array in metadata.items():
        name = key.removesuffix("/.zarray")
        if name == key or not (has_all or name in _NEVER_EMPTY):
            continue
        sizes = zip(array["shape"], array["chunks"], strict=True)
        for index in product(*(range(math.ceil(size / max(chunk, 1))) for size, chunk in sizes)):
            chunk = f"{name}/{'.'.join(map(str, index)) or 0}"
            try:
                if not os.stat(path / chunk).st_size:  # as a power cut may leave it
                    missing.append(chunk)
            except FileNotFoundError:
                missing.append(chunk)
    return missing


def refuse_incomplete(path: Path, metadata: Mapping[str, Any]) -> None:
    if missing := missing_chunks(path, metadata):
        more = f" and {len(missing) - 1} more" * (len(missing) > 1)
        raise InputError(
            f"{path}: this store is incomplete: it has lost {missing[0]}{more}, perhaps to a "
            "purge. Restore it from a copy, or make it again; a study does that by itself."
        )
