"""Which parameters only scale or shift predictions, or scale their noise.

Such a parameter is absent from the dynamics, and each observation that it touches has the form

    prediction = unknown * (a product of them) + known numbers * (other products),
    sd = unknown * (one of them),

so that one simulation tells the predictions and the noise for all their values.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from math import isnan, nan
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from cgn_core.arrays import Floats
from cgn_core.data.schedule import OBSERVE
from cgn_core.models.expressions import as_float, leaves, operands, postorder
from cgn_core.problems.problem import Problem
from cgn_core.problems.symbolic import Symbolic

# Positions of parameters, in order; ~j stands for the reciprocal of parameter j.
Product = tuple[int, ...]
# The coefficient of each product; NaN where only a simulation can tell it.
Polynomial = dict[Product, float]
_UNKNOWN: Polynomial = {(): nan}
_MOST_TERMS = 16  # a longer sum is not multiplied out


class Form(NamedTuple):
    prediction: Polynomial
    sd: Polynomial


def factors(products: Iterable[Product]) -> set[int]:
    return {factor for product in products for factor in product}


def _parameters(products: Iterable[Product]) -> set[int]:
    return {max(factor, ~factor) for factor in factors(products)}


def output_forms(problem: Problem, symbolic: Symbolic, constants: Floats) -> list[Form]:
    """For each observation, its form in as many parameters as allow one."""
    schedule, definitions = symbolic.schedule, symbolic.system.definitions
    records = schedule.records[schedule.records["kind"] == OBSERVE]
    records = records[np.argsort(records["observation"])]
    covariates = [Symbol(name) for name in symbolic.covariates]
    used = [leaves(output, definitions) for output in symbolic.outputs]
    # Observations of one output that read the same covariates have one form.
    kinds: dict[tuple[int, tuple[tuple[Symbol, float, int], ...]], list[int]] = {}
    for index, (output, row) in enumerate(records[["target", "row"]].tolist()):
        cells = tuple(
            (symbol, float(schedule.covariates[row, column]), int(schedule.sources[row, column]))
            for column, symbol in enumerate(covariates)
            if symbol in used[output] and schedule.sources is not None
        )
        kinds.setdefault((output, cells), []).append(index)

    count, candidates = len(problem.parameters), _outside_dynamics(problem, symbolic)
    # The closed forms are those of normal errors, weighted by the simulation's sds.
    special = problem.noise.laplace | (problem.observations.censored != 0)
    special |= np.isin(problem.observations.output, list(problem.noise.own_levels))
    while True:
        inputs: list[Polynomial] = [
            {(j,): 1.0} if j in candidates else _UNKNOWN for j in range(count)
        ]
        inputs += [{(): float(value)} for value in constants]
        known = dict(zip(map(Symbol, symbolic.inputs), inputs, strict=True))
        forms: dict[int, Form] = {}
        refused: set[int] = set()
        for (output, cells), members in kinds.items():
            cell_values: dict[Symbol, Polynomial] = {
                name: inputs[j] if j >= 0 else {(): value} for name, value, j in cells
            }
            expand = _Expansion(definitions, known | cell_values)
            prediction, *sd = map(expand, symbolic.outputs[output])
            forms |= dict.fromkeys(members, Form(prediction, sd[0] if sd else {(): 1.0}))
            refused |= expand.refused
            if special[members].any():
                refused |= _parameters([*prediction, *forms[members[0]].sd])
        ordered = [forms[index] for index in range(len(records))]
        if not (refused := refused or _out_of_form(ordered, problem)):
            return ordered
        candidates -= refused


def _outside_dynamics(problem: Problem, symbolic: Symbolic) -> set[int]:
    dynamic = leaves(symbolic.system.expressions(), symbolic.system.definitions)
    inside = {j for j, name in enumerate(symbolic.inputs) if Symbol(name) in dynamic}
    if (sources := symbolic.schedule.sources) is not None:
        columns = [j for j, name in enumerate(symbolic.covariates) if Symbol(name) in dynamic]
        inside |= set(np.unique(sources[:, columns]).tolist())
    return set(range(len(problem.parameters))) - inside - set(problem.priors)


def _out_of_form(forms: list[Form], problem: Problem) -> set[int]:
    """Parameters to give up first; the others may be in form without them."""
    in_predictions = factors(product for form in forms for product in form.prediction)
    in_noise = factors(product for form in forms for product in form.sd)
    refused = _parameters([tuple(in_predictions)]) & _parameters([tuple(in_noise)])
    floor = problem.parameters.to_natural(problem.parameters.scaled_bounds[0])
    refused |= {~j for j in in_predictions if j < 0 and (~j in in_predictions or floor[~j] <= 0)}
    refused |= {max(j, ~j) for j in in_noise if j < 0 or floor[j] < 0}
    if refused:
        return refused
    for prediction, sd in forms:
        unknown = [product for product, value in prediction.items() if isnan(value)]
        for product in unknown:
            refused |= _parameters([product]) - _parameters(
                [tuple(set(product).intersection(*unknown))]
            )
        if len(sd) > 1:
            refused |= _parameters(sd)
        refused |= _parameters(product[1:] for product in sd)
    return refused


class _Expansion:
    """Multiplies expressions out, and notes the parameters that are not linear in them."""

    def __init__(
        self, definitions: Mapping[Symbol, Expr], symbols: Mapping[Symbol, Polynomial]
    ) -> None:
        self._definitions = definitions
        self._known: dict[Expr, Polynomial] = dict(symbols)
        self.refused: set[int] = set()

    def __call__(self, expression: Expr) -> Polynomial:
        definitions = self._definitions
        for node in postorder([expression], lambda node: operands(node, definitions), self._known):
            parts = [self._known[part] for part in operands(node, definitions)]
            self._known[node] = self._combine(node, parts)
        return self._known[expression]

    def _combine(self, node: Expr, parts: list[Polynomial]) -> Polynomial:
        if (literal := as_float(node)) is not None:
            return {(): literal}
        if node.is_Symbol:
            return parts[0] if parts else _UNKNOWN
        if node.is_Add:
            return self._sum(term for part in parts for term in part.items())
        if node.is_Mul:
            return reduce(self._times, parts)
        if node.is_Pow and node.exp == -1 and len(parts[0]) == 1 and all(parts[0].values()):
            ((product, value),) = parts[0].items()
            return {tuple(sorted(~factor for factor in product)): 1 / value}
        return self._refuse(product for part in parts for product in part)

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self.refused |= _parameters(left) & _parameters(right)
        return self._sum(
            (tuple(sorted(a + b)), x * y) for a, x in left.items() for b, y in right.items()
        )

    def _sum(self, terms: Iterable[tuple[Product, float]]) -> Polynomial:
        total: Polynomial = {}
        for product, value in terms:
            total[product] = total.get(product, 0.0) + value
        return total if len(total) <= _MOST_TERMS else self._refuse(total)

    def _refuse(self, products: Iterable[Product]) -> Polynomial:
        self.refused |= _parameters(products)
        return _UNKNOWN
