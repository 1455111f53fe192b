"""Two cores against one, for a default fit and its analysis."""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import cgn_core as cgn
from benchmarks.common import PROBLEMS, in_process, table, timed

_SUBJECTS, _SAMPLES = 50, 10
_CASES = (
    ("pbpk_multidose", ""),
    ("pbpk_multidose", "x86-64-v3"),
    ("100 parameters", ""),
)


def write_large_problem(directory: Path) -> Path:
    """Simulated subjects with two parameters each, and a model so cheap that algebra matters."""
    rng, rows = np.random.default_rng(0), ["ID,TIME,DV"]
    for subject in range(_SUBJECTS):
        peak, rate = np.exp(rng.normal(np.log([3, 0.1]), 0.3))
        for time in np.geomspace(0.25, 24, _SAMPLES).round(2):
            rows.append(f"{subject},{time},{peak * np.exp(rng.normal(-rate * time, 0.1)):.5g}")
    (directory / "large.csv").write_text("\n".join(rows))
    (file := directory / "large.yaml").write_text(
        "parameters: {a: {range: [0.3, 30], per: ID}, k: {range: [0.01, 1], per: ID}}\n"
        "equations: y = a * exp(-k * t)\ndata: large.csv\nobserve: {y: {error: log}}\n"
    )
    return file


def _fit_and_analyse(file: str) -> None:
    problem = cgn.load_problem(file)
    cgn.analyse(problem, cgn.fit(problem, points=8, iterations=2), budget_seconds=0.1)  # compiles
    fit_seconds, run = timed(lambda: cgn.fit(problem))
    seconds, result = timed(lambda: cgn.analyse(problem, run))
    print(fit_seconds, seconds, float(result.profile_objective.sum()))


def _timed_in_process(file: Path, processor: str, threads: int) -> list[float]:
    """The fit's seconds, the analysis's, a sum of its results, and the peak memory."""
    settings = [f"CGN_THREADS={threads}", f"CGN_PROCESSOR={processor}"]
    _, memory, output = in_process("env", *settings, sys.executable, "-m", __name__, file)
    return [*map(float, output.split()[-3:]), memory]


def _ceiling(file: Path) -> float:
    """What two cores give to processes that share nothing. Virtual ones may share a real one."""
    alone = _timed_in_process(file, "", 1)
    with ThreadPoolExecutor(2) as pool:
        both = np.mean(list(pool.map(lambda _: _timed_in_process(file, "", 1), range(2))), axis=0)
    return 2 * sum(alone[:2]) / sum(both[:2])


def _row(name: str, processor: str, file: Path) -> list[object]:
    one, two = found = [_timed_in_process(file, processor, threads) for threads in (1, 2)]
    if one[2] != two[2]:
        raise RuntimeError(f"{name}: the result depends on the number of cores")
    times = [f"{fit:.1f} + {analysis:.1f}" for fit, analysis, *_ in found]
    label = name + ", compiled for AVX2" * bool(processor)
    return [label, *times, f"{sum(one[:2]) / sum(two[:2]):.2f}x", two[3]]


def measure() -> str:
    if (os.cpu_count() or 1) < 2:
        return ""
    with tempfile.TemporaryDirectory() as directory:
        files = {
            "pbpk_multidose": PROBLEMS / "pbpk_multidose.yaml",
            "100 parameters": write_large_problem(Path(directory)),
        }
        rows = [_row(name, processor, files[name]) for name, processor in _CASES]
    return table(["fit + analysis", "one core, s", "two cores, s", "faster", "peak GB"], rows) + (
        "\n\nTwo separate processes, each with all of `pbpk_multidose`, get "
        f"{_ceiling(files['pbpk_multidose']):.2f}x from these cores."
    )


if __name__ == "__main__":
    _fit_and_analyse(sys.argv[1])
