"""A few stretches of each kind, to stand for an experiment with many subjects."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cgn_core.analysis.structure.conditions import columns_read, numbered, row_kinds
from cgn_core.arrays import Array, Floats, Ints, Mask
from cgn_core.data.schedule import CHANGE, DOSE, OBSERVE, RESET, Schedule
from cgn_core.models.expressions import TIME, leaves
from cgn_core.problems.sampling import Stretch, stretches_of
from cgn_core.problems.symbolic import Symbolic

Item = TypeVar("Item")

# PEtab's parameters of a measurement. They describe an assay, which could be used at any time.
_OF_THE_ASSAY = ("observable@", "noise@")


class Reading(NamedTuple):
    """An output, with the covariates of one of its rows."""

    output: int
    row: int
    holds: Mask  # from each of the arm's moments until the next: whether they are in force
    records: Ints  # the stretch's observations of it


class Arm(NamedTuple):
    stretch: Stretch
    moments: Floats  # its distinct times
    held: Ints  # the row of covariates after each
    readings: Sequence[Reading]


def representative_arms(symbolic: Symbolic, each: int) -> tuple[list[Arm], bool]:
    """Up to `each` different arms of a kind, and readings likewise; and whether that is all.

    Two are of a kind if they differ only in the sizes of amounts and covariates. It is not all if
    some reading holds only part of the time.
    """
    schedule = symbolic.schedule
    kinds, values = row_kinds(symbolic, symbolic.system.expressions()), _values(schedule)
    outputs = [_Output(symbolic, index) for index in range(len(symbolic.outputs))]

    def rows_of(stretch: Stretch) -> Ints:
        records = schedule.records[stretch.first - 1 : stretch.first + len(stretch.records)]
        return np.union1d(records["row"], records["row_after"])

    def arm_kind(stretch: Stretch) -> Hashable:
        seen = stretch.of_kind(OBSERVE)[["target", "row"]].tolist()
        return (
            frozenset(routes(stretch.of_kind(DOSE))),
            frozenset(kinds[rows_of(stretch)].tolist()),
            frozenset((output, outputs[output].kinds[row]) for output, row in seen),
            bool(stretch.records["kind"][0] == DOSE),
        )

    distinct: dict[Hashable, Stretch] = {}
    for stretch in stretches_of(schedule):
        fields = ["time", "amount", "rate", "duration", "interval", "target", "steady"]
        changes = np.flatnonzero(np.diff(values[stretch.records["row_after"]])) + 1
        key = (
            arm_kind(stretch),
            tuple(stretch.of_kind(DOSE)[fields].tolist()),
            frozenset(values[rows_of(stretch)].tolist()),
            stretch.records["time"][changes].tobytes(),
            stretch.start,
            _conditions(schedule, stretch),
        )
        if key not in distinct or stretch.end > distinct[key].end:
            distinct[key] = stretch
    arms = [_arm(schedule, own, outputs, each) for own in some(distinct.values(), arm_kind, each)]
    return arms, len(arms) == len(distinct) and all(map(_is_read_throughout, arms))


def routes(doses: Array) -> list[tuple[int, float]]:
    """Each dose's state, and whether it is a bolus or an infusion of given or modelled length."""
    manner = np.where(doses["rate"] < 0, doses["rate"], np.sign(doses["rate"] + doses["duration"]))
    return list(zip(doses["target"].tolist(), manner.tolist(), strict=True))


def some(items: Iterable[Item], kind: Callable[[Item], Hashable], each: int) -> list[Item]:
    """Up to `each` of a kind, from its first to its last."""
    groups = defaultdict(list)
    for item in items:
        groups[kind(item)].append(item)
    return [
        group[index]
        for group in groups.values()
        for index in np.unique(np.linspace(0, len(group) - 1, each).round().astype(int))
    ]


class _Output:
    """How an output tells the rows of covariates apart. Each array has a number for each row."""

    def __init__(self, symbolic: Symbolic, index: int) -> None:
        roots, system = symbolic.outputs[index], symbolic.system
        read = columns_read(symbolic, roots)
        self.kinds, self.values = row_kinds(symbolic, roots), _values(symbolic.schedule, read)
        timed = np.array([not name.startswith(_OF_THE_ASSAY) for name in symbolic.covariates], bool)
        moves = bool(leaves(roots, system.definitions) & {TIME, *system.states})
        self.circumstances = _values(symbolic.schedule, read & timed & moves)


def _values(schedule: Schedule, columns: Mask | slice = slice(None)) -> Ints:
    tables = [schedule.covariates] + ([] if schedule.sources is None else [schedule.sources])
    return numbered(np.hstack([table[:, columns] for table in tables]))


def _arm(schedule: Schedule, stretch: Stretch, outputs: Sequence[_Output], each: int) -> Arm:
    records = stretch.records
    moments = np.union1d([stretch.start], records["time"])
    last = stretch.first - 1 + records["time"].searchsorted(moments, "right")
    held = schedule.records["row_after"][last]
    groups = defaultdict(list)
    for position in np.flatnonzero(records["kind"] == OBSERVE).tolist():
        output, row = records[["target", "row"]][position].tolist()
        groups[output, outputs[output].values[row]].append(position)
    readings = []
    for (output, _), positions in groups.items():
        row, circumstances = int(records["row"][positions[0]]), outputs[output].circumstances
        holds = circumstances[held] == circumstances[row]
        # Rows at one time may take turns, as where a flag says what each of them measures.
        seen = np.isin(moments, records["time"][positions])
        holds[:-1] |= seen[:-1] & seen[1:]
        readings.append(Reading(output, row, holds, np.array(positions)))
    chosen = some(readings, lambda own: (own.output, outputs[own.output].kinds[own.row]), each)
    return Arm(stretch, moments, held, chosen)


def _is_read_throughout(arm: Arm) -> bool:
    covered = sum(len(reading.records) for reading in arm.readings if reading.holds.all())
    return covered == len(arm.stretch.of_kind(OBSERVE))


def _conditions(schedule: Schedule, stretch: Stretch) -> Hashable:
    """What set its states since the last reset: a pre-equilibration, and changes of condition."""
    records = schedule.records[schedule.starts[stretch.subject] : stretch.first]
    opening = np.flatnonzero(records["kind"] == RESET).max(initial=0)
    before = records[opening:] if opening < len(records) - 1 else records[:0]
    steps = np.concatenate([before[before["kind"] != OBSERVE], stretch.of_kind(CHANGE)])
    return tuple(steps[["kind", "time", "row"]].tolist())
