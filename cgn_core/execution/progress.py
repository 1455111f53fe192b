"""Telling the user how a run goes: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from cgn_core.storage.trajectory import Trajectory

_SECONDS_BETWEEN_LINES = 5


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
