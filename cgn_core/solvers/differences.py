"""Finite differences for many points at once."""

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Problem
from cgn_core.solvers.protocol import Asking, Request

_NUMBERS_AT_ONCE = 5_000_000


def magnitudes(parameters: Parameters, z: Floats, smallest: Floats) -> Floats:
    """What a relative step is relative to. On a log or logit scale every step is relative."""
    return np.where(parameters.is_linear, np.maximum(abs(z), smallest), 1.0)


def in_groups(points: Ints, problem: Problem, evaluations_each: int) -> list[Ints]:
    """Split the points so that one group's evaluations fit in memory."""
    size = max(1, _NUMBERS_AT_ONCE // (evaluations_each * len(problem.observations)))
    return [points[start : start + size] for start in range(0, len(points), size)]


def forward_slopes(
    parameters: Parameters, z: Floats, features: Floats, free: Mask, owners: Ints, step: float
) -> Asking[Floats]:
    """(points, features, parameters). Backward where forward is out of bounds or fails."""
    floor, ceiling = parameters.scaled_bounds
    sizes = np.minimum(
        max(step, parameters.finest_step) * magnitudes(parameters, z, 0.01 * parameters.width),
        (ceiling - floor) / 2,
    )
    sizes = np.where(z + sizes > ceiling, -sizes, sizes)
    slopes = np.zeros((len(z), z.shape[1], features.shape[1]))
    points, columns = np.nonzero(free)
    for sign in (1, -1):
        moved, rows = z[points], np.arange(len(points))
        moved[rows, columns] += sign * sizes[points, columns]
        moved = parameters.clip(moved)
        answer = yield Request(moved, owners[points], bases=z[points])
        taken = moved[rows, columns] - z[points, columns]
        good = np.isfinite(answer.objective) & (taken != 0)
        slopes[points[good], columns[good]] = (
            answer.features[good] - features[points[good]]
        ) / taken[good, None]
        points, columns = points[~good], columns[~good]
    return slopes.transpose(0, 2, 1)
