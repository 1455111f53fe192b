"""Tokens and expressions of the equation language. Only what is listed here can be written."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import takewhile
from typing import NamedTuple

from sympy import Add, Expr

from cgn_core import limits
from cgn_core.errors import InputError
from cgn_core.models.expressions import FUNCTIONS, OPERATORS, Functions, negation, number

NAME = re.compile(r"[^\W\d][\w.]*")
_TOKEN = re.compile(
    r"(?P<space>[^\S\n]+|#[^\n]*)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"""|(?P<text>"[^"\n]*"|'[^'\n]*')"""
    r"|(?P<symbol><-|\*\*|%%|&&|\|\||[<>=!]=|[-+*/^<>=~!&|(){},;\n\u2212])"
    r"|(?P<other>.)"
)
_NEXT_CODE = re.compile(r"\s*([^\n#]*)")
_SPELLINGS = {"**": "^", "&&": "&", "||": "|", "<-": "=", "~": "=", "\u2212": "-"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# R's order of precedence.
NOT, _COMPARE, _SUM, SIGN = 3, 4, 5, 8
BINDING = {"|": 1, "&": 2, "+": _SUM, "-": _SUM, "*": 6, "/": 6, "%%": 7, "^": 9}
BINDING |= dict.fromkeys(_COMPARISONS, _COMPARE)


class Precedence(NamedTuple):
    binary: Mapping[str, int]
    negation: int


R_PRECEDENCE = Precedence(BINDING, NOT)


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    place: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def __str__(self) -> str:
        return "the end of the line" if self.text in ("", "\n") else repr(self.text)


def tokenize(text: str, file: str, line: int) -> list[Token]:
    """`line` is where the text starts in its file, or 0 if that is not known."""
    tokens: list[Token] = []
    opened: list[Token] = []
    for match in _TOKEN.finditer(text + "\n"):
        kind, word = str(match.lastgroup), match.group()
        token = Token(kind, _SPELLINGS.get(word, word), f"{file}, line {line}" if line else file)
        if kind == "other":
            raise token.error(f"the character {word!r} cannot be used in an equation.")
        if word == "(":
            opened.append(token)
        elif word == ")" and opened:
            opened.pop()
        elif word == "<-" and opened:
            raise token.error("'<-' assigns. To compare with a negative number write '< -'.")
        if word == "\n" and line:
            line += 1
        if token.text in BINDING:
            _join_lines(tokens)
        continued = opened or (tokens and tokens[-1].text in (*BINDING, "="))
        if word == "\n" and _is_continuation_mark(tokens, text, match.end()):
            tokens.pop()
        if kind != "space" and not (word == "\n" and continued):
            tokens.append(token)
    if opened:
        raise opened[0].error("a '(' is never closed.")
    return [*tokens, Token("end", "", tokens[-1].place)]


def _join_lines(tokens: list[Token]) -> None:
    """No statement starts with an operator, so a line that does continues the one above."""
    while tokens and tokens[-1].text == "\n":
        tokens.pop()


def _is_continuation_mark(tokens: list[Token], text: str, next_line: int) -> bool:
    """Fortran ends an unfinished line with `&`. Read as "and", it would give 0 or 1."""
    if len(tokens) < 2 or tokens[-1].text != "&":
        return False
    if tokens[-2].text in (*BINDING, "=", "(", ","):
        return True
    statement = takewhile(lambda token: token.text not in ("\n", ";", "="), reversed(tokens))
    following = next(_NEXT_CODE.finditer(text, next_line))[1]
    if following.startswith("-"):  # it could start a second condition
        words = [following, *(token.text for token in statement)]
        return not any(mark in word for word in words for mark in "<>=")
    return following.startswith(("+", "*", "/", "^"))


class Parser:
    """Reads expressions from tokens; `resolve` says what each name stands for.

    `special` may read an operand that only its caller understands, or give None.
    """

    def __init__(
        self,
        tokens: list[Token],
        resolve: Callable[[Token], Expr],
        functions: Functions = FUNCTIONS,
        special: Callable[["Parser"], Expr | None] = lambda _: None,
        precedence: Precedence = R_PRECEDENCE,
    ) -> None:
        self._precedence = precedence
        self._special = special
        self._tokens = tokens
        self._resolve = resolve
        self._functions = functions
        self._depth = 0
        self.position = 0

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self.position + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def accept(self, *texts: str) -> bool:
        """Move past these tokens if they come next."""
        found = all(self.peek(ahead).text == text for ahead, text in enumerate(texts))
        self.position += len(texts) * found
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.peek().error(f"expected {text!r} but found {self.peek()}.")

    def expect_end(self) -> None:
        if self.peek().text not in ("", "\n", ";", "}", "else"):
            raise self.peek().error(f"unexpected {self.peek()}. Is an operator missing before it?")

    def name(self) -> Token:
        token = self.take()
        if token.kind != "name":
            raise token.error(f"expected a name but found {token}.")
        return token

    def descend(self, levels: int) -> None:
        self._depth += levels
        self._check("levels of nesting", self._depth, limits.NESTING_DEPTH)

    def _check(self, what: str, size: int, limit: int) -> None:
        limits.check(self.peek().place, what, size, limit)

    def expression(self, above: int = 0) -> Expr:
        """An expression whose operators all bind more tightly than `above`."""
        depth = self._depth
        self.descend(1)
        left, count = self._operand(), 1
        while (binding := self._precedence.binary.get(self.peek().text, 0)) > above:
            if binding == _SUM:
                left = self._sum(left)
                continue
            symbol = self.take().text
            right = self.expression(SIGN - 1 if symbol == "^" else binding)
            if binding == _COMPARE and self.peek().text in _COMPARISONS:
                raise self.peek().error("comparisons cannot be chained. Join them with '&'.")
            left, count = OPERATORS[symbol](left, right), count + 1
            self._check("terms in a product", count, limits.OPERANDS)
            self._check("factors in a product", len(left.args) * left.is_Mul, limits.FACTORS)
            self.descend(symbol not in "*/")  # products stay flat; other chains nest
        self._depth = depth
        return left

    def _sum(self, first: Expr) -> Expr:
        terms = [first]
        while self.peek().text in ("+", "-"):
            sign = 1 if self.take().text == "+" else -1
            terms.append(sign * self.expression(_SUM))
            self._check("terms in a sum", len(terms), limits.OPERANDS)
        return Add(*terms)

    def _operand(self) -> Expr:
        if (found := self._special(self)) is not None:
            return found
        token = self.take()
        if token.kind == "text":
            raise token.error(f"the text {token.text} can only be compared with a data column.")
        if token.kind == "number":
            return number(float(token.text))
        if token.kind == "name":
            return self._call(token) if self.accept("(") else self._resolve(token)
        if token.text in ("+", "-"):
            return (1 if token.text == "+" else -1) * self.expression(SIGN)
        if token.text == "!":
            return negation(self.expression(self._precedence.negation))
        if token.text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        raise token.error(f"expected a number, a name or '(' but found {token}.")

    def _call(self, name: Token) -> Expr:
        if name.text == "dt":
            raise name.error("d/dt(...) cannot be read. Give the rate a name, and use that twice.")
        if name.text.lower() not in self._functions:
            raise name.error(unknown_function(name.text, self._functions))
        build, fewest, most = self._functions[name.text.lower()]
        return build(*self.arguments(name, fewest, most))

    def arguments(self, name: Token, fewest: int, most: int) -> list[Expr]:
        """Those of a call, from after its opening bracket."""
        arguments = [self.expression()]
        while self.accept(","):
            arguments.append(self.expression())
        self.expect(")")
        if not fewest <= len(arguments) <= most:
            wanted = str(fewest) if fewest == most else f"{fewest} to {most}"
            raise name.error(f"{name} takes {wanted} argument(s), not {len(arguments)}.")
        return arguments


def unknown_function(name: str, functions: Functions = FUNCTIONS) -> str:
    """Only what looks like a slip of the finger gets a suggestion."""
    close = get_close_matches(name.lower(), functions, n=1, cutoff=0.65)
    if close and close[0][0] == name[0].lower() and abs(len(close[0]) - len(name)) <= 1:
        return f"unknown function {name!r}. Did you mean {close[0]!r}?"
    return f"the function {name!r} is not supported."


def parse_expression(
    text: str,
    place: str,
    resolve: Callable[[Token], Expr],
    functions: Functions = FUNCTIONS,
    special: Callable[[Parser], Expr | None] = lambda _: None,
    precedence: Precedence = R_PRECEDENCE,
) -> Expr:
    limits.check(place, "characters", len(text), limits.YAML_FILE_BYTES)
    tokens = tokenize(text.replace("\n", " "), place, 0)
    parser = Parser(tokens, resolve, functions, special, precedence)
    expression = parser.expression()
    if parser.peek().text not in ("", "\n"):
        raise parser.peek().error(f"unexpected {parser.peek()} in {text!r}.")
    return expression
