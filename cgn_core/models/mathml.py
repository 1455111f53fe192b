"""libSBML's expression trees as our expressions."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import libsbml
from sympy import Add, Expr, Mul

from cgn_core import limits
from cgn_core.errors import InputError
from cgn_core.models.expressions import (
    FUNCTIONS,
    ONE,
    OPERATORS,
    ZERO,
    call,
    ifelse,
    negation,
    number,
    truth,
)
from cgn_core.models.syntax import BINDING, SIGN, Precedence

Builder = Callable[..., Expr]


def piecewise(*pieces: Expr) -> Expr:
    """value, condition, value, condition, ..., otherwise."""
    result = pieces[-1] if len(pieces) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(pieces[::2], pieces[1::2], strict=False))):
        result = ifelse(condition, value, result)
    return result


def _derived() -> dict[str, Builder]:
    """The reciprocal and inverse trigonometric functions, by their MathML names."""
    found: dict[str, Builder] = {}
    for name, reciprocal in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
        for suffix in ("", "h"):
            forward, inverse = FUNCTIONS[name + suffix][0], FUNCTIONS[f"a{name}{suffix}"][0]
            found[f"arc{name}{suffix}"] = inverse
            found[reciprocal + suffix] = lambda x, f=forward: 1 / f(x)
            found[f"arc{reciprocal}{suffix}"] = lambda x, f=inverse: f(1 / x)
    return found


# What PEtab's formulas may call beyond the equation language's own functions.
PETAB_FUNCTIONS = {name: (build, 1, 1) for name, build in _derived().items()}
PETAB_FUNCTIONS["piecewise"] = (piecewise, 1, 99)
# In format 2, "and" binds no more tightly than "or", and "not" as tightly as a sign.
PETAB_PRECEDENCE = Precedence(BINDING | {"&": BINDING["|"]}, SIGN)


def _chain(symbol: str) -> Builder:
    return lambda *parts: reduce(
        OPERATORS["&"], (OPERATORS[symbol](*p) for p in pairwise(parts)), ONE
    )


def _quotient(a: Expr, b: Expr) -> Expr:
    return FUNCTIONS["trunc"][0](a / b)


def _root(*parts: Expr) -> Expr:
    if len(parts) == 1 or parts[0] == 2:
        return call("sqrt", parts[-1])
    return call("pow", parts[1], 1 / parts[0])


_BUILDERS: dict[str, Builder] = {
    **{
        f"FUNCTION_{name.upper()}": entry[0]
        for name, entry in (FUNCTIONS | PETAB_FUNCTIONS).items()
    },
    "PLUS": Add,
    "TIMES": Mul,
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": OPERATORS["/"],
    "POWER": OPERATORS["^"],
    "FUNCTION_POWER": OPERATORS["^"],
    "FUNCTION_ROOT": _root,
    "FUNCTION_LOG": lambda *parts: call("log", parts[-1]) / call("log", [number(10), *parts][-2]),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
    "LOGICAL_AND": lambda *parts: reduce(OPERATORS["&"], parts, ONE),
    "LOGICAL_OR": lambda *parts: reduce(OPERATORS["|"], parts, ZERO),
    "LOGICAL_XOR": lambda *parts: reduce(OPERATORS["!="], map(truth, parts), ZERO),
    "LOGICAL_NOT": negation,
    "LOGICAL_IMPLIES": lambda a, b: ifelse(a, truth(b), ONE),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_E": lambda: number(math.e),
    "NAME_AVOGADRO": lambda: number(6.02214179e23),
    **{
        f"RELATIONAL_{name}": _chain(symbol)
        for name, symbol in {
            "EQ": "==",
            "NEQ": "!=",
            "LT": "<",
            "LEQ": "<=",
            "GT": ">",
            "GEQ": ">=",
        }.items()
    },
}
_BY_TYPE = {
    getattr(libsbml, f"AST_{n}"): b for n, b in _BUILDERS.items() if hasattr(libsbml, f"AST_{n}")
}
# These become a chain of calls, with a level for every so many operands.
_OPERANDS_PER_LEVEL = {
    libsbml.AST_FUNCTION_PIECEWISE: 2,
    **{
        getattr(libsbml, f"AST_{name}"): 1
        for name in _BUILDERS
        if name.startswith(("LOGICAL_", "RELATIONAL_", "FUNCTION_MIN", "FUNCTION_MAX"))
    },
}
_MOST_LEVELS = 4 * limits.NESTING_DEPTH  # of a finished expression, over which SymPy recurses


class MathReader:
    """Function definitions are written out where they are called. `check_size` bounds that."""

    def __init__(self, model: Any, file: str) -> None:
        self._functions = {entry.getId(): entry for entry in model.getListOfFunctionDefinitions()}
        self._file = self._place = file
        self._levels: dict[Expr, int] = {}

    def read(self, node: Any, resolve: Callable[[str], Expr], time: Expr) -> Expr:
        owner = node and node.getParentSBMLObject()
        self._place = f"{self._file}, line {owner.getLine()}" if owner else self._file
        return self._read(node, resolve, time, 0)

    def _read(self, node: Any, resolve: Callable[[str], Expr], time: Expr, depth: int) -> Expr:
        limits.check(self._place, "levels of nesting", depth, 2 * limits.NESTING_DEPTH)
        if node is None:
            raise InputError(f"{self._place}: a rule, kinetic law or event has no formula.")
        kind = node.getType()
        if node.isNumber():
            return number(float(node.getValue()))
        if kind == libsbml.AST_NAME_TIME:
            return time
        if kind == libsbml.AST_NAME:
            return resolve(node.getName())
        parts = [self._read(child, resolve, time, depth + 1) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION and node.getName() in self._functions:
            return self._apply(self._functions[node.getName()], parts, time, depth)
        if kind not in _BY_TYPE:
            name = {
                libsbml.AST_FUNCTION_DELAY: "delay",
                libsbml.AST_FUNCTION_RATE_OF: "rateOf",
            }.get(kind)
            raise InputError(
                f"{self._place}: the function {name or node.getName()!r} is not supported."
            )
        return self._build(node, parts)

    def _build(self, node: Any, parts: Sequence[Expr]) -> Expr:
        kind = node.getType()
        levels = max((self._levels.get(part, 0) for part in parts), default=0)
        levels += len(parts) // _OPERANDS_PER_LEVEL[kind] if kind in _OPERANDS_PER_LEVEL else 1
        limits.check(self._place, "nested operations, pieces or conditions", levels, _MOST_LEVELS)
        try:
            result = _BY_TYPE[kind](*parts)
        except (TypeError, IndexError):
            name = node.getName() or node.getOperatorName()
            raise InputError(f"{self._place}: {name} cannot take {len(parts)} arguments.") from None
        if result.is_Mul:
            limits.check(self._place, "factors in a product", len(result.args), limits.FACTORS)
        if result.args:
            self._levels.setdefault(result, levels)
        return result

    def _apply(self, function: Any, parts: Sequence[Expr], time: Expr, depth: int) -> Expr:
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(parts):
            raise InputError(f"{self._place}: {function.getId()} takes {len(names)} arguments.")
        bound = dict(zip(names, parts, strict=True))

        def resolve(name: str) -> Expr:
            if name not in bound:
                cause = f"{function.getId()} uses {name}, which is none of its arguments."
                raise InputError(f"{self._place}: {cause}")
            return bound[name]

        return self._read(function.getBody(), resolve, time, depth + 1)


def _operands(node: Any) -> list[Any]:
    """libSBML nests long sums and products two by two; they are flattened here."""
    flat = node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
    found, stack = [], [node]
    while stack:
        current = stack.pop()
        if current is node or (flat and current.getType() == node.getType()):
            stack += [current.getChild(i) for i in reversed(range(current.getNumChildren()))]
        else:
            found.append(current)
    return found
