"""A whole `compact` study of many cheap runs, from `snakemake` to its index.

`python -m benchmarks.large_study SUBJECTS...` prints the table for other sizes.
"""

import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import cgn_core as cgn
from benchmarks.common import in_process, table

_BIN = Path(sys.executable).parent
_SEEDS, _SUBJECTS = 100, (5, 50)
_TIMES = np.array([0.5, 1, 2, 4, 6, 8])


def _write(directory: Path, subjects: int) -> None:
    """The data are simulated: a decay with 10 % noise."""
    noise = np.random.default_rng(0).normal(0, 0.1, (subjects, len(_TIMES)))
    rows = [
        f"{subject},{time},{value:.4g}\n"
        for subject, own in enumerate(10 * np.exp(-0.3 * _TIMES + noise), 1)
        for time, value in zip(_TIMES, own, strict=True)
    ]
    problem = {
        "parameters": {"a": [1, 100], "k": [0.03, 3]},
        "equations": "y = a * exp(-k * t)",
        "data": "decay.csv",
        "observe": {"y": {"error": "log"}},
    }
    study = {
        "study": "large",
        "problems": {"decay": {"each_subject": True}},
        "solvers": ["cgn"],
        "seeds": _SEEDS,
        "points": 10,
        "iterations": 5,
        "compact": True,
    }
    (directory / "config/problems/decay.csv").write_text("".join(["ID,TIME,DV\n", *rows]))
    (directory / "config/problems/decay.yaml").write_text(json.dumps(problem))
    (directory / "config/config.yaml").write_text(json.dumps(study))


def measure(sizes: Sequence[int] = _SUBJECTS) -> str:
    rows = []
    command = [_BIN / "snakemake", "--profile", "profiles/local", "--cores", "2"]
    for subjects in sizes:
        with tempfile.TemporaryDirectory() as name:
            directory = Path(name)
            in_process(_BIN / "cgn", "init", directory)
            _write(directory, subjects)
            seconds, memory, _ = in_process(*command, cwd=directory)
            runs = cgn.open_study(directory / "results/large").table()
            assert runs.status.tolist() == ["finished"] * (subjects * _SEEDS)
            inodes = sum(1 for _ in directory.rglob("*"))
            again = in_process(*command, cwd=directory)[0]
            rows.append([len(runs), seconds, memory, inodes, again])
            print(rows[-1], file=sys.stderr, flush=True)
    header = ["runs", "seconds", "peak GB of a process", "inodes", "seconds to find nothing to do"]
    (few, first, *_), (many, last, *_) = rows[0], rows[-1]
    scaling = f"{many / few:.3g} times the runs take {last / first:.3g} times as long."
    return f"{table(header, rows)}\n\n{scaling}"


if __name__ == "__main__":
    print(measure([int(size) for size in sys.argv[1:]]))
