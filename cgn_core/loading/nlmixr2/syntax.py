"""The part of R that `ini` and `model` blocks are written in."""

import re

from cgn_core.loading.importing.scanning import (
    ARITHMETIC,
    COMPARISONS,
    Grammar,
    Reader,
    Token,
    scan,
)
from cgn_core.loading.importing.tree import Assign, If, Node, Plain, RefusalError, Statement, call

_GRAMMAR = Grammar(
    re.compile(
        r"(?P<space>[^\S\n]+)|(?P<comment>#[^\n]*)"
        r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)"
        r"|(?P<name>d */ *dt(?= *\()|(?:[^\W\d]|\.)[\w.]*)"
        r"""|(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
        r"|(?P<symbol><-|->|\*\*|%\w*%|&&|\|\||[<>=!]=|.)",
        re.DOTALL,
    ),
    {"**": "^", "&&": "&", "||": "|", "<-": "=", "\u2212": "-"},
    {"=": 2, "~": 5, "|": 10, "&": 20, **COMPARISONS, **ARITHMETIC, "%%": 70, "%in%": 70},
    negation=30,
)


class RReader(Reader):
    @classmethod
    def of(cls, text: str, line: int = 1) -> "RReader":
        """Within round brackets a line's end means nothing."""
        tokens, comments = scan(text, line, _GRAMMAR)
        kept, opened = [], []
        for token in tokens:
            if token.text in ("(", "{"):
                opened.append(token.text)
            elif token.text in (")", "}") and opened:
                opened.pop()
            if token.kind == "name":
                kept.append(token._replace(text=token.text.replace(" ", "")))
            elif token.text != "\n" or opened[-1:] != ["("]:
                kept.append(token)
        return cls(kept, _GRAMMAR, comments)

    def infix(self, operator: Token, left: Node, binding: int) -> Node:
        self.skip("\n")
        return super().infix(operator, left, binding)

    def block(self) -> list[Statement]:
        self.skip("\n")
        if not self.accept("{"):
            return [self._statement()]
        statements: list[Statement] = []
        while True:
            self.skip("\n", ";")
            if self.accept("}"):
                return statements
            statements.append(self._statement())
            if self.peek().text not in ("\n", ";", "}"):
                raise self.unexpected("the end of the statement")

    def _statement(self) -> Statement:
        token = self.peek()
        if token.text in ("for", "while", "repeat", "function"):
            raise RefusalError(token.line, f"{token} is not supported.")
        if self.accept("if"):
            condition, then, position = self.condition(), self.block(), self.position
            self.skip("\n")
            if self.accept("else"):
                return If(condition, then, self.block(), token.line)
            self.position = position
            return If(condition, then, [], token.line)
        left = self.expression(_GRAMMAR.binding["~"])
        operator = self.peek().text
        if self.accept("->"):
            return Assign(self.operand(), left, token.line, self.comment(token.line))
        if not (self.accept("=") or self.accept("~")):
            return Plain(left, token.line)
        self.skip("\n")
        right, comment = self.expression(_GRAMMAR.binding["~"]), self.comment(token.line)
        if operator == "=":
            return Assign(left, right, token.line, comment)
        return Plain(call("~", left, right), token.line, comment)


def sections(text: str) -> tuple[dict[str, list[Statement]], str]:
    """The `ini` and `model` blocks, and the description. The code around them is passed over."""
    reader, description = RReader.of(text), ""
    found: dict[str, list[Statement]] = {}
    while (token := reader.take()).kind != "end":
        if token.text == "description" and reader.accept("=") and reader.peek().kind == "text":
            description = description or " ".join(reader.take().text[1:-1].split())
        elif token.text in ("ini", "model") and reader.accept("("):
            if token.text in found or reader.peek().text != "{":
                raise RefusalError(
                    token.line,
                    f"a further {token.text}(...), which makes another model or changes this one. "
                    "Import a file that holds only the final function.",
                )
            found[token.text] = reader.block()
            reader.expect(")")
    return found, description
