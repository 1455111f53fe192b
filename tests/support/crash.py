"""Fit into a store again and again, each time in a forked process that is killed part-way.

Run as a script, so that forking is safe. Prints the iterations found after each kill.
"""

import itertools
import os
import resource
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np

import cgn_core as cgn
from cgn_core.storage.metadata import read_metadata

problem_file, solver, directory, kills = (
    sys.argv[1],
    sys.argv[2],
    Path(sys.argv[3]),
    int(sys.argv[4]),
)
os.environ["CGN_CHECKPOINT_SECONDS"] = "0"
problem, rng = cgn.load_problem(problem_file), np.random.default_rng(0)


def fit(name):
    return cgn.fit(problem, solver, points=12, iterations=12, store=directory / name)


def die_at_file_operation(number):
    """Before a rename the new file is whole but not in place; before an open it is not begun."""
    counter = itertools.count()
    sys.addaudithook(
        lambda event, arguments: (
            event in ("open", "os.rename")
            and str(directory) in str(arguments[0])
            and next(counter) == number
            and os.kill(os.getpid(), signal.SIGKILL)
        )
    )


def die_in_mid_write(size):
    """The kernel ends the process as a file grows past this size."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def die_after(seconds):
    signal.setitimer(signal.ITIMER_REAL, seconds)


fit("warm")
started = time.perf_counter()
fit("whole")
duration = time.perf_counter() - started
for number in range(kills):
    for _ in range(2):  # the second kill meets a resumed run
        die, when = [
            (die_at_file_operation, int(rng.integers(500))),
            (die_in_mid_write, int(rng.integers(50, 6000))),
            (die_after, rng.uniform(0.001, duration / 2)),
        ][rng.integers(3)]
        if not (child := os.fork()):
            die(when)
            fit(f"killed-{number}")
            os._exit(0)
        if os.waitpid(child, 0)[1]:
            metadata = read_metadata(directory / f"killed-{number}")
            print(metadata["iteration/.zarray"]["shape"][0] if metadata else 0, flush=True)
    if (directory / f"killed-{number}/.zmetadata").exists():
        shutil.copytree(directory / f"killed-{number}", directory / f"as-left-{number}")
    fit(f"killed-{number}")
