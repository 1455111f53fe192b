"""The search's three stages, and its budget of evaluations.

1. `cgn-memory` moves the cluster, unless its algebra would cost more than it saves.
2. Restarts run until the evidence says that more would find nothing better. A population's
   begin at the twins of its best fit.
3. `lm` polishes the best few points. If that finds a better fit after all, restarts go on.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from cgn_core.arrays import Floats, Mask
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.solvers.cgn_memory import (
    MemoryGaussNewton,
    MemoryOptions,
    MemoryState,
    not_worth_polishing,
)
from cgn_core.solvers.lm import LevenbergMarquardt, LmOptions
from cgn_core.solvers.protocol import Asking, Solver, per_point
from cgn_core.solvers.search import sizes
from cgn_core.solvers.search.evidence import unit
from cgn_core.solvers.search.population import PopulationRestarts
from cgn_core.solvers.search.reduction import Reduction
from cgn_core.solvers.search.restarts import Restarts, RestartState

CLUSTER, RESTARTS, POLISH, FINISHED = range(4)
# Shares of the budget: the most for the cluster, and what is kept for the polish.
_FOR_CLUSTER, _FOR_POLISH = 0.5, 0.05
_ROUNDS = 100  # iterations that the budget is cut into; each is a checkpoint and a stored cluster
# Descents at once. Few at first, so that an easy problem ends before many have begun.
_FIRST_WIDTH, _ENDED_FOR_ONE_MORE = 8, 4
_JACOBIANS = 25  # that a descent or a polish is expected to need
_POLISH_JACOBIANS = 100  # the most


class SearchOptions(MemoryOptions):
    evaluations: int | None = Field(default=None, ge=1, le=10**12)  # the budget
    descents: int | None = Field(default=None, ge=1, le=10_000)  # the most at once
    closed_form: bool = True


@dataclass
class SearchState(RestartState):
    memory: MemoryState  # the cluster stage's; the polish has its `radius` and `done`
    stage: int
    evaluations: int
    polish_jacobians: int
    accepted: Mask


class Search(Solver[SearchState, SearchOptions]):
    options_type, state_type = SearchOptions, SearchState
    default_iterations = 300

    def __init__(self, problem: Problem, options: SearchOptions) -> None:
        super().__init__(problem, options)
        reduction = Reduction(problem, options.closed_form)
        restarts = Restarts if problem.noise.is_independent else PopulationRestarts
        self._restarts, self._size = restarts(problem, reduction), len(reduction.searched)
        self._cluster = MemoryGaussNewton(problem, options.model_copy(update={"polish": 0}))
        self._has_cluster = sizes.cluster_pays(problem, self._size, self._cluster.neighbours)

    def objection(self, points: int) -> str | None:
        if (budget := self.options.evaluations) is not None and budget < points:
            return (
                f"a budget of {budget} evaluations does not cover the first cluster's {points} "
                "points. Raise `evaluations`, or lower `points`"
            )
        return None

    def start(self, z: Floats, current: Evaluation) -> SearchState:
        state = SearchState(
            **vars(self._restarts.start(z, current)),
            memory=self._cluster.start(z, current),
            stage=CLUSTER,
            evaluations=len(z),
            polish_jacobians=0,
            accepted=np.zeros(len(z), bool),
        )
        if not self._has_cluster:
            self._end_cluster(state)
        return state

    def count_first_cluster(self, state: SearchState, evaluations: int) -> None:
        state.evaluations = evaluations

    def iterate(self, state: SearchState, rng: np.random.Generator) -> Asking[None]:
        before, asking = state.current.objective.copy(), self._round(state, rng)
        try:
            request = next(asking)
            while state.evaluations + len(request.z) <= self._budget(state):
                state.evaluations += len(request.z)
                request = asking.send((yield request))
            state.stage = FINISHED
        except StopIteration:
            pass
        state.accepted = state.current.objective < before

    def finished(self, state: SearchState) -> bool:
        return state.stage == FINISHED

    def trace(self, state: SearchState) -> dict[str, Labelled]:
        state.memory.current = state.current
        return self._cluster.trace(state.memory) | {"accepted": per_point(state.accepted)}

    def results(self, state: SearchState) -> dict[str, Labelled]:
        return {"family": per_point(state.evidence.family)}

    def attributes(self, state: SearchState) -> Mapping[str, str | int]:
        standing = self._restarts.standing(state)
        if not self.finished(state):
            return standing.in_words("Allow more `iterations`.")
        stopped = "converged" if standing.settled else "evaluation budget"
        remedy = f"Allow more than {self._budget(state):,} `evaluations`, or try other seeds."
        return {"stopped": stopped, **standing.in_words(remedy)}

    def _budget(self, state: SearchState) -> int:
        return self.options.evaluations or sizes.default_budget(
            self.problem, self._size, len(state.z)
        )

    def _round(self, state: SearchState, rng: np.random.Generator) -> Asking[None]:
        budget, memory = self._budget(state), state.memory
        memory.z, memory.current = state.z, state.current  # a checkpoint holds copies
        if state.stage == CLUSTER:
            if state.evaluations + len(state.z) <= _FOR_CLUSTER * budget:
                yield from self._cluster.iterate(memory, rng)
                if self._cluster.finished(memory):
                    self._end_cluster(state)
                return
            self._end_cluster(state)
        end = state.evaluations + budget / _ROUNDS
        while state.stage != FINISHED and state.evaluations < end:
            if state.stage == POLISH:
                yield from self._polish(state, rng)
            elif width := self._width(state):
                yield from self._restarts.step(state, rng, width, self._restarts.standing(state))
            else:
                yield from self._end_restarts(state)

    @staticmethod
    def _end_cluster(state: SearchState) -> None:
        memory, state.stage = state.memory, RESTARTS
        memory.positions, memory.features = memory.positions[:, :0], memory.features[:, :0]

    def _width(self, state: SearchState) -> int:
        """How many descents to run at once; none if the restarts are over."""
        left = (1 - _FOR_POLISH) * self._budget(state) - state.evaluations
        # Without a cluster stage, every point needs a descent for the cluster to show the spread.
        waiting = ~state.evidence.refined & np.isfinite(state.current.objective)
        spread = self._has_cluster or not waiting.any()
        # The end of a descent takes up to three evaluations, and its last steps a dozen.
        if left < (len(state.descents) + 1) * (self._size + 15) or (
            spread and self._restarts.standing(state).settled
        ):
            return 0
        return min(
            self.options.descents or sizes.descents_at_once(self.problem, self._size),
            self.options.descents or _FIRST_WIDTH + state.evidence.descents // _ENDED_FOR_ONE_MORE,
            max(1, int(left / _JACOBIANS / (self._size + 1))),
        )

    def _end_restarts(self, state: SearchState) -> Asking[None]:
        """Descents are cut short, and those that are ahead of the cluster's best taken in."""
        descents, objective = state.descents, state.current.objective
        state.descents = descents[descents.current.objective < objective.min()]
        state.descents.done[:] = True
        yield from self._restarts.take_in(state)
        for_one = _JACOBIANS * (len(self.parameters) + 1)
        affordable = max(1, (self._budget(state) - state.evaluations) // for_one)
        best = np.argsort(objective, kind="stable")[: min(self.options.polish, affordable)]
        memory = state.memory
        memory.done[:], memory.radius[:] = True, 0.1
        memory.done[best] = ~np.isfinite(objective[best])
        state.stage, state.polish_jacobians = POLISH, 0

    def _polish(self, state: SearchState, rng: np.random.Generator) -> Asking[None]:
        method = LevenbergMarquardt(self.problem, LmOptions())
        shared = method.start(state.z, state.current)
        shared.radius, shared.done = state.memory.radius, state.memory.done
        before = state.current.objective.copy()
        yield from method.iterate(shared, rng)
        shared.done |= not_worth_polishing(self.problem, before, state.current.objective)
        state.polish_jacobians += 1
        best = float(state.current.objective.min())
        state.evidence.note_best(best, unit(self.problem, best))
        if method.finished(shared) or state.polish_jacobians >= _POLISH_JACOBIANS:
            state.stage = RESTARTS if self._width(state) else FINISHED
