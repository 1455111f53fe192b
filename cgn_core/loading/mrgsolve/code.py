"""The C++ of $GLOBAL, $MAIN, $ODE, $TABLE and $PRED."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from cgn_core.loading.importing.scanning import (
    ARITHMETIC,
    COMPARISONS,
    SIGN,
    Grammar,
    Reader,
    Token,
    scan,
)
from cgn_core.loading.importing.tree import (
    Assign,
    Call,
    If,
    Node,
    RefusalError,
    Statement,
    Unsupported,
    call,
    refused,
)
from cgn_core.loading.mrgsolve.functions import RETURNED, Function, converted, result_of
from cgn_core.loading.mrgsolve.macros import Macros

_GRAMMAR = Grammar(
    re.compile(
        r"(?P<space>\s+|\\\n)|(?P<comment>//[^\n]*)|(?P<directive>#(?:\\\n|[^\n])*)"
        r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?[fFlL]?)"
        r"|(?P<name>[A-Za-z_]\w*(?:(?:::|\.)[A-Za-z_]\w*)*)"
        r"""|(?P<text>"[^"\n]*")|(?P<symbol>\*\*|&&|\|\||\+\+|--|[-+*/<>=!]=|.)"""
    ),
    # C's own ^, & and | act on bits.
    {"**": "^", "&&": "&", "||": "|", "and": "&", "or": "|", "not": "!", "true": "1", "false": "0"}
    | {mark: f"bitwise {mark}" for mark in "^&|"},
    {"?": 5, "|": 10, "&": 20, **COMPARISONS, "==": 35, "!=": 35, **ARITHMETIC, "%": 60},
    negation=SIGN,
)
_TYPES = {
    **dict.fromkeys(("double", "float", "localdouble"), "double"),
    **dict.fromkeys(("int", "localint"), "int"),
    **dict.fromkeys(("bool", "localbool"), "bool"),
    "capture": "capture",
    "void": "void",
}
_WHOLE = ("int", "bool")
_QUALIFIERS = ("const", "static", "constexpr", "inline", "unsigned", "long")
_FUNCTIONS = {"fmin": "min", "fmax": "max", "tgamma": "gamma", "DEXP": "exp"}
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", "++", "--")
_HARMLESS_IN_LOOPS = ("if", "for", "while", "simeps", "mrg.report")
_CLOSING = {"(": ")", "{": "}"}


def _tokens(text: str, line: int) -> list[Token]:
    return scan(text, line, _GRAMMAR)[0]


@dataclass
class Scope:
    """What one block's code leaves for the next."""

    macros: Macros = field(default_factory=lambda: Macros(_tokens))
    functions: dict[str, Function] = field(default_factory=dict)
    types: dict[str, str] = field(
        default_factory=lambda: dict.fromkeys(
            ("EVID", "NEWIND", "CMT", "self.evid", "self.newind", "self.cmt"), "int"
        )
    )
    captured: list[str] = field(default_factory=list)


def read_code(text: str, line: int, scope: Scope) -> list[Statement]:
    reader = _reader(text, line, scope)
    statements: list[Statement] = []
    while reader.peek().kind != "end":
        statements += reader.statement()
    return statements


def read_expression(text: str, line: int, scope: Scope) -> Node:
    """Of a capture, which matters only if it is observed."""
    reader = _reader(text, line, scope)
    try:
        value = reader.expression()
        reader.skip(";")
        if reader.peek().kind != "end":
            raise reader.unexpected(f"the end of {text}")
    except RefusalError as refusal:
        return Unsupported(refusal.cause.rstrip("."))
    return value


def _reader(text: str, line: int, scope: Scope) -> "_CReader":
    tokens, comments = scan(text, line, _GRAMMAR)
    return _CReader([*map(_plain, scope.macros.expanded(tokens))], comments, scope)


def _plain(token: Token) -> Token:
    if token.text == "!":
        return token._replace(kind="symbol")
    if token.kind == "name" and token.text.isdecimal():
        return token._replace(kind="number")
    return token._replace(text=token.text.removeprefix("std::").replace("::", "."))


class _CReader(Reader):
    def __init__(self, tokens: list[Token], comments: Mapping[int, str], scope: Scope) -> None:
        super().__init__(tokens, _GRAMMAR, comments)
        self._scope, self._namespace = scope, ""
        self._whole = False  # whether the expression read last is an integer
        self._function = ""  # the one whose body is being read
        self._own: dict[str, str] = {}  # its variables, each with a name that no other has

    def statement(self) -> list[Statement]:
        token = self.peek()
        if self.accept(";") or self.accept("using", "namespace", "std", ";"):
            return []
        if self.accept("{"):
            statements: list[Statement] = []
            outside = dict(self._own)
            while not self.accept("}"):
                statements += self.statement()
            self._own = outside
            return statements
        if self.accept("if"):
            condition, then = self.condition(), self.statement()
            return [
                If(condition, then, self.statement() if self.accept("else") else [], token.line)
            ]
        if self.accept("namespace"):
            self._namespace = "" if self.peek().text == "{" else f"{self.take().text}."
            statements, self._namespace = self.statement(), ""
            return statements
        if token.text in ("for", "while", "do"):
            return self._loop()
        if self.accept("return"):
            value = 0.0 if self.peek().text == ";" else self.expression()
            self.expect(";")
            return [Assign(RETURNED, value, token.line)]
        if token.text in ("switch", "using", "typedef", "struct", "class", "template", "goto"):
            raise RefusalError(token.line, f"{token} is not supported.")
        if token.text == "static" and self._function:
            raise RefusalError(token.line, "a static variable is not supported.")
        kind = self._type()
        if kind and self.peek().kind == "name" and self.peek(1).text == "(":
            self._define(kind)
            return []
        statements = self._assignment(kind)
        while self.accept(","):
            statements += self._assignment(kind)
        # Some plugins let a line's end stand for the semicolon.
        if not self.accept(";") and self.peek().line == self.peek(-1).line and self.peek().text:
            raise self.unexpected("';'")
        return statements

    def _type(self) -> str:
        """Empty if no declaration starts here."""
        words = []
        while self.peek().text in (*_QUALIFIERS, *_TYPES):
            words.append(self.take().text)
        kinds = [_TYPES[word] for word in words if word in _TYPES]
        return kinds[0] if kinds else "int" * bool({"unsigned", "long"} & {*words})

    def _group(self, opening: str) -> list[Token]:
        """The tokens up to the bracket that closes this one."""
        tokens, depth = [self.peek()], 1
        self.expect(opening)
        while depth:
            if (token := self.take()).kind == "end":
                raise RefusalError(tokens[0].line, f"a {opening!r} is never closed.")
            depth += (token.text == opening) - (token.text == _CLOSING[opening])
            tokens.append(token)
        return tokens

    def _loop(self) -> list[Statement]:
        """Most only draw a residual error again, which leaves the prediction as it is."""
        word = self.take()
        tokens = [] if word.text == "do" else self._group("(")
        if self.peek().text == "{":
            tokens += self._group("{")
        else:
            start = self.position
            self.statement()
            tokens += [self.peek(index) for index in range(start - self.position, 0)]
        if word.text == "do":
            self.expect("while")
            tokens += self._group("(")
        cause, changed = f"{word} is not supported", []
        for before, token, after in zip([word, *tokens], tokens, tokens[1:], strict=False):
            assigns = after.text in _ASSIGNMENTS or before.text in ("++", "--")
            is_command = before.text in (";", "{", "}", ")", "else") and after.text == "("
            acts = is_command and token.kind == "name" and token.text not in _HARMLESS_IN_LOOPS
            if acts or token.text == "return" or (assigns and token.text in (")", "]")):
                raise RefusalError(word.line, f"{cause}.")
            if assigns and token.kind == "name":
                changed.append(self._own.get(token.text, token.text))
        return [Assign(name, Unsupported(cause), word.line) for name in dict.fromkeys(changed)]

    def _define(self, kind: str) -> None:
        """What is wrong with a function matters only where it is called."""
        name, tokens = self.take(), self._group("(")
        if self.peek().text != "{":
            self.expect(";")
            return
        reader = _CReader([*tokens, *self._group("{")], {}, self._scope)
        whole_name = self._namespace + name.text
        try:
            if whole_name in self._scope.functions or self._namespace:
                raise RefusalError(name.line, "it is overloaded, or in a namespace.")
            function = reader.function(name.text, kind)
        except RefusalError as refusal:
            cause = f"the function {name} (line {refusal.line}): {refusal.cause.rstrip('.')}"
            function = Function({}, kind, Unsupported(cause))
        self._scope.functions[whole_name] = function

    def function(self, name: str, kind: str) -> Function:
        """From its parameters and its body."""
        self._function, parameters, shared = name, {}, set()
        self.expect("(")
        while not self.accept(")"):
            if not (its_kind := self._type()):
                raise RefusalError(self.peek().line, f"the type {self.peek()} is not supported.")
            is_reference = self.accept("bitwise &")
            parameters[own := self._declare(self.take().text, its_kind)] = its_kind
            shared |= {own} if is_reference else set()
            if self.peek().text != ")":
                self.expect(",")
        body = self.statement()
        variables = {n for n in self._scope.types if n.startswith(f"{name} ")} - shared
        return Function(
            parameters, kind, converted(result_of(name, body, variables, parameters), kind)
        )

    def _declare(self, name: str, kind: str) -> str:
        if self._function:
            ours = self._own[name] = f"{self._function} {name} {self.position}"
        else:
            ours = self._namespace + name
            self._scope.captured += [ours] * (kind == "capture")
        self._scope.types[ours] = kind
        return ours

    def _assignment(self, kind: str) -> list[Statement]:
        step = self.take().text if self.peek().text in ("++", "--") else ""
        token = self.peek()
        if token.kind != "name":
            raise self.unexpected("a statement")
        if self.peek(1).text == "[":
            raise RefusalError(token.line, f"the array {token} is not supported.")
        following = self.peek(1)
        if (
            not kind
            and following.line == token.line
            and (following.kind == "name" or following.text == "<")
        ):
            raise RefusalError(token.line, f"the type {token} is not supported.")
        if self.accept("simeps", "(", ")"):
            return []  # another draw has the same distribution
        target = self._declare(self.take().text, kind) if kind else self.operand()
        operator = step or self.peek().text
        if operator not in _ASSIGNMENTS:
            what = f"{token.text}()" if following.text == "(" else token.text
            return [] if kind else [refused(f"{what} is not supported", token.line)]
        if not step:
            self.take()
        self._whole = True
        value = 1.0 if operator in ("++", "--") else self.expression()
        if operator != "=":
            value = call(operator[0], target, value)
        wanted = self._scope.types.get(str(target), "")
        if wanted == "bool" or not self._whole or operator == "/=":
            value = converted(value, wanted)
        return [Assign(target, value, token.line, self.comment(token.line))]

    def operand(self) -> Node:
        token = self.peek()
        kind = self.peek(1).text if token.text == "(" else token.text
        kind = self.peek(2).text if token.text == "static_cast" else kind
        casts = (("(", kind, ")"), (kind,), ("static_cast", "<", kind, ">"))
        if kind in ("double", "int") and any(self.accept(*cast) for cast in casts):
            value = self.operand()
            self._whole = kind == "int"
            return call("trunc", value) if self._whole else value
        node = super().operand()
        if isinstance(node, Call) and token.kind == "name" and node.name in self._scope.functions:
            function = self._scope.functions[node.name]
            self._whole = function.kind in _WHOLE
            return function.applied(node.name, node.arguments)
        if token.kind == "number":
            self._whole = token.text.rstrip("lL").isdecimal()
            if octal := re.fullmatch(r"(0[0-7]{1,20})[lL]?", token.text):
                return float(int(octal[1], 8))
        elif token.text == "!":
            self._whole = True
        elif token.kind == "name" and isinstance(node, Call):
            self._whole &= node.name in ("abs", "min", "max")
            return _our_function(node)
        elif token.kind == "name":
            node = self._own.get(token.text, token.text)
            self._whole = self._scope.types.get(node) in _WHOLE
        return node

    def infix(self, operator: Token, left: Node, binding: int) -> Node:
        whole = self._whole
        if operator.text == "?":
            then, whole = self.expression(), self._whole
            self.expect(":")
            node: Node = call("ifelse", left, then, self.expression(binding - 1))
        else:
            node = super().infix(operator, left, binding)
        is_test = operator.text in (*COMPARISONS, "&", "|")
        self._whole = is_test or (whole and self._whole and operator.text != "^")
        # 1/2 is 0 in C++.
        return call("trunc", node) if operator.text == "/" and self._whole else _our_function(node)


def _our_function(node: Node) -> Node:
    match node:
        case Call("pow", (base, power)):
            return call("^", base, power)
        case Call("%" | "fmod", (a, b)):
            return call("-", a, call("*", b, call("trunc", call("/", a, b))))
        case Call("cbrt", (x,)):
            return call("*", call("sign", x), call("^", call("abs", x), call("/", 1.0, 3.0)))
        case Call("round", (x,)):
            return call("*", call("sign", x), call("round", call("abs", x)))
        case Call("gamma" | "transit" | "previous" | "dose" | "tad" as name):
            return Unsupported(f"the function {name!r} is not supported")
        case Call(name, arguments):
            return Call(_FUNCTIONS.get(name, name), arguments)
    return node
