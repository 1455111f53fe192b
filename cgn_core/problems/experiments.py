"""One model on other observations: fewer of them, other values, or a further experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data.reading import Reading
from cgn_core.data.schedule import COVARIATES, OBSERVE, Schedule
from cgn_core.errors import InputError
from cgn_core.problems.noise import Noise
from cgn_core.problems.predictors import Compiled, Opaque

if TYPE_CHECKING:
    from cgn_core.problems.problem import Problem
    from cgn_core.problems.symbolic import Symbolic

_SAME_OBJECTIVE = 1e-3  # relative; further stops change the integrator's steps


@dataclass(frozen=True)
class Experiment:
    """Subjects to add to a problem."""

    schedule: Schedule
    noise: Noise
    fresh: Mask  # the observations that are yet to be made; their values mean nothing
    replaces: tuple[str, ...] = ()  # the problem's subjects that it holds again
    constants: Mapping[str, float] = field(default_factory=dict)  # that differ in it
    place: str = ""  # where it is written

    def times(self, count: int) -> "Experiment":
        """With so many subjects in place of each."""
        return replace(
            self,
            schedule=joined([self.schedule] * count),
            noise=Noise.join([self.noise] * count),
            fresh=np.tile(self.fresh, count),
        )


class Sample(NamedTuple):
    output: str
    time: float
    like: int | None = None  # an observation that it repeats, with all of its covariates


class Laboratory(Protocol):
    """What only a problem's own table can say."""

    def further(self, subject: str, samples: Sequence[Sample]) -> Experiment:
        """The subject once more, with these samples too, which are fresh in this order."""

    def follows_time(self, subject: str, output: str) -> bool:
        """Whether the output can be predicted at times that the table does not have."""

    def with_dropped(self) -> Experiment | None:
        """All subjects, with the samples too that were dropped as censored."""


def joined(schedules: Sequence[Schedule]) -> Schedule:
    """One's subjects and observations after another's."""
    parts, starts, rows, observations = [], [np.zeros(1, np.int64)], 0, 0
    for schedule in schedules:
        records = schedule.records.copy()
        records["row"] += rows
        records["row_after"] += rows
        records["observation"] += observations
        parts.append(records)
        starts.append(starts[-1][-1] + schedule.starts[1:])
        rows += len(schedule.covariates)
        observations += len(schedule.observation_order)
    sources = [schedule.sources for schedule in schedules if schedule.sources is not None]
    return Schedule(
        np.concatenate(parts),
        np.concatenate(starts),
        np.vstack([schedule.covariates for schedule in schedules]),
        np.vstack(sources) if sources else None,
    )


def _observing(schedule: Schedule, kept: Mask) -> Schedule:
    """Every subject stays, and ends at the last observation that is left of it."""
    records = schedule.records.copy()
    observing = records["kind"] == OBSERVE
    dropped = observing & ~kept[np.where(observing, records["observation"], 0)]
    observing &= ~dropped
    records["observation"][observing] = (np.cumsum(kept) - 1)[records["observation"][observing]]
    records["kind"][dropped] = COVARIATES
    owner = np.repeat(np.arange(schedule.subjects), np.diff(schedule.starts))
    last = schedule.starts[:-1].copy()
    np.maximum.at(last, owner[observing], np.flatnonzero(observing))
    needed = np.arange(len(records)) <= last[owner]
    needed &= ~(dropped & (np.roll(records["row_after"], 1) == records["row_after"]))
    starts = np.searchsorted(owner[needed], np.arange(schedule.subjects + 1))
    return replace(schedule, records=records[needed], starts=starts)


def rebuilt(problem: "Problem", symbolic: "Symbolic", noise: Noise) -> "Problem":
    """For a problem with equations. Its kernels are generated again only if they must be."""
    from cgn_core.simulation.codegen import generate

    before, simulator = problem.symbolic, problem.model.compiled.simulator
    assert before is not None
    program = simulator.program
    parts = ("inputs", "covariates", "outputs")
    if any(getattr(symbolic, part) != getattr(before, part) for part in parts):
        effects = symbolic.inputs[-len(symbolic.constants) :][: symbolic.effects]
        program = generate(
            symbolic.system, symbolic.inputs, symbolic.covariates, symbolic.outputs, effects
        )
    simulator = replace(simulator, program=program, schedule=symbolic.schedule)
    model, noise = problem.model.observing(Compiled(simulator, symbolic.constants), noise)
    return replace(problem, model=model, noise=noise, symbolic=symbolic)


def with_noise(problem: "Problem", noise: Noise) -> "Problem":
    """The same samples, with other values."""
    if problem.symbolic is None:
        return replace(problem, noise=noise)
    return rebuilt(problem, problem.symbolic, noise)


def keeping(problem: "Problem", kept: Mask) -> "Problem":
    """With only these observations."""
    if kept.all():
        return problem
    if problem.symbolic is None:
        return repeating(problem, np.flatnonzero(kept))
    symbolic = replace(problem.symbolic, schedule=_observing(problem.symbolic.schedule, kept))
    rows = problem.reading.rows
    reading = replace(problem.reading, rows=None if rows is None else rows[kept])
    return replace(rebuilt(problem, symbolic, problem.noise.take(kept)), reading=reading)


def repeating(problem: "Problem", rows: Ints) -> "Problem":
    """A black box with these of its observations, any of them several times."""
    model = problem.model
    assert isinstance(model, Opaque)
    model = replace(model, rows=rows if model.rows is None else model.rows[rows])
    return replace(problem, model=model, noise=problem.noise.take(rows), reading=Reading())


def extended(problem: "Problem", experiment: Experiment) -> tuple["Problem", Mask]:
    """The problem with the experiment's observations last, and which of all are fresh."""
    others = keeping(problem, ~np.isin(problem.observations.subject, experiment.replaces))
    assert others.symbolic is not None
    symbolic = _with_subjects(others.symbolic, experiment)
    whole = rebuilt(others, symbolic, Noise.join([others.noise, experiment.noise]))
    fresh = np.append(np.zeros(len(others.observations), bool), experiment.fresh)
    if not experiment.fresh.all():
        _refuse_another_past(
            problem, keeping(replace(whole, reading=Reading()), ~fresh), experiment
        )
    return replace(whole, reading=Reading()), fresh


def as_designed(problem: "Problem") -> "Problem":
    """Return the problem with the samples that were dropped as censored, if their limit is known.

    In another data set they may well be measured.
    """
    whole = (
        problem.laboratory.with_dropped() if problem.laboratory and not problem.planned else None
    )
    return problem if whole is None else extended(problem, whole)[0]


def _with_subjects(symbolic: "Symbolic", experiment: Experiment) -> "Symbolic":
    """A constant that the experiment sets becomes a covariate."""
    first = len(symbolic.inputs) - len(symbolic.constants)
    usual = dict(zip(symbolic.inputs[first:], symbolic.constants.tolist(), strict=True))
    changed = experiment.constants

    def holding(schedule: Schedule, values: Mapping[str, float]) -> Schedule:
        columns = np.tile([values[name] for name in changed], (len(schedule.covariates), 1))
        return replace(schedule, covariates=np.hstack([schedule.covariates, columns]))

    schedule = joined([holding(symbolic.schedule, usual), holding(experiment.schedule, changed)])
    if not changed:
        return replace(symbolic, schedule=schedule)
    return replace(
        symbolic,
        inputs=[name for name in symbolic.inputs if name not in changed],
        constants=np.array([value for name, value in usual.items() if name not in changed]),
        covariates=[*symbolic.covariates, *changed],
        schedule=schedule,
    )


def _refuse_another_past(before: "Problem", after: "Problem", experiment: Experiment) -> None:
    """Rows that are added to a subject can change what its own rows mean."""
    from cgn_core.problems.description import probes

    x = probes(before.parameters, 2)
    old, new = (_sorted_predictions(each, x) for each in (before, after))
    sound = np.isfinite(old).all(axis=1)
    floor = _SAME_OBJECTIVE * np.median(abs(old[sound]), axis=1, keepdims=True)
    if (
        old.shape != new.shape
        or (abs(new - old)[sound] > _SAME_OBJECTIVE * abs(old[sound]) + floor).any()
    ):
        raise InputError(
            f"{experiment.place}: it would change the predictions of the samples that subject "
            f"{experiment.replaces[0]} already has. Put it after them, or make it a new subject."
        )


def _sorted_predictions(problem: "Problem", x: Floats) -> Floats:
    seen = problem.observations
    order = np.lexsort((seen.values, seen.time, seen.output, seen.subject))
    return problem.predict(x)[:, order]
