"""The scalar kernels of a system's events, and the rules by which the driver orders them."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from sympy import Expr, Symbol

from cgn_core.arrays import Mask
from cgn_core.models.expressions import ONE, Definitions
from cgn_core.models.switches import AT_INSTANT
from cgn_core.models.system import Event, System
from cgn_core.models.triggers import Triggers, rivals
from cgn_core.simulation import layout as slot
from cgn_core.simulation.crossings import Crossings
from cgn_core.simulation.emitter import Emitter
from cgn_core.simulation.ir import Kernel


def event_rules(system: System) -> Mask:
    """(events, RIVALS + events)."""
    rules = np.zeros((len(system.events), slot.RIVALS + len(system.events)), bool)
    for row, event in zip(rules, system.events, strict=True):
        row[slot.TRUE_BEFORE_START] = event.true_before_start
        row[slot.STARTS_AGAIN] = event.starts_again
        row[slot.PERSISTENT] = event.persistent
    rules[:, slot.RIVALS :] = rivals(system)
    return rules


class EventKernels:
    def __init__(
        self,
        new_kernel: Callable[[str], Kernel],
        definitions: Definitions,
        slots: Mapping[Symbol, int],
        has_state: Callable[[Expr], bool],
    ) -> None:
        self._new_kernel, self._definitions = new_kernel, definitions
        self._slots, self._has_state = slots, has_state

    def emit(self, system: System, triggers: Triggers, crossings: Crossings | None) -> list[str]:
        """Their names: the triggers' kernel, then each event's two."""
        if not system.events:
            return []
        names = [self._triggers(system, triggers, crossings)]
        for index, event in enumerate(system.events):
            names += [self._keep(event, f"keep{index}"), self._execute(event, f"execute{index}")]
        return names

    def _emitter(self, kernel: Kernel, definitions: Definitions | None = None) -> Emitter:
        return Emitter(kernel, definitions or self._definitions, self._slots, self._has_state)

    def _triggers(self, system: System, triggers: Triggers, crossings: Crossings | None) -> str:
        """Gives the next switch, then each trigger now and a moment later, and its priority."""
        kernel = self._new_kernel("triggers")
        now = self._emitter(kernel, {**self._definitions, AT_INSTANT: ONE})
        later = self._emitter(kernel)
        if crossings:
            crossings.note_sides(kernel, later)
        values = [later(triggers.next_time)]
        for event, condition in zip(system.events, triggers.conditions, strict=True):
            priority = kernel.constant(-math.inf) if event.priority is None else now(event.priority)
            values += [now(condition), later(condition), priority]
        kernel.give(values)
        return "triggers"

    def _keep(self, event: Event, name: str) -> str:
        kernel = self._new_kernel(name)
        kernel.give(list(map(self._emitter(kernel), event.kept)))
        return name

    def _execute(self, event: Event, name: str) -> str:
        """Changes the states. Its `out` holds what was kept."""
        kernel = self._new_kernel(name)
        emit = self._emitter(kernel)
        for position, symbol in enumerate(event.kept):
            emit.assume(symbol, kernel.take(position))
        values = {state: emit(value) for state, value in event.changes.items()}
        for state, value in values.items():
            kernel.store(self._slots[state], value)
        kernel.end()
        return name
