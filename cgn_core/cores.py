"""This machine's cores, as threads. The engine and NumPy's large operations free the interpreter.

Work is only ever split between points, which do not affect one another, so no result depends on
the number of threads.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits

from cgn_core.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
# The least that is worth a thread of its own: in entries of arrays that NumPy passes over a few
# times, and in seconds of a model. Threads that take turns at the interpreter lose half of this.
LEAST_NUMBERS, LEAST_SECONDS = 25_000, 1.2e-3
_MOST_THREADS = 256
_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@cache
def _granted() -> int:
    """By the system: a Slurm job's cores, or a container's share of them."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count or 1, math.ceil(int(quota) / int(period)))
    with suppress(KeyError, ValueError):  # not every site binds a job to its cores
        count = min(count or 1, int(os.environ["SLURM_CPUS_PER_TASK"]))
    return count or 1


def threads() -> int:
    """How many the present work may use."""
    if limit := _limit.get():
        return limit
    if not (given := os.environ.get("CGN_THREADS")):
        return min(_granted(), _MOST_THREADS)
    if not given.isdecimal() or not 1 <= int(given) <= _MOST_THREADS:
        raise InputError(f"CGN_THREADS: it must be from 1 to {_MOST_THREADS}, not {given!r}.")
    return int(given)


@contextmanager
def using(count: int) -> Iterator[None]:
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


class _OneBlasThread:
    """So that the last digits do not depend on the machine. The setting is the whole process's."""

    def __init__(self) -> None:
        self._users, self._turn, self._limit = 0, threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self._turn:
            if not self._users:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._turn:
            self._users -= 1
            if not self._users:
                self._limit.close()


ONE_BLAS_THREAD = _OneBlasThread()


def shares(items: int, numbers_each: float = 0, seconds_each: float = 0) -> list[slice]:
    """Even runs of the items: one for each thread, or as many as are worth one."""
    worth = items * max(numbers_each / LEAST_NUMBERS, seconds_each / LEAST_SECONDS)
    count = 1 if worth < 2 else min(items, threads(), int(worth))
    return [slice(items * i // count, items * (i + 1) // count) for i in range(count)]


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process, as a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, "cgn")


def spread(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Each thread takes the next item when it is free, and keeps to one core meanwhile."""
    if len(items) < 2 or (count := min(len(items), threads())) < 2:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    waiting, failed = list(range(len(items)))[::-1], threading.Event()

    def work() -> None:
        with using(1):
            while not failed.is_set():
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                try:
                    results[index] = function(items[index])
                except BaseException:
                    failed.set()
                    raise

    # In this context, which holds NumPy's error settings.
    helpers = [_pool(os.getpid()).submit(copy_context().run, work) for _ in range(count - 1)]
    try:
        work()
    except Exception:
        for helper in helpers:  # what they finish is kept; only Ctrl-C does not wait
            helper.exception()
        raise
    for helper in helpers:
        helper.result()
    return [results[index] for index in range(len(items))]
