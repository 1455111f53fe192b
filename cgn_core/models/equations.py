"""Statements of the equation language, gathered into a `System`."""

import math
from collections.abc import Callable, Collection, Mapping

from sympy import Expr, Symbol

from cgn_core import limits
from cgn_core.errors import suggest
from cgn_core.files.notes import warn
from cgn_core.models.expressions import TIME, ZERO, CycleError, ifelse, leaves, number
from cgn_core.models.extensions import Extensions
from cgn_core.models.linear_compartments import CENTRAL, DEPOT, linear_compartments
from cgn_core.models.requests import HasText, OfDoses
from cgn_core.models.syntax import Parser, Token, parse_expression, tokenize
from cgn_core.models.system import Dosing, System

_BUILT_IN = {"t": TIME, "time": TIME, "Time": TIME, "TIME": TIME, "pi": number(math.pi)}
_DOSING = {
    "alag": "lag",
    "lag": "lag",
    "f": "bioavailability",
    "F": "bioavailability",
    "rate": "rate",
    "dur": "duration",
}
_RATE, _INITIAL, _VARIABLE = "d/dt", "initial", "variable"
Target = tuple[str, str]  # what is set, and of which name


class Equations:
    """Parsed equations. `declared` are the parameters, constants and random effects.

    Statements act in order. A name that is assigned once may also be used above its assignment.
    A data column may be assigned too, as in `WT = WT / 70`; until then it has the data's value.
    `formulas` are variables defined beforehand, each by its text and its place.
    """

    _built_in: Mapping[str, Expr] = _BUILT_IN

    def __init__(
        self,
        text: str,
        declared: Collection[str],
        file: str,
        line: int = 0,
        is_column: Callable[[str], bool] = lambda _: False,
        formulas: Mapping[str, tuple[str, str]] | None = None,
    ) -> None:
        self._declared, self._is_column = declared, is_column
        self._formulas = formulas or {}
        self._definitions: dict[Symbol, Expr] = {}
        self._values: dict[Target, Expr] = {}
        self._assigned: dict[Target, Token] = {}
        self._outside: dict[Target, Expr] = {}  # as set before the current branch began
        self._reassigned: set[str] = set()
        self._read: dict[str, Token] = {}  # names used before any assignment, at their first use
        self._numbered: dict[str, Token] = {}  # by cmt(x) or d/dt(x), whichever comes first
        self._extensions = Extensions(self._definitions, self._resolve)
        self.requests = self._extensions.requests
        for name, (formula, place) in self._formulas.items():
            self._assigned[_VARIABLE, name] = Token("name", name, place)
            self._set((_VARIABLE, name), self._parsed(formula, place))
        parser = Parser(tokenize(text, file, line), self._resolve, special=self._extensions.read)
        self._block(parser, until="")
        self._add_linear_compartments()
        self.changed_columns = self._changed_columns()
        self.states = [name for name in self._numbered if (_RATE, name) in self._assigned]
        limits.check(file, "states", len(self.states), limits.STATES)
        self._check_targets()
        self.system = self._build()
        self._complete()
        self._check_cycles()

    def expression(self, text: str, place: str) -> Expr:
        """One more expression, which sees every name of the equations."""
        expression = self._parsed(text, place)
        self._complete()
        return expression

    def describe(self, name: str) -> str:
        """Say in the user's terms what a symbol without a definition stands for."""
        match self.requests.get(name):
            case OfDoses():
                return "the doses, which tad() and its like use"
            case HasText(column):
                return column
        return "the time" if name == TIME.name else name

    def _parsed(self, text: str, place: str) -> Expr:
        return parse_expression(text, place, self._resolve, special=self._extensions.read)

    def _complete(self) -> None:
        """Define what could not be known until every statement had been read."""
        for name, token in self.undefined.items():
            if not self._is_column(name) and self._extensions.supply(token):
                del self._read[name]
        variables = {name: v for (kind, name), v in self._values.items() if kind == _VARIABLE}
        self._extensions.complete(self.system, variables)

    def _add_linear_compartments(self) -> None:
        if (wanted := self._extensions.linear) is None:
            return
        token, names = wanted.token, wanted.names
        variables = [name for kind, name in self._values if kind == _VARIABLE]
        found = linear_compartments(
            names or [*self._declared, *variables],
            lambda name: self._resolve(Token("name", name, token.place)),
            token.place,
        )
        for state, rate in found.rates.items():
            if (_RATE, state.name) in self._assigned:
                raise token.error(f"linCmt() has a state {state.name} of its own. Rename yours.")
            self._assigned[_RATE, state.name] = Token("name", state.name, token.place)
            self._set((_RATE, state.name), rate)
        self._definitions[wanted.symbol] = CENTRAL / found.volume
        # rxode2 numbers the depot and the central compartment before all others.
        dosed = {state.name: token for state in found.rates if state in (DEPOT, CENTRAL)}
        self._numbered = dosed | self._numbered | {state.name: token for state in found.rates}

    @property
    def names(self) -> list[str]:
        return self.own_names

    @property
    def own_names(self) -> list[str]:
        """Those that the problem file defines."""
        variables = [name for kind, name in self._values if kind == _VARIABLE]
        return [*self._declared, *self.states, *variables]

    @property
    def undefined(self) -> dict[str, Token]:
        """Names that must be data columns, each with its first use."""
        known = set(self.names) - set(self.changed_columns)
        return {name: token for name, token in self._read.items() if name not in known}

    def _changed_columns(self) -> dict[str, Token]:
        """Columns whose use above an assignment cannot mean the assigned value."""
        return {
            name: self._assigned[kind, name]
            for (kind, name), value in self._values.items()
            if kind == _VARIABLE
            and name in self._read
            and name not in (*self._declared, *self._formulas)
            and self._is_column(name)
            and (name in self._reassigned or Symbol(name) in leaves([value], self._definitions))
        }

    def _resolve(self, token: Token) -> Expr:
        if (_VARIABLE, token.text) in self._values:
            return self._values[_VARIABLE, token.text]
        if token.text in self._built_in and token.text not in self._declared:
            return self._built_in[token.text]
        self._read.setdefault(token.text, token)
        return Symbol(token.text)

    def _block(self, parser: Parser, until: str) -> None:
        while not parser.accept(until):
            if parser.peek().kind == "end":
                raise parser.peek().error("a '{' is never closed.")
            if not (parser.accept("\n") or parser.accept(";")):
                self._statement(parser)

    def _statement(self, parser: Parser) -> None:
        if parser.accept("if", "("):
            self._conditional(parser)
            return
        if (
            parser.peek(3).text == ")"
            and parser.peek(2).kind == "name"
            and parser.accept("cmt", "(")
        ):
            self._numbered.setdefault(parser.peek().text, parser.take())
            parser.expect(")")
            parser.expect_end()
            return
        kind, token = self._target(parser)
        if kind == _RATE:
            self._numbered.setdefault(token.text, token)
        self._extensions.rate_of = token.text if kind == _RATE else None
        parser.expect("=")
        value = parser.expression()
        self._extensions.rate_of = None
        parser.expect_end()
        target = (kind, token.text)
        if target in self._values:
            if kind != _VARIABLE and self._values[target] is not self._outside.get(target):
                first = self._assigned[target].place
                raise token.error(f"{kind} of {token} is set twice; first at {first}.")
            if kind == _VARIABLE:
                self._reassigned.add(token.text)
        elif kind == _VARIABLE and token.text in self._declared and token.text not in self._read:
            raise token.error(
                f"{token} is a parameter or constant, which this would hide. Rename one."
            )
        self._assigned.setdefault(target, token)
        self._set(target, value)

    def _target(self, parser: Parser) -> tuple[str, Token]:
        if parser.accept("d", "/", "dt", "("):
            kind = _RATE
        else:
            token = parser.name()
            if not parser.accept("("):
                return _VARIABLE, token
            if parser.accept("0", ")"):
                return _INITIAL, token
            if token.text not in (*_DOSING, "mtime"):
                raise token.error(
                    f"{token.text}(...) cannot be assigned. "
                    "Write d/dt(x), x(0), alag(x), f(x), rate(x) or dur(x)."
                )
            # Conditions on time are met exactly anyway, so a model time is just a variable.
            kind = _DOSING.get(token.text, _VARIABLE)
        token = parser.name()
        parser.expect(")")
        return kind, token

    def _set(self, target: Target, value: Expr) -> None:
        version = Symbol(f"{target[1]}#{len(self._definitions)}")
        self._definitions[version] = value
        self._values[target] = version

    def _conditional(self, parser: Parser) -> None:
        start = parser.peek()
        condition = parser.expression()
        parser.expect(")")
        before = dict(self._values)
        then = self._branch(parser, before)
        while parser.peek().text == "\n" and parser.peek(1).text in ("\n", "else"):
            parser.take()
        otherwise = self._branch(parser, before) if parser.accept("else") else before
        self._values = dict(before)
        for target in {**then, **otherwise}:
            kind, name = target
            default = Symbol(name) if name in self._declared else None
            if kind == _VARIABLE and self._is_column(name):
                default = Symbol(name)
                if target not in then or target not in otherwise:
                    self._read.setdefault(name, self._assigned[target])
            default = Dosing._field_defaults.get(kind, default)
            if_true, if_false = then.get(target, default), otherwise.get(target, default)
            if if_true is None or if_false is None:
                raise start.error(f"{name!r} is set in only one branch. Set it above the 'if' too.")
            if if_true != if_false:
                self._set(target, ifelse(condition, if_true, if_false))

    def _branch(self, parser: Parser, before: dict[Target, Expr]) -> dict[Target, Expr]:
        self._values, outer = dict(before), self._outside
        self._outside = before
        parser.descend(1)
        while parser.accept("\n"):
            pass
        if parser.accept("{"):
            self._block(parser, until="}")
        else:
            self._statement(parser)
        parser.descend(-1)
        self._outside = outer
        return self._values

    def _check_targets(self) -> None:
        states = set(self.states)
        for (kind, name), token in self._assigned.items():
            if kind in (_RATE, _VARIABLE) and name in _BUILT_IN and name != "pi":
                raise token.error(f"{token} is the time and cannot be set.")
            if kind == _RATE and (name in self._declared or name in _BUILT_IN):
                raise token.error(f"the state {token} has the name of a parameter or constant.")
            if kind == _VARIABLE and name in states:
                raise token.error(f"{token} is a state. For its start value write {name}(0) = ...")
            if kind not in (_RATE, _VARIABLE) and name not in states:
                raise token.error(f"{token} has no d/dt line. {suggest(name, self.states)}")
        for name, token in self._numbered.items():
            if name not in states and (_VARIABLE, name) not in self._assigned:
                raise token.error(f"{token} has no d/dt line. {suggest(name, self.states)}")
        for name in self._reassigned:
            if name in self._read and name not in (*self._declared, *self.changed_columns):
                raise self._read[name].error(f"{name!r} is used before it is first assigned.")

    def _build(self) -> System:
        def of_kind(wanted: str) -> dict[Symbol, Expr]:
            return {Symbol(name): v for (kind, name), v in self._values.items() if kind == wanted}

        for symbol, value in of_kind(_VARIABLE).items():
            if symbol.name not in self._declared and symbol.name not in self.changed_columns:
                self._definitions[symbol] = value
        rates = {Symbol(name): self._values[_RATE, name] for name in self.states}
        dosing: dict[Symbol, Dosing] = {}
        for kind in Dosing._fields:
            for state, value in of_kind(kind).items():
                dosing[state] = dosing.get(state, Dosing())._replace(**{kind: value})
        for name, token in self._extensions.fed.items():
            if ("bioavailability", name) not in self._values:
                dosing[Symbol(name)] = dosing.get(Symbol(name), Dosing())._replace(
                    bioavailability=ZERO
                )
                warn(
                    f"{token.place}: doses reach {name} through transit() alone. rxode2 adds them "
                    f"at once as well, unless EVID is 7. Write f({name}) = 0 or 1 to choose."
                )
        return System(rates, self._definitions, of_kind(_INITIAL), dosing)

    def _check_cycles(self) -> None:
        definitions = {**self._definitions, **self.system.initial}
        try:
            leaves(definitions, definitions)
        except CycleError as cycle:
            names = list(dict.fromkeys(symbol.name.split("#")[0] for symbol in cycle.symbols))
            names = [name for name in names if not name.startswith("<")]
            kinds = (_VARIABLE, _INITIAL, *Dosing._fields)
            token = next(filter(None, (self._assigned.get((kind, names[0])) for kind in kinds)))
            loop = " -> ".join([*names, names[0]])
            raise token.error(f"{names[0]!r} is defined in terms of itself: {loop}.") from None
