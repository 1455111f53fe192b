"""Starts at a population fit's twins: other parameters with the same population predictions.

Flip-flop kinetics and exchanged exponentials are examples. The random effects sit differently on
each twin, so one may fit far better, and it often lies decades outside the ranges. Local fits of
the likelihood are too costly to look so far, but those of the predictions alone are not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers.search import starts
from cgn_core.solvers.search.descents import Descents, advance

Misfit = Callable[[Floats], Floats]  # (points, parameters) -> (points, residuals)

_DRAWS = 96  # for each misfit
_BEYOND = 1.0  # decades, or twice so many widths of a linear range; fresh draws reach further still
_JACOBIANS, _STEP = 15, 1e-4
_ALIKE = 0.25  # the largest mean squared misfit of a twin. Covariates may keep it from being exact.
_APART = 0.05  # in widths of the widened range: nearer points are the same twin


def find_twins(
    misfits: Sequence[Misfit], parameters: Parameters, z: Floats, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Twins of `z` from independent draws, closest match first, and a label for equal ones.

    They keep the values of `z` for what leaves the predictions alone, such as variances.
    """
    moves = 0.1 * np.diag(parameters.width)
    probes = parameters.to_natural(parameters.clip(np.vstack([z, z + moves, z - moves])))
    changed = np.hstack([(r := misfit(probes))[1:] != r[0] for misfit in misfits])
    felt = changed.any(axis=1).reshape(2, -1).any(axis=0)
    if not felt.any():
        return np.empty((0, len(z))), np.arange(0)
    wide = _widened(parameters.among(np.flatnonzero(felt).tolist()))

    def whole(part: Floats) -> Floats:
        points = np.tile(z, (len(part), 1))
        points[:, felt] = part
        return points

    def matches(misfit: Misfit) -> tuple[Floats, Floats]:
        ends = _descend(lambda part: misfit(parameters.to_natural(whole(part))), wide, rng)
        at_z = misfit(probes[:1])[0]
        least = min(ends.current.objective.min(), np.nansum(at_z**2))
        return ends.z, (ends.current.objective - least) / max(len(at_z), 1)

    found, excess = map(np.concatenate, zip(*map(matches, misfits), strict=True))
    found = found[np.argsort(excess, kind="stable")[: np.count_nonzero(excess < _ALIKE)]]
    # With `z` first, so that draws that came back to it form group 0.
    groups = _groups(np.vstack([z[felt], found]) / wide.width)[1:]
    return whole(found[groups > 0]), groups[groups > 0]


def _widened(parameters: Parameters) -> Parameters:
    reach = _BEYOND * np.where(parameters.is_linear, 2 * parameters.width, parameters.decade)
    ends = parameters.clip(parameters.scaled_range + np.array([-reach, reach]))
    return replace(parameters, range=parameters.to_natural(ends))


def _descend(misfit: Misfit, parameters: Parameters, rng: np.random.Generator) -> Descents:
    def evaluate(z: Floats) -> Evaluation:
        residuals = misfit(z)
        failed = np.asarray(~np.isfinite(residuals).all(axis=1))
        objective = np.where(failed, np.inf, np.square(residuals).sum(axis=1))
        weights, cause = np.ones_like(residuals), failed.astype(np.int64)
        return Evaluation(objective, residuals, cause, residuals, weights, residuals)

    z, each = starts.fresh(parameters, rng, _DRAWS), np.arange(_DRAWS)
    descents = Descents.begin(z, evaluate(z), each, each, each < 0)
    while not descents.done.all():
        asking = advance(descents, parameters, _STEP, np.zeros(_DRAWS), 1.0)
        try:
            request = next(asking)
            while True:
                request = asking.send(evaluate(request.z))
        except StopIteration:
            descents.done |= descents.jacobians >= _JACOBIANS
    return descents


def _groups(positions: Floats) -> Ints:
    """For each row the first one that is near it."""
    near = abs(positions[:, None] - positions).max(axis=2) <= _APART
    groups = np.full(len(positions), -1)
    for row in range(len(positions)):
        if groups[row] < 0:
            groups[near[row] & (groups < 0)] = row
    return groups
