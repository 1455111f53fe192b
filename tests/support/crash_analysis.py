"""Analyse in a forked process that is killed at a seeded moment, again and again.

Run as a script, so that forking is safe. Prints the evaluations made by each analysis that then
continues, after those of a whole one, and fails if any ends differently.
"""

import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import cgn_core as cgn
from cgn_core.execution import evaluators

problem, directory = cgn.load_problem(sys.argv[1]), Path(sys.argv[2])
run, rng, simulated = cgn.fit(problem, "cgn", 20), np.random.default_rng(0), []
simulate = evaluators.timed_simulation


def counting(problem, x, **options):
    simulated.append(len(x))
    return simulate(problem, x, **options)


def analyse(name):
    simulated.clear()
    return cgn.analyse(problem, run, checkpoint=directory / name, bootstrap=20, starts=12)


evaluators.timed_simulation = counting
analyse("warm")
started = time.perf_counter()
whole = analyse("whole")
duration = time.perf_counter() - started
print(sum(simulated))
for number, share in enumerate(rng.uniform(0.05, 0.8, 10)):
    if not (child := os.fork()):
        signal.setitimer(signal.ITIMER_REAL, share * duration)
        analyse(str(number))
        os._exit(0)
    os.waitpid(child, 0)
    if number % 2 and (steps := directory / f"{number}/steps.journal").exists():
        steps.write_bytes(steps.read_bytes()[:-7])  # as if in the middle of a write
    xr.testing.assert_identical(analyse(str(number)), whole)
    print(sum(simulated))
