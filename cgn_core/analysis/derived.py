"""The limits of the problem's `derived` quantities."""

from dataclasses import replace

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import UNFINISHED, End
from cgn_core.analysis.functions.limits import Region, find_limits
from cgn_core.analysis.priors import UNLIMITED
from cgn_core.analysis.structure.flatness import FlatDirections, units_at
from cgn_core.analysis.summaries import findings_table
from cgn_core.arrays import Floats
from cgn_core.execution.evaluators import OutOfTimeError

_STEP = 1e-5  # relative, of central differences


def derived_limits(region: Region, flat: FlatDirections | None) -> xr.Dataset:
    problem = region.profiling.refiner.problem
    parameters = problem.parameters
    if not problem.derived:
        return findings_table("derived", [], [], [])

    def values(z: Floats) -> Floats:
        x = parameters.to_natural(z)
        found = np.hstack([model.simulate(x).prediction for model in problem.derived.values()])
        return np.where(np.isfinite(found), found, np.nan)

    def gradients(z: Floats) -> Floats:
        steps = _STEP * units_at(parameters, z)
        return (values(z + np.diag(steps)) - values(z - np.diag(steps))).T / (2 * steps)

    unseen = np.zeros(len(problem.derived), bool)
    if flat is not None and flat.count:
        unseen = flat.crossing(gradients)
    best = values(region.profiling.best[None])[0]
    try:
        findings = find_limits(region, values, unseen)
    except OutOfTimeError:
        findings = [replace(UNLIMITED, ends=(End(UNFINISHED), End(UNFINISHED)))] * len(best)
    return findings_table("derived", list(problem.derived), best, findings)
