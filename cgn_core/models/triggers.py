"""When events fire: at times that are known in advance, or where a watched quantity crosses."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from cgn_core.arrays import Mask
from cgn_core.errors import InputError
from cgn_core.models.expressions import (
    TIME,
    ZERO,
    Call,
    call,
    leaves,
    number,
    operands,
    postorder,
)
from cgn_core.models.switches import Switches
from cgn_core.models.system import Event, System

_ORDERINGS, _EQUALITIES = ("lt", "le"), ("eq", "ne")


class Watch(NamedTuple):
    """A part of a trigger, `side`, that can change only where `left - right` passes zero."""

    side: Expr
    left: Expr
    right: Expr


class Triggers:
    """`conditions` are the events' triggers, held from one of their switching times to the next."""

    def __init__(
        self, system: System, definitions: dict[Symbol, Expr], rates: Sequence[Expr] = ()
    ) -> None:
        self._definitions = definitions
        moving = [state for state in system.states if state not in system.stepwise]
        switches = Switches(moving, definitions, marks_instants=True)
        self.conditions = [switches.hold(event.trigger) for event in system.events]
        self.next_time = switches.next_time()
        # One with no rate of its own may still be infused, so it is watched.
        flowing = [TIME, *(state for state in moving if system.rates[state] is not ZERO)]
        watches: dict[Watch, None] = {}
        for event, condition in zip(system.events, self.conditions, strict=True):
            for node in postorder([condition], lambda node: operands(node, definitions)):
                if not isinstance(node, Call):
                    continue
                if self._flows(_tested_for_equality(node), flowing):
                    raise InputError(
                        f"event {event.name!r}: a trigger that tests a continuously changing value "
                        "for equality is not supported. Compare it with '<' or '>'."
                    )
                if (watch := _watch(node)) and self._flows(node.arguments, [TIME, *moving]):
                    watches[watch] = None
        # A rate that jumps just where a trigger turns would blur the step that finds the crossing.
        # So its condition is watched too, and the integrator holds it until then.
        gaps = {sign * (watch.left - watch.right) for watch in watches for sign in (1, -1)}
        for node in postorder(rates if gaps else (), lambda node: operands(node, definitions)):
            if (watch := _watch(node)) and watch.left - watch.right in gaps:
                watches[watch] = None
        self.watches = list(watches)

    def _flows(self, expressions: tuple[Expr, ...], sources: list[Symbol]) -> bool:
        """Whether they change with the sources other than in steps."""

        def smooth_operands(node: Expr) -> tuple[Expr, ...]:
            if isinstance(node, Call) and node.name == "ifelse":
                return node.arguments[1:]
            return () if _watch(node) else operands(node, self._definitions)

        return not set(postorder(expressions, smooth_operands)).isdisjoint(sources)


def check_events(system: System, place: str) -> None:
    """Refuse those that cannot be simulated exactly."""
    try:
        Triggers(system, dict(system.definitions))
        rivals(system)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _tested_for_equality(node: Call) -> tuple[Expr, ...]:
    if node.name == "ifelse":
        return node.arguments[:1]
    return node.arguments if node.name in _EQUALITIES else ()


def _watch(node: Expr) -> Watch | None:
    if not isinstance(node, Call):
        return None
    if node.name == "floor":
        return Watch(node, call("sin", number(math.pi) * node.arguments[0]), ZERO)
    return Watch(node, *node.arguments) if node.name in (*_ORDERINGS, *_EQUALITIES) else None


def rivals(system: System) -> Mask:
    """(events, events): those with priorities whose order matters when they fire together.

    Among equal priorities SBML draws lots, and a fit needs one answer. A tie that is plain from
    the model is refused here; any other fails the simulation in which it arises.
    """
    events, definitions = system.events, system.definitions
    ranked = [index for index, event in enumerate(events) if event.priority is not None]
    reads = {index: _read_when_executed(events[index], system) for index in ranked}
    conditions = [leaves([event.trigger], definitions) for event in events]
    found = np.zeros((len(events), len(events)), bool)
    for i, j in combinations(ranked, 2):
        one, other = events[i], events[j]
        first, second = set(one.changes), set(other.changes)
        found[i, j] = found[j, i] = bool(
            first & (second | reads[j])
            or second & reads[i]
            or any(used & first and used & second for used in conditions)
        )
        may_cancel = not (one.persistent or other.persistent)
        compete = may_cancel and first & conditions[j] and second & conditions[i]
        tie = _resolved(one.priority, system) == _resolved(other.priority, system)
        if found[i, j] and tie and (compete or one.trigger == other.trigger):
            raise InputError(
                f"events {one.name!r} and {other.name!r}: a random order among equal priorities "
                "is not supported. Give them different priorities."
            )
    return found


def _resolved(value: Expr, system: System) -> Expr:
    while value in system.definitions:
        value = system.definitions[value]
    return value


def _read_when_executed(event: Event, system: System) -> set[Symbol]:
    definitions = system.definitions | dict.fromkeys(event.kept, ZERO)
    read = [*event.changes.values(), ZERO if event.priority is None else event.priority]
    return leaves(read if event.persistent else [*read, event.trigger], definitions)
