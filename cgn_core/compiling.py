"""Numba, set up the same way everywhere."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def cached(*sources: Path, **options: Any) -> Callable[[Function], Function]:
    """Compile once per machine. `sources` are other files whose code or constants are built in.

    Numba notices changes to the function's own file only, so theirs go into the cache's name.
    """

    def decorate(function: Function) -> Function:
        if sources:
            digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
            function.__qualname__ += f"_{digest[:10]}"
        return cast(
            Function, njit(cache=True, error_model="numpy", nogil=True, **options)(function)
        )

    return decorate


def in_place(function: Function) -> Function:
    """For code that allocates nothing: counting references would cost more than its work."""
    return cast(Function, njit(error_model="numpy", _nrt=False, forceinline=True)(function))
