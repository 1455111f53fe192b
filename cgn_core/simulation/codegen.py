"""All the kernels of one system, as LLVM IR."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from llvmlite import ir
from sympy import Expr, Symbol

from cgn_core.errors import InputError
from cgn_core.models.derivatives import Differentiator
from cgn_core.models.expressions import (
    INFINITY,
    ONE,
    TIME,
    ZERO,
    Definitions,
    Dependence,
    leaves,
)
from cgn_core.models.linearity import is_linear, with_sources
from cgn_core.models.switches import SEGMENT_START, Switches
from cgn_core.models.system import Dosing, System
from cgn_core.models.triggers import Triggers
from cgn_core.simulation import layout as slot
from cgn_core.simulation.crossings import Crossings
from cgn_core.simulation.elimination import Elimination
from cgn_core.simulation.emitter import Emitter, Hoisted, StepEmitter
from cgn_core.simulation.event_kernels import EventKernels, event_rules
from cgn_core.simulation.ir import Kernel, Value
from cgn_core.simulation.layout import Layout, Program
from cgn_core.simulation.linear import Exponential
from cgn_core.simulation.machine_code import lane_count
from cgn_core.simulation.rosenbrock import Parts, StageSlots, emit_advance

_ENTRIES_PER_KERNEL = 300  # compile time grows faster than a function's length


def generate(
    system: System,
    inputs: Sequence[str],
    covariates: Sequence[str],
    outputs: Sequence[Sequence[Expr]],
    sensitivities: Sequence[str] = (),
) -> Program:
    """Each output's expressions are followed by their derivatives in each of `sensitivities`."""
    return _Generator(system, inputs, covariates, sensitivities).program(outputs)


class _Generator:
    def __init__(
        self,
        system: System,
        inputs: Sequence[str],
        covariates: Sequence[str],
        sensitivities: Sequence[str],
    ) -> None:
        self.system = system
        self.definitions = dict(system.definitions)
        self.directions = range(len(sensitivities))
        self.covariates = [Symbol(name) for name in covariates]
        self.module = ir.Module()

        seeds = {Symbol(name): {d: ONE} for d, name in enumerate(sensitivities)}
        for state in system.states:
            seeds[state] = {d: Symbol(f"{state.name}'s{d}") for d in self.directions}
        self.sensitivity = Differentiator(self.definitions, seeds, "s")
        self.states = self.extended(system.states)
        self.has_state = Dependence(self.states, self.definitions)

        switches = Switches(system.states, self.definitions)
        rates = [switches.hold(rate) for rate in system.rates.values()]
        self.rates, self.thresholds = self.extended(rates), switches.thresholds(rates)
        if system.events and sensitivities:
            raise InputError("a model with events cannot have random effects.")
        self.triggers = Triggers(system, self.definitions, rates)
        watches = self.triggers.watches
        self.thresholds += [(watch.left, watch.right) for watch in watches]
        self.next_switch = self.extended([switches.next_time()])

        size = len(self.states)
        self.infusions = slot.STATES + size
        self.inputs = self.infusions + size
        symbols = [*map(Symbol, inputs), *self.covariates]
        self.slots = {symbol: self.inputs + index for index, symbol in enumerate(symbols)}
        self.slots |= {state: slot.STATES + index for index, state in enumerate(self.states)}
        self.slots |= {TIME: slot.NOW, SEGMENT_START: slot.NOW}
        self.distances = self.inputs + len(symbols)
        self.work = StageSlots.starting_at(
            self.distances + len(self.thresholds), size, self.infusions
        )

        variables = {symbol: {j: ONE} for j, symbol in enumerate([*self.states, TIME])}
        gradient = Differentiator(self.definitions, variables, "j")
        slopes = {(i, j): d for i, rate in enumerate(self.rates) for j, d in gradient(rate).items()}
        self.jacobian = {entry: value for entry, value in slopes.items() if entry[1] < size}
        self.time_slopes = [slopes.get((i, size), ZERO) for i in range(size)]
        sides = [watch.side for watch in watches]
        self.autonomous = TIME not in leaves([*self.rates, *sides], self.definitions)
        self.watched_terms = [
            [left, right, *(d * [*variables][j] for j, d in gradient(left - right).items())]
            for _, left, right in watches
        ]
        self.elimination = Elimination(size, self.jacobian, self.work.end)
        self.first_hoisted = self.work.end + len(self.elimination.slots)
        self.crossings = Crossings(watches, self.first_hoisted) if watches else None
        if self.crossings:
            self.first_hoisted = self.crossings.end
        varies = Dependence(variables, self.definitions)
        # An exact step would leap over a crossing.
        self.exponentials = [] if watches else self._exponentials(varies)
        self.first_hoisted = max([self.first_hoisted, *(each.end for each in self.exponentials)])
        self.hoisted = Hoisted(self.first_hoisted, varies)
        self.lanes = lane_count(self.first_hoisted)

    def _exponentials(self, varies: Dependence) -> list[Exponential]:
        """For a linear system: without infusions, which halves the work, and with them."""
        count, size = len(self.system.states), len(self.states)
        if not count or not is_linear(
            self.rates[:count], self.jacobian.values(), self.definitions, varies
        ):
            return []
        slopes = [(*divmod(i, count), j) for i, j in self.jacobian if j < count]
        found = [
            Exponential(
                count,
                size // count,
                [*slopes, *((*divmod(i, count), count) for i in fed)],
                self.first_hoisted,
            )
            for fed in (with_sources(self.rates, self.states, self.definitions), range(size))
        ]
        return found if found[1].is_affordable else []

    def extended(self, expressions: Sequence[Expr]) -> list[Expr]:
        """The expressions, then a block of their derivatives for each sensitivity."""
        slopes = [self.sensitivity(e).get(d, ZERO) for d in self.directions for e in expressions]
        return [*expressions, *slopes]

    def program(self, outputs: Sequence[Sequence[Expr]]) -> Program:
        system, states = self.system, self.system.states
        if states:
            emit_advance(
                self._kernel("advance", self.lanes),
                Parts(self._factor(), self._stage(), self._look()),
                self.work,
                self.autonomous,
                bool(self.thresholds),
                self.crossings,
            )
        exact = [self._exact(each, f"exact{i}") for i, each in enumerate(self.exponentials)]
        rates = self._rates()
        initial = self.extended([system.initial.get(state, ZERO) for state in states])
        at_start = {**self.definitions, **dict(zip(self.states, initial, strict=True))}
        names = [
            self._values("initial", initial, at_start),
            self._values("restart", self.extended([system.restart.get(x, x) for x in states])),
            self._segment(),
            rates,
        ]
        kernels: dict[tuple[Expr, ...], str] = {}
        for group in [*(system.dosing.get(state, Dosing()) for state in states), *outputs]:
            if tuple(group) not in kernels:
                kernels[tuple(group)] = self._values(f"values{len(kernels)}", self.extended(group))
            names.append(kernels[tuple(group)])

        event_kernels = EventKernels(
            partial(self._kernel, strict=True), self.definitions, self.slots, self.has_state
        ).emit(system, self.triggers, self.crossings)

        components = 1 + len(self.directions)
        layout = Layout(
            states=len(states),
            components=components,
            infusions=self.infusions,
            inputs=self.inputs,
            covariates=self.distances - len(self.covariates),
            events=len(system.events),
            event_kernels=len(names),
            kept=max((len(event.kept) for event in system.events), default=0),
            columns=len(outputs[0]) * components,
            slots=self.first_hoisted + len(self.hoisted.slots),
            lanes=self.lanes,
        )
        used = self._driving()
        drives_rates = np.array([symbol in used for symbol in self.covariates], bool)
        accumulates = np.array([state not in used for state in states] * components, bool)
        return Program(
            str(self.module),
            (*names, *event_kernels, *exact),
            layout,
            drives_rates,
            accumulates,
            event_rules(system),
            self.autonomous,
            is_linear=bool(exact),
            has_switches=self.next_switch[0] is not INFINITY or bool(system.events),
        )

    def _driving(self) -> set[Symbol]:
        """The symbols on which the course of some other state may depend."""
        used = leaves([*self.rates, *self.next_switch], self.definitions)
        for event in self.system.events:
            used |= leaves([event.trigger, event.priority or ZERO], self.definitions)
            for state, value in event.changes.items():
                used |= leaves([value], self.definitions) - {state}
        return used

    def _exact(self, exponential: Exponential, name: str) -> str:
        kernel, count = self._kernel(name, self.lanes), len(self.system.states)
        for index in range(len(self.states)):
            kernel.store(self.work.point + index, 0.0)
        inputs, emit = (
            self._right_side(kernel, self.work.point),
            self._step_emitter(kernel, self.work.point),
        )
        matrix = {
            (*divmod(i, count), j): emit(v) for (i, j), v in self.jacobian.items() if j < count
        }
        matrix |= {(*divmod(i, count), count): value for i, value in enumerate(inputs)}
        used = leaves(self.rates, self.definitions)
        settling = [index for index, state in enumerate(self.system.states) if state in used]
        exponential.emit(kernel, self._kernel(f"{name}_square", self.lanes), matrix, settling)
        return name

    def _kernel(self, name: str, width: int = 1, strict: bool = False) -> Kernel:
        return Kernel(self.module, name, width, self.lanes, strict)

    def _emitter(self, kernel: Kernel, definitions: Definitions | None = None) -> Emitter:
        return Emitter(kernel, definitions or self.definitions, self.slots, self.has_state)

    def _step_emitter(self, kernel: Kernel, first_state: int) -> StepEmitter:
        slots = {state: first_state + index for index, state in enumerate(self.states)}
        slots[TIME] = slot.STAGE_TIME
        emit = StepEmitter(kernel, self.definitions, slots, self.has_state, self.hoisted)
        if self.crossings:
            self.crossings.hold_sides(emit)
        return emit

    def _values(
        self, name: str, expressions: Sequence[Expr], definitions: Definitions | None = None
    ) -> str:
        kernel = self._kernel(name)
        kernel.give(list(map(self._emitter(kernel, definitions), expressions)))
        return name

    def _right_side(self, kernel: Kernel, first_state: int) -> list[Value]:
        emit = self._step_emitter(kernel, first_state)
        return [emit(rate) + kernel.load(self.infusions + i) for i, rate in enumerate(self.rates)]

    def _rates(self) -> str:
        kernel = self._kernel("rates")
        kernel.give(self._right_side(kernel, slot.STATES))
        return "rates"

    def _stage(self) -> Kernel:
        kernel = self._kernel("stage", self.lanes)
        emit = self._step_emitter(kernel, self.work.point)
        self.elimination.solve(
            kernel, lambda i: emit(self.rates[i]) + kernel.load(self.work.carried + i)
        )
        self._watch_thresholds(kernel)
        kernel.end()
        return kernel

    def _look(self) -> Kernel | None:
        if not self.crossings:
            return None
        kernel = self._kernel("look", self.lanes, strict=True)
        slots = self.slots | {x: self.work.point + i for i, x in enumerate(self.states)}
        emit = Emitter(kernel, self.definitions, slots | {TIME: slot.STAGE_TIME}, self.has_state)
        self.crossings.emit_look(kernel, emit, self.watched_terms)
        return kernel

    def _watch_thresholds(self, kernel: Kernel) -> None:
        """A step may cover nine tenths of the way to a threshold, so no narrow window is missed."""
        emit, load = self._step_emitter(kernel, self.work.point), kernel.load
        for index, sides in enumerate(self.thresholds):
            left, right = map(emit, sides)
            start = load(self.distances + index)
            change = left - right - start
            covered = kernel.select(kernel.compare("<", start, 0.0), change, -change)
            close = load(slot.ATOL) * load(slot.PEAK) + load(slot.RTOL) * abs(left)
            approach = covered / (abs(start) * 0.9 + close * 100.0)
            kernel.store(slot.APPROACH, kernel.maximum(approach, load(slot.APPROACH)))

    def _slope(self, emit: StepEmitter, expression: Expr) -> Value:
        """An infinite slope, as of a root at zero, is left out; the error estimate still holds."""
        kernel, value = emit.kernel, emit(expression)
        if not self.hoisted.varies(expression):
            return value
        return kernel.select(kernel.compare("<", abs(value), math.inf), value, 0.0)

    def _matrix_entry(self, emit: StepEmitter, entry: tuple[int, int]) -> Value:
        value = self._slope(emit, -self.jacobian.get(entry, ZERO))
        return value + emit.kernel.load(slot.STAGE_SHIFT) if entry[0] == entry[1] else value

    def _factor(self) -> Kernel:
        kernel, elimination = self._kernel("factor", self.lanes), self.elimination
        emit = self._step_emitter(kernel, slot.STATES)
        kernel.store(slot.APPROACH, 0.0)
        for index, (left, right) in enumerate(self.thresholds):
            kernel.store(self.distances + index, emit(left) - emit(right))
        if not self.autonomous:
            for i, slope in enumerate(self.time_slopes):
                kernel.store(self.work.time_slope + i, self._slope(emit, slope))
        entries = sorted({*self.jacobian, *((i, i) for i in range(len(self.states)))})
        if elimination.unrolled:
            elimination.factor(
                kernel, {entry: self._matrix_entry(emit, entry) for entry in entries}
            )
        else:
            with kernel.loop(len(elimination.slots)) as index:
                kernel.store(self.work.end, 0.0, kernel.address(index))
            for first in range(0, len(entries), _ENTRIES_PER_KERNEL):
                part = self._kernel(f"matrix{first}", self.lanes)
                emit = self._step_emitter(part, slot.STATES)
                for entry in entries[first : first + _ENTRIES_PER_KERNEL]:
                    part.store(elimination.slots[entry], self._matrix_entry(emit, entry))
                part.end()
                kernel.run(part)
            elimination.factor_in_place(kernel)
        kernel.end()
        return kernel

    def _segment(self) -> str:
        """Fills the hoisted slots and gives the time of the next switch."""
        kernel = self._kernel("segment")
        emit = self._emitter(kernel)
        next_switch = list(map(emit, self.next_switch))
        for expression, position in self.hoisted.slots.items():
            kernel.store(position, emit(expression))
        kernel.give(next_switch)
        return "segment"
