"""All of a model's variables are global, so each keeps its value until it is assigned again."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import dropwhile

from cgn_core.loading.importing import flow, tree
from cgn_core.loading.importing.first_rows import IS_FIRST, FirstRows
from cgn_core.loading.importing.tree import Assign, If, Node, Statement, call

_FIRST = (IS_FIRST, call("<=", "NEWIND", 1.0), call("!=", "NEWIND", 2.0))
_LATER = (call(">", "NEWIND", 1.0), call(">=", "NEWIND", 2.0), call("==", "NEWIND", 2.0))


def with_lasting_values(
    main: Sequence[Statement], elsewhere: Sequence[Statement], first_rows: FirstRows
) -> list[Statement]:
    """What $MAIN computes only on a first row is computed on every row, from the first."""
    writes = Counter(statement.target for statement in tree.assignments([*main, *elsewhere]))
    result: list[Statement] = []
    for statement in main:
        body = _for_first_rows(statement)
        own = Counter(each.target for each in tree.assignments(body))
        if (
            body
            and all(writes[name] == own[name] for name in own)
            and not flow.Gaps(body, (), ()).early
        ):
            needs, held = first_rows.held(body, result)
            result += [*needs, *held]
        else:
            result.append(statement)
    return result


def _for_first_rows(statement: Statement) -> Sequence[Statement]:
    match statement:
        case If(condition, then, []) if condition in _FIRST:
            return then
        case If(condition, [], otherwise) if condition in _LATER:
            return otherwise
    return []


def with_starts(
    main: Sequence[Statement], starts: Mapping[str, float], inputs: Collection[str]
) -> list[Statement]:
    """F_GUT, GUT_0 and their like start each subject at a value that need not be 0."""
    gaps = flow.Gaps(main, (), starts)
    assigned, varying = tree.assigned(main), flow.influenced(main, inputs)
    defaults: list[Statement] = []
    for name, start in starts.items():
        if name in gaps.partial and gaps.conditional[name] & varying:
            defaults.append(Assign(name, call("ifelse", IS_FIRST, start, call("previous", name))))
        elif name not in assigned or name in gaps.early or name in gaps.conditional:
            defaults.append(Assign(name, start))
    return [*defaults, *main]


def without_gaps(
    statements: Sequence[Statement],
    results: Sequence[str],
    given: Collection[str],
    inputs: Collection[str],
    sortable: Collection[str],
) -> tuple[list[Statement], list[str]]:
    """Also gives those of `sortable` that vary, and are read above their only assignment."""
    gaps = flow.Gaps(statements, given, results)
    defaults: dict[str, Node] = dict.fromkeys(gaps.conditional, 0.0)
    varying = flow.influenced(statements, inputs)
    writes = Counter(statement.target for statement in tree.assignments(statements))
    moved = []
    for name in gaps.early:
        own = [s for s in tree.assignments(statements) if s.target == name]
        loops = name in flow.sources(statements, tree.used(own))
        if writes[name] > 1 or loops or name in gaps.conditional:
            defaults[name] = call("previous", name)
        elif name in varying and name in sortable:
            moved.append(name)
        elif name in varying:  # else it is the same on every row, and may as well be read early
            defaults[name] = call("previous", name)
    varying = flow.influenced(statements, [*inputs, *(n for n in gaps.early if n in defaults)])
    for name in gaps.partial:
        if gaps.conditional[name] & varying or _is_assigned_after_use(name, statements):
            defaults[name] = call("previous", name)
    return flow.with_defaults(statements, defaults), moved


def _is_assigned_after_use(name: str, statements: Sequence[Statement]) -> bool:
    later = dropwhile(lambda s: name not in tree.names(tree.read_by(s)), tree.flattened(statements))
    return name in tree.assigned(later)
