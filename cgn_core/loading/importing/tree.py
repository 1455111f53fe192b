"""Model code as trees that remember their lines, whichever language it was written in."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace


class RefusalError(Exception):
    """Something on a line of the model file cannot be carried over. Line 0 is the whole file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line, self.cause = line, cause


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Unsupported:
    """It is refused only if the model turns out to depend on it."""

    cause: str


@dataclass(frozen=True)
class Call:
    """A function, or an operator as our equations spell it. `neg` is the sign."""

    name: str
    arguments: tuple["Node", ...]


Node = float | str | Text | Unsupported | Call  # a str is a name


@dataclass(frozen=True)
class Assign:
    target: Node  # a name, or a call such as d/dt(x)
    value: Node
    line: int = 0
    comment: str = ""


@dataclass(frozen=True)
class If:
    condition: Node
    then: Sequence["Statement"]
    otherwise: Sequence["Statement"]
    line: int = 0


@dataclass(frozen=True)
class Plain:
    """A node by itself, such as cmt(x), or else only a comment."""

    value: Node | None
    line: int = 0
    comment: str = ""


Statement = Assign | If | Plain


def call(name: str, *arguments: Node) -> Call:
    return Call(name, arguments)


def heading(text: str) -> Plain:
    return Plain(None, comment=text)


def refused(cause: str, line: int) -> Plain:
    return Plain(Unsupported(cause), line)


def is_call(node: Node | None, *names: str) -> bool:
    return isinstance(node, Call) and node.name in names


def nodes(node: Node | None) -> Iterator[Node]:
    stack = [] if node is None else [node]
    while stack:
        yield (current := stack.pop())
        stack += reversed(current.arguments) if isinstance(current, Call) else ()


def names(node: Node | None) -> list[str]:
    return [part for part in nodes(node) if isinstance(part, str)]


def terms(node: Node, operator: str = "+") -> list[Node]:
    if isinstance(node, Call) and node.name == operator:
        return [term for part in node.arguments for term in terms(part, operator)]
    return [node]


def rewritten(node: Node, rule: Callable[[Node], Node]) -> Node:
    """The rule sees each node after its arguments."""
    if isinstance(node, Call):
        node = Call(node.name, tuple(rewritten(part, rule) for part in node.arguments))
    return rule(node)


def substituted(node: Node, new: Mapping[str, Node]) -> Node:
    return rewritten(node, lambda part: new.get(part, part) if isinstance(part, str) else part)


def flattened(statements: Iterable[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        if isinstance(statement, If):
            yield from flattened([*statement.then, *statement.otherwise])


def assignments(statements: Iterable[Statement]) -> list[Assign]:
    return [statement for statement in flattened(statements) if isinstance(statement, Assign)]


def assigned(statements: Iterable[Statement]) -> dict[str, int]:
    """The variables, each with its first line."""
    found: dict[str, int] = {}
    for statement in assignments(statements):
        if isinstance(statement.target, str):
            found.setdefault(statement.target, statement.line)
    return found


def read_by(statement: Statement) -> Node | None:
    return statement.condition if isinstance(statement, If) else statement.value


def nodes_in(statement: Statement) -> Iterator[Node]:
    """Those of its target too, but not those of its branches."""
    yield from nodes(read_by(statement))
    yield from nodes(statement.target if isinstance(statement, Assign) else None)


def used(statements: Iterable[Statement]) -> dict[str, int]:
    """The names that are read, each with its first line."""
    found: dict[str, int] = {}
    for statement in flattened(statements):
        for name in names(read_by(statement)):
            found.setdefault(name, statement.line)
    return found


def expanded(
    statements: Iterable[Statement], rule: Callable[[Statement], Iterable[Statement]]
) -> list[Statement]:
    """Each statement replaced by any number. The rule sees an `if` after its branches."""
    result: list[Statement] = []
    for statement in statements:
        if isinstance(statement, If):
            then, otherwise = expanded(statement.then, rule), expanded(statement.otherwise, rule)
            statement = replace(statement, then=then, otherwise=otherwise)
        result += rule(statement)
    return result


def translated(statements: Iterable[Statement], rule: Callable[[Node], Node]) -> list[Statement]:
    """Every node rewritten, those of the targets too."""

    def translate(statement: Statement) -> Iterator[Statement]:
        if isinstance(statement, If):
            yield replace(statement, condition=rewritten(statement.condition, rule))
        elif isinstance(statement, Assign):
            target, value = rewritten(statement.target, rule), rewritten(statement.value, rule)
            yield replace(statement, target=target, value=value)
        elif statement.value is None:
            yield statement
        else:
            yield replace(statement, value=rewritten(statement.value, rule))

    return expanded(statements, translate)


def renamed(statements: Iterable[Statement], new: Mapping[str, Node]) -> list[Statement]:
    return translated(statements, lambda n: new.get(n, n) if isinstance(n, str) else n)


def unique(name: str, taken: set[str]) -> str:
    """A name that is not yet taken, and now is."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
