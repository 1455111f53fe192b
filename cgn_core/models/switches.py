"""Conditions on time, turned into values that hold between known switching times.

A comparison, `min`, `max`, `abs` or `floor` whose argument is linear in time changes at a time that
can be computed in advance. The integrator stops there, so it never steps across the jump.
"""

from functools import reduce

from sympy import Add, Expr, Mul, Symbol

from cgn_core.models.expressions import (
    INFINITY,
    TIME,
    ZERO,
    Call,
    Dependence,
    call,
    ifelse,
    operands,
    postorder,
    rebuild,
)

SEGMENT_START = Symbol("<segment start>")
# 1 for the value at the very time of a switch, and 0 for that just after it.
AT_INSTANT = Symbol("<at the instant>")
Line = tuple[Expr, Expr]  # slope and intercept in time


class Switches:
    """Rewrites expressions so that they hold from `SEGMENT_START` until `next_time()`."""

    def __init__(
        self, states: list[Symbol], definitions: dict[Symbol, Expr], marks_instants: bool = False
    ) -> None:
        self._definitions = definitions
        self._instant = AT_INSTANT if marks_instants else ZERO
        if marks_instants:
            definitions[AT_INSTANT] = ZERO
        self._has_time = Dependence([TIME], definitions)
        self.varies = Dependence([TIME, *states], definitions)
        self._held: dict[Expr, Expr] = {TIME: TIME}
        self._lines: dict[Expr, Line | None] = {TIME: (ZERO + 1, ZERO)}
        self._times: dict[Expr, None] = {}

    def hold(self, expression: Expr) -> Expr:
        for node in postorder([expression], self._timed_operands, self._held):
            parts = [self._held[part] for part in self._timed_operands(node)]
            if not parts:
                self._held[node] = node
            elif node.is_Symbol:
                self._held[node] = self._define(parts[0])
            else:
                held = self._switch(node.name, parts) if isinstance(node, Call) else None
                self._held[node] = rebuild(node, parts) if held is None else held
        return self._held[expression]

    def next_time(self) -> Expr:
        """The first switch after the segment's start among all that `hold` has seen."""
        later = [ifelse(call("lt", SEGMENT_START, time), time, INFINITY) for time in self._times]
        return reduce(lambda a, b: self._define(call("min", a, b)), later) if later else INFINITY

    def thresholds(self, held: list[Expr]) -> list[tuple[Expr, Expr]]:
        """Both sides of each comparison whose switching time cannot be known in advance."""
        return [
            (node.arguments[0], node.arguments[1])
            for node in postorder(held, lambda node: operands(node, self._definitions), set())
            if isinstance(node, Call) and node.name in ("lt", "le") and self.varies(node)
        ]

    def _timed_operands(self, node: Expr) -> tuple[Expr, ...]:
        return operands(node, self._definitions) if self._has_time(node) else ()

    def _define(self, value: Expr) -> Expr:
        if value.is_Atom:
            return value
        symbol = Symbol(f"<held {len(self._definitions)}>")
        self._definitions[symbol] = value
        return symbol

    def _switch(self, name: str, parts: list[Expr]) -> Expr | None:
        if name == "floor":
            line = self._line(parts[0])
            return self._floor(*line) if line and line[0] is not ZERO else None
        if name not in ("lt", "le", "eq", "ne", "min", "max", "abs"):
            return None
        left, right = parts if name != "abs" else (parts[0], -parts[0])
        line = self._line(left - right)
        if not line or line[0] is ZERO:
            return None
        slope, intercept = line
        root = self._define(-intercept / slope)
        self._times[root] = None
        # Has the sign of left - right just after the segment's start.
        side = ifelse(call("le", root, SEGMENT_START), slope, -slope)
        side = ifelse(slope, ifelse(self._is_at(root), ZERO, side), intercept)
        if name in ("lt", "le", "eq", "ne"):
            return self._define(call(name, side, ZERO))
        smaller = self._define(call("lt", side, ZERO))
        return ifelse(smaller, left, right) if name == "min" else ifelse(smaller, right, left)

    def _is_at(self, time: Expr) -> Expr:
        return ifelse(self._instant, call("eq", time, SEGMENT_START), ZERO)

    def _floor(self, slope: Expr, intercept: Expr) -> Expr:
        falling = call("lt", slope, ZERO)
        speed, offset = call("abs", slope), self._define(ifelse(falling, -intercept, intercept))
        guess = self._define(call("floor", speed * SEGMENT_START + offset))

        def reaches(level: Expr) -> Expr:
            return (self._define(level) - offset) / speed

        # Corrected by the very formula that gives the next time, so rounding cannot stall a lane.
        passed = call("le", reaches(guess + 1), SEGMENT_START)
        level = self._define(guess + passed - call("lt", SEGMENT_START, reaches(guess)))
        self._times[self._define(reaches(level + 1))] = None
        moving = ifelse(falling, self._is_at(reaches(level)) - level - 1, level)
        return self._define(ifelse(slope, moving, call("floor", intercept)))

    def _line(self, expression: Expr) -> Line | None:
        def varying_operands(node: Expr) -> tuple[Expr, ...]:
            return operands(node, self._definitions) if self.varies(node) else ()

        for node in postorder([expression], varying_operands, self._lines):
            if self.varies(node):
                self._lines[node] = self._combine(node, varying_operands(node))
            else:
                self._lines[node] = (ZERO, node)
        return self._lines[expression]

    def _combine(self, node: Expr, parts: tuple[Expr, ...]) -> Line | None:
        lines = [line for part in parts if (line := self._lines[part])]
        if not parts or len(lines) < len(parts):
            return None
        if node.is_Symbol:
            return self._define(lines[0][0]), self._define(lines[0][1])
        if node.is_Add:
            return Add(*(line[0] for line in lines)), Add(*(line[1] for line in lines))
        sloped = [line for line in lines if line[0] is not ZERO]
        if node.is_Mul and len(sloped) == 1:
            factor = Mul(*(line[1] for line in lines if line[0] is ZERO))
            return factor * sloped[0][0], factor * sloped[0][1]
        if isinstance(node, Call) and node.name == "ifelse" and lines[0][0] is ZERO:
            condition, then, otherwise = parts[0], lines[1], lines[2]
            return ifelse(condition, then[0], otherwise[0]), ifelse(
                condition, then[1], otherwise[1]
            )
        return None
