"""Large models and large data files."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cgn_core as cgn
from benchmarks.common import example, table, timed


def _write(directory: Path, equations: list[str], data: pd.DataFrame) -> Path:
    data.to_csv(directory / "data.csv", index=False, na_rep=".")
    lines = "".join(f"  {line}\n" for line in equations)
    path = directory / "problem.yaml"
    path.write_text(
        f"parameters: {{k: [0.1, 10]}}\ndata: data.csv\nobserve: {{x0: }}\nequations: |\n{lines}"
    )
    return path


def _model(directory: Path, partners: int) -> list[object]:
    """100 states with saturable flows, each from so many random others."""
    rng = np.random.default_rng(0)
    equations = ["x0(0) = 1"]
    for i in range(100):
        flows = (
            f"{rng.random():.3f} * x{j} / (k + x{j})"
            for j in rng.choice(100, partners, replace=False)
        )
        equations.append(f"d/dt(x{i}) = {' + '.join(flows)} - {partners} * x{i}")
    path = _write(directory, equations, pd.DataFrame({"TIME": [1], "DV": [1]}))
    return [
        f"100 states, each fed by {partners}: from file to first prediction",
        timed(lambda: cgn.load_problem(path).predict([1.0]))[0],
        "",
    ]


def _data(directory: Path, rows: int) -> list[object]:
    rng, dosed = np.random.default_rng(0), np.arange(rows) % 10 == 0
    columns = {
        "ID": np.arange(rows) // 10,
        "TIME": (np.arange(rows) % 10 + rng.random(rows)).round(5),
        "AMT": np.where(dosed, 100, np.nan),
        "DV": np.where(dosed, np.nan, rng.random(rows).round(7)),
        "WT": rng.uniform(50, 90, rows // 10).round(1).repeat(10),
    }
    path = _write(directory, ["d/dt(x0) = -k * WT * x0"], pd.DataFrame(columns))
    bare, _ = timed(lambda: pd.read_csv(directory / "data.csv", na_values="."))
    return [
        f"{rows:,} rows read, checked and scheduled",
        timed(lambda: cgn.load_problem(path))[0],
        bare,
    ]


def measure() -> str:
    example("theophylline").predict([1, 1, 1])  # imports and caches
    with tempfile.TemporaryDirectory() as name:
        rows = [_model(Path(name), partners) for partners in (2, 10)] + [
            _data(Path(name), rows) for rows in (100_000, 1_000_000)
        ]
    return table(["", "seconds", "pandas, parsing alone"], rows)
