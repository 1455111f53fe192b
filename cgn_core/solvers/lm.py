"""Multi-start Levenberg-Marquardt, all starts in lockstep.

Moré's trust-region form ("The Levenberg-Marquardt algorithm: implementation and theory"), measured
in widths of the range. A poor step is first corrected for the curvature that it revealed, which
follows a narrow valley for one evaluation where a new Jacobian costs one a parameter.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import Field

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.files.documents import Schema
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers.differences import forward_slopes, in_groups
from cgn_core.solvers.lockstep import in_shares
from cgn_core.solvers.protocol import Asking, Cluster, Request, Solver, per_point

_TRIALS = 6  # on one Jacobian


class LmOptions(Schema):
    difference_step: float = Field(default=1e-6, gt=0, le=1)
    tolerance: float = Field(default=1e-8, ge=0, le=1)
    initial_radius: float = Field(default=0.25, gt=0, le=1e3)


@dataclass
class LmState(Cluster):
    free: Mask  # (points, parameters); profiles pin one in each point
    radius: Floats
    damping: Floats
    accepted: Mask
    done: Mask


class _LinearModels:
    """|J step + r|^2 for each point, by the singular values of J."""

    def __init__(self, jacobian: Floats, residuals: Floats) -> None:
        self.left, self.values, self.right = np.linalg.svd(jacobian, full_matrices=False)
        self.values[self.values <= 1e-14 * self.values[:, :1]] = 0.0
        self.projected = self.project(np.arange(len(jacobian)), residuals)

    def project(self, rows: Ints, vectors: Floats) -> Floats:
        return np.einsum("pmk,pm->pk", self.left[rows], vectors)

    def damping_for(self, rows: Ints, radius: Floats) -> Floats:
        """The damping at which the step is no longer than the radius, by Newton's method."""
        squares, pulls = self.values[rows] ** 2, (self.values[rows] * self.projected[rows]) ** 2
        damping = 1e-30 * squares[:, 0] + 1e-100
        for _ in range(12):
            shifted = squares + damping[:, None]
            parts = pulls / shifted / shifted
            length = parts.sum(axis=1)
            slope = np.maximum((parts / shifted).sum(axis=1), 1e-300)
            damping += np.maximum(np.sqrt(length) / radius - 1, 0) * length / slope
        return damping

    def step(self, rows: Ints, projected: Floats, damping: Floats) -> Floats:
        values = self.values[rows]
        return -np.einsum(
            "pkn,pk->pn", self.right[rows], values * projected / (values**2 + damping[:, None])
        )

    def change(self, rows: Ints, step: Floats) -> Floats:
        """J step, projected."""
        return self.values[rows] * np.einsum("pkn,pn->pk", self.right[rows], step)


class LevenbergMarquardt(Solver[LmState, LmOptions]):
    options_type, state_type = LmOptions, LmState
    default_iterations = 200
    shares_evaluations = False

    def start(self, z: Floats, current: Evaluation) -> LmState:
        count = len(z)
        return LmState(
            z,
            current,
            free=np.ones(z.shape, bool),
            radius=np.full(count, self.options.initial_radius),
            damping=np.zeros(count),
            accepted=np.zeros(count, bool),
            done=~np.isfinite(current.objective),
        )

    def iterate(self, state: LmState, rng: np.random.Generator) -> Asking[None]:
        state.accepted[:] = False
        for points in in_groups(np.flatnonzero(~state.done), self.problem, len(self.parameters)):
            yield from self.advance(state, points)

    def finished(self, state: LmState) -> bool:
        return bool(state.done.all())

    def trace(self, state: LmState) -> dict[str, Labelled]:
        return {"damping": per_point(state.damping), "accepted": per_point(state.accepted)}

    def advance(self, state: LmState, points: Ints) -> Asking[None]:
        """One Jacobian for these points, and steps on it until one is taken."""
        each = len(self.parameters) * state.current.features.shape[1]
        yield from in_shares(partial(self._advance, state), points, each)

    def _advance(self, state: LmState, points: Ints) -> Asking[None]:
        parameters, z, before = self.parameters, state.z[points], state.current[points]
        slopes = yield from forward_slopes(
            parameters, z, before.features, state.free[points], points, self.options.difference_step
        )
        jacobian = np.nan_to_num(slopes * before.weights[:, :, None] * parameters.width).clip(
            -1e50, 1e50
        )
        gradient = np.einsum("pmn,pm->pn", jacobian, before.residuals)
        floor, ceiling = parameters.scaled_bounds
        movable = state.free[points] & ~np.where(gradient > 0, z <= floor, z >= ceiling)
        models = _LinearModels(jacobian * movable[:, None, :], before.residuals)
        negligible = self.options.tolerance * self.problem.objective_scale(before.objective)
        rows = np.arange(len(points))
        for _ in range(_TRIALS):
            damping = models.damping_for(rows, state.radius[points[rows]])
            step = models.step(rows, models.projected[rows], damping) * movable[rows]
            # Judged before clipping: a step that a bound spoils needs a smaller radius, not an end.
            worthwhile = self._promise(models, rows, step) > 1e-3 * negligible[rows]
            worthwhile &= (z[rows] + step * parameters.width != z[rows]).any(axis=1)
            state.done[points[rows[~worthwhile]]] = True
            rows, step, damping = rows[worthwhile], step[worthwhile], damping[worthwhile]
            length, chosen = np.linalg.norm(step, axis=1), points[rows]
            proposed = parameters.clip(z[rows] + step * parameters.width)
            step = (proposed - z[rows]) / parameters.width
            promised = self._promise(models, rows, step)
            trial = yield Request(proposed, chosen)

            poor = np.flatnonzero(
                np.isfinite(trial.objective)
                & (before.objective[rows] - trial.objective < 0.75 * promised)
            )
            actual = (trial.features[poor] - before.features[rows[poor]]) * before.weights[
                rows[poor]
            ]
            bend = models.project(rows[poor], actual) - models.change(rows[poor], step[poor])
            correction = models.step(rows[poor], bend, damping[poor]) * movable[rows[poor]]
            small = np.linalg.norm(correction, axis=1) < 0.75 * length[poor]
            poor, corrected = (
                poor[small],
                parameters.clip(proposed[poor] + correction * parameters.width)[small],
            )
            second = yield Request(corrected, chosen[poor])
            better = second.objective < trial.objective[poor]
            proposed[poor[better]], trial[poor[better]] = corrected[better], second[better]

            gain = before.objective[rows] - trial.objective
            taken = gain > 0
            grown = np.where(
                gain > 0.6 * promised, np.maximum(state.radius[chosen], 2 * length), length
            )
            shrunk = np.where(taken, 0.5, 0.25) * length
            state.radius[chosen] = np.where(taken & (gain > 0.25 * promised), grown, shrunk)
            state.damping[chosen], state.accepted[chosen] = damping, taken
            state.z[chosen[taken]], state.current[chosen[taken]] = proposed[taken], trial[taken]
            state.done[chosen] = taken & (np.maximum(gain, promised) < negligible[rows])
            state.done[chosen] |= trial.objective <= self.problem.exact_fit
            rows = rows[~taken]
            if not len(rows):
                return

    @staticmethod
    def _promise(models: _LinearModels, rows: Ints, step: Floats) -> Floats:
        change = models.change(rows, step)
        return -(change * (2 * models.projected[rows] + change)).sum(axis=1)
