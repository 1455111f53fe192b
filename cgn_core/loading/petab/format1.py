"""PEtab's format 1, validated by the `petab` library.

Each pair of pre-equilibration and simulation conditions is a subject.
"""

import re
from dataclasses import replace

import pandas as pd
from sympy import Expr, Symbol

from cgn_core.data.schedule import RESET, RESTART, SETTLE
from cgn_core.errors import InputError
from cgn_core.loading.petab.assembly import Cells, Course, PetabAssembly, Step, table_input
from cgn_core.loading.petab.files import PetabFiles, Row, cell, number_in
from cgn_core.loading.petab.parameters import listed_in_format_1
from cgn_core.loading.petab.validation import read_formula, validated_tables
from cgn_core.models.expressions import ONE, TIME, ZERO, Dependence
from cgn_core.models.sbml import Override, SbmlReader
from cgn_core.models.syntax import Token

_PLACEHOLDER = re.compile(r"(observable|noise)Parameter([0-9]+)_(.+)")
_WORDS = {"time": TIME, "true": ONE, "false": ZERO}


class Format1(PetabAssembly):
    def __init__(self, files: PetabFiles) -> None:
        parameters, conditions, observables, measurements = validated_tables(files)
        super().__init__(
            files,
            [
                listed_in_format_1(name, row, f"{files.place('parameter')}: {name}")
                for name, row in _rows(parameters).items()
            ],
            _rows(observables),
            measurements.to_dict("records"),
        )
        self.conditions = _rows(conditions)
        self.columns = [name for name in conditions.columns if name != "conditionName"]
        overrides = {name: Override(table_input(name)) for name in self.inputs}
        for name in self.columns:
            always = all(cell(row, name) for row in self.conditions.values())
            given = ONE if always else self._covariate(f"{name}@given")
            overrides[name] = Override(self._covariate(f"{name}@condition"), given, restarts=True)
        self._read_model(SbmlReader(files.sbml, overrides, files.place("sbml")), overrides)
        # The clock starts again after a pre-equilibration, and so do the triggers on it alone.
        has_state = Dependence(self.system.states, self.system.definitions)
        events = (replace(e, starts_again=not has_state(e.trigger)) for e in self.system.events)
        self.system = replace(self.system, events=tuple(events))
        for name, row in self.observables.items():
            self.system.definitions[Symbol(name)] = self._formula(name, row, "observableFormula")
        self.outputs = [
            [Symbol(name), self._formula(name, row, "noiseFormula")]
            for name, row in self.observables.items()
        ]

    def _formula(self, observable: str, row: Row, column: str) -> Expr:
        def resolve(token: Token) -> Expr:
            if (match := _PLACEHOLDER.fullmatch(token.text)) and match[3] == observable:
                return self._covariate(f"{match[1]}@{match[2]}")
            return _WORDS.get(token.text, Symbol(token.text))

        return read_formula(self.files, observable, row, column, resolve)

    def _cells(self, condition: str) -> Cells:
        cells: dict[str, str] = {}
        for name in self.columns:
            if text := cell(self.conditions[condition], name):
                cells |= {f"{name}@condition": text, f"{name}@given": "1"}
        return cells

    def _courses(self) -> list[Course]:
        groups: dict[tuple[str, str], list[int]] = {}
        for index, row in enumerate(self.measurements):
            pair = cell(row, "preequilibrationConditionId"), cell(row, "simulationConditionId")
            groups.setdefault(pair, []).append(index)
            place = f"{self.files.place('measurement')}: measurement {index + 1}"
            if not number_in(cell(row, "time", "nan"), f"{place}: time") >= 0:
                raise InputError(f"{place} has no time of 0 or more.")
        courses = []
        for (before, condition), members in groups.items():
            first, own = self._cells(before or condition), self._cells(condition)
            steps = [Step(RESET, 0, first, first)]
            if before:
                steps += [Step(SETTLE, 0, first, first), Step(RESTART, 0, own, own)]
            name = f"{condition} after {before}" if before else condition
            courses.append(Course(name, members, steps))
        return courses

    def _distribution(self, observable: Row) -> tuple[str, bool]:
        return (
            cell(observable, "observableTransformation", "lin").replace("lin", "additive"),
            cell(observable, "noiseDistribution") == "laplace",
        )


def _rows(table: pd.DataFrame) -> dict[str, Row]:
    return {str(name): row for name, row in table.to_dict("index").items()}
