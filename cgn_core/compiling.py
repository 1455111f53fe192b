"""Numba, set up the same way everywhere."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

from cgn_core.code_cache import CodeCache

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger(__name__)
_UNNOTICED_SECONDS, _SECONDS_BETWEEN_NOTES = 3.0, 10.0


class _Announcer(event.Listener):
    """Numba tells of each function that it does not find in its cache, inner ones too."""

    def __init__(self) -> None:
        self._depth, self._since, self._spent, self._due = 0, 0.0, 0.0, _UNNOTICED_SECONDS

    def on_start(self, _event: object) -> None:
        self._note(1)

    def on_end(self, _event: object) -> None:
        self._note(-1)

    def _note(self, change: int) -> None:
        now = time.monotonic()
        self._spent += (now - self._since) * bool(self._depth)
        self._since, self._depth = now, self._depth + change
        if self._spent > self._due:
            self._due = self._spent + _SECONDS_BETWEEN_NOTES
            log.info("Compiling for this machine, once: %.0f s of about a minute.", self._spent)


event.register("numba:compile", _Announcer())


def cached(*sources: Path, **options: Any) -> Callable[[Function], Function]:
    """Compile once per machine. `sources` are other files whose code or constants are built in."""

    def decorate(function: Function) -> Function:
        compiled = njit(error_model="numpy", nogil=True, **options)(function)
        compiled._cache = CodeCache(function, [Path(__file__), *sources])
        return cast(Function, compiled)

    return decorate


def in_place(function: Function) -> Function:
    """For code that allocates nothing: counting references would cost more than its work."""
    return cast(Function, njit(error_model="numpy", _nrt=False, forceinline=True)(function))
