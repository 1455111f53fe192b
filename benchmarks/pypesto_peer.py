"""Boehm's problem from the files to all profiles, beside pyPESTO."""

import json
import os
import sys
import tempfile

import cgn_core as cgn
from benchmarks.common import ROOT, in_process, petab_file, table, timed

_BEST = 138.23  # the published negative log-likelihood, rounded up


def _ours(path: str) -> dict[str, object]:
    build, problem = timed(lambda: cgn.load_problem(path))
    build += timed(lambda: problem.predict(problem.nominal))[0]
    fit, run = timed(lambda: cgn.fit(problem))
    reached = run.objective.values / 2 <= _BEST
    return {
        "build": build,
        "fit": fit,
        "reached": f"{reached[-1].sum()} of {run.points}",
        "profiles": timed(lambda: cgn.analyse(problem, run))[0],
    }


def measure() -> str:
    python, path = os.environ.get("PESTO_PYTHON"), petab_file("Boehm")
    if not python or not path:
        return ""
    with tempfile.TemporaryDirectory() as directory:
        script = ROOT / "benchmarks/pypesto_run.py"
        tools = f"PATH={os.path.dirname(python)}:{os.environ['PATH']}"  # AMICI calls SWIG and CMake
        output = in_process("env", tools, python, script, path, _BEST, cwd=directory)[2]
    theirs = json.loads(next(line for line in output.splitlines() if line.startswith('{"build')))

    # In a new process, where no earlier section has compiled the model.
    ours = json.loads(in_process(sys.executable, "-m", __name__, path)[2].splitlines()[-1])
    labels = {
        "build": "seconds to read and compile the model",
        "fit": "seconds for all starts",
        "reached": "starts that reach it",
        "profiles": "seconds for all profiles",
    }
    rows = [[label, ours[key], theirs[key]] for key, label in labels.items()]
    return table(["", "cgn-core", "pyPESTO"], rows)


if __name__ == "__main__":
    print(json.dumps(_ours(sys.argv[1])))
