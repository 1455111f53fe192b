"""Less room for the parameters along which a climb would lose its slopes."""

from dataclasses import replace

import numpy as np

from cgn_core.analysis.local_fits import Aim, Refiner
from cgn_core.analysis.profiles.nodes import Levels
from cgn_core.analysis.rounding.retreats import FOR_OTHERS, refitted
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats
from cgn_core.execution.jumps import FAR, FARTHEST, NEAR, grain, is_far, rounding_error

_HALFWAY = (NEAR + FAR) / 2
_REACHES = (FARTHEST, FAR, _HALFWAY, NEAR)  # at which a wall may stand, tried in turn
_WRONG_SLOPE = 0.01  # margins a decade, at which a slope misleads
_CLEARER = 30.0  # errors that fall by less when the fit moves in are not owed to its distance


def walled_off(refiner: Refiner, levels: Levels, z: Floats) -> tuple[Refiner, Points]:
    """Walls before those of the fits `z` that have no slopes, and fits just inside the walls."""
    parameters, inside = refiner.problem.parameters, Points(z[:0], np.empty(0))
    z = np.unique(z[(parameters.decades_out(z) > _HALFWAY).any(axis=1)], axis=0)
    tolerance = _WRONG_SLOPE * refiner.difference_step * levels.margin

    def errors(z: Floats) -> Floats:
        dense = grain(refiner, z, is_far(parameters, z))
        return np.maximum(dense, rounding_error(refiner, z, FOR_OTHERS * levels.margin))

    error = errors(z)
    room = parameters.room_of_each.copy()
    aim = Aim(FOR_OTHERS * levels.margin, levels.threshold, levels.threshold)
    for reach in _REACHES:
        beyond = parameters.decades_out(z) > reach
        rows = np.flatnonzero((error > tolerance) & beyond.any(axis=1))
        if not len(rows):
            continue
        nearer = refitted(refiner, z[rows], replace(aim, reach=reach), np.ones_like(beyond[rows]))
        left = errors(nearer.z)
        helps = (nearer.objective <= levels.threshold) & (left <= tolerance)
        helps &= _CLEARER * left < error[rows]
        is_above = z[rows[helps]] > parameters.scaled_range.mean(axis=0)
        sides = np.array([(beyond[rows[helps]] & (is_above == up)).any(axis=0) for up in (0, 1)])
        room[sides] = np.minimum(room, parameters.within(reach).room_of_each)[sides]
        inside, error[rows[helps]] = Points.join([inside, nearer.take(helps)]), 0.0
    problem = replace(refiner.problem, parameters=replace(parameters, room=room))
    return replace(refiner, problem=problem), inside
