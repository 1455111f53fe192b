"""`cgn fit`."""

from argparse import Namespace
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from cgn_core.analysis.optima import default_threshold
from cgn_core.analysis.thresholds import ExactFitError
from cgn_core.arrays import Floats
from cgn_core.cli.choosing import chosen_problem
from cgn_core.cli.groups import groups
from cgn_core.errors import InputError
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.execution.clusters import own_cluster
from cgn_core.execution.first_cluster import from_start_values
from cgn_core.execution.fitting import prepare_fit, with_defaults
from cgn_core.execution.placement import make_evaluator
from cgn_core.execution.progress import describe, progress
from cgn_core.files.documents import Document, scalar
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Problem
from cgn_core.solvers.search.evidence import FITS, unit
from cgn_core.storage.trajectory import Trajectory

if TYPE_CHECKING:
    from distributed import Client

_MOST_WORKERS = 1024
_GROUPS_SHOWN = 6
_SPREAD = 0.25  # in widths of the range: a group's values that span more are pointed out


def workers(count: int, stack: ExitStack) -> "Client | None":
    if not 0 <= count <= _MOST_WORKERS:
        raise InputError(f"--workers: it must be from 0 to {_MOST_WORKERS}, not {count}.")
    return stack.enter_context(own_cluster(ClusterSettings(), count)) if count else None


def run(arguments: Namespace) -> None:
    problem = chosen_problem(arguments.problem, arguments)
    settings = {"points": arguments.points, "iterations": arguments.iterations}
    settings |= {name: scalar(value) for name, value in arguments.option}
    if arguments.start and arguments.points is None:
        settings["points"] = 1
    solver, settings = with_defaults(problem, arguments.solver, settings, arguments.store)
    fit = prepare_fit(problem, solver, arguments.seed, settings, Document("cgn fit"))
    if arguments.start:
        fit.start = from_start_values(problem.parameters, fit.settings.points, fit.seed)
    with ExitStack() as stack:
        fit.evaluator = make_evaluator(problem, workers(arguments.workers, stack))
        fit.observer = stack.enter_context(progress(f"{problem.name}, {fit.name}", fit.iterations))
        trajectory = fit.run(arguments.store)
    _summarise(trajectory, problem)
    if arguments.store:
        print(f"\nFor verdicts: cgn report {arguments.store} --out reports/{arguments.store.stem}")


def _summarise(trajectory: Trajectory, problem: Problem) -> None:
    attributes, objective = trajectory.attributes, trajectory.last("objective")
    print(f"{len(trajectory) - 1} iterations ({attributes['stopped']}), {describe(trajectory)}")
    if failures := int(trajectory.last("failures")):
        print(f"{failures:,} evaluations failed.")
    if "trust" in attributes:
        print(attributes["trust"])

    best, parameters = float(np.nanmin(objective)), problem.parameters
    try:
        limit = default_threshold(problem, trajectory.last("x")[np.nanargmin(objective)], best)
    except ExactFitError:  # so an analysis has no threshold to agree with
        limit = best + FITS * unit(problem, best)
    fitting = np.argsort(objective, kind="stable")[: np.count_nonzero(objective <= limit)]
    x = trajectory.last("x")[fitting]
    found = groups(parameters.to_scaled(x).clip(*parameters.scaled_bounds) / parameters.width)
    print(
        f"\nPoints that fit (objective up to {limit:.6g}): {len(x)} of {len(objective)}"
        + (f", in {len(found)} groups." if len(found) > 1 else ".")
    )
    for number, rows in enumerate(found[:_GROUPS_SHOWN], 1):
        if len(found) > 1:
            points = f"{len(rows)} point{'s' * (len(rows) > 1)}"
            print(f"\nGroup {number}: {points}, best {objective[fitting[rows[0]]]:.6g}")
        _print_values(x[rows], parameters)
    if others := found[_GROUPS_SHOWN:]:
        print(f"\nOther groups: {len(others)}, with {sum(map(len, others))} of the points.")


def _print_values(x: Floats, parameters: Parameters) -> None:
    """`x` has a group's points, the best first."""
    width = max(map(len, [*parameters.names, "parameter"]))
    z = parameters.to_scaled(x).clip(*parameters.scaled_bounds)
    spread = np.ptp(z, axis=0) > _SPREAD * parameters.width
    print(f"{'parameter':<{width}}  {'best':>12}  range over these points")
    for name, values, wide in zip(parameters.names, x.T, spread, strict=True):
        ends = f"{values.min():.4g} to {values.max():.4g}" + "  (spread widely)" * bool(wide)
        print(f"{name:<{width}}  {values[0]:>12.6g}  {ends}")
