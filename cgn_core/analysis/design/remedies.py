"""What would lift a structural limit: one more state measured, or a dose into one more."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.structure.labels import (
    IDENTIFIABLE,
    UNIDENTIFIABLE,
    Structure,
    judge_structure,
)
from cgn_core.arrays import Array, Floats, Mask
from cgn_core.data.schedule import DOSE, OBSERVE, RECORD, Schedule
from cgn_core.problems.experiments import Experiment, extended, rebuilt
from cgn_core.problems.problem import Problem
from cgn_core.problems.sampling import Samples, resampled, stretches_of

MEASURE, DOSE_INTO = "measure", "dose"
_BUDGETS = 3  # the time for all remedies, in that for one structural test
_MOST_ARMS = 8


class Remedy(NamedTuple):
    kind: str
    state: str
    lifts: Mask  # the parameters that the structure would no longer rule out


def find_remedies(
    problem: Problem, structure: Structure, seconds: float, fits: Floats
) -> tuple[list[Remedy], int]:
    """Those that lift anything, the best first; and how many there was no time to try."""
    ruled_out = structure.labels == UNIDENTIFIABLE
    if problem.symbolic is None or not ruled_out.any():
        return [], 0
    deadline, found, untried = time.monotonic() + _BUDGETS * seconds, [], 0
    for kind, index in _trials(problem):
        if (left := deadline - time.monotonic()) <= 0:
            untried += 1
            continue
        changed = (_measuring if kind == MEASURE else _dosing)(problem, index)
        after = judge_structure(changed, min(seconds, left), fits)
        lifted = after.labels == IDENTIFIABLE
        if problem.symbolic.effects and after.flat is not None:  # there no label says so
            lifted[: len(after.flat.moved)] = ~after.flat.moved
        if (lifts := lifted & ruled_out).any():
            name = problem.symbolic.system.states[index].name.partition("@")[0]
            found.append(Remedy(kind, name, lifts))
    return sorted(found, key=lambda remedy: -remedy.lifts.sum()), untried


def _trials(problem: Problem) -> Iterator[tuple[str, int]]:
    assert problem.symbolic is not None
    for index in range(len(problem.symbolic.system.states)):
        yield from ((DOSE_INTO, index), (MEASURE, index))


def _again(problem: Problem) -> tuple[Schedule, Array]:
    """A spread of the arms with their samples, and which observations those are."""
    assert problem.symbolic is not None
    stretches = stretches_of(problem.symbolic.schedule)
    chosen = np.unique(np.linspace(0, len(stretches) - 1, _MOST_ARMS).round().astype(int))
    seen = [(stretches[i], record) for i in chosen for record in stretches[i].of_kind(OBSERVE)]
    wanted = [Samples(own, r["target"], r["time"][None], r["row"]) for own, r in seen]
    rows = np.array([record["observation"] for _, record in seen])
    return resampled(problem.symbolic.schedule, wanted), rows


def _measuring(problem: Problem, state: int) -> Problem:
    from cgn_core.models.expressions import ONE

    symbolic, (schedule, rows) = problem.symbolic, _again(problem)
    assert symbolic is not None
    output = [symbolic.system.states[state], ONE][: len(symbolic.outputs[0])]
    schedule.records["target"][schedule.records["kind"] == OBSERVE] = len(symbolic.outputs)
    more = rebuilt(problem, replace(symbolic, outputs=[*symbolic.outputs, output]), problem.noise)
    return _with(more, schedule, rows)


def _dosing(problem: Problem, state: int) -> Problem:
    """Arms that begin with a bolus into the state, as large as their usual dose."""
    schedule, rows = _again(problem)
    records = schedule.records
    amounts = records["amount"][records["amount"] > 0]
    openings = np.array([stretch.first for stretch in stretches_of(schedule)])
    doses = np.zeros(len(openings), RECORD)
    doses["kind"], doses["target"] = DOSE, state
    doses["amount"] = np.median(amounts) if len(amounts) else 1.0
    doses["time"] = records["time"][openings - 1]
    doses["row"] = doses["row_after"] = records["row_after"][openings - 1]
    starts = schedule.starts + openings.searchsorted(schedule.starts)
    schedule = replace(schedule, records=np.insert(records, openings, doses), starts=starts)
    return _with(problem, schedule, rows)


def _with(problem: Problem, schedule: Schedule, rows: Array) -> Problem:
    experiment = Experiment(schedule, problem.noise.take(rows), np.ones(len(rows), bool))
    return extended(problem, experiment)[0]
