"""Raise functions of the parameters as far as the threshold allows, many climbs in lockstep.

Every point that a climb takes fits the data, so the value reached is proof. A step that leaves a
curved valley is corrected with the curvature that it revealed, as in `lm`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.functions.steps import Local, Step, times
from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.profiles.nodes import Levels
from cgn_core.analysis.structure.flatness import units_at
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers.differences import in_groups, magnitudes

# (points, parameters) on the solver's scale -> (points, functions); NaN on failure.
Functions = Callable[[Floats], Floats]

_FIRST_RADIUS, _LONGEST_RADIUS = 0.3, 8.0  # in decades
_NEARLY_ALL = 0.9  # of a step's rise
_CORRECTIONS = 3
# A step aims inside the threshold, giving up this share of its rise, so that it seldom overshoots.
_GIVEN_UP, _LEAST_INSIDE, _MOST_INSIDE = 0.1, 1e-5, 0.5
_NEAR, _FAR = 0.3, 2.0  # radii at which a summit is examined
# Shares of the width: a rise that leaves an end open, if close by, or if only room is lacking.
_UNFINISHED, _WALLED = 0.2, 0.01


@dataclass
class Climbs:
    z: Floats
    function: Ints
    sign: Floats  # -1 to lower it
    height: Floats  # sign * value
    goal: Floats  # a height beyond which it is of no interest
    settled: Mask

    @classmethod
    def starting(
        cls, z: Floats, function: Ints, sign: Floats, value: Floats, goal: Floats
    ) -> "Climbs":
        return cls(z.copy(), function, sign, sign * value, goal, sign * value >= goal)

    def __getitem__(self, rows: Ints) -> "Climbs":
        return Climbs(*(getattr(self, part.name)[rows] for part in fields(self)))


class Outlook(NamedTuple):
    """What holds each climb where it is, by the local model."""

    pull: Floats  # the rise that one more margin of threshold would allow
    near: Floats  # the rise that still seems possible close by
    far: Floats  # and within two decades
    freed: Floats  # the further rise within two decades, were there no bounds
    stopped: Mask  # (climbs, parameters): at a bound that is in the way
    unhindered: Floats  # the rise close by, were there no threshold

    def is_unfinished(self, at_wall: Mask, width: Floats) -> Mask:
        """`at_wall`: some parameter has gone as far beyond its range as any may."""
        return (self.near > _UNFINISHED * width) | (at_wall & (self.freed > _WALLED * width))


@dataclass
class _Frame:
    """The local model, and what it takes to correct it."""

    local: Local
    units: Floats
    jacobian: Floats  # (climbs, features, parameters), of the weighted features
    current: Evaluation


@dataclass(frozen=True)
class Climber:
    refiner: Refiner
    levels: Levels
    functions: Functions
    definition: str = ""  # a digest of the functions, which tells a checkpoint's climbs apart

    def climb(self, climbs: Climbs, negligible: Callable[[Climbs], Floats], steps: int) -> None:
        """In place, until each one's promised rise is `negligible`, or for so many steps."""

        def climb_here(evaluator: Evaluator, _inputs: object) -> tuple[Floats, Floats, Mask]:
            own = replace(self, refiner=replace(self.refiner, evaluator=evaluator))
            own._climb(climbs, negligible, steps)
            return climbs.z, climbs.height, climbs.settled

        inputs = (self.definition, climbs, self.levels, negligible(climbs), steps)
        (reached,) = self.refiner.evaluator.perform(climb_here, [inputs])
        climbs.z, climbs.height, climbs.settled = reached

    def _climb(self, climbs: Climbs, negligible: Callable[[Climbs], Floats], steps: int) -> None:
        radius = np.full(len(climbs.z), _FIRST_RADIUS)
        speeding = np.zeros(len(climbs.z), bool)
        for _ in range(steps):
            enough = negligible(climbs)
            for rows in self._groups(np.flatnonzero(~climbs.settled)):
                frame = self._frame(climbs, rows)
                radius[rows] = _needed_radius(frame.local, radius[rows])
                step = frame.local.best_step(radius[rows])
                # A short radius promises little, so one that is growing again gets its chance.
                worthwhile = step.rise > np.where(speeding[rows], 0.1, 1) * enough[rows]
                climbs.settled[rows] = ~worthwhile
                inside = _inside(frame.local, step, radius[rows])
                share = self._try(climbs, rows, frame, radius[rows], inside, worthwhile) / step.rise
                length = np.minimum(np.linalg.norm(step.move, axis=1), radius[rows])
                radius[rows] = np.select(
                    [share > 0.5, share > 0.1],
                    [np.maximum(radius[rows], 2.5 * length), 0.7 * length],
                    0.25 * length,
                ).clip(1e-9, _LONGEST_RADIUS)
                speeding[rows] = (share > 0.5) & (radius[rows] < _FIRST_RADIUS)
            climbs.settled |= climbs.height >= climbs.goal
            if climbs.settled.all():
                return

    def outlook(self, climbs: Climbs) -> Outlook:
        parts = []
        for rows in self._groups(np.arange(len(climbs.z))):
            local = self._frame(climbs, rows).local
            near, far = (local.best_step(np.full(len(rows), radius)) for radius in (_NEAR, _FAR))
            freed = local.best_step(np.full(len(rows), _FAR), within_bounds=False).rise - far.rise
            close = abs(local.room).min(axis=1) < _NEAR / 10
            unhindered = _NEAR * np.linalg.norm(local.slope * ~(far.stopped & close), axis=1)
            parts.append((near.pull, near.rise, far.rise, freed, far.stopped & close, unhindered))
        return Outlook(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _groups(self, rows: Ints) -> list[Ints]:
        problem = self.refiner.problem
        size = len(problem.parameters)
        return in_groups(rows, problem, size * max(1, size // len(problem.observations)) + 20)

    def _frame(self, climbs: Climbs, rows: Ints) -> _Frame:
        """Climbs that stand on one point share its slopes."""
        parameters = self.refiner.problem.parameters
        z, shared = np.unique(climbs.z[rows], axis=0, return_inverse=True)
        units, current = math.log(10) * units_at(parameters, z), self.refiner.evaluate(z)
        gradient, curvature, jacobian = self.refiner.quadratic_model(z, current)
        gradient *= units / self.levels.margin
        curvature *= units[:, :, None] * units[:, None, :] / self.levels.margin
        stiffness, axes = np.linalg.eigh(curvature)
        slack = np.nan_to_num(
            (self.levels.threshold - current.objective) / self.levels.margin, neginf=0
        )
        room = (parameters.scaled_bounds - z[:, None]) / units[:, None]
        slopes = self._slopes(z, shared, climbs.function[rows]) * units[shared]
        slopes *= (climbs.sign[rows] * np.isfinite(current.objective[shared]))[:, None]
        parts = (gradient, curvature, slack, room, axes, stiffness)
        return _Frame(
            Local(slopes, *(part[shared] for part in parts)),
            units[shared],
            (jacobian * units[:, None])[shared],
            current[shared],
        )

    def _slopes(self, z: Floats, point: Ints, function: Ints) -> Floats:
        parameters, size = self.refiner.problem.parameters, z.shape[1]
        steps = self.refiner.difference_step * magnitudes(parameters, z, 0.01 * parameters.width)
        steps = np.where(z + steps > parameters.scaled_bounds[1], -steps, steps)
        moved = z[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
        values = self.functions(moved.reshape(-1, size)).reshape(len(z), size + 1, -1)
        values = values[point, :, function]
        return np.nan_to_num((values[:, 1:] - values[:, :1]) / steps[point], posinf=0, neginf=0)

    def _try(
        self, climbs: Climbs, rows: Ints, frame: _Frame, radius: Floats, inside: Floats, going: Mask
    ) -> Floats:
        """Step, correct those that no longer fit, and take those that rose. Gives their rises."""
        parameters, start = self.refiner.problem.parameters, frame.current
        model = replace(frame.local, gradient=frame.local.gradient.copy())
        model.slack = model.slack - inside
        reached, fits = climbs.z[rows], np.zeros(len(rows), bool)
        trying, excess = np.flatnonzero(going), np.full(len(rows), np.inf)
        for _ in range(1 + _CORRECTIONS):
            if not len(trying):
                break
            move = model[trying].best_step(radius[trying]).move
            z = parameters.clip(climbs.z[rows[trying]] + move * frame.units[trying])
            trial = self.refiner.evaluate(z)
            over = (trial.objective - self.levels.threshold) / self.levels.margin
            reached[trying], fits[trying] = z, over <= 0
            hopeful = (over > 0) & (over < excess[trying])
            excess[trying] = over
            trying, move, trial, over = (
                trying[hopeful],
                move[hopeful],
                trial[hopeful],
                over[hopeful],
            )
            jacobian = frame.jacobian[trying]
            bend = (trial.features - start.features[trying]) * start.weights[trying]
            bend -= times(jacobian, move)
            correction = times(jacobian.transpose(0, 2, 1), bend) / self.levels.margin
            model.gradient[trying] = frame.local.gradient[trying] + np.nan_to_num(correction)
            model.slack[trying] = model[trying].change(move) - over - inside[trying]
        rise, moved = np.zeros(len(rows)), rows[fits]
        values = self.functions(reached[fits])[np.arange(len(moved)), climbs.function[moved]]
        heights = climbs.sign[moved] * values
        rose = heights > climbs.height[moved]
        rise[np.flatnonzero(fits)[rose]] = (heights - climbs.height[moved])[rose]
        climbs.z[moved[rose]], climbs.height[moved[rose]] = reached[fits][rose], heights[rose]
        return rise


def _inside(local: Local, step: Step, radius: Floats) -> Floats:
    """Return how far inside the threshold each step aims."""
    inside = (_GIVEN_UP * step.rise / step.pull).clip(_LEAST_INSIDE, _MOST_INSIDE)
    # A step that only its radius limits has no pull, yet would lose its rise by retreating.
    if len(rows := np.flatnonzero((inside > local.slack) & (local.slack > 2 * _LEAST_INSIDE))):
        aimed = replace(local[rows], slack=(local.slack - inside)[rows]).best_step(radius[rows])
        rows = rows[aimed.rise < step.rise[rows] / 2]
        inside[rows] = local.slack[rows] / 2
    return inside


def _needed_radius(local: Local, radius: Floats) -> Floats:
    """Room to spare would be spent on noise, drifting along directions where nothing changes."""
    shorter = radius / 3
    as_good = local.best_step(shorter).rise > _NEARLY_ALL * local.best_step(radius).rise
    return np.where(as_good, shorter, radius)
