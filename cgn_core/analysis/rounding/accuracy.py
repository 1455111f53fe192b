"""Check that the model is computed accurately at the fits on which limits rest."""

import numpy as np

from cgn_core.analysis.findings import INTEGRATION, ROUNDING
from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.profiles.nodes import Levels
from cgn_core.arrays import Array, Floats, Mask
from cgn_core.execution.jumps import is_far, largest_jump, line_through
from cgn_core.models.outcomes import Cause
from cgn_core.simulation.effort import CRUDER, EXACTING, Effort
from cgn_core.solvers.protocol import Request

# Errors that leave a limit in doubt, as shares of the threshold's margin.
OVERWHELMING, _INEXACT = 0.03, 0.1


def inaccuracies(refiner: Refiner, levels: Levels, best: Floats, z: Floats) -> Array:
    """Return, for each fit within the threshold, why its objective is in doubt, or else ""."""
    reasons = np.full(len(z), "", object)
    if not len(z) or refiner.is_rough:  # a rough model has a wider threshold instead
        return reasons
    parameters, least = refiner.problem.parameters, OVERWHELMING * levels.margin
    # Near its range a parameter may make one real step, as a lag does. Far out that is an overflow.
    # An event that recurs makes a real staircase.
    model = refiner.problem.model
    everywhere = np.full(z.shape, not (model.has_jumps or model.has_events))
    for varied, recurring in ((everywhere, True), (is_far(parameters, z), False)):
        line = line_through(parameters, z, varied & (reasons == "")[:, None])
        reasons[largest_jump(refiner, z, *line, least, recurring) > 0] = ROUNDING
    if len(rows := np.flatnonzero(can_check(refiner, z))):
        reasons[rows[is_inexact(refiner, levels, best, z[rows])]] = INTEGRATION
    return reasons


def can_check(refiner: Refiner, z: Floats) -> Mask:
    """Return where errors can be told from a model's own jumps: far out, or if it has none."""
    is_out = np.asarray(is_far(refiner.problem.parameters, z).any(axis=-1))
    return is_out | (not refiner.problem.model.has_jumps)


def is_inexact(
    refiner: Refiner, levels: Levels, best: Floats, z: Floats, against: Effort = EXACTING
) -> Mask:
    """Return whether other tolerances change each objective, by more than they change the best."""
    if not refiner.problem.model.tolerance:
        return np.zeros(len(z), bool)
    z = np.vstack([best, z])
    error = integration_errors(refiner, z, against)
    if (stuck := np.isnan(error)).any():
        error[stuck] = integration_errors(refiner, z[stuck], CRUDER)
    shared = error[0] if np.isfinite(error[0]) else 0.0
    return abs(error[1:] - shared) > _INEXACT * levels.margin


def integration_errors(refiner: Refiner, z: Floats, against: Effort = EXACTING) -> Floats:
    """Return how much each objective rises with those tolerances; NaN where they get stuck."""
    usual = refiner.evaluate(z)
    other = refiner.evaluator.evaluate(Request(z, np.arange(len(z)), effort=against))
    is_stuck = (other.cause == Cause.INTEGRATION) | (usual.cause != 0)
    return np.where(is_stuck, np.nan, other.objective - usual.objective)
