"""The step that raises a function most while a quadratic model of the objective still fits.

    maximise  slope . d    where   2 gradient . d + d' curvature d <= slack,   |d| <= radius

Adding `damping` times the second constraint to the first leaves one ellipsoid, whose farthest point
has a closed form. The damping is then found by bisection.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Mask

_BISECTIONS = 16
_DAMPING_SPAN = 1e6  # each way beyond the problem's own scales
_MOST_PASSES = 5  # each stops the step at one more bound


class Step(NamedTuple):
    move: Floats  # (climbs, parameters)
    rise: Floats
    pull: Floats  # the further rise for each unit of slack; 0 where the objective is no obstacle
    stopped: Mask  # (climbs, parameters): by a bound


@dataclass
class Local:
    """Along the climbs. The objective is in margins, and parameters in units of about a decade."""

    slope: Floats  # of the function
    gradient: Floats  # half the objective's
    curvature: Floats  # half its Hessian
    slack: Floats
    room: Floats  # (climbs, 2, parameters): the lowest and highest move that the bounds allow
    axes: Floats  # the curvature's eigenvectors
    stiffness: Floats  # and eigenvalues

    def __getitem__(self, rows: Any) -> "Local":
        return Local(*(getattr(self, part.name)[rows] for part in fields(self)))

    def change(self, move: Floats) -> Floats:
        """Of the objective."""
        return ((2 * self.gradient + times(self.curvature, move)) * move).sum(axis=1)

    def best_step(self, radius: Floats, within_bounds: bool = True) -> Step:
        move, pull = _farthest(self, radius)
        step = Step(move, (move * self.slope).sum(axis=1), pull, np.zeros(move.shape, bool))
        if not within_bounds:
            return step
        step = self._bounded(step, radius)
        # In a corner two are stopped at once, though one might now gain by moving away from it.
        force = self.slope - 2 * step.pull[:, None] * (
            self.gradient + times(self.curvature, step.move)
        )
        held = step.stopped & np.where(step.move >= self.room[:, 1], force >= 0, force <= 0)
        if len(rows := np.flatnonzero((held != step.stopped).any(axis=1))):
            own = self[rows]
            other = own._bounded(
                own._around(step.move[rows], held[rows], radius[rows]), radius[rows]
            )
            better = other.rise > step.rise[rows]
            for part, new in zip(step, other, strict=True):
                part[rows[better]] = new[better]
        return step

    def _bounded(self, step: Step, radius: Floats) -> Step:
        move, _, pull, stopped = step
        for _ in range(_MOST_PASSES):
            share = self._share_allowed(move)
            rows = np.flatnonzero((share < 1).any(axis=1))
            if not len(rows):
                break
            stopped[rows] |= share[rows] <= share[rows].min(axis=1, keepdims=True)
            move[rows], _, pull[rows], _ = self[rows]._around(
                move[rows], stopped[rows], radius[rows]
            )
        move = move.clip(self.room[:, 0], self.room[:, 1])
        return Step(move, (move * self.slope).sum(axis=1), pull, stopped)

    def _around(self, move: Floats, stopped: Mask, radius: Floats) -> Step:
        """The `stopped` parameters move as far as they may, and the others make the best of it."""
        fixed = move.clip(self.room[:, 0], self.room[:, 1]) * stopped
        rest, pull = _farthest(self._after(fixed, ~stopped), radius)
        move = np.where(stopped, fixed, rest)
        return Step(move, (move * self.slope).sum(axis=1), pull, stopped)

    def _share_allowed(self, move: Floats) -> Floats:
        allowed = move.clip(self.room[:, 0], self.room[:, 1])
        return np.divide(allowed, move, out=np.ones_like(move), where=allowed != move)

    def _after(self, fixed: Floats, free: Mask) -> "Local":
        curvature = self.curvature * free[:, :, None] * free[:, None, :]
        stiffness, axes = np.linalg.eigh(curvature)
        gradient = (self.gradient + times(self.curvature, fixed)) * free
        slack = self.slack - self.change(fixed)
        return Local(self.slope * free, gradient, curvature, slack, self.room, axes, stiffness)


def times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _farthest(local: Local, radius: Floats) -> tuple[Floats, Floats]:
    """The move and its pull, regardless of bounds."""
    size = np.maximum(abs(local.slope).max(axis=1), 1e-300)
    turned = local.axes.transpose(0, 2, 1)
    a, b = times(turned, local.slope / size[:, None]), times(turned, local.gradient)
    stiffness, area = np.maximum(local.stiffness, 0), radius**2
    aa, bb = a * a, b * b

    def solution(damping: Floats) -> tuple[Floats, Floats]:
        inverse = 1 / (stiffness + damping[:, None])
        reach = np.maximum(local.slack + damping * area + (bb * inverse).sum(axis=1), 0)
        push = np.sqrt(reach / np.maximum((aa * inverse).sum(axis=1), 1e-200))
        return (push[:, None] * a - b) * inverse, push

    low = 1 / (_DAMPING_SPAN * area)
    high = _DAMPING_SPAN * (stiffness[:, -1] + np.linalg.norm(b, axis=1) / radius + 1 / area)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        too_long = np.square(solution(middle)[0]).sum(axis=1) > area
        low, high = np.where(too_long, middle, low), np.where(too_long, high, middle)
    move, push = solution(low)  # on this side the objective's constraint holds
    return times(local.axes, move), size / (2 * np.maximum(push, 1e-12))
