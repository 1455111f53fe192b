"""A few stretches of each kind, to stand for an experiment with many subjects."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cgn_core.data.schedule import CHANGE, DOSE, OBSERVE, RESET, Schedule
from cgn_core.problems.sampling import Stretch, stretches_of

Item = TypeVar("Item")


class Arm(NamedTuple):
    stretch: Stretch
    readings: Sequence[tuple[int, int]]  # output, and the row of covariates that it is read with


def representative_arms(schedule: Schedule, each: int) -> tuple[list[Arm], bool]:
    """Up to `each` different arms of a kind, and readings likewise; and whether that is all.

    Two are of a kind if they differ only in the sizes of amounts and covariates.
    """

    def row_kind(row: int) -> Hashable:
        sources = b"" if schedule.sources is None else schedule.sources[row].tobytes()
        return sources, (schedule.covariates[row] == 0).tobytes()

    def arm_kind(arm: Arm) -> Hashable:
        doses = arm.stretch.of_kind(DOSE)
        routes = zip(doses["target"], np.sign(doses["rate"] + doses["duration"]), strict=True)
        return frozenset(routes), frozenset((out, row_kind(row)) for out, row in arm.readings)

    distinct: dict[Hashable, Arm] = {}
    complete = True
    for stretch in stretches_of(schedule):
        seen = stretch.of_kind(OBSERVE)
        pairs = list(dict.fromkeys(zip(seen["target"].tolist(), seen["row"].tolist(), strict=True)))
        readings = _some(pairs, lambda pair: (pair[0], row_kind(pair[1])), each)
        complete &= len(readings) == len(pairs)
        doses = stretch.of_kind(DOSE)[["time", "amount", "rate", "duration", "target", "steady"]]
        rows = np.unique([schedule.records["row"][stretch.first - 1], *stretch.records["row"]])
        held = schedule.covariates[stretch.records["row_after"]]
        changes = np.flatnonzero((held[1:] != held[:-1]).any(axis=1)) + 1
        key = (
            tuple(doses.tolist()),
            frozenset((output, row_kind(row)) for output, row in readings),
            schedule.covariates[rows].tobytes(),
            stretch.records["time"][changes].tobytes(),
            stretch.start,
            _conditions(schedule, stretch),
        )
        if key not in distinct or stretch.end > distinct[key].stretch.end:
            distinct[key] = Arm(stretch, readings)
    arms = _some(distinct.values(), arm_kind, each)
    return arms, complete and len(arms) == len(distinct)


def _conditions(schedule: Schedule, stretch: Stretch) -> Hashable:
    """What set its states since the last reset: a pre-equilibration, and changes of condition."""
    records = schedule.records[schedule.starts[stretch.subject] : stretch.first]
    opening = np.flatnonzero(records["kind"] == RESET).max(initial=0)
    before = records[opening:] if opening < len(records) - 1 else records[:0]
    steps = np.concatenate([before[before["kind"] != OBSERVE], stretch.of_kind(CHANGE)])
    return tuple(steps[["kind", "time", "row"]].tolist())


def _some(items: Iterable[Item], kind: Callable[[Item], Hashable], each: int) -> list[Item]:
    groups = defaultdict(list)
    for item in items:
        groups[kind(item)].append(item)
    return [
        group[index]
        for group in groups.values()
        for index in np.unique(np.linspace(0, len(group) - 1, each).round().astype(int))
    ]
