"""BFGS descents from many points in lockstep, for any objective."""

from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.solvers.differences import in_groups, magnitudes
from cgn_core.solvers.protocol import Asking, Cluster, Request

_SEARCH_TRIALS = 12


@dataclass
class Descent(Cluster):
    """Gradients, Hessians and steps are in `units`."""

    free: Mask  # (points, parameters)
    units: Floats  # (points, parameters): a substantial change, on the solver's scale
    gradient: Floats
    hessian: Floats  # (points, parameters, parameters): the BFGS approximation
    last_step: Floats
    no_gradient: Mask  # (points, parameters): where it could not be computed
    age: Ints  # iterations since the Hessian was started afresh; -1 to begin with a given one
    quiet: Ints  # iterations in a row without a gain
    done: Mask

    def restart(self, points: Ints) -> None:
        self.age[points] = self.quiet[points] = 0
        self.done[points] = ~np.isfinite(self.current.objective[points])


class QuasiNewton:
    def __init__(self, problem: Problem, difference_step: float, tolerance: float) -> None:
        self.problem, self.parameters = problem, problem.parameters
        self.difference_step, self.tolerance = difference_step, tolerance

    def request(self, z: Floats, owners: Ints) -> Request:
        """Second differences of the objective need it to more digits than residuals' first do."""
        return Request(z, owners, self.problem.model.exacting_tolerance)

    def start(self, z: Floats, current: Evaluation) -> Descent:
        count, size = z.shape
        units = magnitudes(self.parameters, z, self.parameters.width / 2)
        return Descent(
            z,
            current,
            free=np.ones(z.shape, bool),
            units=np.where(np.array(self.parameters.scales) == "log", 1 / np.log(10), units),
            gradient=np.zeros_like(z),
            hessian=np.tile(np.eye(size), (count, 1, 1)),
            last_step=np.zeros_like(z),
            no_gradient=np.zeros(z.shape, bool),
            age=np.zeros(count, np.int64),
            quiet=np.zeros(count, np.int64),
            done=~np.isfinite(current.objective),
        )

    def offsets(self, state: Descent, points: Ints, moves: Floats) -> Asking[Floats]:
        """Objectives at (points, moves, parameters) away, in units; inf outside the bounds."""
        values = np.full(moves.shape[:2], np.inf)
        for rows in in_groups(np.arange(len(points)), self.problem, moves.shape[1]):
            z = state.z[points[rows], None] + moves[rows] * state.units[points[rows], None]
            wanted = (z == self.parameters.clip(z)).all(axis=2) & moves[rows].any(axis=2)
            point, move = np.nonzero(wanted)
            answer = yield self.request(z[wanted], points[rows][point])
            values[rows[point], move] = answer.objective
        return values

    def both_sides(
        self, state: Descent, points: Ints, step: float
    ) -> Asking[tuple[Floats, Floats]]:
        """Changes of objective a step up and a step down each free parameter."""
        moves = step * np.eye(len(self.parameters)) * state.free[points, None]
        values = yield from self.offsets(state, points, np.concatenate([moves, -moves], axis=1))
        up, down = np.split(values - state.current.objective[points, None], 2, axis=1)
        return up, down

    def advance(self, state: Descent, points: Ints) -> Asking[None]:
        """One gradient and one line search."""
        h = self.difference_step
        up, down = yield from self.both_sides(state, points, h)
        has_up, has_down = np.isfinite(up), np.isfinite(down)
        up, down = np.where(has_up, up, 0), np.where(has_down, down, 0)
        gradient = (up - down) / (h * np.maximum(has_up + has_down.astype(int), 1))
        state.no_gradient[points] = state.free[points] & ~has_up & ~has_down
        self._update_hessian(state, points, gradient, (up + down) * (has_up & has_down) / h**2)

        floor, ceiling = self.parameters.scaled_bounds
        z = state.z[points]
        movable = state.free[points] & ~np.where(gradient > 0, z <= floor, z >= ceiling)
        hessian = np.where(
            movable[:, :, None] & movable[:, None, :], state.hessian[points], np.eye(z.shape[1])
        )
        direction = (
            -np.einsum(
                "pij,pj->pi", np.linalg.pinv(hessian, 1e-15, hermitian=True), gradient * movable
            )
            * movable
        )
        # At most a unit, or on a linear scale the parameter's own size.
        linear = self.parameters.is_linear
        reach = np.maximum(1, linear * abs(z) / state.units[points])
        direction /= np.maximum(1, (abs(direction) / reach).max(axis=1, keepdims=True))
        before = state.current.objective[points]
        negligible = self.tolerance * self.problem.objective_scale(before)
        yield from self._search(state, points, direction, 1e-3 * negligible)

        gain = before - state.current.objective[points]
        state.quiet[points] = np.where(gain <= negligible, state.quiet[points] + 1, 0)
        stalled = gain <= 0
        # A failed search blames the Hessian first; only a fresh one's failure is the end.
        state.done[points] = (state.quiet[points] >= 3) | (stalled & (state.age[points] == 0))
        state.done[points] |= stalled & (-(direction * gradient).sum(axis=1) <= negligible)
        state.done[points] |= state.current.objective[points] <= self.problem.exact_fit
        state.age[points] = np.where(stalled, 0, np.maximum(state.age[points], 0) + 1)

    @staticmethod
    def _update_hessian(state: Descent, points: Ints, gradient: Floats, curvature: Floats) -> None:
        fresh = state.age[points] == 0
        # The differences give the diagonal for nothing. No first step is longer than half a unit.
        diagonal = np.maximum(curvature, 2 * abs(gradient))
        diagonal = np.maximum(
            diagonal,
            1e-4 * np.median(diagonal, axis=1, keepdims=True)
            + 1e-12 * diagonal.max(axis=1, keepdims=True)
            + 1e-100,
        )
        state.hessian[points[fresh]] = diagonal[fresh, None] * np.eye(gradient.shape[1])

        has_step = state.age[points] > 0
        old = points[has_step]
        s, y = state.last_step[old], gradient[has_step] - state.gradient[old]
        pushed = np.einsum("pij,pj->pi", state.hessian[old], s)
        expected, found = (s * pushed).sum(axis=1), (s * y).sum(axis=1)
        with np.errstate(all="ignore"):
            # Powell's damping keeps the matrix positive definite where the objective is concave.
            share = np.where(found >= 0.2 * expected, 1, 0.8 * expected / (expected - found))[
                :, None
            ]
            y = share * y + (1 - share) * pushed
            update = (
                _outer(y) / (s * y).sum(axis=1)[:, None, None]
                - _outer(pushed) / expected[:, None, None]
            )
        sound = np.isfinite(update).all(axis=(1, 2)) & (expected > 0)
        state.hessian[old[sound]] += update[sound]
        state.gradient[points] = gradient

    def _search(
        self, state: Descent, points: Ints, direction: Floats, floor: Floats
    ) -> Asking[None]:
        """Backtrack by interpolation until the objective falls enough."""
        slope = (direction * state.gradient[points]).sum(axis=1)
        rows, length = np.arange(len(points)), np.ones(len(points))
        for _ in range(_SEARCH_TRIALS):
            rows = rows[-slope[rows] * length[rows] > floor[rows]]
            if not len(rows):
                return
            chosen = points[rows]
            proposed = self.parameters.clip(
                state.z[chosen] + length[rows, None] * direction[rows] * state.units[chosen]
            )
            trial = yield self.request(proposed, chosen)
            step = (proposed - state.z[chosen]) / state.units[chosen]
            change, expected = (
                trial.objective - state.current.objective[chosen],
                slope[rows] * length[rows],
            )
            taken = change < 1e-4 * np.minimum((step * state.gradient[chosen]).sum(axis=1), 0)
            state.z[chosen[taken]], state.current[chosen[taken]] = proposed[taken], trial[taken]
            state.last_step[chosen[taken]] = step[taken]
            length[rows] *= (-expected / np.maximum(2 * (change - expected), 1e-300)).clip(0.1, 0.5)
            rows = rows[~taken]

    def computed_hessian(self, state: Descent, points: Ints) -> Asking[Floats]:
        """By central differences. A parameter that cannot move both ways gets a zero row."""
        h, size = 30 * self.difference_step, len(self.parameters)
        up, down = yield from self.both_sides(state, points, h)
        usable = np.isfinite(up + down)
        axial = np.where(usable, up + down, 0)
        i, j = np.triu_indices(size, 1)
        moves = h * (np.eye(size)[i] + np.eye(size)[j]) * (usable[:, i] & usable[:, j])[:, :, None]
        hessian = axial[:, None] * np.eye(size) / h**2
        if size > 1:
            values = yield from self.offsets(state, points, np.concatenate([moves, -moves], axis=1))
            along = sum(np.split(values - state.current.objective[points, None], 2, axis=1))
            mixed = np.where(np.isfinite(along), along - axial[:, i] - axial[:, j], 0) / (2 * h**2)
            hessian[:, i, j] = hessian[:, j, i] = mixed
        return hessian


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]
