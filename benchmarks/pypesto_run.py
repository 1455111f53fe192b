"""pyPESTO's side of `pypesto_peer`, for a Python of its own: `pypesto_run.py PROBLEM BEST`."""

import json
import logging
import sys
import time

import numpy as np
from pypesto import optimize, petab, profile

_STARTS = 100

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    np.random.seed(0)  # noqa: NPY002  (pyPESTO draws from the global state)
    clock = [time.perf_counter()]
    problem = petab.PetabImporter.from_yaml(sys.argv[1]).create_problem()
    clock.append(time.perf_counter())
    fides = optimize.FidesOptimizer(verbose=logging.ERROR)
    result = optimize.minimize(problem, fides, n_starts=_STARTS, progress_bar=False)
    clock.append(time.perf_counter())
    profile.parameter_profile(problem, result, fides, progress_bar=False)
    clock.append(time.perf_counter())

    build, fit, profiles = np.diff(clock).tolist()
    reached = sum(start.fval <= float(sys.argv[2]) for start in result.optimize_result.list)
    first = fit / reached if reached else "never"  # the mean wait, as starts run in turn
    figures = {"build": build, "first": first, "fit": fit, "profiles": profiles}
    print(json.dumps({**figures, "reached": f"{reached} of {_STARTS}"}))
