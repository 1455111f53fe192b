"""Solutions per evaluation on the reference problem: the same first points, the same fast model."""

import contextlib
import io
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

import cgn_core as cgn
from benchmarks.common import SOLVED, example, solutions, table, timed
from cgn_core.arrays import Floats

_DFOLS_STARTS = 25  # it takes seconds a start
_BUDGETS = (3000, 5000, 10_000)  # evaluations
_ACCEPTED = 0.0335  # the SSR at the 95 % threshold


class Residuals:
    """What a peer minimises, on the solvers' scale, counting its evaluations."""

    def __init__(self, problem: cgn.Problem, on_failure: float) -> None:
        self.problem, self.on_failure, self.count = problem, on_failure, 0

    def __call__(self, z: Floats) -> Floats:
        x = self.problem.parameters.to_natural(np.atleast_2d(z))
        self.count += len(x)
        residuals = self.problem.score(x, self.problem.simulate(x)).residuals
        return np.where(np.isfinite(residuals), residuals, self.on_failure).reshape(
            *np.shape(z)[:-1], -1
        )


def pypi_cgnm(problem: cgn.Problem, residuals: Callable[[Floats], Floats], first: Floats) -> Floats:
    import cgnm

    with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
        return cgnm.cluster_gauss_newton_method(
            residuals,
            np.zeros(len(problem.observations)),
            *problem.parameters.scaled_range,
            num_minimizers_to_find=len(first),
            num_iteration=25,
            initial_iterate_matrix=first.copy(),
            save_log=False,
        )["X"]


def _dfols(residuals: Residuals, first: Floats) -> Floats:
    import dfols

    return np.array([dfols.solve(residuals, z, do_logging=False).x for z in first[:_DFOLS_STARTS]])


def _our_row(problem: cgn.Problem, solver: str) -> list[object]:
    runs = [cgn.fit(problem, solver, seed=seed) for seed in range(5)]
    figures = [
        [
            *(solutions(run, SOLVED, budget) for budget in (*_BUDGETS, np.inf)),
            solutions(run, _ACCEPTED),
            *(float(run[name][-1]) for name in ("evaluations", "seconds")),
        ]
        for run in runs
    ]
    return [f"`{solver}`", *np.median(figures, axis=0)]


def measure() -> str:
    problem = example("pbpk_multidose")
    rows = [_our_row(problem, solver) for solver in ("cgn-memory", "cgn", "lm")]
    first = problem.parameters.to_scaled(cgn.fit(problem, iterations=0).x[0].values)
    peers = {
        "PyPI `cgnm`, 25 iterations": (np.nan, lambda f: pypi_cgnm(problem, f, first)),
        "SciPy `least_squares`": (
            1e3,
            lambda f: np.array([least_squares(f, z, method="lm").x for z in first]),
        ),
        f"DFO-LS, {_DFOLS_STARTS} starts scaled to 250": (1e3, lambda f: _dfols(f, first)),
    }
    for name, (on_failure, solve) in peers.items():
        residuals = Residuals(problem, on_failure)
        seconds, ends = timed(lambda solve=solve, residuals=residuals: solve(residuals))
        objective = problem.objective(problem.parameters.to_natural(ends))
        found = [(objective <= threshold).sum() for threshold in (SOLVED, _ACCEPTED)]
        scaled = len(first) / len(ends) * np.array([*found, residuals.count, seconds])
        rows.append([name, *[""] * len(_BUDGETS), *scaled])
    header = ["solver", *(f"within {budget:,}" for budget in _BUDGETS), "at the end"]
    return table([*header, f"SSR ≤ {_ACCEPTED}", "evaluations", "seconds"], rows)
