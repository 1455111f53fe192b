"""`python -m cgn_core.warm_up` fills Numba's cache, which the first run would otherwise do."""

import logging
import tempfile
from pathlib import Path

import cgn_core as cgn

_PROBLEM = """
parameters: {k: [0.1, 10], s: [0.1, 10], f: [0.1, 10]}
equations: d/dt(x) = k * exp(eta) - x; y = f * x
data: data.csv
observe: {y: {sd: s}}
"""
_VARIANTS = {
    "constants: {eta: 0}": ("cgn", "search"),
    "random: [{names: [eta], omega: [[1]]}]": ("search",),
}


def main() -> None:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        Path(name, "data.csv").write_text("TIME,DV\n1,1\n2,3\n3,3\n")
        for ending, solvers in _VARIANTS.items():
            Path(name, "problem.yaml").write_text(_PROBLEM + ending)
            for solver in solvers:
                problem = cgn.load_problem(Path(name, "problem.yaml"))
                cgn.fit(problem, solver, points=4, iterations=None if solver == "search" else 1)


if __name__ == "__main__":
    main()
