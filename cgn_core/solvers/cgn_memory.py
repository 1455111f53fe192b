"""Cluster Gauss-Newton with a memory.

The published method fits slopes to the present cluster alone. Here every point remembers its recent
evaluations, rejected ones too, and slopes come from the nearest memories of all points. Points
share only slopes: none is ever moved to or toward another, so they stay distinct and modes keep
theirs.

- Damping is `caution` times the squared residuals, so it has no units, and follows the gain ratio.
- A point that stalls far above the best takes slopes from wider samples, which see past local
  minima.
- Where a point's neighbours miss a direction, one more evaluation probes it.
- Points that already fit wait for the others, and stop when they no longer gain.
- At the end the best few are polished with finite differences.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import Field

from cgn_core import cores
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.files.documents import Schema
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.solvers.lm import LevenbergMarquardt, LmOptions
from cgn_core.solvers.neighbours import CELL_POINTS, Answers, Questions, cells, propose
from cgn_core.solvers.protocol import Asking, Cluster, Request, Solver, per_point

_FIRST_CAUTION = 0.3
_WINDOW = 6  # evaluations over which a point's progress is judged
_ESCAPES = 20  # wide steps in a row before a stalled point gives up
_NEAR, _FAR = 4.0, 30.0  # above the best, in units of -2 log L
_WAITING_ITERATIONS = 20
_UNCOVERED = 1e-9
# A population's points are counted as solutions within 1 of the best, however many the data. Its
# evaluations are dear, so the polish follows none but the best once their gains are slight.
_LARGEST_POPULATION_SCALE, _SLIGHT = 100.0, 0.01
_NUMBERS_REMEMBERED = 40_000_000


class MemoryOptions(Schema):
    memory: int = Field(default=10, ge=2, le=1000)  # evaluations for each point
    neighbours: int | None = Field(
        default=None, ge=1, le=100_000
    )  # by default 10 + 4.5 a parameter
    tolerance: float = Field(
        default=1e-3, ge=0, le=1
    )  # a relative gain over six steps that is no progress
    cluster_iterations: int = Field(default=100, ge=1)  # the most before the polish
    polish: int = Field(default=10, ge=0)  # points


@dataclass
class MemoryState(Cluster):
    iteration: int
    positions: Floats  # (points, memory, parameters), in widths of the range
    features: Floats  # (points, memory, features)
    remembered: Ints  # how many ever; the oldest is overwritten
    caution: Floats
    last_length: Floats
    recent: Floats  # (points, window): the objective before each of the last steps
    escapes: Ints
    accepted: Mask
    done: Mask
    polishing: bool
    radius: Floats  # the polish's


class MemoryGaussNewton(Solver[MemoryState, MemoryOptions]):
    options_type, state_type = MemoryOptions, MemoryState
    default_iterations = 200

    def start(self, z: Floats, current: Evaluation) -> MemoryState:
        (count, size), width = z.shape, current.features.shape[1]
        # Few points need longer memories to surround one another; very many cannot afford them.
        wanted = max(self.options.memory, -(-2 * self.neighbours // count))
        depth = max(2, min(wanted, _NUMBERS_REMEMBERED // (count * (size + width))))
        state = MemoryState(
            z,
            current,
            iteration=0,
            positions=np.zeros((count, depth, size)),
            features=np.zeros((count, depth, width)),
            remembered=np.zeros(count, np.int64),
            caution=np.full(count, _FIRST_CAUTION),
            last_length=np.zeros(count),
            recent=np.full((count, _WINDOW), np.inf),
            escapes=np.zeros(count, np.int64),
            accepted=np.zeros(count, bool),
            done=~np.isfinite(current.objective),
            polishing=False,
            radius=np.full(count, 0.1),
        )
        self._remember(state, np.arange(count), z, current)
        return state

    def iterate(self, state: MemoryState, rng: np.random.Generator) -> Asking[None]:
        state.iteration += 1
        state.accepted[:] = False
        if state.polishing:
            yield from self._polish(state, rng)
            return
        yield from self._move(state, rng)
        if state.done.all() or state.iteration >= self.options.cluster_iterations:
            best = np.argsort(state.current.objective, kind="stable")[: self.options.polish]
            state.polishing, state.done[:] = True, True
            state.done[best] = ~np.isfinite(state.current.objective[best])

    def finished(self, state: MemoryState) -> bool:
        return bool(state.done.all())

    def trace(self, state: MemoryState) -> dict[str, Labelled]:
        return {"damping": per_point(self._damping(state)), "accepted": per_point(state.accepted)}

    @property
    def neighbours(self) -> int:
        return self.options.neighbours or int(10 + 4.5 * len(self.parameters))

    @staticmethod
    def _damping(state: MemoryState) -> Floats:
        return state.caution * np.square(state.current.residuals).sum(axis=1)

    def _move(self, state: MemoryState, rng: np.random.Generator) -> Asking[None]:
        parameters, objective = self.parameters, state.current.objective.copy()
        scale, leader = self.problem.objective_scale(objective), objective.argmin()
        unit = max(scale[leader] / len(self.problem.observations), 1e-30)
        excess = (objective - objective[leader]) / unit
        if not self.problem.noise.is_independent:
            scale = np.minimum(scale, _LARGEST_POPULATION_SCALE)
        moving = np.flatnonzero(~state.done & ~self._waiting(state, excess))
        slow = state.recent[moving, -3] - objective[moving] < self.options.tolerance * scale[moving]
        wide = slow & (excess[moving] > _FAR) & (state.escapes[moving] < _ESCAPES)

        answers = self._ask_neighbours(state, moving, wide, rng)
        length = np.linalg.norm(answers.step, axis=1)
        proposed = parameters.clip(state.z[moving] + answers.step * parameters.width)
        probing = (answers.coverage < _UNCOVERED) & ~wide
        reach = np.where(length > 0, length, 0.05)[probing, None] * parameters.width
        probes = parameters.clip(state.z[moving[probing]] + answers.blind[probing] * reach)
        both = yield Request(np.vstack([proposed, probes]), np.append(moving, moving[probing]))
        trial = both[: len(moving)]
        self._remember(state, moving, proposed, trial)
        self._remember(state, moving[probing], probes, both[len(moving) :])

        gain, scale = objective[moving] - trial.objective, scale[moving]
        taken = state.accepted[moving] = gain > 0
        self._adapt(state, moving, wide, gain, answers.promised, length)
        state.z[moving[taken]], state.current[moving[taken]] = proposed[taken], trial[taken]
        state.recent[moving] = np.column_stack([state.recent[moving, 1:], objective[moving]])
        escaped = wide & (gain > 0.05 * scale)
        state.escapes[moving] = np.where(escaped, 0, state.escapes[moving] + wide)

        now = state.current.objective[moving]
        stalled = state.recent[moving, 0] - now < self.options.tolerance * scale
        converged = ~wide & ~probing & (np.maximum(abs(gain), answers.promised) <= 1e-11 * scale)
        may_escape = (excess[moving] > _FAR) & (state.escapes[moving] < _ESCAPES)
        state.done[moving] = ((stalled | converged) & ~may_escape) | (now <= self.problem.exact_fit)

    @staticmethod
    def _waiting(state: MemoryState, excess: Floats) -> Mask:
        """Once many points fit, they move every fourth iteration, and the stragglers every time."""
        near = excess < _NEAR
        if state.iteration > _WAITING_ITERATIONS or near.mean() < 0.2 or (near | state.done).all():
            return np.zeros_like(near)
        return near & ((np.arange(len(near)) + state.iteration) % 4 > 0)

    def _ask_neighbours(
        self, state: MemoryState, moving: Ints, wide: Mask, rng: np.random.Generator
    ) -> Answers:
        count, width, current = len(moving), self.parameters.width, state.current
        depth = state.positions.shape[1]
        memories = min(len(state.z), CELL_POINTS) * min(state.iteration, depth)
        sparsest = max(1.0, memories / self.neighbours)
        stride = np.where(wide, sparsest ** rng.uniform(0.3, 1, count), 1).astype(np.int64)
        caution = np.where(wide, 10 ** rng.uniform(-2, 1, count), state.caution[moving])
        positions = state.z / width
        questions = Questions(
            positions[moving],
            current.features[moving],
            current.weights[moving],
            current.residuals[moving],
            damping=caution * np.square(current.residuals[moving]).sum(axis=1),
            blur=np.where(wide, 10 ** rng.uniform(-1.5, 0, count), 0.4 * state.last_length[moving]),
            stride=stride,
            offset=rng.integers(stride),
            hint=rng.standard_normal((count, len(width))),
        )
        answers = Answers(*np.empty((2, count, len(width))), *np.empty((2, count)))

        def answer(memory: tuple[Floats, Floats], rows: Ints) -> None:
            asked = Questions(*(part[rows] for part in questions))
            found = propose(asked, *memory, self.parameters.scaled_bounds / width, self.neighbours)
            for whole, part in zip(answers, found, strict=True):
                whole[rows] = part

        row = np.full(len(state.z), -1)
        row[moving] = np.arange(count)
        for cell in cells(positions, np.arange(len(state.z))):
            rows = row[cell][row[cell] >= 0]
            if len(rows):
                filled = np.arange(depth) < state.remembered[cell, None]
                memory = (
                    np.ascontiguousarray(state.positions[cell][filled].T),
                    state.features[cell][filled],
                )
                each = memory[0].size + self.neighbours * memory[1].shape[1]
                cores.spread(
                    partial(answer, memory), [rows[part] for part in cores.shares(len(rows), each)]
                )
        return answers

    def _adapt(
        self,
        state: MemoryState,
        moving: Ints,
        wide: Mask,
        gain: Floats,
        promised: Floats,
        length: Floats,
    ) -> None:
        caution, taken = state.caution[moving], gain > 0
        relaxed = caution * np.select(
            [gain > 0.8 * promised, gain > 0.25 * promised], [0.3, 0.63], 0.85
        )
        # After a rejection the damping must reach the curvature along the step, or it changes
        # nothing.
        size = length**2 * np.square(state.current.residuals[moving]).sum(axis=1)
        raised = np.maximum(3.1 * caution, 0.3 * promised / np.maximum(size, 1e-200))
        after_wide = np.where(taken, _FIRST_CAUTION, caution)
        state.caution[moving] = np.where(wide, after_wide, np.where(taken, relaxed, raised)).clip(
            1e-50, 1e50
        )
        state.last_length[moving] = np.where(wide & ~taken, state.last_length[moving], length)

    def _remember(
        self, state: MemoryState, points: Ints, z: Floats, evaluation: Evaluation
    ) -> None:
        good = np.isfinite(evaluation.objective)
        points = points[good]
        slots = state.remembered[points] % state.positions.shape[1]
        state.positions[points, slots] = z[good] / self.parameters.width
        state.features[points, slots] = evaluation.features[good]
        state.remembered[points] += 1

    def _polish(self, state: MemoryState, rng: np.random.Generator) -> Asking[None]:
        method = LevenbergMarquardt(self.problem, LmOptions())
        shared = method.start(state.z, state.current)
        shared.radius, shared.accepted, shared.done = state.radius, state.accepted, state.done
        before = state.current.objective.copy()
        yield from method.iterate(shared, rng)
        state.done |= not_worth_polishing(self.problem, before, state.current.objective)


def not_worth_polishing(problem: Problem, before: Floats, now: Floats) -> Mask:
    """A population's points, other than the best, whose last step gained little."""
    return (now > before - _SLIGHT) & (now > now.min()) & (not problem.noise.is_independent)
