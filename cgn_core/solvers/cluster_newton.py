"""The Cluster Newton method, for data that a model can match exactly.

Aoki, Hayami, De Sterck and Konagaya, "Cluster Newton method for sampling multiple solutions of
underdetermined inverse problems". Stage 1 fits one plane to the whole cluster and sends each point
to a perturbed target of its own. Stage 2 is Broyden's method from that plane, point by point.
"""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.files.documents import Schema
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers.protocol import Asking, Cluster, Request, Solver, per_point

_LOOSEST_RTOL = 1e-4
_LONGEST_STAGE_ONE = 10
_MATCHED = 1e-6  # the relative residual below which a point is said to match the data


class ClusterNewtonOptions(Schema):
    stage_one_iterations: int | None = Field(
        default=None, ge=1
    )  # None: until the cluster is stationary
    perturbation: float = Field(default=0.1, ge=0, lt=1)
    log_preconditioning: bool | None = None  # None: each parameter's own scale
    tolerance: float = Field(default=1e-11, ge=0)  # relative residual at which a point stops
    tighten_ode: bool = True
    slide_until: int = Field(default=0, ge=0)  # the global variant slides up to this iteration
    slide_distance: float = Field(default=2.0, gt=0, allow_inf_nan=False)


@dataclass
class ClusterNewtonState(Cluster):
    iteration: int
    stage: int
    distance: float  # in stage 1, from the perturbed targets: the cluster's median
    plane: Floats  # (observations, parameters)
    targets: Floats  # (points, observations), as misfits
    jacobians: Floats  # (points, observations, parameters)
    caution: Floats  # the part of its step that a point takes; halved after a failure
    exact: Mask  # whether it was last evaluated at the problem's own ODE tolerance


class ClusterNewton(Solver[ClusterNewtonState, ClusterNewtonOptions]):
    options_type, state_type = ClusterNewtonOptions, ClusterNewtonState
    default_iterations = 29

    def objection(self, points: int) -> str | None:
        if not self.problem.is_sum_of_squares:
            return "it solves model = data, so it cannot use estimated noise, censoring or priors"
        if points <= len(self.parameters):
            return f"its plane needs more points than the {len(self.parameters)} parameters"
        return None

    def start(self, z: Floats, current: Evaluation) -> ClusterNewtonState:
        shape = current.prediction.shape
        jacobians = np.zeros((*shape, z.shape[1]))
        return ClusterNewtonState(
            z,
            current,
            0,
            1,
            np.inf,
            jacobians[0].copy(),
            np.zeros(shape),
            jacobians,
            np.ones(len(z)),
            np.ones(len(z), bool),
        )

    def iterate(self, state: ClusterNewtonState, rng: np.random.Generator) -> Asking[None]:
        state.iteration += 1
        moving, options = self._moving(state), self.options
        here, misfit = self._coordinates(state.z[moving]), self._misfit(state.current[moving])
        if state.iteration == 1:
            state.targets = self._targets(rng, len(state.z))
        if state.stage == 1:
            state.jacobians[:] = state.plane = self._plane(here, misfit)
            state.stage = 2 if self._stage_one_is_over(state, misfit - state.targets[moving]) else 1
        if state.stage == 1:
            fitted = misfit.mean(axis=0) + (here - here.mean(axis=0)) @ state.plane.T
            steps = (state.targets[moving] - fitted) @ np.linalg.pinv(state.plane).T
        else:
            inverses = np.linalg.pinv(state.jacobians[moving])
            steps = -np.einsum("pnm,pm->pn", inverses, misfit)
            # A secant that points against the plane has measured roughness, not the trend.
            by_plane = -misfit @ np.linalg.pinv(state.plane).T
            misled = (steps * by_plane).sum(axis=1) < 0
            # Farther out, or after sliding, it is the plane that no longer holds.
            misled &= (np.linalg.norm(by_plane, axis=1) < 0.1) & (not options.slide_until)
            steps[misled], state.jacobians[moving[misled]] = by_plane[misled], state.plane
            if state.iteration <= options.slide_until:
                steps += self._slides(steps, inverses, state.jacobians[moving], rng)
        steps = self._halved_into_domain(here, steps * state.caution[moving, None])
        proposed = self.parameters.clip(self.parameters.to_scaled(self._natural(here + steps)))
        tolerance = self._ode_tolerance(state, moving)
        trial = yield Request(proposed, moving, tolerance)

        good = np.isfinite(trial.objective)
        state.caution[moving] = np.where(good, 1.0, state.caution[moving] / 2)
        moved, steps = moving[good], steps[good]
        if state.stage == 2:
            # Broyden's update. The paper's equation 48 is this only after a full step.
            surprise = (
                self._misfit(trial[good])
                - misfit[good]
                - np.einsum("pmn,pn->pm", state.jacobians[moved], steps)
            )
            lengths = np.maximum((steps * steps).sum(axis=1), 1e-30)
            state.jacobians[moved] += surprise[:, :, None] * (steps / lengths[:, None])[:, None, :]
        state.z[moved], state.current[moved], state.exact[moved] = (
            proposed[good],
            trial[good],
            tolerance is None,
        )

    def finished(self, state: ClusterNewtonState) -> bool:
        return not len(self._moving(state))

    def trace(self, state: ClusterNewtonState) -> dict[str, Labelled]:
        return {
            "relative_residual": per_point(self._relative_residual(state)),
            "stage": Labelled((), np.array(state.stage)),
        }

    def attributes(self, state: ClusterNewtonState) -> dict[str, str]:
        residual = self._relative_residual(state)
        if (residual < _MATCHED).any():
            return {}
        return {
            "warning": f"No point matches the data exactly: the smallest relative residual is "
            f"{np.nanmin(residual):.2g}. Cluster Newton needs an exact solution; for a best fit "
            "use cgn or cgn-memory."
        }

    def _moving(self, state: ClusterNewtonState) -> Ints:
        solved = (self._relative_residual(state) <= self.options.tolerance) & state.exact
        may_stop = state.stage == 2 and state.iteration > self.options.slide_until
        return np.flatnonzero(np.isfinite(state.current.objective) & ~(solved & may_stop))

    def _stage_one_is_over(self, state: ClusterNewtonState, gaps: Floats) -> bool:
        if self.options.stage_one_iterations is not None:
            return state.iteration > self.options.stage_one_iterations
        before, state.distance = state.distance, float(np.median(np.linalg.norm(gaps, axis=1)))
        arrived = state.distance < 0.3 * np.median(np.linalg.norm(state.targets, axis=1))
        stationary = state.iteration > 3 and abs(state.distance - before) < 0.02 * before
        return bool(arrived or stationary or state.iteration > _LONGEST_STAGE_ONE)

    def _relative_residual(self, state: ClusterNewtonState) -> Floats:
        observed = self.problem.observations.values
        return (
            abs(state.current.prediction - observed) / np.where(observed, abs(observed), 1)
        ).max(axis=1)

    def _misfit(self, evaluation: Evaluation) -> Floats:
        """Without any sd: weights do not change an exact solution."""
        return self.problem.noise.on_error_scale(evaluation.prediction) - self.problem.noise.target

    def _targets(self, rng: np.random.Generator, points: int) -> Floats:
        """Residuals that the model would have if it hit each point's perturbed observations."""
        noise, observed = self.problem.noise, self.problem.observations.values
        factors = 1 + self.options.perturbation * rng.uniform(-1, 1, (points, len(observed)))
        return noise.on_error_scale(observed * factors) - noise.target

    def _logged(self) -> Mask:
        positive = self.parameters.range[0] > 0
        return positive & bool(self.options.log_preconditioning)

    def _typical(self) -> Floats:
        """Steps are shortest relative to these: the nominal values, or half the range."""
        low, high = self.parameters.range
        return np.where(low * high > 0, abs(self.parameters.nominal), (high - low) / 2)

    def _own_units(self) -> Floats:
        scales = np.array(self.parameters.scales)
        return np.select(
            [scales == "linear", scales == "log"], [self._typical(), 1 / np.log(10)], 1.0
        )

    def _coordinates(self, z: Floats) -> Floats:
        if self.options.log_preconditioning is None:
            return z / self._own_units()
        relative = self.parameters.to_natural(z) / self._typical()
        return np.where(self._logged(), np.log(np.maximum(abs(relative), 1e-300)), relative)

    def _natural(self, coordinates: Floats) -> Floats:
        """Not clipped to the bounds."""
        if self.options.log_preconditioning is None:
            return self.parameters.unclipped(coordinates * self._own_units())
        with np.errstate(over="ignore"):
            return np.where(self._logged(), np.exp(coordinates), coordinates) * self._typical()

    @staticmethod
    def _plane(coordinates: Floats, misfit: Floats) -> Floats:
        centred = coordinates - coordinates.mean(axis=0)
        return np.linalg.lstsq(centred, misfit - misfit.mean(axis=0))[0].T

    def _slides(
        self, steps: Floats, inverses: Floats, jacobians: Floats, rng: np.random.Generator
    ) -> Floats:
        """For points next to the solution manifold, a random move along it."""
        directions = rng.standard_normal(steps.shape)
        directions -= np.einsum("pnm,pmk,pk->pn", inverses, jacobians, directions, optimize=True)
        lengths = np.linalg.norm(directions, axis=1)
        near = (np.linalg.norm(steps, axis=1) < 4e-3) & (lengths > 1e-6)
        distances = self.options.slide_distance * rng.uniform(-1, 1, len(steps))
        return directions * (near * distances / np.maximum(lengths, 1e-6))[:, None]

    def _halved_into_domain(self, here: Floats, steps: Floats) -> Floats:
        floor, ceiling = self.parameters.bounds
        outside = np.arange(len(here))
        for _ in range(60):
            x = self._natural(here[outside] + steps[outside])
            outside = outside[
                ~(((x > floor) & (x < ceiling)).all(axis=1) & self.problem.feasible(x))
            ]
            if not len(outside):
                break
            steps[outside] /= 2
        steps[outside] = 0.0
        return steps

    def _ode_tolerance(self, state: ClusterNewtonState, moving: Ints) -> float | None:
        """Far below the residual that the next step can reach; None for the problem's own."""
        own = self.problem.model.tolerance
        wanted = min(_LOOSEST_RTOL, 1e-3 * float(np.median(self._relative_residual(state)[moving])))
        return wanted if self.options.tighten_ode and own and wanted > own else None
