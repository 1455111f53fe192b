"""A problem in the terms of `symident`: each arm just after its first dose.

Later doses and the ends of infusions are left to the numerical test: in trials they made the exact
one ten to a hundred times slower.
Names are replaced by numbered ones, so no text of the user's reaches another parser.
"""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from cgn_core.analysis.structure.arms import Arm, representative_arms
from cgn_core.arrays import Floats
from cgn_core.data.schedule import CHANGE, DOSE, MODELLED_DURATION, MODELLED_RATE, RESET
from cgn_core.models.expressions import (
    TIME,
    ZERO,
    Call,
    Dependence,
    as_float,
    leaves,
    number,
    operands,
    postorder,
    rebuild,
)
from cgn_core.models.system import Dosing
from cgn_core.problems.symbolic import Symbolic

_ARMS_OF_A_KIND = 3  # more seldom tell more, and each costs as much as the first
_LONGEST_TEXT = 200_000  # of one expression with its variables written out
_NOUGHT = "(0)"
_FORMS = {
    "pow": "({})^({})",
    "expm1": "exp({})-1",
    "log1p": "log(1+{})",
    "lt": "{}<{}",
    "le": "{}<={}",
    "eq": "{}=={}",
    "ne": "{}!={}",
}


class CannotStateError(Exception):
    """Its message completes "the structure is unknown because ..."."""


@dataclass(frozen=True)
class Statement:
    model: dict[str, Any]  # the arguments of `symident.Model`; parameter i is `p<i>`
    is_part: bool  # of the real experiment, which then determines all that this one does
    is_whole: bool
    unused: list[int]  # parameters that it does not hold
    timing: list[int]  # parameters that set when a dose arrives or an infusion ends
    is_rounded: bool  # whether a number in it, such as a logarithm, had to be


def state(symbolic: Symbolic, parameters: int, effects: Floats) -> Statement:
    """`effects` is (draws, random effects): every arm is stated once for each draw."""
    return _Translation(symbolic, parameters, effects).statement()


class _Translation:
    def __init__(self, symbolic: Symbolic, parameters: int, effects: Floats) -> None:
        self.symbolic, self.system, self.effects = symbolic, symbolic.system, effects
        self.inputs = [Symbol(name) for name in symbolic.inputs]
        self.covariates = [Symbol(name) for name in symbolic.covariates]
        self.random = self.inputs[parameters : parameters + symbolic.effects]
        self.states = {x: Symbol(f"x{index}") for index, x in enumerate(self.system.states)}
        numbered = [Symbol(f"p{index}") for index in range(parameters)]
        values = [*numbered, *map(number, symbolic.constants)]
        self.common = dict(zip(self.inputs, values, strict=True)) | {TIME: Symbol("time")}
        self.is_part = not self.system.events
        self.is_whole, self.parameters = True, parameters
        outputs = [part for output in symbolic.outputs for part in output]
        self._has_time = TIME in leaves(
            [*self.system.expressions(), *outputs], self.system.definitions
        )
        self.infused: set[int] = set()
        self.timing: set[int] = set()
        self.is_rounded = False

    def statement(self) -> Statement:
        system, schedule = self.system, self.symbolic.schedule
        # Without states an arm is only a number, and as many are needed as there are parameters.
        each = _ARMS_OF_A_KIND if self.states else len(self.inputs) + 1
        arms, self.is_whole = representative_arms(self.symbolic, each)
        shared = self._parts_that_differ_by_arm()
        rates = self._written(list(system.rates.values()), self.common | self.states | shared)
        observables: list[dict[str, str]] = []
        trafos, events = [], []
        for arm in arms:
            for eta in self.effects:
                row = int(schedule.records["row_after"][arm.stretch.first - 1])
                known = self._known(row, eta)
                starts = self._start_values(arm, known)
                own = self._written(list(shared), known)
                trafos.append(starts | dict(zip(map(str, shared.values()), own, strict=True)))
                events += [
                    dose | {"cond": [len(observables)]} for dose in self._doses(arm, eta, known)
                ]
                observables.append(self._readings(arm, row, eta))
        odes = {str(x): rate for x, rate in zip(self.states.values(), rates, strict=True)}
        for index in sorted(self.infused):
            odes |= {f"x{index}": f"{odes[f'x{index}']}+u{index}", f"u{index}": "0"}
        empty = {f"u{index}": "0" for index in sorted(self.infused)}
        if not odes:
            odes, empty = {"clock": "1"}, {"clock": "0"}
        model = {
            "odes": odes,
            "observables": observables,
            "trafo": [trafo | empty for trafo in trafos],
            "conditions": {"rows": [f"arm{i}" for i in range(len(trafos))], "cols": {}},
            "events": events or None,
        }
        text = json.dumps(model)
        # It takes both sides of a switch as seen, which the real arms may never show.
        is_part = self.is_part and not re.search(r"ifelse|min|max|abs|floor|[<=]", text)
        named = set(re.findall(r"\bp([0-9]+)\b", text))
        unused = [index for index in range(self.parameters) if str(index) not in named]
        is_whole = is_part and self.is_whole
        return Statement(model, is_part, is_whole, unused, sorted(self.timing), self.is_rounded)

    def _parts_that_differ_by_arm(self) -> dict[Expr, Expr]:
        """The largest parts of the rates that hold covariates but do not change in time."""
        definitions = self.system.definitions
        moves = Dependence([TIME, *self.states], definitions)
        differs = Dependence([*self.covariates, *self.random], definitions)
        nodes = postorder(
            self.system.rates.values(),
            lambda node: operands(node, definitions) if moves(node) else (),
        )
        parts = [node for node in nodes if differs(node) and not moves(node)]
        return {node: Symbol(f"c{index}") for index, node in enumerate(parts)}

    def _known(self, row: int, eta: Floats) -> dict[Expr, Expr]:
        schedule = self.symbolic.schedule
        known = self.common | self.states | dict(zip(self.random, map(number, eta), strict=True))
        for column, symbol in enumerate(self.covariates):
            source = -1 if schedule.sources is None else schedule.sources[row, column]
            value = number(schedule.covariates[row, column])
            known[symbol] = value if source < 0 else known[self.inputs[source]]
        return known

    def _start_values(self, arm: Arm, known: Mapping[Expr, Expr]) -> dict[str, str]:
        stretch, system = arm.stretch, self.system
        if self.symbolic.schedule.records["kind"][stretch.first - 1] != RESET:
            self.is_part = False  # it starts from a steady state
        if len(stretch.of_kind(CHANGE)):
            self.is_part = False
        if stretch.start and self._has_time:
            self.is_part = False  # the stated clock starts at 0
        initial = {x: system.initial.get(x, ZERO) for x in system.states}
        others = {key: value for key, value in known.items() if key not in initial}
        values = self._written(list(initial), others | {TIME: number(stretch.start)}, initial)
        return dict(zip(map(str, self.states.values()), values, strict=True))

    def _doses(self, arm: Arm, eta: Floats, known: Mapping[Expr, Expr]) -> list[dict[str, Any]]:
        doses = arm.stretch.of_kind(DOSE)
        first = doses[doses["time"] == doses["time"][:1]]
        self.is_whole &= len(first) == len(doses)
        self.is_part &= not first["steady"].any()
        events: list[dict[str, Any]] = []
        delays = set()
        for dose in first:
            index = int(dose["target"])
            dosing = self.system.dosing.get(self.system.states[index], Dosing())
            amount = number(dose["amount"]) * dosing.bioavailability
            length = (
                dosing.duration if dose["rate"] == MODELLED_DURATION else number(dose["duration"])
            )
            rate = dosing.rate if dose["rate"] == MODELLED_RATE else number(max(dose["rate"], 0))
            name, change = f"x{index}", amount
            if rate != ZERO or length != ZERO:
                name, change = f"u{index}", rate if rate != ZERO else amount / length
                self.infused.add(index)
                self.is_whole = False
            delay, value, size = self._written(
                [number(dose["time"] - arm.stretch.start) + dosing.lag, change, amount],
                self._known(int(dose["row"]), eta),
            )
            value = _NOUGHT if size == _NOUGHT else value  # whatever its rate
            delays.add(delay)
            lasts = length if rate == ZERO else amount / rate
            times = delay + self._written([lasts], self._known(int(dose["row"]), eta))[0]
            self.timing |= set(map(int, re.findall(r"\bp([0-9]+)\b", times)))
            events.append({"var": name, "time": 0, "value": value, "method": "add"})
        if delays - {_NOUGHT}:
            self.is_whole = False
            self.is_part &= len(delays) == 1 and self._waits_empty(known)
        return events

    def _waits_empty(self, known: Mapping[Expr, Expr]) -> bool:
        """Whether nothing happens before a dose, so that a later one only shifts the curves."""
        system = self.system
        empty = {**known, **dict.fromkeys(system.states, ZERO)}
        try:
            values = self._written([*system.initial.values(), *system.rates.values()], empty)
        except CannotStateError:
            return False
        return set(values) == {_NOUGHT} and not self._has_time

    def _readings(self, arm: Arm, first_row: int, eta: Floats) -> dict[str, str]:
        """An sd that depends on parameters can be observed too."""
        schedule, system = self.symbolic.schedule, self.system
        used = leaves(system.rates.values(), system.definitions)
        driving = schedule.covariates[:, [symbol in used for symbol in self.covariates]]
        if (driving[arm.stretch.records["row_after"]] != driving[first_row]).any():
            self.is_part = False  # a covariate changes on the way
        self.is_part &= all(reading.holds.all() for reading in arm.readings)
        texts = [
            text
            for output, row, _, _ in arm.readings
            for text in self._written(self.symbolic.outputs[output], self._known(row, eta))
        ]
        varying = [text for text in dict.fromkeys(texts) if "p" in text or "x" in text]
        return {f"y{index}": text for index, text in enumerate(varying or ["0"])}

    def _written(
        self,
        expressions: Sequence[Expr],
        known: Mapping[Expr, Expr],
        more: Mapping[Symbol, Expr] | None = None,
    ) -> list[str]:
        """With variables written out, and all that `known` decides folded into numbers."""
        definitions, new = {**self.system.definitions, **(more or {})}, dict(known)
        for node in postorder(expressions, lambda node: operands(node, definitions), known):
            parts = [new[part] for part in operands(node, definitions)]
            new[node] = node if not parts else parts[0] if node.is_Symbol else rebuild(node, parts)
        texts: dict[Expr, str] = {}
        roots = [new[expression] for expression in expressions]
        for node in postorder(roots, lambda node: operands(node, {})):
            texts[node] = _text(node, [texts[part] for part in operands(node, {})])
            self.is_rounded |= _is_rounded(as_float(node) or 0.0)
            if len(texts[node]) > _LONGEST_TEXT:
                raise CannotStateError("its equations are too long when written out")
        return [texts[root] for root in roots]


def _text(node: Expr, parts: list[str]) -> str:
    if (value := as_float(node)) is not None:
        return _fraction(value)
    if node.is_Symbol:
        return str(node.name)
    if not isinstance(node, Call):
        return "(" + ("+" if node.is_Add else "*" if node.is_Mul else "^").join(parts) + ")"
    if node.name in _FORMS:
        return f"({_FORMS[node.name].format(*parts)})"
    return f"{node.name}({','.join(parts)})"


def _fraction(value: float) -> str:
    """The number that was meant: rounding would break a symmetry such as 1/3 + 2/3 = 1."""
    if not math.isfinite(value):
        raise CannotStateError("a constant in it is not finite")
    simple = Fraction(value).limit_denominator(100_000)
    meant = simple if np.isclose(float(simple), value, 1e-14, 0) else Fraction(f"{value:.13e}")
    return f"({meant})"


def _is_rounded(value: float) -> bool:
    """Whether it is neither a simple fraction nor a decimal that someone could have written."""
    meant = [float(Fraction(value).limit_denominator(100_000)), float(f"{value:.9e}")]
    return not np.isclose(meant, value, 1e-14, 0).any()
