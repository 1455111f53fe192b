"""The limits of the problem's `derived` quantities."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cgn_core.analysis.findings import MODEL, UNFINISHED, End, Finding
from cgn_core.analysis.functions.climbing import Functions
from cgn_core.analysis.functions.limits import find_limits
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.priors import UNLIMITED
from cgn_core.analysis.profiles.curve import FLOOR, fills_interval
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
        found = find_limits(region.about(problem.derived), values, unseen)
    except OutOfTimeError:
        return [replace(UNLIMITED, ends=(End(UNFINISHED), End(UNFINISHED)))] * len(unseen)
    return [
        replace(own, ends=(End(MODEL), End(MODEL))) if is_flat else own
        for own, is_flat in zip(found, _on_a_ridge(region, values, found), strict=True)
    ]


def _on_a_ridge(region: Region, functions: Functions, findings: Sequence[Finding]) -> list[bool]:
    """Whether fits as good as the best fill much of each interval, as a flat profile's would.

    What ends such a ridge is the model's form or a parameter's sign. It does not count where
    identifiable parameters alone make the difference, as an EC50 between two doses does.
    """
    levels, determined = region.profiling.levels, [own.is_determined for own in region.findings]
    z = region.profiling.accepted().within(levels.best + FLOOR * levels.margin).z
    values, on_ridge = functions(z), []
    for index, (own, column) in enumerate(zip(findings, values.T, strict=True)):
        if own.verdict != "identifiable" or all(determined) or np.isnan(column).all():
            on_ridge.append(False)
            continue
        low, high = z[[np.nanargmin(column), np.nanargmax(column)]]
        moved = functions(np.array([np.where(determined, high, low), high]))[:, index]
        parts = [moved, np.array([own.lower, own.upper]), np.sort(column[~np.isnan(column)])]
        has_sign = bool(np.sign(own.lower) * np.sign(own.upper) > 0)
        moved, limits, known = (np.log10(abs(part)) if has_sign else part for part in parts)
        # Two equally good modes within one interval are no continuum.
        covered = np.ptp(known) - abs(np.diff(known)).max(initial=0)
        flat = min(np.ptp(moved), covered)
        on_ridge.append(bool(fills_interval(flat, np.ptp(limits), has_sign)))
    return on_ridge
