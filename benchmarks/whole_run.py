"""A whole fit with its store, and how long commands take to start."""

import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import cgn_core as cgn
from benchmarks.common import PROBLEMS, in_process, table, timed
from benchmarks.peers import Case, road_runner
from benchmarks.solvers import pypi_cgnm
from cgn_core.arrays import Floats
from cgn_core.execution.fitting import prepare_fit
from cgn_core.files.documents import Document
from cgn_core.storage.writer import StoreWriter


def _ours(problem: cgn.Problem) -> tuple[float, float, float]:
    """Seconds in all, in the model, and writing the store."""
    commit, writing = StoreWriter.commit, []

    def timed_commit(*arguments: Any, **keywords: Any) -> None:
        writing.append(timed(lambda: commit(*arguments, **keywords))[0])

    with (
        tempfile.TemporaryDirectory() as directory,
        patch.object(StoreWriter, "commit", timed_commit),
    ):
        fit = prepare_fit(problem, "cgn", 0, {"iterations": 25}, Document("benchmark"))
        seconds, _ = timed(lambda: fit.run(Path(directory, "run.zarr")).into_dataset())
    return seconds, fit.evaluator.model_seconds, sum(writing)


def measure() -> str:
    case = Case(PROBLEMS / "pbpk_multidose.yaml")
    problem, integrator = case.problem, road_runner(case)(1e-6, 1e-9)

    def residuals(z: Floats) -> Floats:
        if np.ndim(z) == 2:
            return np.array([residuals(point) for point in z])
        x = problem.parameters.to_natural(z)
        return (
            np.log10(case.observe(x, case.integrate(integrator, x, case.legs(x))))
            - problem.noise.target
        )

    run = cgn.fit(problem, "cgn", iterations=25)
    theirs, _ = timed(
        lambda: pypi_cgnm(problem, residuals, problem.parameters.to_scaled(run.x[0].values))
    )
    seconds, in_model, writing = min(_ours(problem) for _ in range(5))
    with tempfile.TemporaryDirectory() as directory:
        by_library, _ = timed(lambda: run.to_zarr(directory, mode="w", zarr_format=2), 3)
    command = Path(sys.executable).with_name("cgn")
    starts = [
        min(in_process(command, *arguments)[0] for _ in range(3))
        for arguments in (["--help"], ["fit", PROBLEMS / "theophylline.yaml"])
    ]
    rows = [
        ["25 iterations of `cgn`, with its store", f"{seconds:.2f} s"],
        ["PyPI `cgnm` driving libRoadRunner", f"{theirs:.0f} s, {theirs / seconds:.0f}x as long"],
        ["share of our fit outside the model", f"{1 - in_model / seconds:.0%}"],
        [
            "writing the store",
            f"{1e3 * writing:.0f} ms; xarray's `to_zarr` {1e3 * by_library:.0f} ms",
        ],
        ["`cgn --help`", f"{starts[0]:.2f} s"],
        ["`cgn fit` on theophylline, start to end", f"{starts[1]:.1f} s"],
    ]
    return table(["", "measured"], rows)
