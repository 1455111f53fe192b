"""Tokens and expressions of R, C++ and Fortran, which differ only in their `Grammar`."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cgn_core import limits
from cgn_core.loading.importing.tree import Call, Node, RefusalError, Text, call

SIGN = 80  # how tightly a sign binds: more than a product, less than a power
ARITHMETIC = {"+": 50, "-": 50, "*": 60, "/": 60, "^": 90}
COMPARISONS = dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 40)


@dataclass(frozen=True)
class Grammar:
    pattern: re.Pattern[str]  # with groups space, comment, number, name, text and symbol
    spellings: Mapping[str, str]
    binding: Mapping[str, int]
    negation: int  # how tightly "!" binds


class Token(NamedTuple):
    kind: str
    text: str
    line: int

    def __str__(self) -> str:
        return "the end of the line" if self.text in ("", "\n") else repr(self.text)


def with_lines(
    pattern: re.Pattern[str], text: str, line: int = 1
) -> Iterator[tuple[re.Match[str], int]]:
    """Each match, with the line on which it starts. `line` is that of the text's start."""
    position = 0
    for match in pattern.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        yield match, line


def sections_of(heading: re.Pattern[str], text: str) -> Iterator[tuple[re.Match[str], str, int]]:
    """Each heading, the text up to the next, and its line."""
    starts = list(with_lines(heading, text))
    ends = [*(start.start() for start, _ in starts), len(text)][1:]
    for (start, line), end in zip(starts, ends, strict=True):
        yield start, text[start.end() : end], line


def scan(text: str, line: int, grammar: Grammar) -> tuple[list[Token], dict[int, str]]:
    """The tokens, and the comments by line."""
    tokens, comments = [], {}
    for match, at in with_lines(grammar.pattern, text, line):
        kind, word = str(match.lastgroup), match.group()
        if kind == "comment":
            comments[at] = word.lstrip("#;/ \t").rstrip()
        elif kind != "space":
            tokens.append(Token(kind, grammar.spellings.get(word, word), at))
    return tokens, comments


class Reader:
    def __init__(
        self, tokens: list[Token], grammar: Grammar, comments: Mapping[int, str] | None = None
    ) -> None:
        self._tokens = [*tokens, Token("end", "", tokens[-1].line if tokens else 0)]
        self._grammar, self._comments = grammar, dict(comments or {})
        self._depth = self.position = 0

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self.position + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.position += 1
        return token

    def accept(self, *texts: str) -> bool:
        if tuple(self.peek(ahead).text for ahead in range(len(texts))) != texts:
            return False
        self.position += len(texts)
        return True

    def skip(self, *texts: str) -> None:
        while self.peek().text in texts:
            self.take()

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def unexpected(self, wanted: str) -> RefusalError:
        return RefusalError(self.peek().line, f"expected {wanted} but found {self.peek()}.")

    def comment(self, line: int) -> str:
        """That of a line, for the first who asks."""
        return self._comments.pop(line, "")

    def condition(self) -> Node:
        self.expect("(")
        condition = self.expression()
        self.expect(")")
        return condition

    def expression(self, above: int = 0) -> Node:
        self._depth += 1
        if self._depth > limits.NESTING_DEPTH:
            raise RefusalError(self.peek().line, f"nested more than {limits.NESTING_DEPTH} deep.")
        left = self.operand()
        while (binding := self._grammar.binding.get(self.peek().text, 0)) > above:
            left = self.infix(self.take(), left, binding)
        self._depth -= 1
        return left

    def infix(self, operator: Token, left: Node, binding: int) -> Node:
        return call(operator.text, left, self.expression(SIGN - 1 if binding > SIGN else binding))

    def operand(self) -> Node:
        token = self.peek()
        if token.kind not in ("number", "name", "text") and token.text not in ("(", "+", "-", "!"):
            raise self.unexpected("a number, a name or '('")
        if token.text == "(":
            return self.condition()
        self.take()
        if token.kind == "number":
            return float(token.text.lower().replace("d", "e").rstrip("lf"))
        if token.kind == "text":
            return Text(token.text[1:-1])
        if token.kind == "name":
            return Call(token.text, self.arguments()) if self.accept("(") else token.text
        if token.text == "!":
            return call("!", self.expression(self._grammar.negation))
        return call("neg", self.expression(SIGN)) if token.text == "-" else self.expression(SIGN)

    def arguments(self) -> tuple[Node, ...]:
        found: list[Node] = []
        while not self.accept(")"):
            if found:
                self.expect(",")
            found.append(self.expression())
        return tuple(found)
