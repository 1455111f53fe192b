"""Answering solvers' requests on this machine's cores, and keeping count."""

import copy
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cgn_core import cores
from cgn_core.arrays import Array, Floats, Ints
from cgn_core.execution import recollection
from cgn_core.models.outcomes import Cause, Simulation
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.noise import Resample
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.simulation.effort import ORDINARY, Effort
from cgn_core.solvers.protocol import Asking, Request
from cgn_core.storage.journal import Journal

Result = TypeVar("Result")
# A piece of an analysis: it is given an evaluator of its own and a task, and gives arrays.
Step = Callable[["Evaluator", Any], Sequence[Array]]


class OutOfTimeError(Exception):
    """A step was given up, as the analysis's budget has run out."""


def timed_simulation(
    problem: Problem, x: Floats, tolerance: float | None, effort: Effort
) -> tuple[Simulation, float]:
    """Further columns of `x`, which travel with it, are the points' bases."""
    started, size = time.perf_counter(), len(problem.parameters)
    problem = replace(problem, model=problem.model.with_effort(effort))
    bases = x[:, size:] if x.shape[1] > size else None
    return problem.simulate(x[:, :size], tolerance, bases), time.perf_counter() - started


def _rows_of(simulation: Simulation, rows: slice) -> Simulation:
    parts: Any = (p[rows] if isinstance(p, np.ndarray) else p for p in vars(simulation).values())
    return Simulation(*parts)


class Evaluator:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.effort = ORDINARY  # for requests that name none
        self.causes = np.zeros(len(Cause), np.int64)  # evaluations so far, by outcome
        self.messages: dict[str, str] = {}  # the first of each cause
        self.model_seconds = 0.0
        self.cost: float | None = None  # seconds an evaluation on one core, lately
        self.last = Simulation.empty(0, 0)
        self.journal: Journal | None = None
        self.deadline = math.inf  # for steps, by `time.monotonic`
        self._under_way: dict[int, Ints] = {}  # the counts of steps that have not ended
        self._within_step, self._counting = False, threading.Lock()
        self._nothing: Evaluation | None = None

    @property
    def evaluations(self) -> int:
        return int(self.causes.sum() + np.sum(list(self._under_way.values())))

    @property
    def is_out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline

    def without_priors(self) -> "Evaluator":
        """With the same workers, which only simulate, and the same counts."""
        other = copy.copy(self)
        other.problem, other._nothing = replace(self.problem, priors={}), None
        return other

    def use_parameters(self, parameters: Parameters) -> None:
        """Take points on these scales and within this room from now on. The model is the same."""
        self.problem = replace(self.problem, parameters=parameters)

    def simulate(self, x: Floats, tolerance: float | None, effort: Effort = ORDINARY) -> Simulation:
        """Users' code may not be safe in threads, so it gets one."""
        cost = 0 if self.problem.model.runs_user_code else self.cost or 0
        shares = cores.shares(len(x), len(self.problem.observations) * bool(cost), cost)

        timed = partial(timed_simulation, self.problem, tolerance=tolerance, effort=effort)
        return self._joined(cores.spread(timed, [x[rows] for rows in shares]), len(x))

    def _joined(self, answers: Sequence[tuple[Simulation, float]], points: int) -> Simulation:
        if points:
            # A small batch leaves lanes idle, so its high figure is believed only by degrees.
            cost = sum(seconds for _, seconds in answers) / points
            self.cost = min(cost, (1 + points / 16) * (self.cost or cost))
        return Simulation.join([simulation for simulation, _ in answers])

    def evaluate(
        self, request: Request, resample: Callable[[Ints], Resample] | None = None
    ) -> Evaluation:
        if not len(request.z) and self._nothing is not None:
            return self._nothing
        if self._within_step and self.is_out_of_time:
            raise OutOfTimeError
        x = self.problem.parameters.to_natural(request.z)
        sent = x
        if request.bases is not None and self.problem.model.gains_from_bases:
            sent = np.hstack([x, self.problem.parameters.to_natural(request.bases)])
        started = time.perf_counter()
        manner = (sent, request.tolerance, request.effort or self.effort)
        if self.journal is None:
            self.last = self.simulate(*manner)
        else:
            self.last = recollection.simulated(
                self.journal, self._within_step, self.simulate, manner
            )
        self.model_seconds += time.perf_counter() - started
        simulation = request.revise(self.last) if request.revise else self.last
        evaluation = self._score(x, simulation, request.owners, resample)
        self.causes += np.bincount(evaluation.cause, minlength=len(Cause))
        for cause, message in self.last.messages.items():
            self.messages.setdefault(cause.name.lower(), message)
        if self._nothing is None:
            self._nothing = evaluation[np.arange(0)]
        return evaluation

    def _score(
        self,
        x: Floats,
        simulation: Simulation,
        owners: Ints,
        resample: Callable[[Ints], Resample] | None,
    ) -> Evaluation:
        def score(rows: slice) -> Evaluation:
            resampled = resample(owners[rows]) if resample else None
            return self.problem.score(x[rows], _rows_of(simulation, rows), resampled)

        shares = cores.shares(len(x), len(self.problem.observations))
        if len(shares) == 1 or self._nothing is None:
            return score(slice(None))
        like = vars(self._nothing).values()
        whole = Evaluation(*(np.empty((len(x), *part.shape[1:]), part.dtype) for part in like))
        cores.spread(lambda rows: whole.__setitem__(rows, score(rows)), shares)
        return whole

    def answer(
        self, asking: Asking[Result], resample: Callable[[Ints], Resample] | None = None
    ) -> Result:
        """Run one iteration, or any other generator of requests, to its end."""
        try:
            request = next(asking)
            while True:
                request = asking.send(self.evaluate(request, resample))
        except StopIteration as end:
            return end.value

    def new_iteration(self) -> None:
        """Told by the run loop before each iteration."""

    def perform(self, step: Step, tasks: Sequence[Any]) -> list[Sequence[Array]]:
        """Independent steps, side by side. Each is checkpointed, and gives way to the deadline.

        A task must hold all that its result depends on, but for the problem. If there are several,
        they and `step` may be sent to workers.
        """
        results: dict[int, Sequence[Array]] = {}
        manner = (
            step.__qualname__,
            self.effort,
            bool(self.problem.priors),
            self.problem.parameters,
        )
        keys = [fingerprint(manner, task) for task in tasks] if self.journal else []

        def finish(index: int, arrays: Sequence[Array], is_new: bool = True) -> None:
            with self._counting:
                self.causes += arrays[0]
            results[index] = arrays[1:]
            if self.journal and is_new:
                self.journal.note(keys[index], arrays)

        for index, key in enumerate(keys):
            if self.journal and (arrays := self.journal.recall(key)):
                finish(index, arrays, is_new=False)
        if missing := {index: task for index, task in enumerate(tasks) if index not in results}:
            self._perform(step, missing, finish)
            if self.journal:
                self.journal.end_step()
        return [results[index] for index in range(len(tasks))]

    def _perform(
        self, step: Step, tasks: dict[int, Any], finish: Callable[[int, Sequence[Array]], None]
    ) -> None:
        def one(index: int) -> None:
            finish(index, self.counted(step, tasks[index]))

        # Too few to fill the cores, they take turns, and their evaluations are spread.
        if len(tasks) >= cores.threads() and self._may_use_threads:
            cores.spread(one, list(tasks))
        else:
            for index in tasks:
                one(index)

    @property
    def _may_use_threads(self) -> bool:
        return not self.problem.model.runs_user_code

    def counted(self, step: Step, task: Any) -> list[Array]:
        """The step's evaluations by outcome, and then its arrays."""
        own = copy.copy(self)
        own.causes, own._within_step = np.zeros_like(self.causes), True
        self._under_way[id(own)] = own.causes
        try:
            arrays = step(own, task)
        finally:
            del self._under_way[id(own)]
        self.cost, self._nothing = own.cost, own._nothing
        return [own.causes, *arrays]
