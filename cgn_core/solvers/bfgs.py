"""Multi-start BFGS with saddle-reset.

Bjugård Nyberg, Hooker, Bauer and Aoki, "Saddle-reset for robust parameter estimation and
identifiability analysis of nonlinear mixed effects models". Once a descent has ended, it starts
again a step away along the direction of least curvature. A saddle is then left behind, and a flat
direction shows as parameters that moved at an unchanged objective.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.files.documents import Schema
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.solvers.protocol import Asking, Cluster, Solver, per_point
from cgn_core.solvers.quasi_newton import Descent, QuasiNewton

END_POINTS = np.array(["unfinished", "minimum", "saddle", "flat"])
# In units of -2 log L.
_UNCHANGED, _NO_WORSE, _FLAT = 1e-2, 1e-6, 2e-2


class BfgsOptions(Schema):
    saddle_resets: int = Field(default=1, ge=0, le=100)
    hessian: Literal["computed", "bfgs"] = "computed"
    perturbations: int = Field(default=0, ge=0, le=100)
    perturbation_size: float = Field(default=0.1, gt=0, lt=1)
    difference_step: float = Field(default=1e-4, gt=0, le=0.01)
    tolerance: float = Field(default=1e-9, ge=0, le=1)


@dataclass
class BfgsState(Cluster):
    """`z` is the best so far; the descent itself goes uphill at each restart."""

    descent: Descent
    origin: Floats  # the first cluster
    restarts: Ints
    first_end: Floats  # where the first descent ended
    first_objective: Floats
    last_end: Floats
    last_objective: Floats
    end_point: Ints  # position in END_POINTS
    scaled: bool


class Bfgs(Solver[BfgsState, BfgsOptions]):
    options_type, state_type = BfgsOptions, BfgsState
    default_iterations = 1000
    shares_evaluations = False

    def __init__(self, problem: Problem, options: BfgsOptions) -> None:
        super().__init__(problem, options)
        self.method = QuasiNewton(problem, options.difference_step, options.tolerance)
        # The paper's comparison estimates twice more: from the end point, and from near it.
        self.plan = ["reset"] * options.saddle_resets + [
            "repeat",
            "perturb",
        ] * options.perturbations

    def start(self, z: Floats, current: Evaluation) -> BfgsState:
        count = len(z)
        return BfgsState(
            z,
            current,
            descent=self.method.start(z.copy(), current.copy()),
            origin=z.copy(),
            restarts=np.zeros(count, np.int64),
            first_end=np.full(z.shape, np.nan),
            first_objective=np.full(count, np.nan),
            last_end=np.full(z.shape, np.nan),
            last_objective=np.full(count, np.nan),
            end_point=np.zeros(count, np.int64),
            scaled=False,
        )

    def iterate(self, state: BfgsState, rng: np.random.Generator) -> Asking[None]:
        descent = state.descent
        points = np.flatnonzero(~descent.done)
        if not state.scaled:
            yield from self._widen_units(descent, points)
            state.scaled = True
        yield from self.method.advance(descent, points)
        ended, objective = descent.done[points], descent.current.objective[points]
        allowance = _NO_WORSE * self._likelihood_unit(objective) * ended
        better = points[objective <= state.current.objective[points] + allowance]
        state.z[better], state.current[better] = descent.z[better], descent.current[better]
        yield from self._conclude(state, points[ended], rng)

    def finished(self, state: BfgsState) -> bool:
        return bool(state.descent.done.all())

    def trace(self, state: BfgsState) -> dict[str, Labelled]:
        return {"restarts": per_point(state.restarts)}

    def results(self, state: BfgsState) -> dict[str, Labelled]:
        results = {"end_point": per_point(END_POINTS[state.end_point])}
        if self.plan:
            before, after = map(self.parameters.to_natural, (state.first_end, state.last_end))
            change = state.last_objective - state.first_objective
            unchanged = abs(change) <= _UNCHANGED * self._likelihood_unit(state.first_objective)
            with np.errstate(all="ignore"):
                move = np.where(unchanged[:, None], (after - before) / abs(before), np.nan)
            results |= {
                "x_before_reset": per_point(before),
                "objective_before_reset": per_point(state.first_objective),
                "objective_after_reset": per_point(state.last_objective),
                "reset_move": per_point(move),
            }
        return results

    def _likelihood_unit(self, objective: Floats) -> Floats:
        """The change of objective that is worth 1 in -2 log L."""
        if self.problem.is_sum_of_squares and not self.problem.noise.has_sd.all():
            return np.maximum(objective / len(self.problem.observations), 1e-12)
        return np.ones_like(objective)

    def _widen_units(self, descent: Descent, points: Ints) -> Asking[None]:
        """A tiny range says where to start, not how large a parameter is: try larger units."""
        linear = self.parameters.is_linear
        for _ in range(8):
            points = points[(linear & (descent.units[points] < 0.1)).any(axis=1)]
            up, down = yield from self.method.both_sides(descent, points, 1.0)
            unit = self._likelihood_unit(descent.current.objective[points])[:, None]
            unfelt = (
                linear
                & (descent.units[points] < 0.1)
                & (np.minimum(abs(up), abs(down)) < 1e-4 * unit)
            )
            descent.units[points] = np.where(
                unfelt, np.minimum(100 * descent.units[points], 1), descent.units[points]
            )
            points = points[unfelt.any(axis=1)]

    def _conclude(self, state: BfgsState, points: Ints, rng: np.random.Generator) -> Asking[None]:
        """Note where these descents ended, then restart or classify them."""
        descent = state.descent
        first = points[state.restarts[points] == 0]
        state.first_end[first], state.first_objective[first] = (
            descent.z[first],
            descent.current.objective[first],
        )
        later = points[state.restarts[points] > 0]
        state.last_end[later], state.last_objective[later] = (
            descent.z[later],
            descent.current.objective[later],
        )
        # What follows starts from the best end point, so a reset can lose nothing.
        descent.z[points], descent.current[points] = state.z[points], state.current[points]
        coming = np.array([*self.plan, "classify"])[state.restarts[points]]

        moves = np.zeros((len(points), len(self.parameters)))
        moves[coming == "reset"] = yield from self._reset_moves(state, points[coming == "reset"])
        moves[coming == "perturb"] = self._perturbations(
            descent.z[points[coming == "perturb"]], rng
        )
        going_on = coming != "classify"
        yield from self._restart(descent, points[going_on], moves[going_on])
        state.restarts[points[going_on]] += 1
        yield from self._classify(state, points[~going_on])

    def _reset_moves(self, state: BfgsState, points: Ints) -> Asking[Floats]:
        descent = state.descent
        hessian = descent.hessian[points]
        if self.options.hessian == "computed":
            hessian = yield from self.method.computed_hessian(descent, points)
        curvature, direction = self._least_curvature(descent, points, hessian)
        # Equation 8 caps the step by the largest of |theta_i / v_i| / 2, which is infinite where a
        # component is zero. The smallest is taken instead: no parameter moves more than half a
        # unit.
        longest = 0.5 / abs(direction).max(axis=1)
        unit = self._likelihood_unit(descent.current.objective[points])
        length = np.minimum(longest, np.sqrt(2 * unit / np.maximum(abs(curvature), 1e-200)))
        moves = length[:, None] * direction * descent.units[points]
        # Step 2: parameters whose gradient could not be computed go back to where they began.
        lost = descent.no_gradient[points]
        return np.where(
            lost.any(axis=1, keepdims=True),
            lost * (state.origin[points] - descent.z[points]),
            moves,
        )

    def _least_curvature(
        self, descent: Descent, points: Ints, hessian: Floats
    ) -> tuple[Floats, Floats]:
        """Among the parameters that no bound holds."""
        z, margin = descent.z[points], 30 * self.options.difference_step * descent.units[points]
        floor, ceiling = self.parameters.scaled_bounds
        held: Mask = (z - margin < floor) | (z + margin > ceiling)
        stiff = (1 + abs(hessian).sum(axis=(1, 2)))[:, None, None] * np.eye(z.shape[1])
        values, vectors = np.linalg.eigh(
            np.where(held[:, :, None] | held[:, None, :], stiff, hessian)
        )
        return values[:, 0], vectors[:, :, 0]

    def _perturbations(self, z: Floats, rng: np.random.Generator) -> Floats:
        factors = 1 + self.options.perturbation_size * rng.uniform(-1, 1, z.shape)
        moved = self.parameters.to_scaled(self.parameters.to_natural(z) * factors)
        return np.where(np.isfinite(moved), moved - z, 0)

    def _restart(self, descent: Descent, points: Ints, moves: Floats) -> Asking[None]:
        """Where the model fails, try the other side, then nearer; at worst start from the spot."""
        descent.restart(points)
        for factor in (1, -1, 0.1, -0.1):
            proposed = self.parameters.clip(descent.z[points] + factor * moves)
            trial = yield self.method.request(proposed, points)
            good = np.isfinite(trial.objective)
            descent.z[points[good]], descent.current[points[good]] = proposed[good], trial[good]
            points, moves = points[~good], moves[~good]

    def _classify(self, state: BfgsState, points: Ints) -> Asking[None]:
        hessian = yield from self.method.computed_hessian(state.descent, points)
        curvature, _ = self._least_curvature(state.descent, points, hessian)
        # The differences' own error grows with the largest curvature.
        unit = self._likelihood_unit(state.current.objective[points])
        doubt = _FLAT * unit + 1e-5 * abs(hessian).max(axis=(1, 2), initial=0)
        state.end_point[points] = np.select([curvature > doubt, curvature < -doubt], [1, 2], 3)
