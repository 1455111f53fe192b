"""How far a model's values jump near points that are far from the ranges.

Each measure is what a jump is worth in the objective. Fourth differences along a line show it.
"""

import numpy as np

from cgn_core.analysis.local_fits import Refiner
from cgn_core.arrays import Floats, Ints
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers.differences import in_groups

# Decades from the middle of a range. Parameters beyond `NEAR` are the ones that are varied. Within
# `FAR` a double has digits to spare, unless the range is very wide. A fit that has errors is
# brought back to `FARTHEST` first.
NEAR, FAR, FARTHEST = 3.0, 6.0, 9.0
_SAMPLES = np.linspace(-1, 1, 17)  # a fourth difference spans a quarter of them
# Decades each way: at the start of a search that narrows fourfold each time, and for the grain.
_SEARCHED, _ZOOMS, _CLOSE_BY = 0.3, 6, 1e-3


def largest_jump(refiner: Refiner, z: Floats, tolerance: Floats | float) -> Floats:
    """0 if below the tolerance. Ever closer around the largest difference, only a jump persists."""
    tolerance, error = np.broadcast_to(tolerance, len(z)), np.zeros(len(z))
    for group in _groups(refiner, z):
        here, rows = refiner.evaluate(z[group]), np.arange(len(group))
        centre, line = _lines(refiner, z[group], _SEARCHED)
        for _ in range(_ZOOMS):
            worth = _jumps(refiner, here[rows], centre[rows], line[rows])
            error[group[rows]] = worth.max(axis=1)
            centre[rows] += _SAMPLES[2 + worth.argmax(axis=1), None] * line[rows]
            line /= 4
            if not len(rows := rows[(error > tolerance)[group[rows]]]):
                break
    return np.where(error > tolerance, error, 0.0)


def grain(refiner: Refiner, z: Floats) -> Floats:
    """Jumps so dense that they spoil slopes. Those of an integrator's step control are sparse."""
    error = np.zeros(len(z))
    for group in _groups(refiner, z):
        worth = _jumps(refiner, refiner.evaluate(z[group]), *_lines(refiner, z[group], _CLOSE_BY))
        error[group] = np.median(worth, axis=1)
    return error


def _groups(refiner: Refiner, z: Floats) -> list[Ints]:
    is_out = (refiner.problem.parameters.decades_out(z) > NEAR).any(axis=1)
    return in_groups(np.flatnonzero(is_out), refiner.problem, len(_SAMPLES))


def _lines(refiner: Refiner, z: Floats, decades: float) -> tuple[Floats, Floats]:
    """Their centres, which keep them within the bounds, and the way from there to an end."""
    parameters = refiner.problem.parameters
    # Unequal, so that no simple ratio stays constant along it.
    slant = 0.75 + 0.25 * np.cos(np.arange(len(parameters)))
    line = (parameters.decades_out(z) > NEAR) * decades * parameters.decade * slant
    low, high = parameters.scaled_bounds
    return z.clip(low + line, high - line), line


def _jumps(refiner: Refiner, here: Evaluation, centre: Floats, line: Floats) -> Floats:
    samples = centre[:, None] + _SAMPLES[:, None] * line[:, None]
    found = refiner.evaluate(samples.reshape(-1, centre.shape[1]))
    features = np.where(np.isfinite(found.objective)[:, None], found.features, np.nan)
    # A jump's fourth differences are 1, 3, 3 and 1 times its size.
    jumps = np.diff(features.reshape(len(centre), len(_SAMPLES), -1), 4, axis=1) / 3
    jumps = np.nan_to_num(jumps * here.weights[:, None]).clip(-1e50, 1e50)
    return 2 * np.linalg.norm(jumps * here.residuals[:, None], axis=2) + (jumps**2).sum(axis=2)
