"""What a model's statements need of each other."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import sympy

from cgn_core.loading.importing.algebra import folded
from cgn_core.loading.importing.tree import (
    Assign,
    Call,
    If,
    Node,
    Plain,
    Statement,
    assigned,
    assignments,
    call,
    expanded,
    flattened,
    is_call,
    names,
    read_by,
    rewritten,
)

_STATES = object()  # stands for every target that is no variable, such as d/dt(x)


def decided(statements: Iterable[Statement]) -> list[Statement]:
    """Without the branches that a constant condition rules out."""

    def decide(statement: Statement) -> Sequence[Statement]:
        if isinstance(statement, If) and isinstance(known := folded(statement.condition), float):
            return statement.then if known else statement.otherwise
        return [statement]

    return expanded(statements, decide)


def _links(
    statements: Sequence[Statement], tested: Sequence[str] = ()
) -> Iterator[tuple[object, str]]:
    """Each target, with each name that its value or a condition around it reads."""
    for statement in statements:
        read = [*tested, *names(read_by(statement))]
        if isinstance(statement, If):
            yield from _links([*statement.then, *statement.otherwise], read)
        else:
            target = statement.target if isinstance(statement, Assign) else None
            yield from ((target if isinstance(target, str) else _STATES, name) for name in read)


def _reached(links: Iterable[tuple[Any, Any]], starts: Iterable[object]) -> set[str]:
    onward = defaultdict(list)
    for here, there in links:
        onward[here].append(there)
    found, stack = set(), list(starts)
    while stack:
        if (here := stack.pop()) not in found:
            found.add(here)
            stack += onward[here]
    return {name for name in found if isinstance(name, str)}


def sources(statements: Sequence[Statement], results: Iterable[object]) -> set[str]:
    """The results, and the names that decide their values."""
    return _reached(_links(statements), results)


def influenced(statements: Sequence[Statement], causes: Iterable[str]) -> set[str]:
    """The causes, and the variables whose values they decide, be it only by a condition."""
    return _reached(((name, target) for target, name in _links(statements)), causes)


def depending(statements: Sequence[Statement], causes: Iterable[str]) -> set[str]:
    """The causes, and the variables that are computed from them."""
    return influenced(assignments(statements), causes)


def needed(statements: Sequence[Statement], results: Iterable[str]) -> list[Statement]:
    """Without the variables on which neither the results nor the states depend."""
    live = sources(statements, [*results, _STATES])
    return _filtered(statements, lambda target: not isinstance(target, str) or target in live)


def only(statements: Sequence[Statement], variables: Collection[str]) -> list[Statement]:
    """The assignments to these, under their conditions."""
    return _filtered(statements, lambda target: target in variables)


def _filtered(
    statements: Sequence[Statement], wanted: Callable[[Node | None], bool]
) -> list[Statement]:
    def keep(statement: Statement) -> list[Statement]:
        if isinstance(statement, If):
            return [statement] * bool(statement.then or statement.otherwise)
        return [statement] * wanted(statement.target if isinstance(statement, Assign) else None)

    return expanded(statements, keep)


def inlined(statements: Sequence[Statement], helpers: Collection[str]) -> list[Statement]:
    """`h = a` and a later `d/dt(x) = h` become `d/dt(x) = a`, where nothing else touches h."""
    writes = Counter(statement.target for statement in assignments(statements))
    reads = Counter(name for s in flattened(statements) for name in names(read_by(s)))
    top = [statement for statement in statements if isinstance(statement, Assign)]
    simple = {s.target for s in top if s.target in helpers and writes[s.target] == 1}
    users = {s.value: s for s in top if s.value in simple and reads[str(s.value)] == 1}
    return [
        replace(s, target=users[s.target].target)
        if isinstance(s, Assign) and s.target in users
        else s
        for s in statements
        if not (isinstance(s, Assign) and users.get(s.value) is s)
    ]


def in_order(statements: Sequence[Statement], states: Sequence[str]) -> list[Statement]:
    """With cmt() lines, if the d/dt lines would number the states otherwise."""
    rates = [call("d/dt", state) for state in states]
    found = [statement.target for statement in assignments(statements)]
    if [target for target in found if target in rates] == rates:
        return list(statements)
    return [*(Plain(call("cmt", state)) for state in states), *statements]


class Gaps:
    """Variables that may have no value where they are read. Those `given` always have one."""

    def __init__(
        self, statements: Sequence[Statement], given: Collection[str], results: Iterable[str]
    ) -> None:
        self._has_value: dict[str, Any] = {
            name: sympy.false for name in assigned(statements) if name not in given
        }
        self._versions = Counter[str]()
        self._atoms: dict[object, Any] = {}
        self.early: dict[str, None] = {}  # read above their first assignment
        self.partial: dict[str, None] = {}  # read where no condition may have assigned them
        self.conditional: dict[str, set[str]] = {}  # first assigned under conditions on these
        self._walk([*statements, *map(Plain, results)], sympy.true, set())

    def _walk(self, statements: Sequence[Statement], path: Any, tested: set[str]) -> None:
        for statement in statements:
            for name in names(rewritten(read_by(statement) or 0.0, _without_previous)):
                self._read(name, path)
            if isinstance(statement, If):
                self._branches(statement, path, tested | set(names(statement.condition)))
            elif isinstance(statement, Assign) and isinstance(statement.target, str):
                self._assign(statement.target, path, tested)

    def _assign(self, name: str, path: Any, tested: set[str]) -> None:
        self._versions[name] += 1
        if self._has_value.get(name, sympy.true) is not sympy.true:
            self._has_value[name] |= path
            if tested:
                self.conditional.setdefault(name, set()).update(tested)

    def _branches(self, statement: If, path: Any, tested: set[str]) -> None:
        condition = self._formula(statement.condition)
        self._walk(statement.then, path & condition, tested)
        self._walk(statement.otherwise, path & ~condition, tested)

    def _read(self, name: str, path: Any) -> None:
        has_value = self._has_value.get(name, sympy.true)
        if has_value is sympy.false:
            self.early[name] = None
        elif has_value is sympy.true or name in self.partial:
            return
        elif sympy.satisfiable(path & ~has_value):
            self.partial[name] = None

    def _formula(self, condition: Node) -> Any:
        """In terms of `<` alone, so that opposite comparisons are seen to be opposite."""
        match condition:
            case Call("&", (a, b)):
                return self._formula(a) & self._formula(b)
            case Call("|", (a, b)):
                return self._formula(a) | self._formula(b)
            case Call("!", (a,)):
                return ~self._formula(a)
            case Call("<" | "<=" | ">" | ">=" | "==" | "!=" as name, (a, b)):
                less, more = self._atom(Call("<", (a, b))), self._atom(Call("<", (b, a)))
                holds = {"<": less, ">": more & ~less, "<=": less | ~more, ">=": ~less}
                return (holds | {"==": ~less & ~more, "!=": less | more})[name]
        return self._atom(condition)

    def _atom(self, node: Node) -> Any:
        key = (node, *(self._versions[name] for name in names(node)))
        return self._atoms.setdefault(key, sympy.Dummy())


def _without_previous(node: Node) -> Node:
    return 0.0 if is_call(node, "previous") else node


def with_defaults(statements: Sequence[Statement], defaults: dict[str, Node]) -> list[Statement]:
    """Each default stands just above the first statement that touches its variable."""
    result: list[Statement] = []
    left = dict(defaults)
    for statement in statements:
        read = [name for part in flattened([statement]) for name in names(read_by(part))]
        for name in dict.fromkeys([*assigned([statement]), *read]):
            if name in left and not (
                left[name] == 0.0 and _always_assigns([statement], name, read)
            ):
                result.append(Assign(name, left[name], statement.line))
            left.pop(name, None)
        result.append(statement)
    return result


def _always_assigns(statements: Sequence[Statement], name: str, read: Collection[str]) -> bool:
    """Whether the first of the statements to assign it does so in every branch."""
    first = next((statement for statement in statements if name in assigned([statement])), None)
    if isinstance(first, If):
        return all(_always_assigns(part, name, read) for part in (first.then, first.otherwise))
    return first is not None and name not in read
