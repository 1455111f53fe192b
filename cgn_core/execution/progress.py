"""Telling the user how work goes: a bar on a terminal, plain lines in a log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from cgn_core.storage.trajectory import Trajectory

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_REDRAWS = 5, 0.5


def describe(trajectory: Trajectory) -> str:
    objective = trajectory.last("objective")
    return (
        f"{trajectory.last('evaluations'):,} evaluations, best {np.nanmin(objective):.6g}, median "
        f"{np.nanmedian(objective):.6g}"
    )


@contextmanager
def progress(label: str, iterations: int) -> Iterator[Callable[[Trajectory], None]]:
    if sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(total=iterations, desc=label, leave=False, dynamic_ncols=True) as bar:

            def advance(trajectory: Trajectory) -> None:
                bar.set_postfix_str(describe(trajectory), refresh=False)
                bar.update(len(trajectory) - 1 - bar.n)

            yield advance
        return
    last_line = -np.inf

    def write_line(trajectory: Trajectory) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            print(
                f"{label}: iteration {len(trajectory) - 1} of {iterations}, {describe(trajectory)}",
                file=sys.stderr,
                flush=True,
            )

    yield write_line


@contextmanager
def narrating(label: str, in_words: Callable[[], str]) -> Iterator[None]:
    """From a thread of its own, so that no step is long enough to be silent."""
    if not log.isEnabledFor(logging.INFO):
        yield
        return
    ended, began = threading.Event(), time.monotonic()

    def redraw() -> None:
        from tqdm import tqdm

        with tqdm(desc=label, bar_format="{desc} [{elapsed}]", leave=False) as line:
            while not ended.wait(_SECONDS_BETWEEN_REDRAWS):
                line.set_description_str(f"{label}: {in_words()}")

    def write_lines() -> None:
        # Ever more rarely, so that a day's log stays short.
        while not ended.wait(np.clip((time.monotonic() - began) / 20, _SECONDS_BETWEEN_LINES, 60)):
            log.info("%s: %s", label, in_words())

    narrator = threading.Thread(target=redraw if sys.stderr.isatty() else write_lines, daemon=True)
    narrator.start()
    try:
        yield
    finally:
        ended.set()
        narrator.join()
