"""Fits that rest on rounding errors are repeated nearer to the ranges."""

import math
from dataclasses import replace

import numpy as np

from cgn_core.analysis.local_fits import Aim, Refiner
from cgn_core.analysis.profiles.nodes import Levels
from cgn_core.analysis.rounding.accuracy import OVERWHELMING
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats, Mask
from cgn_core.execution.jumps import FAR, FARTHEST, NEAR, rounding_error

# Errors that matter, as shares of the threshold's margin: to the best fit, where every profile
# starts, and to any other fit.
_FOR_THE_BEST, FOR_OTHERS = 1e-6, 1e-3
_OF_THE_MISFIT = 1e-9  # a hopeless fit has errors as large as this share, and they hide nothing
_LUCK = 10.0  # standard deviations of such errors that an optimiser may pick up


def without_rounding(
    refiner: Refiner, fits: Points, levels: Levels, aim: Aim, free: Mask | None = None
) -> Points:
    """The fits, with those that rest on rounding errors repeated, or else with NaN objectives."""
    free = np.broadcast_to(True if free is None else free, fits.z.shape)
    is_best = fits.objective <= levels.best
    is_far = refiner.problem.parameters.decades_out(fits.z) > np.where(is_best, NEAR, FAR)[:, None]
    # A rejected point needs a look only if its own pinned value may be what spoils it. A linear
    # parameter is often that far out for good reason, and its limits are confirmed in any case.
    is_held_far = np.asarray((is_far & ~free & ~refiner.problem.parameters.is_linear).any(axis=1))
    matters = (fits.objective <= levels.threshold) | is_held_far
    rows = np.flatnonzero(is_far.any(axis=1) & matters & np.isfinite(fits.objective))
    if not len(rows):
        return fits
    looked_for = np.where(is_best[rows], _FOR_THE_BEST, FOR_OTHERS) * levels.margin
    looked_for = np.maximum(looked_for, _OF_THE_MISFIT * (fits.objective[rows] - levels.best))
    error = rounding_error(refiner, fits.z[rows], looked_for)
    own, error = _retreated(refiner, fits.take(rows), error, levels.margin, aim, free[rows])
    gain = levels.best - own.objective
    own.objective[(gain > 0) & (gain <= _explained_by(error, refiner))] = levels.best
    # Slopes are lost long before values are, so a profile stops where the errors begin.
    bearable = np.where(is_held_far[rows], FOR_OTHERS, OVERWHELMING) * levels.margin
    # A model that is rough at its best fit has a wider threshold instead.
    own.objective[(error > bearable) & (not refiner.is_rough)] = np.nan
    sound = Points(fits.z.copy(), fits.objective.copy())
    sound.z[rows], sound.objective[rows] = own
    return sound


def runs_without_rounding(
    refiner: Refiner, best: Points, visited: Points, margin: float
) -> tuple[Points, Points]:
    """Where the runs' best fit rests on such errors, none of their far points is believed."""
    aim, free = Aim(_FOR_THE_BEST * margin, iterations=150), np.ones(best.z.shape, bool)
    error = rounding_error(refiner, best.z, aim.negligible)
    sound, _ = _retreated(refiner, best, error, margin, aim, free)
    if sound.objective[0] - best.objective[0] > FOR_OTHERS * margin:
        distance = refiner.problem.parameters.decades_out(visited.z)
        visited = visited.take((distance <= FAR).all(axis=1))
    return sound, visited


def refitted(refiner: Refiner, z: Floats, aim: Aim, free: Mask) -> Points:
    """Within the aim's reach, by the better of two ways back.

    All parameters go back in proportion, which follows a ridge, or each only as far as it must.
    """
    parameters = refiner.problem.parameters
    middle, distance = parameters.scaled_range.mean(axis=0), parameters.decades_out(z)
    shrunk = middle + (z - middle) * aim.reach / distance.max(axis=1, keepdims=True)
    starts = np.vstack([np.where(free & (distance > NEAR), shrunk, z), z])
    both = refiner.refine(parameters.within(aim.reach).clip(starts), aim, np.vstack([free, free]))
    return both.take(np.arange(len(z)) + len(z) * both.objective.reshape(2, -1).argmin(axis=0))


def _retreated(
    refiner: Refiner, fits: Points, error: Floats, margin: float, aim: Aim, free: Mask
) -> tuple[Points, Floats]:
    """And the errors that remain. A fit that is better than its errors explain stays put."""
    z, objective, error = fits.z.copy(), fits.objective.copy(), error.copy()
    for reach in (FARTHEST, FAR, NEAR):
        beyond = refiner.problem.parameters.decades_out(z) > reach
        rows = np.flatnonzero((error > 0) & beyond.any(axis=1) & ~(beyond & ~free).any(axis=1))
        if not len(rows):
            continue
        nearer = refitted(refiner, z[rows], replace(aim, reach=reach), free[rows])
        allowed = objective[rows] + _explained_by(error[rows], refiner) + aim.negligible
        as_good = nearer.objective <= np.maximum(allowed, aim.low_enough)
        rows = rows[as_good]
        z[rows], objective[rows] = nearer.take(as_good)
        error[rows] = rounding_error(refiner, z[rows], _FOR_THE_BEST * margin)
    return Points(z, objective), error


def _explained_by(error: Floats, refiner: Refiner) -> Floats:
    """One jump may be one observation's, and every other has its own."""
    return _LUCK * math.sqrt(len(refiner.problem.observations)) * error
