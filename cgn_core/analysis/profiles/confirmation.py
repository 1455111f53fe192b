"""Confirm that the data make a limit, where a profile rises through the threshold.

A profile also rises where the model's arithmetic goes wrong, and where something other than the
data stops the remaining parameters from following. So the model must be accurate at the last fit
that is accepted, and the first that is rejected must be an optimum that no obstacle holds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.findings import FAILURE, INTEGRATION, ROUNDING, WALL
from cgn_core.analysis.local_fits import Aim, Refiner
from cgn_core.analysis.profiles.nodes import Crossing, Levels
from cgn_core.analysis.rounding.accuracy import OVERWHELMING, can_check, inaccuracies, is_inexact
from cgn_core.analysis.structure.flatness import units_at
from cgn_core.arrays import Floats, Mask
from cgn_core.execution.jumps import grain, is_far, largest_jump
from cgn_core.models.outcomes import Cause
from cgn_core.problems.problem import Evaluation
from cgn_core.simulation.effort import EXACTING, FINEST
from cgn_core.solvers.differences import magnitudes

_MATERIAL = 0.05  # a gain that moves a limit, as a share of the threshold's margin
_COARSE_STEP = 1e-2  # of central differences, which see through rounding errors
_DAMPINGS = 4.0 ** np.arange(-30, 31)
_LENGTHS = 2.0 ** np.arange(-10, 5)  # of the trial steps, in decades
_AT_A_BOUND = 1e-3  # decades
# An exact limit is extrapolated over no more than this share of its distance from the best fit,
# and so many brackets. A fit that is wrong by so many margins is not optimised again.
_CLOSE, _BRACKETS, _HOPELESS = 0.3, 30, 30
_ABRUPT = 20  # times the profile's slope just before, or on average
_BEYOND = np.array([0.0, 0.03, 0.1])  # relative; an underflow loses digits before it fails
# Terms cancel if a step of so many decades changes the predictions by this share.
_FINE_STEP, _CANCELLED = 1e-6, 0.1
_WAY_BACK = np.linspace(0, 1, 41)[1:]  # from a numerical bound to the middle of the range
_PROMISING = 1e-3  # of the threshold's margin: the gain of one parameter alone
_DESCENDS = 0.25  # the share of its promise that a step along a real descent keeps


class Check(NamedTuple):
    """What was found at one crossing. With nothing set, the data make the limit."""

    doubt: str = ""
    better: Floats | None = None  # a start from which the rejected fit can be improved
    walled: Mask | None = None  # the parameters that need more room
    limit: float | None = None  # where the profile crosses if it is integrated exactly


def check_crossings(
    refiner: Refiner, levels: Levels, best: Floats, crossings: Sequence[Crossing]
) -> list[Check]:
    if refiner.is_rough or not crossings:
        return [Check()] * len(crossings)
    inner, outer = np.swapaxes([(pair.inner.z, pair.outer.z) for pair in crossings], 0, 1)
    doubts = inaccuracies(refiner, levels, best, inner)
    # An overflow of the pinned parameter itself lies between the two.
    pinned = np.array([pair.parameter for pair in crossings])
    looked_at = is_far(refiner.problem.parameters, outer)[np.arange(len(outer)), pinned]
    way = (outer - inner) / 2 * (looked_at & (doubts == ""))[:, None]
    way *= np.arange(way.shape[1]) == pinned[:, None]
    jumps = largest_jump(refiner, inner, inner + way, 1.5 * way, OVERWHELMING * levels.margin)
    doubts[jumps > 0] = ROUNDING

    def checked(crossing: Crossing, doubt: str) -> Check:
        if not can_check(refiner, crossing.outer.z):
            return Check(doubt)
        if doubt == INTEGRATION:
            return _integrated_exactly(refiner, levels, best, crossing)
        doubt = doubt or _edge_of_arithmetic(refiner, levels, best, crossing)
        check = Check(doubt) if doubt else _obstacle(refiner, levels, crossing)
        is_clear = not check.doubt and check.better is None
        return Check(better=_off_a_wall(refiner, levels, crossing)) if is_clear else check

    return list(map(checked, crossings, doubts))


def _edge_of_arithmetic(refiner: Refiner, levels: Levels, best: Floats, crossing: Crossing) -> str:
    """Return a doubt if the profile jumps through the threshold just before the numbers run out.

    A lag or a switch also makes it jump, but the model can be computed beyond those.
    """
    inner, outer, behind, index = crossing
    gap, rise = outer.value - inner.value, outer.objective - inner.objective
    before = (inner.objective - behind.objective) / (inner.value - behind.value) if behind else 0.0
    parameters, material = refiner.problem.parameters, _MATERIAL * levels.margin
    overall = levels.margin * gap / (outer.value - best[index])
    usual = min(abs(before * gap), abs(overall))
    if parameters.is_extreme(inner.z) and rise > max(material, _ABRUPT * usual):
        return WALL
    if rise < max(material, _ABRUPT * abs(before * gap)):
        return ""
    size = min(units_at(parameters, inner.z)[index], parameters.decade[index])
    z = np.tile(inner.z, (len(_BEYOND), 1))
    z[:, index] = outer.value + math.copysign(size, gap) * _BEYOND
    cause = refiner.outcomes(parameters.clip(z))[1]
    return FAILURE if np.isin(cause, (0, Cause.CONSTRAINT), invert=True).any() else ""


def _integrated_exactly(
    refiner: Refiner, levels: Levels, best: Floats, crossing: Crossing
) -> Check:
    """Fit both nodes again with tight tolerances, and move the limit if it is still close by."""
    values = np.array([crossing.inner.value, crossing.outer.value])
    z, free = np.tile(crossing.inner.z, (2, 1)), np.arange(len(best)) != crossing.parameter
    z[:, crossing.parameter] = values
    with refiner.trying_harder(EXACTING):
        lowest, at_first = refiner.evaluate(np.vstack([best, z[0]])).objective
        if not at_first - lowest < _HOPELESS * levels.margin:
            return Check(INTEGRATION)
        fits = refiner.refine(z, Aim(1e-5 * levels.margin), free)
        exact = fits.objective - lowest + levels.best
        # Where the other parameters take up the errors, the profile is the same at any tolerance.
        usual = [crossing.inner.objective, crossing.outer.objective]
        if abs(exact - usual).max() < _MATERIAL * levels.margin / 10:
            return Check()
        low, high = map(levels.height, exact)
        is_close = low < high < math.inf and abs(1 - low) < min(_CLOSE, _BRACKETS * (high - low))
        if not is_close or is_inexact(refiner, levels, best, fits.z, FINEST).any():
            return Check(INTEGRATION)
    return Check(limit=values[0] + (1 - low) / (high - low) * (values[1] - values[0]))


def _obstacle(refiner: Refiner, levels: Levels, crossing: Crossing) -> Check:
    """Follow the descent that the slopes promise at a rejected fit, to see what ends it."""
    parameters, material = refiner.problem.parameters, _MATERIAL * levels.margin
    z = crossing.outer.z
    here, free = refiner.evaluate(z[None]), np.arange(len(z)) != crossing.parameter
    if here.cause[0] or not free.any():  # it took more effort than usual
        return Check()
    jacobian, residuals = _coarse_jacobian(refiner, z, here, free), here.residuals[0]
    # Where huge terms cancel, the optimiser's differences miss the way that keeps them equal.
    strongest = np.linalg.norm(jacobian[:, ~parameters.is_linear], axis=0).max(initial=0)
    size = np.linalg.norm(here.features * here.weights) + np.linalg.norm(residuals)
    if _FINE_STEP * strongest > _CANCELLED * size > 0:
        return Check(ROUNDING)
    side = (jacobian.T @ residuals < 0).astype(int), np.arange(len(z))  # toward which each descends
    near = _AT_A_BOUND * parameters.decade
    at_bound = abs(parameters.to_scaled(parameters.bounds)[side] - z) < near
    at_wall = ~at_bound & (abs(parameters.scaled_bounds[side] - z) < near)
    steps, promised = _descents(jacobian * ~(at_bound | at_wall), residuals)
    if _descents(jacobian * ~at_bound, residuals)[1][-1] - promised[-1] > material:
        return Check(WALL, walled=at_wall & free)
    if promised[-1] <= material:
        return Check()
    trials = parameters.clip(z + steps * parameters.decade * free)
    objective, cause = refiner.outcomes(trials)
    gained = here.objective[0] - objective
    if gained.max() > material:
        # The optimiser's own slopes are lost long before the values are.
        if grain(refiner, z[None], free[None])[0] > refiner.difference_step * levels.margin:
            return Check(ROUNDING)
        return Check(better=trials[gained.argmax()])
    ended = int(np.argmax(~(gained > _DESCENDS * promised - material / 50)))
    return Check(FAILURE if cause[ended] not in (0, Cause.CONSTRAINT) else "")


def _off_a_wall(refiner: Refiner, levels: Levels, crossing: Crossing) -> Floats | None:
    """Return a better start on the way back from a numerical bound, if there is one.

    A parameter out there has no slope, although it may matter again long before it is in its range.
    """
    parameters, z = refiner.problem.parameters, crossing.outer.z
    is_walled = (abs(parameters.scaled_bounds - z) < _AT_A_BOUND * parameters.decade).any(axis=0)
    is_walled &= is_far(parameters, z) & (np.arange(len(z)) != crossing.parameter)
    if not is_walled.any():
        return None
    ways = np.diag(parameters.scaled_range.mean(axis=0) - z)[is_walled]
    trials = (z + _WAY_BACK[:, None, None] * ways).reshape(-1, len(z))
    objective = refiner.outcomes(trials)[0]
    gain = crossing.outer.objective - objective.min()
    return trials[objective.argmin()] if gain > _PROMISING * levels.margin else None


def _coarse_jacobian(refiner: Refiner, z: Floats, here: Evaluation, free: Mask) -> Floats:
    """(features, parameters), weighted and per decade. One-sided where the model fails."""
    parameters = refiner.problem.parameters
    sizes = np.minimum(magnitudes(parameters, z, 0.01 * parameters.width), parameters.decade)
    moves = np.diag(_COARSE_STEP * sizes)[free]
    moved = parameters.clip(z + np.vstack([moves, -moves]))
    found = refiner.evaluate(moved)
    moved[found.cause != 0] = z
    features = np.where((found.cause != 0)[:, None], here.features, found.features)
    above, below = np.split(features * here.weights, 2)
    taken = np.subtract(*np.split(moved / parameters.decade, 2)).sum(axis=1)
    jacobian = np.zeros((features.shape[1], len(z)))
    jacobian[:, free] = np.nan_to_num((above - below).T / taken).clip(-1e50, 1e50)
    return jacobian


def _descents(jacobian: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Return Levenberg-Marquardt steps of about the `_LENGTHS`, and the gain that each promises."""
    left, values, right = np.linalg.svd(jacobian, full_matrices=False)
    projected = left.T @ residuals
    dampings = _DAMPINGS[:, None] * (residuals @ residuals + 1e-200)
    moves = -values * projected / (values**2 + dampings)
    fitting = np.linalg.norm(moves, axis=1) <= _LENGTHS[:, None]
    moves = moves[np.unique(fitting.argmax(axis=1))[::-1]]
    return moves @ right, -(values * moves * (2 * projected + values * moves)).sum(axis=1)
