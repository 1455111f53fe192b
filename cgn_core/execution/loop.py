"""The run loop, which gives every solver workers, counts, a store and checkpoints."""

import json
import logging
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from cgn_core import limits
from cgn_core.arrays import Floats
from cgn_core.cores import ONE_BLAS_THREAD
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.first_cluster import first_cluster, generator
from cgn_core.execution.numerical_check import DOUBT, numerical_warning
from cgn_core.files.digests import as_attribute
from cgn_core.files.documents import Schema
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.predictors import Labelled
from cgn_core.solvers.protocol import Cluster, Solver, flatten, restore
from cgn_core.storage.trajectory import (
    CAUSES,
    FINISHED,
    FORMAT_VERSION,
    RUNNING,
    Trajectory,
    describe,
    versions,
)
from cgn_core.storage.writer import DifferentRunError, StoreWriter, open_writer

log = logging.getLogger(__name__)
_ALL_PREDICTIONS_UP_TO = 200_000  # points x observations
# A larger checkpoint is saved less often, and a finished run keeps none.
_CHECKPOINT_BYTES_A_SECOND, _LARGEST_KEPT_CHECKPOINT = 5e6, 2e7
Observer = Callable[[Trajectory], None]


def _size(state: Cluster) -> int:
    return sum(array.nbytes for array in flatten(state).values())


def _seconds_between_saves(state: Cluster) -> float:
    return _size(state) / _CHECKPOINT_BYTES_A_SECOND


class RunSettings(Schema):
    points: int = Field(default=250, ge=1, le=limits.POINTS)
    iterations: int | None = Field(default=None, ge=0, le=10**7)
    predictions: Literal["auto", "all", "final"] = "auto"


@dataclass
class Fit:
    """One solver on one problem from one seed."""

    name: str  # the solver's
    solver: Solver[Any, Any]
    evaluator: Evaluator
    settings: RunSettings
    seed: int
    start: Floats | None = None
    observer: Observer | None = None

    @property
    def iterations(self) -> int:
        return (
            self.solver.default_iterations
            if self.settings.iterations is None
            else self.settings.iterations
        )

    def run(self, store: Path | None) -> Trajectory:
        self.solver.problem.check_size(self.settings.points)
        trajectory = self._new_trajectory(store)
        with ONE_BLAS_THREAD:
            if store is None:
                self._advance(trajectory, None)
            else:
                with open_writer(store, self.iterations) as writer:
                    self._advance(trajectory, writer)
        return trajectory

    def _new_trajectory(self, store: Path | None) -> Trajectory:
        problem, predictions = self.solver.problem, self.settings.predictions
        if predictions == "auto":
            small = self.settings.points * len(problem.observations) <= _ALL_PREDICTIONS_UP_TO
            predictions = "all" if small else "final"
        drawn_from = problem.parameters.first_cluster if self.start is None else self.start
        attributes = {
            "format_version": FORMAT_VERSION,
            "problem": problem.name,
            "description": problem.description,
            "fingerprint": problem.fingerprint,
            **as_attribute(problem.sources),
            "objective_kind": "sum of squares" if problem.is_sum_of_squares else "-2 log L",
            "solver": self.name,
            "solver_options": json.dumps(self.solver.options.model_dump()),
            "seed": self.seed,
            "points": self.settings.points,
            "first_cluster": fingerprint(drawn_from) if len(drawn_from) else "range",
            "predictions": predictions,
            "versions": json.dumps(versions()),
        }
        if problem.subject is not None:
            attributes["problem_subject"] = str(problem.subject)
        if problem.variant:
            attributes["problem_variant"] = json.dumps(problem.variant)
        if store is not None and problem.path is not None:
            attributes["problem_file"] = os.path.relpath(problem.path.resolve(), store.resolve())
        return Trajectory(
            attributes, {**describe(problem), "cause": Labelled(("cause",), np.array(CAUSES))}
        )

    def _advance(self, trajectory: Trajectory, writer: StoreWriter | None) -> None:
        solver, evaluator = self.solver, self.evaluator
        began = saved_at = time.perf_counter()
        state = self._resumed(trajectory, writer) if writer else None
        stored_rows = len(trajectory)
        if writer and stored_rows and state is None and self._needs_no_more(trajectory, writer):
            return
        earlier_seconds = float(trajectory.last("seconds")) if state else 0.0
        # Rarely enough that saving takes a twentieth of the time, within the given limits.
        shortest = interval = float(os.environ.get("CGN_CHECKPOINT_SECONDS", 1.0))
        while state is None or (len(trajectory) <= self.iterations and not solver.finished(state)):
            evaluator.new_iteration()
            if state is None:
                state = solver.start(
                    *first_cluster(evaluator, self.settings.points, self.seed, self.start)
                )
                solver.count_first_cluster(state, evaluator.evaluations)
            else:
                evaluator.answer(solver.iterate(state, generator(self.seed, len(trajectory))))
            now = time.perf_counter()
            trajectory.append(self._row(trajectory, state, earlier_seconds + now - began))
            self._summarise(trajectory, RUNNING)
            may_save = len(trajectory) > stored_rows and now - saved_at >= interval
            if writer and may_save and now - saved_at >= shortest * _seconds_between_saves(state):
                writer.commit(trajectory, flatten(state), durable=now - began > 5)
                saved_at = time.perf_counter()
                interval = min(max(shortest, 20 * (saved_at - now)), 10 * shortest)
            if self.observer:
                self.observer(trajectory)
        self._conclude(trajectory, state)
        kept = flatten(state) if _size(state) <= _LARGEST_KEPT_CHECKPOINT else None
        if writer and (kept is None or not writer.is_current(trajectory)):
            writer.commit(trajectory, kept, durable=time.perf_counter() - began > 5)

    def _resumed(self, trajectory: Trajectory, writer: StoreWriter) -> Cluster | None:
        arrays = writer.resume(trajectory)
        if arrays is None:
            return None
        try:
            state = restore(self.solver.state_type, arrays)
        except KeyError:
            raise DifferentRunError(
                writer.path, "another release wrote it, so it can be read but not continued"
            ) from None
        self._check_black_box(trajectory, state.current.prediction, writer.path)
        failures = trajectory.last("failure_causes")
        self.evaluator.causes[:] = [trajectory.last("evaluations") - failures.sum(), *failures]
        self.evaluator.messages = json.loads(trajectory.attributes["failure_examples"])
        log.info("%s: continuing after iteration %d.", writer.path, len(trajectory) - 1)
        return state

    def _needs_no_more(self, trajectory: Trajectory, writer: StoreWriter) -> bool:
        """Keep a finished run that has no checkpoint, or empty the trajectory to extend it."""
        final = trajectory.final.get("prediction")
        prediction = trajectory.last("prediction") if final is None else final.data
        self._check_black_box(trajectory, prediction, writer.path)
        if trajectory.attributes["stopped"] == "converged" or len(trajectory) > self.iterations:
            if not writer.is_current(trajectory):
                writer.commit(trajectory, None, durable=False)
            return True
        log.info("%s: it kept no checkpoint, so its iterations are repeated.", writer.path)
        vars(trajectory).update(vars(self._new_trajectory(writer.path)))
        writer.start_again()
        return False

    def _check_black_box(self, trajectory: Trajectory, prediction: Floats, path: Path) -> None:
        """No fingerprint sees all that a black box depends on, so ask it for a known answer."""
        if not self.solver.problem.model.runs_user_code:
            return
        best = [int(np.nanargmin(trajectory.last("objective")))]
        x = trajectory.last("x")[best]

        def agree(first: Floats, second: Floats) -> bool:
            return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))

        again = self.evaluator.simulate(x, None).prediction
        # A model that does not even repeat itself is random, and cannot be told apart this way.
        if not agree(again, prediction[best]) and agree(
            again, self.evaluator.simulate(x, None).prediction
        ):
            raise DifferentRunError(path, "it holds a run of a model that gave other predictions")

    def _row(self, trajectory: Trajectory, state: Cluster, seconds: float) -> dict[str, Labelled]:
        causes, current = self.evaluator.causes, state.current
        row = {
            "x": Labelled(("point", "parameter"), self.solver.parameters.to_natural(state.z)),
            "objective": Labelled(
                ("point",), np.where(current.cause == 0, current.objective, np.nan)
            ),
            "evaluations": Labelled((), np.array(causes.sum())),
            "failures": Labelled((), np.array(causes[1:].sum())),
            "failure_causes": Labelled(("cause",), causes[1:]),
            "seconds": Labelled((), np.array(seconds)),
        }
        if trajectory.attributes["predictions"] == "all":
            row["prediction"] = Labelled(("point", "observation"), current.prediction)
        return row | self.solver.trace(state)

    def _summarise(self, trajectory: Trajectory, status: str) -> None:
        trajectory.attributes |= {
            "status": status,
            "evaluation_count": int(trajectory.last("evaluations")),
            "best_objective": float(np.nanmin(trajectory.last("objective"))),
            "failure_examples": json.dumps(self.evaluator.messages, sort_keys=True),
        }

    def _conclude(self, trajectory: Trajectory, state: Cluster) -> None:
        self._summarise(trajectory, FINISHED)
        stopped = "converged" if self.solver.finished(state) else "iteration limit"
        trajectory.attributes |= {"stopped": stopped, **self.solver.attributes(state)}
        x, objective = trajectory.last("x"), trajectory.last("objective")
        best = int(np.nanargmin(objective))
        if warning := numerical_warning(self.evaluator, x[best], objective[best]):
            trajectory.attributes["warning"] = warning
            if "trust" in trajectory.attributes:
                trajectory.attributes["trust"] = DOUBT
        trajectory.final = self.solver.results(state) | self.solver.problem.model.details(x)
        if trajectory.attributes["predictions"] == "final":
            trajectory.final["prediction"] = Labelled(
                ("point", "observation"), state.current.prediction
            )
        if "warning" in trajectory.attributes:
            log.warning("%s: %s", self.solver.problem.name, trajectory.attributes["warning"])
