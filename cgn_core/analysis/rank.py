"""The directions in which a fit can follow the noise: the numerical rank of its Jacobian.

A direction counts if it changes the fit by the noise's size before its effect fades. Along an
asymptote that takes a decade or so. In a regression on calendar years a weak effect never fades.
"""

import math
from dataclasses import replace

import numpy as np

from cgn_core.analysis.local_fits import Refiner
from cgn_core.arrays import Floats
from cgn_core.problems.problem import Evaluation

_DECADES, _LINEAR_SIZES = 2.0, 10.0  # each parameter's reach, in which directions are measured
# Along a ridge of two logarithms, an effect falls by a factor e in this share of the reach.
_FADING = math.sqrt(2) / (_DECADES * math.log(10))
_RESOLVED = 10  # times the difference step: weaker directions may be the slopes' own error
_PLAIN, _HOPELESS = 1e3, 1e-4  # effects of the reach, in sds, that need no closer look
_ROUNDING = 1e-13  # of the strongest direction


def determined_directions(
    refiner: Refiner, z: Floats, current: Evaluation, jacobian: Floats, sd: float
) -> Floats:
    """Return an orthogonal basis, (observations, directions), of those that the data determine.

    A column's squared length is 1, or less for a direction whose effect only just fades: it counts
    in part, so that no limit jumps on a small change of the problem.

    `jacobian` is that of the weighted residuals at `z`, whose noise has the size `sd`.
    """
    parameters = refiner.problem.parameters
    linear = parameters.is_linear
    reach = np.where(linear, _LINEAR_SIZES * np.maximum(parameters.width, abs(z)), _DECADES)
    left, values, right = np.linalg.svd(jacobian * reach, full_matrices=False)
    lengths = np.linalg.norm(jacobian, axis=0)
    # With columns of one length, since a linear parameter's reach may dwarf the others'.
    shape = np.linalg.svd(jacobian / np.where(lengths > 0, lengths, 1), compute_uv=False)
    resolved = (shape > _RESOLVED * min(refiner.difference_step, 1e-4)).sum()
    axes = right.T * reach[:, None]

    def weight(k: int) -> float:
        # A linear parameter's reach is only a guess: it may be an exponent.
        enough = sd * (_PLAIN if np.square(right[k, linear]).sum() > 0.5 else 1)
        if k < resolved and values[k] > enough:
            return 1.0
        if values[k] < _HOPELESS * sd or shape[k] < _ROUNDING or refiner.is_rough:
            return k < resolved and values[k] > sd
        way = axes[:, k] * _FADING * sd / values[k]
        effects = _effects(refiner, z + np.array([way, -way]), current, axes[:, : k + 1], len(left))
        if not len(effects):
            return k < resolved and values[k] > sd
        change = abs(np.log(effects / values[k])).max()
        return float(np.nan_to_num(np.clip(2 - change, 0, 1))) if k < resolved else change < 0.3

    weights = np.array([weight(k) for k in range(len(values))], float)
    return (left * np.sqrt(weights))[:, weights > 0]


def _effects(refiner: Refiner, z: Floats, fit: Evaluation, axes: Floats, rows: int) -> Floats:
    """Return what the last axis adds to the others, at those points `z` that are within bounds.

    Another difference step is taken, so that an error of the slopes does not show the same twice.
    """
    parameters = refiner.problem.parameters
    floor, ceiling = parameters.to_scaled(parameters.bounds)
    z = z[((z >= floor) & (z <= ceiling)).all(axis=1)]
    if not len(z):
        return np.zeros(0)
    everywhere = replace(refiner.problem, parameters=replace(parameters, room=np.inf))
    other = replace(refiner, problem=everywhere, difference_step=3.1 * refiner.difference_step)
    there = other.evaluate(z)
    if there.cause.any() or (everywhere.parameters.clip(z) != z).any():
        return np.zeros(1)
    there.weights = np.broadcast_to(fit.weights, there.weights.shape)
    jacobians = other.quadratic_model(z, there).jacobian[:, :rows]
    return abs(np.asarray(np.linalg.qr(jacobians @ axes, mode="r"))[:, -1, -1])
