"""`fit`, and the checks of its arguments."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from cgn_core.arrays import Floats
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.loop import Fit, RunSettings
from cgn_core.execution.placement import make_evaluator
from cgn_core.files.documents import Document, Schema
from cgn_core.problems.problem import Problem, refuse_other_than_problem
from cgn_core.solvers.registry import (
    DEFAULT_POPULATION_POINTS,
    DEFAULT_SOLVER,
    POPULATION_SOLVERS,
    make_solver,
    solver_type,
)
from cgn_core.storage.metadata import attributes_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

log = logging.getLogger(__name__)
_MANY_STARTS = 100


class _Seed(Schema):
    seed: int = Field(ge=0, lt=2**63)


def with_defaults(
    problem: Problem, solver: str | None, settings: Mapping[str, Any], store: Path | None
) -> tuple[str, dict[str, Any]]:
    """Fill in the solver and `points`, where they are None or absent.

    An earlier release's default takes the place of today's where it began the store, or where only
    that solver has the options given.
    """
    is_population = not problem.noise.is_independent
    begun = attributes_of(store) if store else {}
    options = set(settings) - set(RunSettings.model_fields)
    if solver is None:
        defaults = [DEFAULT_SOLVER, "cgn-memory", *["bfgs"] * is_population]
        suitable = [
            name for name in defaults if options <= set(solver_type(name).options_type.model_fields)
        ]
        solver = begun["solver"] if begun.get("solver") in defaults else [*suitable, *defaults][0]
    if (points := settings.get("points")) is None:
        points = RunSettings().points
        is_begun = (begun.get("solver"), begun.get("points")) == (solver, points)
        if is_population and solver in POPULATION_SOLVERS and not is_begun:
            points = DEFAULT_POPULATION_POINTS
    return solver, {**settings, "points": points}


def prepare_fit(
    problem: Problem,
    solver: str,
    seed: int,
    settings: Mapping[str, Any],
    source: Document,
    key: tuple[str, ...] = (),
) -> Fit:
    """A fit in this process. `settings` are those of `RunSettings` and the solver's own options."""
    common = {name: value for name, value in settings.items() if name in RunSettings.model_fields}
    run = source.validate(RunSettings, common, key)
    problem.check_size(run.points)
    options = {name: value for name, value in settings.items() if name not in common}
    method = make_solver(solver, problem, run.points, options, source, key)
    if problem.is_costly and not method.shares_evaluations and run.points > _MANY_STARTS:
        log.warning(
            "%s: %s fits each of its %d points by itself, which may take hours on a model this "
            "large. Use fewer `points`, or `cgn-memory`, which needs far fewer evaluations.",
            problem.name,
            solver,
            run.points,
        )
    return Fit(solver, method, Evaluator(problem), run, source.validate(_Seed, {"seed": seed}).seed)


def fit(
    problem: Problem,
    solver: str | None = None,
    points: int | None = None,
    seed: int = 0,
    iterations: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    start: "ArrayLike | xr.Dataset | None" = None,
    predictions: Literal["auto", "all", "final"] = "auto",
    **options: Any,
) -> "xr.Dataset":
    """Move a cluster of points toward the data, and return its whole trajectory.

    solver: `search` by default. A search restarts until new starts stop improving; its
        attribute `trust` says how sure its best fit is.
    points: 250 by default, or 60 for `search` and `cgn-memory` on a population problem.
    iterations: the most to run; each solver has its own default.
    store: a Zarr store to write as the run goes, or to continue.
    client: a Dask client whose workers evaluate the model. The result is the same without it.
    start: first points, (points, parameters), or a run whose final cluster to start from.
        A run, DataArray, DataFrame or Series is matched by its parameters' names, and may have
        further ones. Plain numbers are in the problem's order.
    predictions: whether to keep those of all iterations or of the final one.
    options: the solver's own. For `search`, `evaluations` limits those of the model.
    """
    refuse_other_than_problem(problem, "fit")
    arguments = Document("fit")
    given = None if start is None else _start_points(start, problem, arguments)
    settings = {
        "points": points if given is None else len(given),
        "iterations": iterations,
        "predictions": predictions,
    }
    path = None if store is None else Path(store)
    solver, chosen = with_defaults(problem, solver, settings | options, path)
    run = prepare_fit(problem, solver, seed, chosen, arguments)
    run.evaluator, run.start = make_evaluator(problem, client), given
    return run.run(path).into_dataset()


def _start_points(start: Any, problem: Problem, arguments: Document) -> Floats:
    """(points, parameters) in the problem's order. Labelled values are matched by name."""
    names, key = problem.parameter_names, ("start",)
    if hasattr(start, "data_vars"):
        if "x" not in start or "iteration" not in start["x"].dims:
            raise arguments.error(key, "this Dataset is not a run. Give what `fit` returned.")
        start = start["x"].isel(iteration=-1)
    if (table := _labelled(start)) is not None:
        labels = list(table.columns)
        if missing := [name for name in names if name not in labels]:
            cause = f"it has no values for {', '.join(missing)}, only for {', '.join(labels)}."
            raise arguments.error(key, cause)
        if repeated := [name for name in names if labels.count(name) > 1]:
            raise arguments.error(key, f"it names {', '.join(repeated)} more than once.")
        start = table[names]
    try:
        x = np.array(start, float, ndmin=2, order="C")
    except (TypeError, ValueError):
        order = ", ".join(names)
        raise arguments.error(key, f"give rows of numbers, in the order {order}.") from None
    if x.ndim != 2 or x.shape[1] != len(names):
        raise arguments.error(key, f"its shape is {x.shape}, not (points, {len(names)}).")
    floor, ceiling = problem.parameters.bounds
    if not (inside := ((x >= floor) & (x <= ceiling)).all(axis=0)).all():
        outside = ", ".join(np.array(names)[~inside])
        cause = f"every value must be a number within its parameter's bounds. See {outside}."
        raise arguments.error(key, cause)
    return x


def _labelled(start: Any) -> "pd.DataFrame | None":
    """A DataArray, DataFrame or Series with one column for each name; None if it has no names."""
    if "parameter" in getattr(start, "indexes", ()) and start.ndim <= 2:
        start = start.transpose(..., "parameter").to_pandas()
    if not hasattr(start, "iloc"):
        return None
    if start.ndim == 1:
        start = start.to_frame().T
    elif start.index.name == "parameter":
        start = start.T
    is_named = any(isinstance(label, str) for label in start.columns)
    return start.rename(columns=str) if is_named else None
