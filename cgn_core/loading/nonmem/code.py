"""Abbreviated code: the Fortran of $PK, $DES, $ERROR and $PRED."""

import re

from cgn_core.loading.importing.scanning import ARITHMETIC, COMPARISONS, Grammar, Reader, scan
from cgn_core.loading.importing.tree import (
    Assign,
    Call,
    If,
    Node,
    RefusalError,
    Statement,
    Unsupported,
    assigned,
    call,
    refused,
)
from cgn_core.loading.nonmem.records import Record

_LOGICAL = {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
_LOGICAL |= {"EQN": "==", "NEN": "!=", "AND": "&", "OR": "|", "NOT": "!"}
_WORDS = "|".join(_LOGICAL)
_GRAMMAR = Grammar(
    re.compile(
        r"(?P<space>[^\S\n]+|&[^\S\n]*(?:;[^\n]*)?\n(?:[^\S\n]*&)?)|(?P<comment>;[^\n]*)"
        rf"|(?P<number>(?:[0-9]+(?:\.(?!(?:{_WORDS})\.)[0-9]*)?|\.[0-9]+)(?:[ED][-+]?[0-9]+)?)"
        r'|(?P<name>[A-Z]\w*)|(?P<verbatim>"[^\n]*)'
        rf"|(?P<symbol>\.(?:{_WORDS})\.|\*\*|[<>=/]=|.)",
        re.DOTALL | re.ASCII,
    ),
    {"**": "^", "/=": "!=", "^": "'^'", **{f".{word}.": ours for word, ours in _LOGICAL.items()}},
    {"|": 10, "&": 20, **COMPARISONS, **ARITHMETIC},
    negation=30,
)
# The usual way to let NONMEM's integrator take more steps.
_HARMLESS_VERBATIM = re.compile(
    r'"(FIRST|LAST|MAIN|!.*|(IMAX|MXSTEP|MXSTP0\d)=\d+|COMMON/PRCOMG/[\w,]*'
    r"|INTEGER[\w,]*IMAX[\w,]*|USE\w+,ONLY:(IMAX|MXSTEP)|)"
)
EXITED = "exited"  # 1 after an EXIT. Names in the code are in capitals, so this one is free.
_SMALL = 2.8e-103  # what NONMEM's protected functions keep their arguments above
_SAME = ("EXP", "LOG", "LOG10", "SQRT", "ABS", "SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "TANH")
_FUNCTIONS = {
    **{prefix + name: name.lower() for name in _SAME for prefix in ("", "D")},
    "ALOG": "log",
    "ALOG10": "log10",
    "INT": "trunc",
    "DINT": "trunc",
    "GAMLN": "lgamma",
    "PHI": "pnorm",
    "MIN": "min",
    "MAX": "max",
    "DMIN1": "min",
    "DMAX1": "max",
}


class _FortranReader(Reader):
    def block(self) -> list[Statement]:
        """Up to the END or ELSE that closes it."""
        statements: list[Statement] = []
        while True:
            self.skip("\n")
            if self.peek().text in ("", "END", "ENDIF", "ENDDO", "ELSE", "ELSEIF"):
                return statements
            statements += self._statement()
            if self.peek().text not in ("\n", ""):
                raise self.unexpected("the end of the statement")

    def _statement(self) -> list[Statement]:
        token = self.peek()
        if token.kind == "verbatim":
            harmless = _HARMLESS_VERBATIM.fullmatch(re.sub(r"\s|;.*", "", self.take().text))
            return [] if harmless else [refused("verbatim Fortran is not supported", token.line)]
        if self.accept("IF"):
            return [self._conditional(token.line)]
        if self.accept("DO", "WHILE") or self.accept("DOWHILE"):
            self.condition()
            body = self.block()
            self._close("DO")
            cause = Unsupported("DO WHILE is not supported")
            return [Assign(name, cause, token.line) for name in assigned(body)]
        if self.accept("EXIT"):
            while self.peek().kind == "number":
                self.take()
            return [Assign(EXITED, 1.0, token.line)]
        if token.text in ("CALL", "RETURN", "WRITE", "PRINT", "OPEN", "CLOSE", "REWIND"):
            while self.peek().text not in ("\n", ""):
                self.take()
            acts = token.text in ("CALL", "RETURN")
            return [refused(f"{token.text} is not supported", token.line)] * acts
        if token.kind != "name":
            raise self.unexpected("a statement")
        target = self.operand()
        self.expect("=")
        return [Assign(target, self.expression(), token.line, self.comment(token.line))]

    def _conditional(self, line: int) -> If:
        condition = self.condition()
        if not self.accept("THEN"):
            return If(condition, self._statement(), [], line)
        then = self.block()
        following = self.peek().line
        if self.accept("ELSEIF") or self.accept("ELSE", "IF"):
            return If(condition, then, [self._conditional(following)], line)
        otherwise = self.block() if self.accept("ELSE") else []
        self._close("IF")
        return If(condition, then, otherwise, line)

    def _close(self, word: str) -> None:
        if not self.accept("END", word):
            self.expect(f"END{word}")


def read_code(record: Record) -> list[Statement]:
    """Names are in capitals. A phrase in brackets, such as (ONCE PER IND), sets CALLFL."""
    text = record.text
    opening: list[Statement] = []
    if phrase := re.match(r"(?:\s|;.*)*+\(([^)]*)\)", text):
        words = phrase[1].upper()
        calls = {"ONCE": 1.0, "IND": 1.0, "OBS": 0.0, "NEW": 0.0, "EVERY": -1.0}
        opening = [
            Assign("CALLFL", next((calls[w] for w in calls if w in words), -2.0), record.line)
        ]
        text = "\n" * phrase.group().count("\n") + text[phrase.end() :]
    _, comments = scan(text, record.line, _GRAMMAR)
    reader = _FortranReader(scan(text.upper(), record.line, _GRAMMAR)[0], _GRAMMAR, comments)
    statements = reader.block()
    if reader.peek().kind != "end":
        raise RefusalError(reader.peek().line, f"{reader.peek()} closes nothing.")
    return [*opening, *statements]


def our_function(node: Node, protect: bool) -> Node:
    """`protect` is $ABBREVIATED PROTECT, under which LOG is PLOG and so on."""
    if not isinstance(node, Call):
        return node
    protected = protect and node.name in ("LOG", "LOG10", "EXP", "SQRT")
    match "P" * protected + node.name, *node.arguments:
        case "PLOG" | "PLOG10" as name, x:
            return call(name[1:].lower(), call("max", x, _SMALL))
        case "PEXP", x:
            return call("exp", call("min", x, 100.0))
        case "PSQRT", x:
            return call("sqrt", call("max", x, 0.0))
        case "PNG", x:
            return call("max", x, 0.0)
        case "PNP", x:
            return call("max", x, _SMALL)
        case "PHE", x:
            return call("min", x, 100.0)
        case "PZR" | "PDZ" as name, x:
            away = call("ifelse", call("<", call("abs", x), _SMALL), _SMALL, x)
            return away if name == "PZR" else call("/", 1.0, away)
        case "MOD" | "DMOD", a, b:
            return call("-", a, call("*", b, call("trunc", call("/", a, b))))
    return Call(_FUNCTIONS.get(node.name, node.name), node.arguments)
