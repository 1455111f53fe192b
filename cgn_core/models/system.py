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
    """States take new values when a condition turns true."""

    name: str
    trigger: Expr
    changes: dict[Symbol, Expr]
    true_before_start: bool = False
    starts_again: bool = False  # whether that also holds after a pre-equilibration
    # The rest matters only where several events fire together.
    kept: tuple[Symbol, ...] = ()  # defined symbols that keep their values from when it triggered
    priority: Expr | None = None  # the highest is first
    persistent: bool = True  # whether it still happens if another makes its trigger false


@dataclass(frozen=True)
class System:
    """Symbols that are neither states, defined nor time are the system's inputs."""

    rates: dict[Symbol, Expr]  # state -> its time derivative, in state order
    definitions: dict[Symbol, Expr]
    initial: dict[Symbol, Expr] = field(default_factory=dict)  # zero where absent
    dosing: dict[Symbol, Dosing] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    restart: dict[Symbol, Expr] = field(default_factory=dict)  # as a new condition begins
    stepwise: frozenset[Symbol] = frozenset()  # states that only events and conditions change

    @property
    def states(self) -> list[Symbol]:
        return list(self.rates)

    def expressions(self) -> list[Expr]:
        """Everything that simulating the system computes."""
        found = [*self.rates.values(), *self.initial.values(), *self.restart.values()]
        found += [expression for dosing in self.dosing.values() for expression in dosing]
        for event in self.events:
            found += [event.trigger, *event.changes.values()]
            found += [] if event.priority is None else [event.priority]
        return found
