"""Many local optimisations as one cluster, with some parameters pinned."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cgn_core.analysis.diligence import Diligence, diligence_for
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.noise import Resample
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.simulation.effort import THOROUGH, Effort
from cgn_core.solvers.differences import forward_slopes, in_groups, magnitudes
from cgn_core.solvers.lm import LevenbergMarquardt, LmOptions, LmState
from cgn_core.solvers.protocol import Asking, Request

_STEPS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)  # for differences, the first that is smooth
_ROUGH_STEP = 3e-2
# Predictions in a group's batch, and its fewest points. Smaller groups spread more evenly and stay
# in the cache; larger ones fill the integrator's lanes and share the interpreter's work.
_WORK_OF_A_GROUP, _POINTS_TO_OPTIMISE, _POINTS_TO_EVALUATE = 400_000, 12, 64


@dataclass(frozen=True)
class Aim:
    """When an optimisation may stop."""

    negligible: float  # a gain that changes no conclusion
    low_enough: float = -np.inf
    threshold: float = np.inf  # far above it, a slow descent is given up
    iterations: int = 60
    reach: float = np.inf  # decades from the middle of the ranges


class Quadratic(NamedTuple):
    """For each point, on the solver's scale: a move d adds 2 gradient . d + d' curvature d."""

    gradient: Floats
    curvature: Floats
    jacobian: Floats  # (points, features, parameters), of the weighted features


class _Group(NamedTuple):
    z: Floats
    aim: Aim
    free: Mask
    data: Resample | None
    difference_step: float


def _groups(count: int, problem: Problem, evaluations_each: int, fewest: int) -> list[Ints]:
    """The problem's sizes alone decide them, so a checkpoint serves any number of workers."""
    parts = in_groups(np.arange(count), problem, evaluations_each)
    if not parts or problem.model.runs_user_code:  # its evaluations are scattered instead
        return parts or [np.arange(0)]
    size = max(fewest, _WORK_OF_A_GROUP // (evaluations_each * problem.noise.work))
    return np.array_split(np.arange(count), max(len(parts), round(count / size)))


def _outcomes(evaluator: Evaluator, z: Floats) -> tuple[Floats, Ints]:
    found = evaluator.evaluate(Request(z, np.arange(len(z))))
    return found.objective, found.cause


def _optimise(evaluator: Evaluator, group: _Group) -> Points:
    return Refiner(evaluator.problem, evaluator, group.difference_step).optimise_here(group)


def _rows_of(data: Resample, rows: Ints) -> Resample:
    return Resample(data.shift[rows], data.counts[rows])


@dataclass
class Refiner:
    problem: Problem
    evaluator: Evaluator
    difference_step: float = 1e-6

    def evaluate(
        self,
        z: Floats,
        resample: Callable[[Ints], Resample] | None = None,
        tolerance: float | None = None,
    ) -> Evaluation:
        def ask() -> Asking[Evaluation]:
            return (yield Request(z, np.arange(len(z)), tolerance))

        return self._answer(ask(), resample)

    def outcomes(self, z: Floats) -> tuple[Floats, Ints]:
        """The objectives and causes alone, of any number of points."""
        groups = _groups(len(z), self.problem, 1, _POINTS_TO_EVALUATE)
        parts = self.evaluator.perform(_outcomes, [z[rows] for rows in groups])
        objective, cause = map(np.concatenate, zip(*parts, strict=True))
        return objective, cause

    def second_opinion(self, z: Floats) -> Floats:
        """The objective a hair away, more tightly integrated. For a fluke it is much higher."""
        parameters, rtol = self.problem.parameters, self.problem.model.tolerance
        nudge = (
            1e-12 * magnitudes(parameters, z, parameters.width) * np.cos(np.arange(len(parameters)))
        )
        return self.evaluate(
            parameters.clip(z + nudge), tolerance=max(rtol / 30, 1e-13) if rtol else None
        ).objective

    def calibrate(self, z: Floats) -> None:
        """Look at the model around a good point, to choose how to differentiate it."""
        # Beside the optimum, where slopes may vanish.
        parameters = self.problem.parameters
        probe = parameters.clip(z + 1e-2 * parameters.width * np.cos(np.arange(len(z))))[None]
        if not np.isfinite(self.evaluate(probe).objective[0]):
            probe = z[None]
        current, everything = self.evaluate(probe), np.ones(probe.shape, bool)

        def slopes(step: float) -> Floats:
            asking = forward_slopes(
                parameters, probe, current.features, everything, np.zeros(1, int), step
            )
            return self._answer(asking)[0] * current.weights[0, :, None] * parameters.width

        # Too small a step sees only noise, or nothing of a rounded output; profiles would then
        # rise too fast and call everything identifiable.
        for self.difference_step in (step for step in _STEPS if step >= parameters.finest_step):
            near, far = slopes(self.difference_step), slopes(3.1 * self.difference_step)
            if np.linalg.norm(near - far) < max(3e-3, 10 * self.difference_step) * np.linalg.norm(
                far
            ):
                return
        self.difference_step = _ROUGH_STEP

    def quadratic_model(self, z: Floats, current: Evaluation) -> Quadratic:
        parameters, everything = self.problem.parameters, np.ones(z.shape, bool)
        asking = forward_slopes(
            parameters, z, current.features, everything, np.arange(len(z)), self.difference_step
        )
        jacobian = np.nan_to_num(self._answer(asking) * current.weights[:, :, None])
        turned = jacobian.clip(-1e50, 1e50, out=jacobian).transpose(0, 2, 1)
        gradient = (turned @ np.nan_to_num(current.residuals)[:, :, None])[:, :, 0]
        return Quadratic(gradient, turned @ jacobian, jacobian)

    @contextmanager
    def trying_harder(self, effort: Effort = THOROUGH) -> Iterator[None]:
        """Integrate with more effort meanwhile, as where the integrator is stuck."""
        before, self.evaluator.effort = self.evaluator.effort, effort
        try:
            yield
        finally:
            self.evaluator.effort = before

    @property
    def diligence(self) -> Diligence:
        return diligence_for(self.problem)

    @property
    def is_rough(self) -> bool:
        return self.difference_step >= _ROUGH_STEP

    def refine(
        self,
        z: Floats,
        aim: Aim,
        free: Mask | None = None,
        resample: Callable[[Ints], Resample] | None = None,
    ) -> Points:
        """In groups that bound the memory, and that cores or workers take one at a time."""
        free = np.broadcast_to(True if free is None else free, z.shape)
        groups = [
            _Group(
                z[rows], aim, free[rows], resample(rows) if resample else None, self.difference_step
            )
            for rows in _groups(len(z), self.problem, z.shape[1], _POINTS_TO_OPTIMISE)
        ]
        return Points.join([Points(*part) for part in self.evaluator.perform(_optimise, groups)])

    def optimise_here(self, group: _Group) -> Points:
        z, aim, free, data, _ = group
        resample = partial(_rows_of, data) if data else None
        method, state = self._begin(z.copy(), self.evaluate(z, resample), aim.reach)
        state.free[:] = free
        state.done |= ~state.free.any(axis=1) | (state.current.objective <= aim.low_enough)
        slow, last_gain = np.zeros(len(z), int), np.zeros(len(z))
        for _ in range(aim.iterations):
            points = np.flatnonzero(~state.done)
            if not len(points):
                break
            before = state.current.objective[points]
            self._answer(method.advance(state, points), resample)
            after = state.current.objective[points]
            gain = before - after
            worthwhile = np.maximum(aim.negligible, self._least_progress(after - aim.threshold))
            crawling = (gain < worthwhile) & (gain <= 1.5 * last_gain[points])
            slow[points], last_gain[points] = np.where(crawling, slow[points] + 1, 0), gain
            state.done[points] |= (slow[points] >= self.diligence.slow_steps) | (
                after <= aim.low_enough
            )
        return Points(state.z, state.current.objective)

    def _least_progress(self, excess: Floats) -> Floats:
        hopeless = excess > self.diligence.hopeless
        return np.where(hopeless, 0.2, 0.01) * excess

    def _begin(
        self, z: Floats, current: Evaluation, reach: float
    ) -> tuple[LevenbergMarquardt, LmState]:
        options = LmOptions(difference_step=self.difference_step, tolerance=1e-10)
        parameters = self.problem.parameters.within(reach)
        solver = LevenbergMarquardt(replace(self.problem, parameters=parameters), options)
        state = solver.start(z, current)
        # Far out on a linear scale, a width of the range is a tiny step.
        linear = parameters.is_linear
        state.radius *= np.maximum(1, (linear * abs(z) / parameters.width).max(axis=1))
        return solver, state

    def _answer(
        self, asking: Asking[Any], resample: Callable[[Ints], Resample] | None = None
    ) -> Any:
        return self.evaluator.answer(asking, resample)
