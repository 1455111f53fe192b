"""The outermost limits of many functions whose neighbours are alike, such as a curve's times."""

import numpy as np

from cgn_core.analysis.functions.climbing import Climber, Climbs, Functions
from cgn_core.analysis.functions.region import Region
from cgn_core.arrays import Floats, Ints, Mask

_STEPS = 40
_PRECISION = 1e-3  # of a range's width
_STRIDES = (64, 16, 4, 1, 1)  # along a curve; each pass starts from the summits of the last


def find_bands(region: Region, functions: Functions, sizes: Floats) -> Floats:
    """Return the lower and upper limits, (2, functions).

    `sizes` are their typical sizes. A limit `distance` decades beyond that is open.
    """
    climber, parameters = region.climber(functions), region.refiner.problem.parameters
    known, factor = functions(region.fits.z), 10**region.profiling.distance
    count = known.shape[1]
    function, sign = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    far = factor * np.tile(np.where(sizes > 0, sizes, np.inf), 2)
    # What has only ever been positive is not followed all the way to zero.
    toward_zero = (np.nan_to_num(sign * known[:, function], nan=-1) <= 0).all(axis=0)
    goal = np.where(toward_zero, -np.nan_to_num(abs(known[0, function])) / factor, far)
    highest = np.full(2 * count, -np.inf)

    def negligible(climbs: Climbs) -> Floats:
        width = (highest[:count] + highest[count:])[climbs.function]
        scale = np.minimum(np.nan_to_num(width, neginf=0), abs(climbs.height))
        return np.maximum(_PRECISION * scale, 1e-9 * sizes[climbs.function])

    for rows in region.modes:
        best = _Records(function, sign, region.fits.z[rows], known[rows])
        climbed = np.full(2 * count, -np.inf)
        for stride in _STRIDES:
            highest = np.maximum(highest, best.height)
            due = np.flatnonzero(
                (function % stride == 0) & (best.height > climbed) & (highest < goal)
            )
            value = sign[due] * best.height[due]
            climbs = Climbs.starting(best.z[due], function[due], sign[due], value, goal[due])
            climber.climb(climbs, negligible, _STEPS)
            climbed[due] = climbs.height + negligible(climbs)
            region.summits.append(summits := np.unique(climbs.z, axis=0))
            best.update(summits, functions(summits))
            highest[due[_runs_away(climber, climbs, parameters.is_out_of_room(climbs.z))]] = np.inf
        highest = np.maximum(highest, best.height)
    limits = sign * np.where(highest >= far, np.inf, highest)
    return np.where(highest > -np.inf, limits, np.nan).reshape(2, count)


def _runs_away(climber: Climber, climbs: Climbs, at_wall: Mask) -> Ints:
    """Climbs that are still rising fast when their steps or the parameters' room have run out."""
    rows = np.flatnonzero((at_wall | ~climbs.settled) & (climbs.height > 0))
    if not len(rows):
        return rows
    outlook = climber.outlook(climbs[rows])
    return rows[outlook.is_unfinished(at_wall[rows], climbs.height[rows])]


class _Records:
    """For each function and sign, the highest fit so far."""

    def __init__(self, function: Ints, sign: Floats, z: Floats, values: Floats) -> None:
        self._function, self._sign = function, sign
        self.z, self.height = np.tile(z[0], (len(sign), 1)), np.full(len(sign), -np.inf)
        self.update(z, values)

    def update(self, z: Floats, values: Floats) -> None:
        if len(z):
            heights = self._sign * values[:, self._function]
            heights[np.isnan(heights)] = -np.inf
            better = heights.max(axis=0) > self.height
            self.z[better] = z[heights.argmax(axis=0)[better]]
            self.height[better] = heights.max(axis=0)[better]
