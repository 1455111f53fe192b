"""Flat directions of the samples that were really taken. This works for a black box too."""

import numpy as np

from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.structure.flatness import (
    TOLERANCE,
    FlatDirections,
    Slopes,
    jittered,
    slopes_at,
)
from cgn_core.arrays import Floats

_POINTS = 3
_FINE_STEP = 1e-5  # relative


def flat_in_the_data(
    refiner: Refiner, best: Floats, structural: FlatDirections | None, is_proven: bool
) -> FlatDirections | None:
    """Return the structure's directions, and those that too few samples add if they are clear.

    Unless the exact test has confirmed them, the samples can also refute the structure's.
    """
    problem, parameters = refiner.problem, refiner.problem.parameters
    if refiner.is_rough:
        return None
    if parameters.finest_step:  # its slopes are not exact enough
        return structural
    rtol, count = problem.model.tolerance, len(problem.observations) + problem.noise.estimated.sum()
    rng, (low, high) = np.random.default_rng(0), parameters.scaled_range

    def measured(z: Floats, **options: float) -> Slopes | None:
        weights = refiner.evaluate(z[None]).weights[0, :count]

        def features(z: Floats) -> Floats:
            answer = refiner.evaluate(z, tolerance=min(rtol, TOLERANCE) if rtol else None)
            return np.where(answer.cause[:, None], np.nan, answer.features[:, :count] * weights)

        return slopes_at(features, parameters, z, len(parameters), False, **options)

    # The best fit may have drifted to where a parameter has no effect, so these are elsewhere.
    known, found = structural.count if structural else 0, []
    for z in rng.uniform(0.7 * low + 0.3 * high, 0.3 * low + 0.7 * high, (_POINTS, len(low))):
        if slopes := measured(jittered(parameters, z, rng)):
            found.append(slopes)
            if slopes.most_flat <= known:
                break
    most = min((each.most_flat for each in found), default=len(parameters))
    sampled = FlatDirections.where_clear(found) if most > known else None
    # The model may be saturated everywhere but close to the fit, as a sigmoid in calendar years is.
    for by, options in ((0.3, {}), (10 * _FINE_STEP, {"step": _FINE_STEP})):
        is_at_stake = most and (sampled or (known and not is_proven))
        if is_at_stake and (slopes := measured(jittered(parameters, best, rng, by), **options)):
            most = min(most, slopes.most_flat)
    if sampled and sampled.count <= most:
        return sampled
    return structural if is_proven or known <= most else None
