"""Sparse symbolic derivatives by the chain rule, without expanding definitions."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from sympy import Add, Expr, Mul, Symbol

from cgn_core.models.expressions import ONE, ZERO, Call, call, ifelse, number, operands, postorder

Gradient = Mapping[int, Expr]  # direction -> derivative; absent means zero


def _digamma(x: Expr) -> Expr:
    """The asymptotic series after shifting the argument by eight; good to 1e-11 for x > 0."""
    z = x + 8
    series = 1 / (12 * z**2) - 1 / (120 * z**4) + 1 / (252 * z**6) - 1 / (240 * z**8)
    return call("log", z) - 1 / (2 * z) - series - Add(*(1 / (x + k) for k in range(8)))


_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda x: call("exp", x),
    "expm1": lambda x: call("exp", x),
    "log": lambda x: 1 / x,
    "log1p": lambda x: 1 / (1 + x),
    "sin": lambda x: call("cos", x),
    "cos": lambda x: -call("sin", x),
    "tan": lambda x: 1 + call("tan", x) ** 2,
    "asin": lambda x: 1 / call("sqrt", 1 - x * x),
    "acos": lambda x: -1 / call("sqrt", 1 - x * x),
    "atan": lambda x: 1 / (1 + x * x),
    "sinh": lambda x: call("cosh", x),
    "cosh": lambda x: call("sinh", x),
    "tanh": lambda x: 1 - call("tanh", x) ** 2,
    "erf": lambda x: number(2 / math.sqrt(math.pi)) * call("exp", -x * x),
    "erfc": lambda x: number(-2 / math.sqrt(math.pi)) * call("exp", -x * x),
    "lgamma": _digamma,
    "abs": lambda x: ifelse(call("lt", x, ZERO), -ONE, ONE),
}


def _call_derivative(node: Call, inner: list[Expr]) -> Expr:
    x, *rest = node.arguments
    match node.name:
        case "lt" | "le" | "eq" | "ne" | "floor":
            return ZERO
        case "ifelse":
            return ifelse(x, inner[1], inner[2])
        case "min":
            return ifelse(call("lt", x, rest[0]), inner[0], inner[1])
        case "max":
            return ifelse(call("lt", x, rest[0]), inner[1], inner[0])
        case "sqrt":
            return call("gate", inner[0], 1 / (2 * node))
        case "pow":
            # Gated, because a Hill term at zero concentration would give 0 * inf.
            by_base = call("gate", inner[0], rest[0] * call("pow", x, rest[0] - 1))
            return by_base + inner[1] * call("gate", node, call("log", x))
        case "gate":
            return call("gate", inner[0], rest[0]) + call("gate", x, inner[1])
        case "atan2":
            return (rest[0] * inner[0] - x * inner[1]) / (x * x + rest[0] * rest[0])
    return _SLOPES[node.name](x) * inner[0]


class Differentiator:
    """Gradients of expressions, given those of the symbols in `seeds`.

    The derivative of a defined symbol is itself added to `definitions`, under a name with `tag`.
    """

    def __init__(
        self, definitions: dict[Symbol, Expr], seeds: Mapping[Symbol, Gradient], tag: str
    ) -> None:
        self._definitions = definitions
        self._tag = tag
        self._known: dict[Expr, Gradient] = dict(seeds)

    def __call__(self, expression: Expr) -> Gradient:
        definitions = self._definitions
        for node in postorder([expression], lambda node: operands(node, definitions), self._known):
            inner = [self._known[part] for part in operands(node, definitions)]
            gradient = self._chain(node, inner) if any(inner) else {}
            self._known[node] = {key: value for key, value in gradient.items() if value is not ZERO}
        return self._known[expression]

    def _chain(self, node: Expr, inner: list[Gradient]) -> Gradient:
        if node.is_Symbol:
            return {key: self._named(node, key, value) for key, value in inner[0].items()}
        if isinstance(node, Call):
            return {
                key: _call_derivative(node, [gradient.get(key, ZERO) for gradient in inner])
                for key in sorted(set().union(*inner))
            }
        if node.is_Pow:
            slope = node.exp * node.base ** (node.exp - 1)
            return {key: slope * value for key, value in inner[0].items()}
        terms = defaultdict(list)
        for index, gradient in enumerate(inner):
            others = (*node.args[:index], *node.args[index + 1 :]) if node.is_Mul else ()
            for key, value in gradient.items():
                terms[key].append(Mul(*others, value))
        return {key: Add(*parts) for key, parts in terms.items()}

    def _named(self, symbol: Symbol, key: int, value: Expr) -> Expr:
        if value.is_Atom:
            return value
        name = Symbol(f"{symbol.name}'{self._tag}{key}")
        self._definitions[name] = value
        return name
