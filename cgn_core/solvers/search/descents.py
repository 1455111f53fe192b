"""Quick local fits in lockstep, which give up once they are unlikely to reach their goal.

Each is Levenberg-Marquardt in a trust region, as in `lm`, with three economies: normal equations,
several steps on one Jacobian with Broyden's update between them, and no final digits.
"""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers.differences import forward_slopes
from cgn_core.solvers.lockstep import in_shares
from cgn_core.solvers.protocol import Asking, Request
from cgn_core.solvers.search.trust_region import bounded_steps, steps_alike

# In widths of the range. Longer steps save Jacobians, and strand parameters where they do nothing.
_FIRST_RADIUS, _LARGEST_RADIUS = 0.1, 1.0
# On one Jacobian: the steps, the failed ones after a success, and all trials before one.
_STEPS, _MISSES, _TRIALS = 6, 2, 10
# A descent ends when its last few Jacobians gained little, in units of -2 log L, or only a small
# share of what it lacks. More patience follows longer valleys, and leaves time for fewer starts.
_WINDOW, _LITTLE, _SMALL_SHARE, _MOST_JACOBIANS = 5, 0.03, 0.03, 300
_NOTHING = 1e-4  # a promise below this is not worth an evaluation, in units of -2 log L
# Shares of its promise that a step must gain: to be left uncorrected, to widen the region, and to
# keep it from shrinking.
_STRAIGHT, _GOOD, _FAIR = 0.75, 0.6, 0.25


@dataclass
class Descents:
    """Along the descents."""

    z: Floats
    current: Evaluation
    home: Ints  # the cluster's point that it came from, or -1
    family: Ints  # the independent start that it descends from
    kicked: Mask  # whether it began away from its home
    radius: Floats
    recent: Floats  # (descents, window): the objective before each of the last Jacobians
    jacobians: Ints
    done: Mask

    @classmethod
    def begin(
        cls, z: Floats, current: Evaluation, home: Ints, family: Ints, kicked: Mask
    ) -> "Descents":
        count = len(z)
        return cls(
            z,
            current,
            home,
            family,
            kicked,
            radius=np.full(count, _FIRST_RADIUS),
            recent=np.full((count, _WINDOW), np.inf),
            jacobians=np.zeros(count, np.int64),
            done=~np.isfinite(current.objective),
        )

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Mask) -> "Descents":
        return Descents(*(getattr(self, part.name)[rows] for part in fields(self)))

    def joined(self, other: "Descents") -> "Descents":
        return _joined(self, other) if len(self) else other


def _joined(first: Any, second: Any) -> Any:
    if isinstance(first, np.ndarray):
        return np.concatenate([first, second])
    return type(first)(*map(_joined, vars(first).values(), vars(second).values()))


def _along(step: Floats, slopes: Floats) -> Floats:
    """The change of the features that the slopes predict."""
    return (step[:, None, :] @ slopes)[:, 0]


def _pull(slopes: Floats, residuals: Floats) -> Floats:
    """Half the gradient."""
    return (slopes @ residuals[:, :, None])[:, :, 0]


def advance(
    descents: Descents, parameters: Parameters, difference_step: float, goal: Floats, unit: float
) -> Asking[None]:
    """One Jacobian for each that is not done, and its steps. `unit` is 1 in -2 log L."""
    work = partial(_advance, descents, parameters, difference_step, goal, unit)
    each = len(parameters) * descents.current.features.shape[1]
    yield from in_shares(work, np.flatnonzero(~descents.done), each)
    descents.done |= descents.jacobians >= _MOST_JACOBIANS


def _advance(
    descents: Descents,
    parameters: Parameters,
    difference_step: float,
    goal: Floats,
    unit: float,
    rows: Ints,
) -> Asking[None]:
    z, current = descents.z[rows], descents.current
    descents.recent[rows] = np.column_stack([descents.recent[rows, 1:], current.objective[rows]])
    descents.jacobians[rows] += 1
    slopes = yield from forward_slopes(
        parameters, z, current.features[rows], np.ones(z.shape, bool), rows, difference_step
    )
    slopes = np.nan_to_num(slopes.transpose(0, 2, 1) * parameters.width[:, None], copy=False)
    yield from _use_slopes(descents, rows, slopes.clip(-1e50, 1e50, out=slopes), parameters, unit)
    now = current.objective[rows]
    enough = np.maximum(_LITTLE * unit, _SMALL_SHARE * (now - goal[rows]))
    descents.done[rows] |= descents.recent[rows, 0] - now < enough


def _use_slopes(
    descents: Descents, rows: Ints, slopes: Floats, parameters: Parameters, unit: float
) -> Asking[None]:
    """`slopes` is (rows, parameters, features), for each width of the range."""
    radius, misses, moved = descents.radius[rows], np.zeros_like(rows), np.zeros_like(rows, bool)
    for trial in range(1, _TRIALS + 1):
        z, before = descents.z[rows], descents.current[rows]
        proposed, after, promised, length = yield from _try_steps(
            z, before, slopes, radius, rows, parameters
        )
        gain = before.objective - after.objective
        taken = gain > 0
        grown = np.where(gain > _GOOD * promised, np.maximum(radius, 2 * length), length)
        shrunk = np.where(taken, 0.5, 0.25) * length
        radius = np.where(taken & (gain > _FAIR * promised), grown, shrunk)
        radius = radius.clip(1e-12, _LARGEST_RADIUS)
        # Where updated slopes fail, the next Jacobian need not.
        descents.radius[rows] = np.maximum(radius, moved * descents.radius[rows])
        descents.z[rows[taken]], descents.current[rows[taken]] = proposed[taken], after[taken]
        worthwhile = promised > _NOTHING * unit
        descents.done[rows] |= ~moved & ~worthwhile
        misses, moved = misses + (moved & ~taken), moved | taken

        going = worthwhile & (misses < _MISSES) & (~moved | (trial < _STEPS))
        if not going.any():
            return
        step = ((proposed - z) / parameters.width)[going]
        change = np.where(taken[:, None], after.features - before.features, 0.0)[going]
        share = taken[going] / np.maximum(np.square(step).sum(axis=1), 1e-100)
        if not going.all():
            rows, slopes, radius = rows[going], slopes[going], radius[going]
            misses, moved = misses[going], moved[going]
        surprise = change - _along(step, slopes)
        slopes += (step * share[:, None])[:, :, None] * surprise[:, None, :]


def _try_steps(
    z: Floats,
    before: Evaluation,
    slopes: Floats,
    radius: Floats,
    rows: Ints,
    parameters: Parameters,
) -> Asking[tuple[Floats, Evaluation, Floats, Floats]]:
    """The points tried, their evaluation, the gain promised and the steps' lengths."""
    (floor, ceiling), width = parameters.scaled_bounds, parameters.width
    jacobian = (slopes * before.weights[:, None, :]).clip(-1e60, 1e60)
    gradient = _pull(jacobian, before.residuals)
    step, factors, held = bounded_steps(
        jacobian @ jacobian.mT, gradient, radius, (floor - z) / width, (ceiling - z) / width
    )
    step = np.nan_to_num(step)
    linear, length = _along(step, jacobian), np.linalg.norm(step, axis=1)
    promised = -np.vecdot(linear, 2 * before.residuals + linear)
    proposed = parameters.clip(z + step * width)
    after = yield Request(proposed, rows)

    # A poor step is corrected for the curvature that it revealed.
    gain = before.objective - after.objective
    poor = np.flatnonzero(np.isfinite(gain) & (gain < _STRAIGHT * promised))
    bend = (after.features[poor] - before.features[poor]) * before.weights[poor] - linear[poor]
    correction = steps_alike(factors[poor], held[poor], _pull(jacobian[poor], bend))
    small = abs(correction).max(axis=1, initial=0) < _STRAIGHT * length[poor]
    small[small] = np.linalg.norm(correction[small], axis=1) < _STRAIGHT * length[poor[small]]
    poor = poor[small]
    corrected = parameters.clip(proposed[poor] + correction[small] * width)
    second = yield Request(corrected, rows[poor])
    better = second.objective < after.objective[poor]
    proposed[poor[better]], after[poor[better]] = corrected[better], second[better]
    return proposed, after, promised, length
