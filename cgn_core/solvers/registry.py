"""Solvers by name."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cgn_core.errors import InputError, suggest

if TYPE_CHECKING:
    from cgn_core.files.documents import Document, Key
    from cgn_core.problems.problem import Problem
    from cgn_core.solvers.protocol import Solver

# Imported when asked for, so that naming them costs nothing.
SOLVERS = {
    "search": "search.solver.Search",
    "cgn": "cgn.ClusterGaussNewton",
    "cgn-memory": "cgn_memory.MemoryGaussNewton",
    "cluster-newton": "cluster_newton.ClusterNewton",
    "lm": "lm.LevenbergMarquardt",
    "pso": "pso.ParticleSwarm",
    "lpso": "pso.LocalParticleSwarm",
    "bfgs": "bfgs.Bfgs",
}
DEFAULT_SOLVER = "search"
# A population's evaluations are costly, and with these solvers its points nearly all agree.
POPULATION_SOLVERS, DEFAULT_POPULATION_POINTS = ("search", "cgn-memory"), 60


def solver_type(name: str) -> "type[Solver[Any, Any]]":
    if name not in SOLVERS:
        raise InputError(f"unknown solver {name!r}. {suggest(str(name), SOLVERS)}")
    module, _, attribute = SOLVERS[name].rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), attribute)


def make_solver(
    name: str,
    problem: "Problem",
    points: int,
    options: Mapping[str, Any],
    source: "Document",
    key: "Key" = (),
) -> "Solver[Any, Any]":
    """Errors name `key` in `source`, where the solver was asked for."""
    try:
        kind = solver_type(name)
    except InputError as error:
        raise source.error(key, str(error)) from None
    solver = kind(problem, source.validate(kind.options_type, dict(options), key))
    objection = solver.objection(points)
    if objection:
        raise source.error(key, f"{name} cannot run on {problem.name}: {objection}.")
    return solver
