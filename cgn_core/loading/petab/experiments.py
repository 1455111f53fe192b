"""The experiments of PEtab's format 2: periods, and what their conditions change."""

import math
from collections import defaultdict
from typing import NamedTuple

from cgn_core.errors import suggest
from cgn_core.loading.petab.files import Line, PetabFiles, cell


class Period(NamedTuple):
    time: float  # -inf for a pre-equilibration
    changes: dict[str, Line]  # by target


def read_experiments(files: PetabFiles, aliases: dict[str, str]) -> dict[str, list[Period]]:
    """Each has its periods in order, and at least one at a finite time. "" is the model as is."""
    conditions = defaultdict(list)
    for line in files.lines("condition", "conditionId", "targetId", "targetValue"):
        for column in ("conditionId", "targetId", "targetValue"):
            if not cell(line, column):
                raise line.error(f"{column} is empty.")
        conditions[cell(line, "conditionId")].append(line)
    found: dict[str, dict[float, dict[str, Line]]] = {"": {}}
    for line in files.lines("experiment", "experimentId", "time", "conditionId"):
        name, condition = cell(line, "experimentId"), cell(line, "conditionId")
        if not name:
            raise line.error("experimentId is empty.")
        if not (time := line.number("time")) < math.inf:
            raise line.error("a period starts at a finite time, or at -inf.")
        if condition and condition not in conditions:
            hint = suggest(condition, list(conditions))
            raise line.error(f"there is no condition {condition!r}. {hint}")
        changes = found.setdefault(name, {}).setdefault(time, {})
        for change in conditions.get(condition, ()):
            target = aliases.get(cell(change, "targetId"), cell(change, "targetId"))
            if target in changes:
                raise line.error(f"{name} sets {target} twice at time {time:g}.")
            changes[target] = change
    for periods in found.values():
        if not any(map(math.isfinite, periods)):
            periods[0.0] = {}
    return {
        name: [Period(time, periods[time]) for time in sorted(periods)]
        for name, periods in found.items()
    }
