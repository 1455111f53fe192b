"""C's preprocessor, as far as models use it: #define, with or without arguments."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from cgn_core.loading.importing.scanning import Token
from cgn_core.loading.importing.tree import RefusalError

_MOST_TOKENS = 1_000_000
_DEFINITION = re.compile(r"(?s)#\s*define\s+(\w+)(?:\(([\w\s,]*)\)|(?![\w(]))(.*)")


class Macro(NamedTuple):
    parameters: list[str] | None  # None if it takes no brackets
    body: list[Token]
    line: int


class Macros:
    def __init__(self, scan: Callable[[str, int], list[Token]]) -> None:
        self.defined: dict[str, Macro] = {}
        self._scan, self._work = scan, 0

    def expanded(self, tokens: Sequence[Token]) -> list[Token]:
        """Each definition holds from its line on, also in later blocks."""
        result: list[Token] = []
        start = 0
        for index, token in enumerate(tokens):
            if token.kind == "directive":
                result += self._expansion(tokens[start:index], ())
                self._obey(token)
                start = index + 1
        return [*result, *self._expansion(tokens[start:], ())]

    def _obey(self, token: Token) -> None:
        if found := _DEFINITION.fullmatch(token.text):
            parameters = None if found[2] is None else re.findall(r"\w+", found[2])
            self.defined[found[1]] = Macro(parameters, self._scan(found[3], token.line), token.line)
        elif not re.match(r"#\s*include\s*<", token.text):
            raise RefusalError(token.line, f"{' '.join(token.text.split()[:2])} is not supported.")

    def _expansion(self, tokens: Sequence[Token], outer: Sequence[str]) -> Iterator[Token]:
        position = 0
        while position < len(tokens):
            token, position = tokens[position], position + 1
            self._work += 1
            if self._work > _MOST_TOKENS:
                raise RefusalError(token.line, "its macros expand to too much code.")
            macro = None if token.text in outer else self.defined.get(token.text)
            is_called = position < len(tokens) and tokens[position].text == "("
            if macro is None or (macro.parameters is not None and not is_called):
                yield token
                continue
            given: Mapping[str, list[Token]] = {}
            if macro.parameters is not None:
                arguments, position = _arguments(tokens, position)
                if len(arguments) != len(macro.parameters):
                    cause = f"the macro {token} takes {len(macro.parameters)} argument(s)."
                    raise RefusalError(token.line, cause)
                values = [list(self._expansion(argument, outer)) for argument in arguments]
                given = dict(zip(macro.parameters, values, strict=True))
            body = [
                part._replace(line=token.line)
                for word in macro.body
                for part in given.get(word.text, [word])
            ]
            yield from self._expansion(body, [*outer, token.text])


def _arguments(tokens: Sequence[Token], opening: int) -> tuple[list[list[Token]], int]:
    """And the position after their closing bracket."""
    arguments: list[list[Token]] = [[]]
    depth = 0
    for position in range(opening + 1, len(tokens)):
        token = tokens[position]
        depth += (token.text == "(") - (token.text == ")")
        if depth < 0:
            return ([] if arguments == [[]] else arguments), position + 1
        if token.text == "," and not depth:
            arguments.append([])
        else:
            arguments[-1].append(token)
    raise RefusalError(tokens[opening].line, "a '(' is never closed.")
