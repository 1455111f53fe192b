"""Bring back parameters that have drifted so far that a climb no longer sees their slopes."""

import numpy as np

from cgn_core.analysis.functions.climbing import Climber, Climbs
from cgn_core.arrays import Floats

_DECADES_OUT = np.array([3.0, 2.0, 1.0, 0.0])  # beyond its range, at which a parameter is tried
_BETTER = 1e-3  # of the threshold's margin


def revive(climber: Climber, climbs: Climbs, negligible: Floats) -> bool:
    """Move each settled climb to a better fit that is as high, if one parameter's return gives one.

    Return whether any has moved, and so may climb on.
    """
    parameters = climber.refiner.problem.parameters
    beyond = (climbs.z - climbs.z.clip(*parameters.scaled_range)) / parameters.decade
    is_idle = (abs(beyond) > _DECADES_OUT[0]) & ~parameters.is_linear
    row, index = np.nonzero(is_idle & (climbs.settled & (climbs.height < climbs.goal))[:, None])
    if not len(row):
        return False
    back = np.sign(beyond[row, index, None]) * _DECADES_OUT - beyond[row, index, None]
    row, index = row.repeat(len(_DECADES_OUT)), index.repeat(len(_DECADES_OUT))
    z = climbs.z[row]
    z[np.arange(len(z)), index] += back.ravel() * parameters.decade[index]
    height = climbs.sign[row] * climber.functions(z)[np.arange(len(z)), climbs.function[row]]
    is_as_high = height >= climbs.height[row] - negligible[row]
    row, z, height = row[is_as_high], z[is_as_high], height[is_as_high]
    if not len(row):
        return False
    objective = climber.refiner.evaluate(np.vstack([climbs.z, z])).objective
    gain = objective[row] - objective[len(climbs.z) :]
    better = [i for i in np.argsort(gain) if gain[i] > _BETTER * climber.levels.margin]
    for i in better:  # the best comes last
        climbs.z[row[i]], climbs.height[row[i]], climbs.settled[row[i]] = z[i], height[i], False
    return bool(better)
