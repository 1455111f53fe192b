"""The Cluster Gauss-Newton method, as published.

Aoki, Hayami, Toshimoto and Sugiyama, "Cluster Gauss-Newton method for sampling multiple solutions
of nonlinear least squares problems". Each point fits slopes to the whole cluster, weighted by
nearness, and takes one damped Gauss-Newton step on them: one evaluation a point and iteration.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import Field

from cgn_core import cores
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.compiling import cached
from cgn_core.files.documents import Schema
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers import algebra
from cgn_core.solvers.algebra import FUSED, back_substitute, damped_step, dot, orthogonalise
from cgn_core.solvers.protocol import Asking, Cluster, Request, Solver, per_point


class CgnOptions(Schema):
    gamma: float = Field(default=2.0, ge=0, le=20)
    initial_damping: float = Field(default=1.0, ge=0, le=1e10)
    max_damping: float = Field(default=1e10, gt=0)


@dataclass
class CgnState(Cluster):
    damping: Floats
    accepted: Mask


class ClusterGaussNewton(Solver[CgnState, CgnOptions]):
    options_type, state_type = CgnOptions, CgnState

    def objection(self, points: int) -> str | None:
        return (
            "it takes its slopes from other points, so it needs at least 2" if points < 2 else None
        )

    def start(self, z: Floats, current: Evaluation) -> CgnState:
        damping = np.full(len(z), self.options.initial_damping)
        return CgnState(z, current, damping, np.zeros(len(z), bool))

    def iterate(self, state: CgnState, rng: np.random.Generator) -> Asking[None]:
        moving, current = self._moving(state), state.current
        usable = np.isfinite(current.objective)
        steps_of = partial(
            _steps,
            z=state.z,
            features=current.features,
            weights=current.weights,
            residuals=current.residuals,
            cluster_z=np.ascontiguousarray(state.z[usable].T),
            cluster_features=np.ascontiguousarray(current.features[usable].T),
            width=self.parameters.width,
            bounds=self.parameters.scaled_bounds,
            gamma=self.options.gamma,
            damping=state.damping,
        )
        shares = cores.shares(len(moving), state.z.size + current.features.size)
        steps = np.vstack(cores.spread(steps_of, [moving[share] for share in shares]))
        proposed = self.parameters.clip(state.z[moving] + steps)
        trial = yield Request(proposed, moving)
        kept = trial.objective <= current.objective[moving]
        state.accepted[:] = False
        state.accepted[moving] = kept
        state.z[moving[kept]], current[moving[kept]] = proposed[kept], trial[kept]
        state.damping[moving] *= np.where(kept, 0.1, 10)

    def finished(self, state: CgnState) -> bool:
        return not len(self._moving(state))

    def trace(self, state: CgnState) -> dict[str, Labelled]:
        return {"damping": per_point(state.damping), "accepted": per_point(state.accepted)}

    def _moving(self, state: CgnState) -> Ints:
        # The margin forgives the rounding in repeated factors of ten.
        free = state.damping <= self.options.max_damping * (1 + 1e-9)
        return np.flatnonzero(free & np.isfinite(state.current.objective))


@cached(Path(algebra.__file__), **FUSED)
def _steps(
    moving: Ints,
    z: Floats,
    features: Floats,
    weights: Floats,
    residuals: Floats,
    cluster_z: Floats,
    cluster_features: Floats,
    width: Floats,
    bounds: Floats,
    gamma: float,
    damping: Floats,
) -> Floats:
    """Equations 19, 22 and 23. The `cluster_` arrays have the points along their last axis."""
    size, others = cluster_z.shape
    steps = np.empty((len(moving), size))
    basis, triangle = np.empty((size, others + size)), np.empty((size, size))
    nearness, change, slopes = (
        np.empty(others),
        np.empty(others),
        np.empty((size, features.shape[1])),
    )
    for position, i in enumerate(moving):
        nearness[:] = 0.0
        for k in range(size):
            here, unit, row, source = z[i, k], 1 / width[k], basis[k], cluster_z[k]
            for j in range(others):
                row[j] = (source[j] - here) * unit
                nearness[j] += row[j] * row[j]
        nearest = 1e300
        for j in range(others):
            nearest = min(nearest, nearness[j] if nearness[j] > 0 else 1e300)
        for j in range(others):  # relative to the largest weight; none for a coincident point
            ratio = nearest / nearness[j] if nearness[j] > 0 else 0.0
            nearness[j] = ratio * ratio if gamma == 2 or ratio == 0 else ratio**gamma
        for k in range(size):
            row = basis[k]
            for j in range(others):
                row[j] *= nearness[j]
        orthogonalise(basis, 0.0, triangle)
        for m in range(features.shape[1]):
            here, source = features[i, m], cluster_features[m]
            for j in range(others):
                change[j] = (source[j] - here) * nearness[j]
            for k in range(size):
                slopes[k, m] = dot(change, basis[k])
        back_substitute(triangle, slopes)
        for k in range(size):
            slopes[k] /= width[k]
        steps[position] = damped_step(slopes, weights[i], residuals[i], damping[i], bounds - z[i])
    return steps
