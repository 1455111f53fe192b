"""Large clusters and large studies, each in a process of its own."""

import shutil
import sys
import tempfile
from pathlib import Path

import cgn_core as cgn
from benchmarks.common import PROBLEMS, example, in_process, table

_BIN = Path(sys.executable).parent
_FIT = (
    "import sys, cgn_core as cgn; problem = cgn.load_problem(sys.argv[1]); cgn.fit(problem, "
    "sys.argv[2], 20, iterations=1);"
    "run = cgn.fit(problem, sys.argv[2], int(sys.argv[3]), iterations=int(sys.argv[4]));"
    "print(float(run.seconds[-1]), float((run.objective[-1] <= 0.0364).mean()))"
)
_RUNS = 1000


def _cluster(solver: str, points: int, iterations: int) -> list[object]:
    _, memory, output = in_process(
        sys.executable, "-c", _FIT, PROBLEMS / "pbpk_multidose.yaml", solver, points, iterations
    )
    seconds, solved = map(float, output.split()[-2:])
    return [
        f"`{solver}`, {points:,} points, {iterations} iterations: {solved:.0%} solutions",
        seconds,
        memory,
    ]


def _study(directory: Path) -> list[list[object]]:
    in_process(_BIN / "cgn", "init", directory)
    config = f"study: large\nproblems: [pbpk_multidose]\nsolvers: [cgn]\nseeds: {_RUNS}\n"
    (directory / "config/config.yaml").write_text(config)
    planning = in_process(
        _BIN / "snakemake", "--profile", "profiles/local", "--dry-run", cwd=directory
    )
    stores = directory / "results/large/pbpk_multidose/cgn"
    cgn.fit(example("pbpk_multidose"), "cgn", store=stores / "seed-0.zarr")
    for seed in range(1, _RUNS):
        shutil.copytree(
            stores / "seed-0.zarr",
            stores / f"seed-{seed}.zarr",
            copy_function=lambda a, b: Path(b).hardlink_to(a),
        )
    problem = PROBLEMS / "pbpk_multidose.yaml"
    reporting = in_process(
        _BIN / "cgn",
        "report",
        "results/large",
        "--out",
        "report",
        "--problem",
        problem,
        cwd=directory,
    )
    return [
        [f"planning {_RUNS:,} runs", *planning[:2]],
        [f"analysing and reporting {_RUNS:,} copies of a run", *reporting[:2]],
    ]


def measure() -> str:
    rows = [_cluster("cgn-memory", points, 15) for points in (2_500, 25_000, 100_000)]
    rows.append(_cluster("cgn", 10_000, 3))
    with tempfile.TemporaryDirectory() as directory:
        rows += _study(Path(directory, "study"))
    return table(["", "seconds", "peak GB"], rows)
