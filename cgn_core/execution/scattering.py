"""Evaluations and an analysis's steps on a Dask cluster, in pieces sized by their measured cost."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cgn_core import cores
from cgn_core.arrays import Array, Floats
from cgn_core.execution.evaluators import Evaluator, Step, timed_simulation
from cgn_core.execution.sending import Sender
from cgn_core.models.outcomes import Simulation
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Problem
from cgn_core.simulation.effort import ORDINARY, Effort

# In seconds. A task costs the scheduler a millisecond or two, and a round trip about ten.
_SHORTEST_TASK, _BALANCED_TASK, _ROUND_TRIP = 0.005, 0.1, 0.01
WORTH_SENDING = 10 * _ROUND_TRIP  # a batch's time here
_TASKS_PER_WORKER = 64
_TRIAL_POINTS = 16  # that are timed here, to learn whether the rest are worth sending
# Of one point's slopes. A step takes hundreds, and is not checkpointed while a worker has it.
_LONGEST_JACOBIAN = 0.25


def _step(
    problem: Problem,
    task: Any,
    step: Step,
    effort: Effort,
    has_priors: bool,
    parameters: Parameters,
    deadline: float,
) -> list[Array]:
    """`deadline` is by the calendar, which machines share."""
    evaluator = Evaluator(problem if has_priors else replace(problem, priors={}))
    evaluator.use_parameters(parameters)
    evaluator.effort, evaluator.deadline = effort, time.monotonic() + deadline - time.time()
    with cores.using(1), cores.ONE_BLAS_THREAD, np.errstate(all="ignore"):
        return evaluator.counted(step, task)


class DaskEvaluator(Evaluator):
    """It sends what is worth sending, or `always` each iteration's batch.

    Users' code is always sent, as it may need what only the workers have.
    """

    def __init__(self, problem: Problem, sender: Sender, always: bool = True) -> None:
        super().__init__(problem)
        self._sender, self._always, self._scattered = sender, always, False

    def new_iteration(self) -> None:
        self._scattered = False

    def simulate(self, x: Floats, tolerance: float | None, effort: Effort = ORDINARY) -> Simulation:
        is_optional = not self._always and not self.problem.model.runs_user_code
        if is_optional and self.cost is None and len(x) > _TRIAL_POINTS:
            super().simulate(x[:1], tolerance, effort)  # which compiles the model
            self.cost = None
            parts = np.split(x, [_TRIAL_POINTS])
            return Simulation.join([self.simulate(part, tolerance, effort) for part in parts])
        if not self._sends(len(x)):
            return super().simulate(x, tolerance, effort)
        self._scattered = True
        chunks = dict(enumerate(np.array_split(x, self.chunk_count(len(x)))))
        work = partial(timed_simulation, tolerance=tolerance, effort=effort)
        answers = dict(self._sender.results(work, chunks))
        return self._joined([answers[index] for index in chunks], len(x))

    def _sends(self, points: int) -> bool:
        if not points or self._sender.is_lost:
            return False
        if self.problem.model.runs_user_code or (self._always and not self._scattered):
            return True
        # A follow-up that is over before a message could return stays here in any case.
        least = _ROUND_TRIP if self._always else WORTH_SENDING * cores.threads()
        return (self.cost or 0) * points >= least

    def chunk_count(self, points: int) -> int:
        """One for each worker, if worth sending; more if they are slow, so all end together."""
        threads = max(self._sender.threads, 1)
        if self.cost is None:
            return min(points, max(16 * threads, _TASKS_PER_WORKER))
        seconds = self.cost * points
        rounds = min(_TASKS_PER_WORKER, max(1, round(seconds / threads / _BALANCED_TASK)))
        return min(points, threads * rounds, max(2, int(seconds / _SHORTEST_TASK)))

    def _perform(
        self, step: Step, tasks: dict[int, Any], finish: Callable[[int, Sequence[Array]], None]
    ) -> None:
        jacobian = (self.cost or math.inf) * len(self.problem.parameters)
        is_whole = len(tasks) > 1 and jacobian < _LONGEST_JACOBIAN and not self._sender.is_lost
        if not is_whole or self.problem.model.runs_user_code:
            super()._perform(step, tasks, finish)
            return
        work = partial(
            _step,
            step=step,
            effort=self.effort,
            has_priors=bool(self.problem.priors),
            parameters=self.problem.parameters,
            deadline=time.time() + self.deadline - time.monotonic(),
        )
        for index, arrays in self._sender.results(work, tasks):
            finish(index, arrays)

    @property
    def _may_use_threads(self) -> bool:
        return self._sender.is_lost and super()._may_use_threads
