"""A model's own C++ functions, each as one expression, and the `return` that they need."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import NamedTuple

from cgn_core.loading.importing import tree
from cgn_core.loading.importing.tree import Assign, If, Node, RefusalError, Statement, Unsupported

RETURNED = "<returned>"  # `return x` assigns to this name
_MOST_RETURNS = 12  # each may double the code that follows it
_MOST_NODES = 10_000


class Function(NamedTuple):
    parameters: dict[str, str]  # with their types
    kind: str
    value: Node

    def applied(self, name: str, arguments: Sequence[Node]) -> Node:
        if isinstance(self.value, Unsupported):
            return self.value
        if len(arguments) != len(self.parameters):
            return Unsupported(f"the function {name!r} takes {len(self.parameters)} argument(s)")
        given = zip(self.parameters.items(), arguments, strict=True)
        values = {parameter: converted(value, kind) for (parameter, kind), value in given}
        return _bounded(tree.substituted(self.value, values))


def converted(value: Node, kind: str) -> Node:
    """As by an assignment to a variable of this type."""
    if kind == "bool":
        return tree.call("!=", value, 0.0)
    return tree.call("trunc", value) if kind == "int" else value


def _bounded(value: Node) -> Node:
    too_long = next(islice(tree.nodes(value), _MOST_NODES, None), None) is not None
    return Unsupported("this function is too long to be written out") if too_long else value


def without_jumps(statements: Sequence[Statement]) -> list[Statement]:
    """What follows a conditional `return` moves into the branches that reach it."""
    returns = [each for each in tree.assignments(statements) if each.target == RETURNED]
    if len(returns) > _MOST_RETURNS:
        raise RefusalError(
            returns[-1].line, f"more than {_MOST_RETURNS} returns are not supported."
        )
    return _nested(statements)


def _nested(statements: Sequence[Statement]) -> list[Statement]:
    for index, statement in enumerate(statements):
        if RETURNED in tree.assigned([statement]):
            if isinstance(statement, If):
                rest = statements[index + 1 :]
                then, otherwise = (
                    _nested([*b, *rest]) for b in (statement.then, statement.otherwise)
                )
                statement = If(statement.condition, then, otherwise, statement.line)
            return [*statements[:index], statement]
    return list(statements)


def result_of(
    name: str, body: Sequence[Statement], own: Collection[str], parameters: Collection[str]
) -> Node:
    """`own` are the variables that it may assign."""
    for statement in tree.flattened(body):
        if not isinstance(statement, If) and getattr(statement, "target", "") not in (
            *own,
            RETURNED,
        ):
            return Unsupported(f"the function {name!r} does more than return a value")
    unset = Unsupported(f"the function {name!r} may leave a value unassigned")
    values: dict[str, Node] = {n: unset for n in (*own, RETURNED) if n not in parameters}
    return _after(without_jumps(body), values | {n: n for n in parameters})[RETURNED]


def _after(statements: Sequence[Statement], values: dict[str, Node]) -> dict[str, Node]:
    values = dict(values)
    for statement in statements:
        if isinstance(statement, Assign):
            values[str(statement.target)] = _bounded(tree.substituted(statement.value, values))
        elif isinstance(statement, If):
            condition = tree.substituted(statement.condition, values)
            then, otherwise = _after(statement.then, values), _after(statement.otherwise, values)
            for name, value in then.items():
                if value is not otherwise[name]:
                    values[name] = _bounded(tree.call("ifelse", condition, value, otherwise[name]))
    return values
