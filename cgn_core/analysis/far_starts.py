"""Starts for modes that lie outside the range, so that a verdict does not depend on it."""

from itertools import combinations

import numpy as np

from cgn_core.analysis.local_fits import Refiner
from cgn_core.arrays import Floats
from cgn_core.problems.acting_scales import back_transformed
from cgn_core.problems.parameters import Parameters

_MOST_MIRRORS = 1000
_GROUP_SIZE = 12


def mirror_images(refiner: Refiner, best: Floats, count: int) -> Floats:
    """The most promising of: signs changed, and two parameters exchanged."""
    parameters, acting = refiner.problem.parameters, back_transformed(refiner.problem.parameters)
    x, size = acting.to_natural(best), len(parameters)
    linear = np.flatnonzero(parameters.is_linear)
    images = [np.where(np.arange(size) == i, -x, x) for i in linear]
    for pair in map(list, combinations(range(size), 2)):
        images.append(x.copy())
        images[-1][pair] = x[pair[::-1]]
        if np.isin(pair, linear).all():
            images.append(x.copy())
            images[-1][pair] *= -1
    z = acting.to_scaled(np.array(images[:_MOST_MIRRORS]).reshape(-1, size))
    z = parameters.clip(z[np.isfinite(z).all(axis=1)])
    if not len(z):
        return z
    objective = refiner.evaluate(z).objective
    return z[np.argsort(objective, kind="stable")[: min(count, np.isfinite(objective).sum())]]


def wide_draws(parameters: Parameters, rng: np.random.Generator, count: int) -> Floats:
    """From the range widened tenfold: by a decade each way, or to ten widths if it is linear."""
    reach = np.where(parameters.is_linear, 4.5 * parameters.width, 1.0)
    low, high = parameters.clip(parameters.scaled_range + np.array([-reach, reach]))
    return rng.uniform(low, high, (count, len(parameters)))


def revived(
    parameters: Parameters, rng: np.random.Generator, accepted: Floats, groups: int, z: Floats
) -> list[list[Floats]]:
    """Groups of copies of `z` whose loosely determined parameters are drawn again.

    Such a parameter may have drifted to where it has no effect, and no slope leads back from there.
    """
    loose = np.ptp(accepted, axis=0) > parameters.width
    return [
        list(np.where(loose, wide_draws(parameters, rng, _GROUP_SIZE), z))
        for _ in range(groups * bool(loose.any()))
    ]
