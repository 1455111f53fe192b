"""The limits of the problem's `derived` quantities."""

from dataclasses import replace
from functools import partial

import numpy as np

from cgn_core.analysis.findings import UNFINISHED, End, Finding
from cgn_core.analysis.functions.limits import find_limits
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.priors import UNLIMITED
from cgn_core.analysis.structure.flatness import FlatDirections, units_at
from cgn_core.arrays import Floats
from cgn_core.execution.evaluators import OutOfTimeError
from cgn_core.problems.problem import Problem

_STEP = 1e-5  # relative, of central differences


def derived_values(problem: Problem, z: Floats) -> Floats:
    """(points, parameters) on the solver's scale -> (points, derived); NaN on failure."""
    x = problem.parameters.to_natural(z)
    columns = [model.simulate(x).prediction for model in problem.derived.values()]
    found = np.hstack([np.empty((len(x), 0)), *columns])
    return np.where(np.isfinite(found), found, np.nan)


def derived_limits(region: Region, flat: FlatDirections | None) -> list[Finding]:
    problem = region.refiner.problem
    if not problem.derived:
        return []
    values = partial(derived_values, problem)

    def gradients(z: Floats) -> Floats:
        steps = _STEP * units_at(problem.parameters, z)
        return (values(z + np.diag(steps)) - values(z - np.diag(steps))).T / (2 * steps)

    unseen = np.zeros(len(problem.derived), bool)
    if flat is not None and flat.count:
        unseen = flat.crossing(gradients)
    try:
        return find_limits(region.about(problem.derived), values, unseen)
    except OutOfTimeError:
        return [replace(UNLIMITED, ends=(End(UNFINISHED), End(UNFINISHED)))] * len(unseen)
