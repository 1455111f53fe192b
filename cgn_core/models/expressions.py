"""The expressions that models are made of: SymPy sums and products over opaque function calls.

SymPy's own functions rewrite their arguments (`exp(x - 800)` becomes `exp(-800)*exp(x)`, which is
0 * inf in floating point), so every function here is a `Call` that SymPy leaves alone.
"""

import math
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from functools import reduce

import sympy
from sympy import Expr, Symbol
from sympy.core.symbol import Str

Definitions = Mapping[Symbol, Expr]

# Generated names contain characters that no user's name can.
TIME = Symbol("<time>")
ZERO, ONE, INFINITY = sympy.S.Zero, sympy.S.One, sympy.S.Infinity
_MOST_EXACT_BITS = 4096  # well beyond the range of floating point

# Each primitive on numbers. Conditions are 0 or 1.
PRIMITIVES: dict[str, Callable[..., float]] = {
    **{
        name: getattr(math, name)
        for name in (
            *("exp", "log", "sqrt", "expm1", "log1p", "pow", "floor", "erfc", "lgamma", "tanh"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "erf"),
        )
    },
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    "abs": abs,
    "min": min,
    "max": max,
    "ifelse": lambda condition, then, otherwise: then if condition else otherwise,
    # A product that is 0 whenever its first factor is, even against inf or NaN.
    "gate": lambda first, second: first * second if first else 0.0,
}


class Call(Expr):
    """A primitive applied to arguments. Build one with `call`."""

    is_commutative = True

    @property
    def name(self) -> str:
        return str(self.args[0].name)

    @property
    def arguments(self) -> tuple[Expr, ...]:
        return tuple(self.args[1:])


def number(value: float) -> Expr:
    if math.isfinite(value) and value == int(value) and abs(value) < 2**31:
        return sympy.Integer(int(value))
    return sympy.Float(value)


def as_float(expression: Expr) -> float | None:
    """The value of a literal number; None for anything else."""
    if expression is sympy.zoo:
        return math.nan
    if not expression.is_Number:
        return None
    try:
        return float(expression)
    except OverflowError:
        return math.inf if expression > 0 else -math.inf


def call(name: str, *arguments: Expr) -> Expr:
    values = [as_float(argument) for argument in arguments]
    if name == "ifelse" and values[0] is not None:
        return arguments[1] if values[0] else arguments[2]
    if name == "ifelse" and arguments[1] == arguments[2]:
        return arguments[1]
    if name == "gate" and values[0] is not None:
        return arguments[0] * arguments[1]
    if name == "pow" and values[1] in (0, 1):
        return arguments[0] if values[1] else ONE
    if None not in values:
        try:
            return number(float(PRIMITIVES[name](*values)))
        except (ValueError, ArithmeticError):
            pass  # left for the machine, which gives inf or NaN
    return Call(Str(name), *arguments)


def ifelse(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    return call("ifelse", condition, then, otherwise)


def truth(value: Expr) -> Expr:
    return call("ne", value, ZERO)


def negation(value: Expr) -> Expr:
    return call("eq", value, ZERO)


def _ceiling(x: Expr) -> Expr:
    return -call("floor", -x)


def _round(x: Expr, digits: Expr = ZERO) -> Expr:
    scale = call("pow", number(10), digits)
    return call("floor", x * scale + number(0.5)) / scale


def _logit(p: Expr) -> Expr:
    return call("log", p / (1 - p))


def _expit(x: Expr) -> Expr:
    return 1 / (1 + call("exp", -x))


def _pnorm(x: Expr) -> Expr:
    return call("erfc", x * number(-math.sqrt(0.5))) / 2


def _qnorm(p: Expr) -> Expr:
    """Hastings's three digits in the lower tail, which two of Halley's steps make sixteen."""
    lower = call("lt", p, number(0.5))
    tail = ifelse(lower, p, 1 - p)
    s = call("sqrt", -2 * call("log", tail))
    above = 2.515517 + s * (0.802853 + s * 0.010328)
    x = above / (1 + s * (1.432788 + s * (0.189269 + s * 0.001308))) - s
    for _ in range(2):
        step = (_pnorm(x) - tail) * call("exp", x * x / 2 + math.log(2 * math.pi) / 2)
        x -= step / (1 + x * step / 2)
    return ifelse(lower, x, -x)


def _from_interval(function: Callable[[Expr], Expr]) -> Callable[..., Expr]:
    return lambda x, low=ZERO, high=ONE: function((x - low) / (high - low))


def _onto_interval(function: Callable[[Expr], Expr]) -> Callable[..., Expr]:
    return lambda x, low=ZERO, high=ONE: low + (high - low) * function(x)


def _primitive(name: str) -> Callable[..., Expr]:
    return lambda *arguments: call(name, *arguments)


def _folded(name: str) -> Callable[..., Expr]:
    return lambda *arguments: reduce(_primitive(name), arguments)


OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "^": _primitive("pow"),
    "%%": lambda a, b: a - b * call("floor", a / b),
    "<": _primitive("lt"),
    "<=": _primitive("le"),
    ">": lambda a, b: call("lt", b, a),
    ">=": lambda a, b: call("le", b, a),
    "==": _primitive("eq"),
    "!=": _primitive("ne"),
    "&": lambda a, b: ifelse(a, truth(b), ZERO),
    "|": lambda a, b: ifelse(a, ONE, truth(b)),
}

Functions = dict[str, tuple[Callable[..., Expr], int, int]]  # builder, fewest and most arguments
FUNCTIONS: Functions = {
    **{
        name: (_primitive(name), 1, 1)
        for name in (
            *("exp", "sqrt", "expm1", "log1p", "abs", "floor", "erf", "erfc", "lgamma"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        )
    },
    "log": (
        lambda x, base=None: call("log", x) / (ONE if base is None else call("log", base)),
        1,
        2,
    ),
    "ln": (_primitive("log"), 1, 1),
    "log10": (lambda x: call("log", x) / number(math.log(10)), 1, 1),
    "log2": (lambda x: call("log", x) / number(math.log(2)), 1, 1),
    "asinh": (lambda x: call("log", x + call("sqrt", x * x + 1)), 1, 1),
    "acosh": (lambda x: call("log", x + call("sqrt", x * x - 1)), 1, 1),
    "atanh": (lambda x: (call("log1p", x) - call("log1p", -x)) / 2, 1, 1),
    "atan2": (_primitive("atan2"), 2, 2),
    "pow": (_primitive("pow"), 2, 2),
    "min": (_folded("min"), 1, 50),
    "max": (_folded("max"), 1, 50),
    "ifelse": (ifelse, 3, 3),
    "ceil": (_ceiling, 1, 1),
    "ceiling": (_ceiling, 1, 1),
    "trunc": (lambda x: ifelse(call("lt", x, ZERO), _ceiling(x), call("floor", x)), 1, 1),
    "round": (_round, 1, 2),
    "sign": (lambda x: call("lt", ZERO, x) - call("lt", x, ZERO), 1, 1),
    "logit": (_from_interval(_logit), 1, 3),
    "expit": (_onto_interval(_expit), 1, 3),
    "probit": (_from_interval(_qnorm), 1, 3),
    "probitinv": (_onto_interval(_pnorm), 1, 3),
    "pnorm": (lambda x, mean=ZERO, sd=ONE: _pnorm((x - mean) / sd), 1, 3),
    "qnorm": (lambda p, mean=ZERO, sd=ONE: mean + sd * _qnorm(p), 1, 3),
    "gamma": (lambda x: call("exp", call("lgamma", x)), 1, 1),
    "factorial": (lambda x: call("exp", call("lgamma", x + 1)), 1, 1),
    "lfactorial": (lambda x: call("lgamma", x + 1), 1, 1),
}
# rxode2's other names for them.
FUNCTIONS |= {
    theirs: FUNCTIONS[ours]
    for theirs, ours in {
        "fabs": "abs",
        "gammafn": "gamma",
        "lgammafn": "lgamma",
        "lgamma1p": "lfactorial",
        "phi": "pnorm",
        "invlogit": "expit",
    }.items()
}


def operands(node: Expr, definitions: Definitions) -> tuple[Expr, ...]:
    """What a node is computed from. A defined symbol is computed from its definition."""
    if node.is_Symbol:
        return (definitions[node],) if node in definitions else ()
    return node.arguments if isinstance(node, Call) else tuple(node.args)


def rebuild(node: Expr, new_operands: Iterable[Expr]) -> Expr:
    """The node with other operands. Long fractions are rounded: each product can double them."""
    if isinstance(node, Call):
        return call(node.name, *new_operands)
    new = node.func(*new_operands)
    factor, rest = new.as_coeff_Mul(rational=True)
    is_long = max(abs(factor.p), factor.q).bit_length() > _MOST_EXACT_BITS
    return number(as_float(factor) or 0.0) * rest if is_long else new


class CycleError(ValueError):
    def __init__(self, symbols: list[Symbol]) -> None:
        super().__init__(" -> ".join(symbol.name for symbol in symbols))
        self.symbols = symbols


def postorder(
    roots: Iterable[Expr],
    children: Callable[[Expr], Iterable[Expr]],
    done: Container[Expr] = (),
) -> Iterator[Expr]:
    """Each node not in `done` once, after its children. Chains of any length are safe."""
    finished: set[Expr] = set()
    path: dict[Expr, None] = {}
    stack = [iter(roots)]
    while stack:
        node = next(stack[-1], None)
        if node is None:
            stack.pop()
            if path:
                node, _ = path.popitem()
                finished.add(node)
                yield node
        elif node in path:
            loop = list(path)
            raise CycleError([step for step in loop[loop.index(node) :] if step.is_Symbol])
        elif node not in finished and node not in done:
            path[node] = None
            stack.append(iter(children(node)))


def leaves(roots: Iterable[Expr], definitions: Definitions) -> set[Symbol]:
    """The undefined symbols that the roots depend on."""
    nodes = postorder(roots, lambda node: operands(node, definitions))
    return {node for node in nodes if node.is_Symbol and node not in definitions}


def substitute(expression: Expr, replacements: Definitions) -> Expr:
    """Replace symbols, all at once."""
    new: dict[Expr, Expr] = dict(replacements)
    for node in postorder([expression], lambda node: operands(node, {}), replacements):
        parts = operands(node, {})
        new[node] = rebuild(node, (new[part] for part in parts)) if parts else node
    return new[expression]


class Dependence:
    """Answers, with memory, whether an expression depends on any of some symbols."""

    def __init__(self, symbols: Iterable[Symbol], definitions: Definitions) -> None:
        self._definitions = definitions
        self._known: dict[Expr, bool] = dict.fromkeys(symbols, True)

    def __call__(self, expression: Expr) -> bool:
        known, definitions = self._known, self._definitions
        if expression not in known:
            for node in postorder([expression], lambda node: operands(node, definitions), known):
                known[node] = any(known[part] for part in operands(node, definitions))
        return known[expression]
