"""The `ini` block: initial values, bounds and random effects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cgn_core.loading.importing.draft import Block, Value, covariances, symmetric
from cgn_core.loading.importing.notation import text_of, value_of
from cgn_core.loading.importing.tree import (
    Assign,
    Call,
    Node,
    Plain,
    RefusalError,
    Statement,
    Text,
    call,
    terms,
)

_FIXED = ("fix", "fixed", "FIX", "FIXED")
_FORMS = ("sd", "var", "cor", "cov")


@dataclass
class _Vector:
    """Numbers, with the functions that were put around them."""

    line: int
    marks: set[str] = field(default_factory=set)

    def read(self, node: Node) -> list[Node]:
        if node in _FIXED:
            self.marks.add("fixed")
            return []
        if not isinstance(node, Call):
            return [node]
        parts = [self.read(argument) for argument in node.arguments]
        if node.name in ("c", *_FIXED, *_FORMS):
            self.marks.add("fixed" if node.name in _FIXED else node.name)
            return [number for part in parts for number in part]
        # R applies a function to each element, as in log(c(1, 2, 3)).
        size = max(map(len, parts), default=1)
        if any(len(part) not in (1, size) for part in parts):
            raise RefusalError(self.line, f"{text_of(node)} joins vectors of different lengths.")
        return [call(node.name, *(part[i % len(part)] for part in parts)) for i in range(size)]

    def numbers(self, node: Node) -> list[float]:
        bounds = {call("log", 0.0): -math.inf, call("logit", 0.0): -math.inf}
        bounds |= {call("logit", 1.0): math.inf, call("log", "Inf"): math.inf}
        return [
            bounds[part] if isinstance(part, Call) and part in bounds else value_of(part, self.line)
            for part in self.read(node)
        ]


def read_ini(statements: Sequence[Statement]) -> tuple[list[Value], list[Block], dict[str, str]]:
    """Also gives the column of each effect that varies between occasions."""
    levels: dict[str, str] = {}
    values: list[Value] = []
    blocks: list[Block] = []
    last: Value | Block | None = None
    for statement in statements:
        match statement:
            case Assign(str(name), value, line, comment):
                values.append(last := _value(name, value, line))
                last.label = comment
            case Plain(Call("~", (left, right)), line, comment):
                level = "id"
                if isinstance(right, Call) and right.name == "|":
                    right, by = right.arguments
                    level = text_of(by)
                blocks.append(last := _block(left, right, line, blocks))
                levels |= {name: level for name in last.names if name not in levels}
                if len({levels[name] for name in last.names}) > 1:
                    raise RefusalError(line, "the effects of one block must have one level.")
                last.label = comment
            case Plain(Call("label", (Text(label),))) if last is not None:
                last.label = label
            case Plain(Call("backTransform")):
                pass  # it only changes how nlmixr2 prints the estimate
            case _:
                raise RefusalError(statement.line, "expected `name <- value` or `name ~ variance`.")
    return values, blocks, {name: by for name, by in levels.items() if by.lower() != "id"}


def _value(name: str, node: Node, line: int) -> Value:
    vector = _Vector(line)
    match vector.numbers(node):
        case [start]:
            lower, upper = -math.inf, math.inf
        case [lower, start]:
            upper = math.inf
        case [lower, start, upper]:
            pass
        case _:
            raise RefusalError(
                line, f"{name} needs a value, c(lower, value) or c(lower, value, upper)."
            )
    return Value(name, start, line, lower, upper, "fixed" in vector.marks)


def _block(left: Node, right: Node, line: int, before: list[Block]) -> Block:
    """A row that is longer than its names continues the blocks `before`, and takes them in."""
    names = [name for name in terms(left) if isinstance(name, str)]
    if len(names) < len(terms(left)):
        raise RefusalError(line, "expected the names of random effects before '~'.")
    vector = _Vector(line)
    numbers = vector.numbers(right)
    fixed = "fixed" in vector.marks
    if fixed and any(
        part in _FIXED or getattr(part, "name", "") in _FIXED for part in _entries(right)
    ):
        raise RefusalError(line, "a block in which only some entries are fixed is not supported.")
    if len(names) == 1 and len(numbers) > 1 and before:
        above = before.pop()
        if len(above.names) + 1 != len(numbers) or above.fixed != fixed or vector.marks & {*_FORMS}:
            raise RefusalError(line, f"this row does not continue the block of {above.names[0]}.")
        names = [*above.names, *names]
        numbers = [*above.matrix[np.tril_indices(len(above.names))], *numbers]
    matrix = symmetric(numbers, line)
    if len(matrix) != len(names):
        raise RefusalError(line, f"{len(numbers)} values do not fit {len(names)} random effect(s).")
    if "cor" in vector.marks and not vector.marks & {"sd", "var"}:
        raise RefusalError(line, "say what the diagonal of cor() holds, with sd() or var().")
    return Block(
        names, covariances(matrix, line, "sd" in vector.marks, "cor" in vector.marks), line, fixed
    )


def _entries(node: Node) -> Sequence[Node]:
    """Of a vector of several."""
    several = isinstance(node, Call) and node.name == "c" and len(node.arguments) > 2
    return node.arguments if several and isinstance(node, Call) else ()
