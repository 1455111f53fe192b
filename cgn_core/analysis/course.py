"""The course of one analysis: its checkpoint, its budget, and what it says meanwhile."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.arrays import Floats
from cgn_core.execution.evaluators import Evaluator, OutOfTimeError
from cgn_core.execution.progress import narrating
from cgn_core.storage.journal import open_journal
from cgn_core.storage.trajectory import versions

log = logging.getLogger(__name__)
Result = TypeVar("Result")
PROFILES = "the profiles"


class Course:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.stage = "the best fit"
        self.profiling: Profiling | None = None
        self.left_out: list[str] = []  # the stages that the budget cut short

    def attempt(self, stage: str, work: Callable[[], Result], otherwise: Result) -> Result:
        self.stage = stage
        try:
            return work()
        except OutOfTimeError:
            self.left_out.append(stage)
            return otherwise

    @contextmanager
    def outside_the_budget(self, stage: str) -> Iterator[None]:
        self.stage, began = stage, time.monotonic()
        yield
        self._evaluator.deadline += time.monotonic() - began

    def in_words(self) -> str:
        words = self.stage
        if self.stage == PROFILES and self.profiling and self.profiling.unsettled:
            count = len(self.profiling.profiles)
            words += f", {count - len(self.profiling.unsettled)} of {count} settled"
        return f"analysing {words}; {self._evaluator.evaluations:,} evaluations"


@contextmanager
def course_of(
    evaluator: Evaluator, objectives: Floats, checkpoint: Path | None, budget_seconds: float | None
) -> Iterator[Course]:
    """`objectives` are the runs' final ones, which show more of users' code than a fingerprint."""
    problem, course = evaluator.problem, Course(evaluator)
    with ExitStack() as stack:
        if checkpoint:
            # Steps that depend on a scenario or a derived quantity have it among their inputs.
            behaviour = objectives if problem.model.runs_user_code else None
            identity = (problem.fingerprint, problem.tolerance, behaviour, versions())
            journal = stack.enter_context(open_journal(checkpoint, identity))
            if journal.is_resumed:
                log.info("%s: continuing the analysis from %s.", problem.name, checkpoint)
            stack.callback(setattr, evaluator, "journal", None)
            evaluator.journal = journal
        if budget_seconds is not None:
            stack.callback(setattr, evaluator, "deadline", evaluator.deadline)
            evaluator.deadline = time.monotonic() + budget_seconds
        stack.enter_context(narrating(problem.name, course.in_words))
        yield course
