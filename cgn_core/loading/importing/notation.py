"""Trees written out in our equation language."""

import math
from collections.abc import Iterable, Iterator

from cgn_core.errors import InputError
from cgn_core.loading.importing.tree import (
    Assign,
    Call,
    If,
    Node,
    RefusalError,
    Statement,
    Text,
    Unsupported,
    names,
)
from cgn_core.models.expressions import as_float, number
from cgn_core.models.syntax import BINDING, NOT, SIGN, parse_expression

_ATOM = 10


def number_text(value: float) -> str:
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "-Inf" if value < 0 else "Inf"
    return repr(value + 0.0).removesuffix(".0")


def text_of(node: Node, above: int = 0) -> str:
    """In brackets, unless it binds more tightly than `above`."""
    text, binding = _written(node)
    return text if binding > above else f"({text})"


def _written(node: Node) -> tuple[str, int]:
    match node:
        case float():
            return number_text(node), SIGN if node < 0 else _ATOM
        case Text(text):
            return (f"'{text}'" if '"' in text else f'"{text}"'), _ATOM
        case Unsupported():
            return "?", _ATOM
        case Call("neg", (operand,)):
            return f"-{text_of(operand, SIGN)}", SIGN
        case Call("!", (operand,)):
            return f"!{text_of(operand, SIGN)}", NOT
        case Call("^", (base, power)):
            return f"{text_of(base, BINDING['^'])}^{text_of(power, BINDING['^'])}", BINDING["^"]
        case Call(name, (left, right)) if name in BINDING:
            binding, chains = BINDING[name], name in "+-*/&|"
            return f"{text_of(left, binding - chains)} {name} {text_of(right, binding)}", binding
        case Call("=", (name, value)):  # a named argument, which only a refusal quotes
            return f"{text_of(name)} = {text_of(value)}", _ATOM
        case Call(name, arguments):
            return f"{name}({', '.join(map(text_of, arguments))})", _ATOM
    return str(node), _ATOM


def lines_of(statements: Iterable[Statement]) -> Iterator[tuple[str, str, int]]:
    """Each line's code and comment, and the line of the model file that it comes from."""
    for statement in statements:
        if isinstance(statement, If):
            yield from _conditional(statement, "if")
        elif isinstance(statement, Assign):
            code = f"{text_of(statement.target)} = {text_of(statement.value)}"
            yield code, statement.comment, statement.line
        else:
            code = "" if statement.value is None else text_of(statement.value)
            yield code, statement.comment, statement.line


def _conditional(statement: If, word: str) -> Iterator[tuple[str, str, int]]:
    opening, line = f"{word} ({text_of(statement.condition)})", statement.line
    then, otherwise = list(lines_of(statement.then)), statement.otherwise
    if word == "if" and not otherwise and len(then) == 1 and isinstance(statement.then[0], Assign):
        yield f"{opening} {then[0][0]}", then[0][1], line
        return
    yield f"{opening} {{", "", line
    yield from ((f"  {code}", comment, at) for code, comment, at in then)
    if len(otherwise) == 1 and isinstance(otherwise[0], If):
        yield from _conditional(otherwise[0], "} else if")
        return
    if otherwise:
        yield "} else {", "", line
        yield from ((f"  {code}", comment, at) for code, comment, at in lines_of(otherwise))
    yield "}", "", line


def value_of(node: Node, line: int) -> float:
    """Of arithmetic on numbers, such as an initial value."""
    known = {"pi": math.pi, "Inf": math.inf, "TRUE": 1.0, "FALSE": 0.0}
    if others := [name for name in names(node) if name not in known]:
        raise RefusalError(line, f"expected a number, but found {others[0]!r}.")
    try:
        value = as_float(parse_expression(text_of(node), "", lambda name: number(known[name.text])))
    except InputError as error:
        raise RefusalError(line, str(error).removeprefix(": ")) from None
    if value is None or math.isnan(value):
        raise RefusalError(line, f"{text_of(node)} is not a number.")
    return value
