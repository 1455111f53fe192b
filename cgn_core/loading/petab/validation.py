"""The tables of PEtab's format 1, checked by the `petab` library.

It has no limits of its own, so what would hold it up is refused or left out beforehand.
"""

import io
import logging
import re
from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter
from typing import Any

import libsbml
import pandas as pd
import petab.v1 as petab
from petab.v1.models.sbml_model import SbmlModel
from sympy import Expr, Symbol

from cgn_core.errors import InputError
from cgn_core.loading.petab.files import PetabFiles, Row, cell
from cgn_core.models.expressions import FUNCTIONS, Call, operands, postorder
from cgn_core.models.mathml import PETAB_FUNCTIONS
from cgn_core.models.syntax import Token, parse_expression

_FORMULAS = ("observableFormula", "noiseFormula")
_MOST_DEPENDENCIES = 3_000  # direct or not, among rules and functions


def read_formula(
    files: PetabFiles, observable: str, row: Row, column: str, resolve: Callable[[Token], Expr]
) -> Expr:
    """Parse a cell of the observable table."""
    place = f"{files.place('observable')}: {column} of {observable}"
    text = cell(row, column).replace("<-", "< -")
    formula = parse_expression(text, place, resolve, FUNCTIONS | PETAB_FUNCTIONS)
    for node in postorder([formula], lambda node: operands(node, {})):
        # A power of numbers is left standing only if it has no value. The library would seek one.
        if isinstance(node, Call) and node.name == "pow":
            base, power = node.arguments
            if base.is_Number and power.is_Number:
                raise InputError(f"{place}: {float(base):g}^{float(power):g} is no finite number.")
    return formula


def _has_long_chains(model: Any) -> bool:
    """Whether libSBML's search for circular definitions would take minutes. We have our own."""
    formulas = {
        **{entry.getId(): entry for entry in model.getListOfFunctionDefinitions()},
        **{entry.getSymbol(): entry for entry in model.getListOfInitialAssignments()},
        **{rule.getVariable(): rule for rule in model.getListOfRules() if rule.isAssignment()},
    }
    uses = {
        name: formulas.keys() & re.findall(r"\w+", libsbml.formulaToL3String(entry.getMath()) or "")
        for name, entry in formulas.items()
    }
    reached: dict[str, set[str]] = {}
    count = 0
    try:
        for name in TopologicalSorter(uses).static_order():
            reached[name] = uses[name].union(*(reached[other] for other in uses[name]))
            if (count := count + len(reached[name])) > _MOST_DEPENDENCIES:
                return True
    except CycleError:
        return len(uses) ** 2 > _MOST_DEPENDENCIES
    return False


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(" ".join(record.getMessage().split()))


def validated_tables(files: PetabFiles) -> list[pd.DataFrame]:
    """Parameters, conditions, observables and measurements."""

    def table(kind: str, prepare: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
        parts = []
        for file in files.paths[kind]:
            try:
                frame = pd.read_csv(io.StringIO(files.texts[file]), sep="\t")
                parts.append(prepare(frame.dropna(how="all")))
            except (ValueError, KeyError, AssertionError) as error:
                raise InputError(f"{file}: not a PEtab {kind} table: {error}") from None
        return pd.concat(parts, ignore_index=kind == "measurement")

    tables = {
        "parameter_df": table("parameter", petab.get_parameter_df),
        "condition_df": table("condition", petab.get_condition_df),
        "observable_df": table("observable", petab.get_observable_df),
        "measurement_df": table("measurement", petab.get_measurement_df),
    }
    for name, row in zip(
        tables["observable_df"].index, tables["observable_df"].to_dict("records"), strict=True
    ):
        for column in (column for column in _FORMULAS if cell(row, column)):
            read_formula(files, str(name), row, column, lambda token: Symbol(token.text))
    if _has_long_chains(files.sbml.getModel()):
        files.sbml.setConsistencyChecks(libsbml.LIBSBML_CAT_GENERAL_CONSISTENCY, False)
    logger, complaints = logging.getLogger("petab"), _Complaints()
    logger.addHandler(complaints)
    propagate, logger.propagate = logger.propagate, False
    try:
        model = SbmlModel(
            sbml_document=files.sbml, sbml_model=files.sbml.getModel(), model_id="model"
        )
        petab.lint_problem(petab.Problem(model=model, **tables))
    except RecursionError:
        cause = "a formula is too long for the `petab` library. Move it to a rule of the model."
        raise InputError(f"{files.place('observable')}: {cause}") from None
    except Exception as error:  # its checks raise whatever pandas or its parser does
        complaints.messages.append(f"{type(error).__name__}: {error}")
    finally:
        logger.removeHandler(complaints)
        logger.propagate = propagate
    if complaints.messages:
        raise InputError(f"{files.index}: not a valid PEtab problem: {complaints.messages[0]}")
    return list(tables.values())
