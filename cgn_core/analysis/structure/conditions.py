"""The model's switches and events, and what decides them."""

from collections.abc import Sequence

import numpy as np
from sympy import Expr, Symbol

from cgn_core.arrays import Ints, Mask
from cgn_core.data.evaluation import evaluated, known_values
from cgn_core.models.expressions import TIME, Call, leaves, operands, postorder
from cgn_core.problems.symbolic import Symbolic

_INEQUALITIES = ("lt", "le", "min", "max")
_COMPARISONS = (*_INEQUALITIES, "eq", "ne")


def columns_read(symbolic: Symbolic, roots: Sequence[Expr]) -> Mask:
    used = leaves(roots, symbolic.system.definitions)
    return np.array([Symbol(name) in used for name in symbolic.covariates], bool)


def row_kinds(symbolic: Symbolic, roots: Sequence[Expr]) -> Ints:
    """A number for each row of covariates, shared by rows that give `roots` the same form.

    Such rows have the same zeros and parameters, and are on the same side of each comparison.
    """
    schedule, read = symbolic.schedule, columns_read(symbolic, roots)
    rows, values = len(schedule.covariates), schedule.covariates
    sources = np.full(values.shape, -1) if schedule.sources is None else schedule.sources
    columns = dict(zip(symbolic.covariates, np.where(sources < 0, values, np.nan).T, strict=True))
    constants = dict(zip(symbolic.inputs[::-1], symbolic.constants[::-1], strict=False))
    for name in list(constants)[: len(constants) - symbolic.effects]:
        columns[name] = np.broadcast_to(constants[name], rows)
    compared = [node.arguments for node in _calls(symbolic, roots, _COMPARISONS)]
    operand = [part for pair in compared for part in pair]
    found = evaluated(operand, symbolic.system.definitions, known_values(columns), rows)
    sides = [np.nan_to_num(np.sign(found[a].number - found[b].number)) for a, b in compared]
    return numbered(np.column_stack([sources[:, read], values[:, read] == 0, *sides]))


def numbered(table: np.ndarray) -> Ints:
    """Equal rows get equal numbers."""
    varying = table[:, (table != table[:1]).any(axis=0)]
    if not varying.size:
        return np.zeros(len(table), int)
    return np.unique(varying, axis=0, return_inverse=True)[1].ravel()


def has_uncertain_switches(symbolic: Symbolic, count: int) -> bool:
    """Whether the states or the first `count` inputs decide a switch that time does not."""
    system = symbolic.system
    roots = [*system.expressions(), *(part for output in symbolic.outputs for part in output)]
    inputs = set(map(Symbol, symbolic.inputs[:count]))
    if (sources := symbolic.schedule.sources) is not None:
        estimated = np.flatnonzero(((sources >= 0) & (sources < count)).any(axis=0))
        inputs |= {Symbol(symbolic.covariates[column]) for column in estimated.tolist()}
    deciding = (
        leaves([node], system.definitions) for node in _calls(symbolic, roots, _INEQUALITIES)
    )
    return any(own & set(system.states) or (own & inputs and TIME not in own) for own in deciding)


def _calls(symbolic: Symbolic, roots: Sequence[Expr], names: Sequence[str]) -> list[Call]:
    nodes = postorder(roots, lambda node: operands(node, symbolic.system.definitions))
    return [node for node in nodes if isinstance(node, Call) and node.name in names]
