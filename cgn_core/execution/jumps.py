"""Measure the jumps that rounding errors put into a model's values near a point.

Each measure is what a jump is worth in the objective. Fourth differences along a line show it.
"""

from typing import Protocol

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.solvers.differences import in_groups

# Decades from the middle of a range. Parameters beyond `NEAR` are the ones that are varied. Within
# `FAR` a double has digits to spare, unless the range is very wide. A fit that has errors is
# brought back to `FARTHEST` first.
NEAR, FAR, FARTHEST = 3.0, 6.0, 9.0
_SAMPLES = np.linspace(-1, 1, 17)  # a fourth difference spans a quarter of them
# Decades each way: at the start of a search that narrows fourfold each time, and for the grain.
_SEARCHED, _ZOOMS, _CLOSE_BY = 0.3, 6, 1e-3
# Residuals' sds. Where the values have moved further than this, so have their rounding errors.
_NEAR_THE_DATA = 100.0


class Evaluating(Protocol):
    @property
    def problem(self) -> Problem: ...

    def evaluate(self, z: Floats, /) -> Evaluation: ...


def is_far(parameters: Parameters, z: Floats) -> Mask:
    return parameters.decades_out(z) > NEAR


def rounding_error(model: Evaluating, z: Floats, tolerance: Floats | float) -> Floats:
    """Return the largest jump along the parameters that are far out, or 0 if below the tolerance.

    A linear parameter may be a lag or a change point that is merely outside its range, so its
    jumps count only if they recur.
    """
    parameters = model.problem.parameters
    varied = is_far(parameters, z)
    recurring = np.asarray((varied & parameters.is_linear).any(axis=1))
    return largest_jump(model, z, *line_through(parameters, z, varied), tolerance, recurring)


def line_through(
    parameters: Parameters, z: Floats, varied: Mask, decades: float = _SEARCHED
) -> tuple[Floats, Floats]:
    """Return centres that keep lines within the bounds, and the way from there to an end."""
    low, high = parameters.scaled_bounds
    # Unequal, so that no simple ratio stays constant along it.
    slant = 0.75 + 0.25 * np.cos(np.arange(len(parameters)))
    line = varied * np.minimum(decades * parameters.decade, (high - low) / 2) * slant
    return z.clip(low + line, high - line), line


def largest_jump(
    model: Evaluating,
    z: Floats,
    centre: Floats,
    line: Floats,
    tolerance: Floats | float,
    recurring: Mask | bool = False,
) -> Floats:
    """Return the largest jump on each line, weighed as at `z`, or 0 if below the tolerance.

    Where it must be `recurring`, the same observation has to jump a second time. Rounding makes a
    staircase of an observation, while a lag or a switch makes one step.
    """
    tolerance, error = np.broadcast_to(tolerance, len(z)), np.zeros(len(z))
    recurring = np.broadcast_to(recurring, len(z))
    for group in _groups(model, line):
        here, own, least = model.evaluate(z[group]), line[group], tolerance[group]
        found, place, feature = _zoomed(model, here, centre[group], own, least)
        if len(rows := np.flatnonzero((found > least) & recurring[group])):
            # On the longer part of the line, beyond a gap.
            near, far = place[rows] - np.copysign(0.02, place[rows]), -np.copysign(1, place[rows])
            middle = centre[group[rows]] + ((near + far) / 2)[:, None] * own[rows]
            half = ((far - near) / 2)[:, None] * own[rows]
            alone = here[rows]
            alone.weights *= np.arange(alone.weights.shape[1]) == feature[rows, None]
            again = _zoomed(model, alone, middle, half, least[rows] / 10)[0]
            found[rows] *= again > np.maximum(least[rows], found[rows] / 10) / 10
        error[group] = found
    return np.where(error > tolerance, error, 0.0)


def grain(model: Evaluating, z: Floats, varied: Mask) -> Floats:
    """Return the size of jumps so dense that they spoil slopes. An integrator's are sparse."""
    error = np.zeros(len(z))
    centre, line = line_through(model.problem.parameters, z, varied, _CLOSE_BY)
    for group in _groups(model, line):
        here = model.evaluate(z[group])
        error[group] = np.median(_worth(_jumps(model, here, centre[group], line[group]), here), 1)
    return error


def _groups(model: Evaluating, line: Floats) -> list[Ints]:
    return in_groups(np.flatnonzero(line.any(axis=1)), model.problem, len(_SAMPLES))


def _zoomed(
    model: Evaluating, here: Evaluation, centre: Floats, line: Floats, tolerance: Floats
) -> tuple[Floats, Floats, Ints]:
    """Look ever closer around the largest difference, where only a jump persists.

    Returns its worth, its place on the line from -1 to 1, and the feature that jumps most.
    """
    error, place, feature = np.zeros(len(line)), np.zeros(len(line)), np.zeros(len(line), np.int64)
    rows = np.arange(len(line))
    for length in 0.25 ** np.arange(_ZOOMS):
        middle = centre[rows] + place[rows, None] * line[rows]
        jumps = _jumps(model, here[rows], middle, length * line[rows])
        worth = _worth(jumps, here[rows])
        largest = worth.argmax(axis=1)
        error[rows], feature[rows] = worth.max(axis=1), abs(jumps).max(axis=1).argmax(axis=1)
        place[rows] += length * _SAMPLES[2 + largest]
        if not len(rows := rows[error[rows] > tolerance[rows]]):
            break
    return error, place, feature


def _jumps(model: Evaluating, here: Evaluation, centre: Floats, line: Floats) -> Floats:
    """(lines, places, features), weighted."""
    samples = centre[:, None] + _SAMPLES[:, None] * line[:, None]
    found = model.evaluate(model.problem.parameters.clip(samples.reshape(-1, centre.shape[1])))
    features = np.where(np.isfinite(found.objective)[:, None], found.features, np.nan)
    moved = features.reshape(len(centre), len(_SAMPLES), -1) - here.features[:, None]
    moved *= here.weights[:, None]
    # A jump's fourth differences are 1, 3, 3 and 1 times its size.
    jumps = np.diff(moved, 4, axis=1) / 3
    sd = np.sqrt(np.square(here.residuals).mean(axis=1))[:, None, None]
    farthest = np.lib.stride_tricks.sliding_window_view(abs(moved), 5, axis=1).max(axis=-1)
    return np.nan_to_num(jumps / np.fmax(farthest / (_NEAR_THE_DATA * sd), 1)).clip(-1e50, 1e50)


def _worth(jumps: Floats, here: Evaluation) -> Floats:
    return 2 * np.linalg.norm(jumps * here.residuals[:, None], axis=2) + (jumps**2).sum(axis=2)
