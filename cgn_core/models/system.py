"""A symbolic dynamical system, whichever language it was written in."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sympy import Expr, Symbol

from cgn_core.models.expressions import ONE, ZERO


class Dosing(NamedTuple):
    """How a state receives doses."""

    lag: Expr = ZERO
    bioavailability: Expr = ONE
    rate: Expr = ZERO
    duration: Expr = ZERO


@dataclass(frozen=True)
class Event:
    """States take new values when a condition on time turns true."""

    name: str
    trigger: Expr
    changes: dict[Symbol, Expr]
    true_before_start: bool = False
    uses_earlier_events: bool = False  # whether it sees what simultaneous events changed


@dataclass(frozen=True)
class System:
    """Symbols that are neither states, defined nor time are the system's inputs."""

    rates: dict[Symbol, Expr]  # state -> its time derivative, in state order
    definitions: dict[Symbol, Expr]
    initial: dict[Symbol, Expr] = field(default_factory=dict)  # zero where absent
    dosing: dict[Symbol, Dosing] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    restart: dict[Symbol, Expr] = field(default_factory=dict)  # after a pre-equilibration

    @property
    def states(self) -> list[Symbol]:
        return list(self.rates)

    def expressions(self) -> list[Expr]:
        """Everything that simulating the system computes."""
        found = [*self.rates.values(), *self.initial.values(), *self.restart.values()]
        found += [expression for dosing in self.dosing.values() for expression in dosing]
        for event in self.events:
            found += [event.trigger, *event.changes.values()]
        return found
