"""A PEtab problem (format 1) on the compiled engine.

Each pair of pre-equilibration and simulation conditions is a subject. The condition table's columns
and the observables' placeholders are covariates, which may take their value from a parameter.
"""

import math
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from cgn_core.data.schedule import OBSERVE, RECORD, RESET, RESTART, SETTLE, Observations, Schedule
from cgn_core.errors import InputError
from cgn_core.files.documents import Document
from cgn_core.loading.petab.files import PetabFiles, read_petab
from cgn_core.loading.petab.parameters import cell, number_in, read_parameters
from cgn_core.models.expressions import FUNCTIONS, ONE, TIME, ZERO, CycleError, leaves
from cgn_core.models.mathml import PETAB_FUNCTIONS
from cgn_core.models.sbml import Override, SbmlReader
from cgn_core.models.syntax import Token, parse_expression
from cgn_core.problems.noise import Noise, unfit_for_error
from cgn_core.problems.predictors import Compiled
from cgn_core.problems.problem import Problem
from cgn_core.problems.symbolic import Symbolic
from cgn_core.simulation.codegen import generate
from cgn_core.simulation.options import OdeOptions
from cgn_core.simulation.simulator import Simulator

_PLACEHOLDER = re.compile(r"(observable|noise)Parameter([0-9]+)_(.+)")
_WORDS = {"time": TIME, "true": ONE, "false": ZERO}
Row = dict[Hashable, Any]


def petab_problem(path: Path, document: Document) -> Problem:
    return Translation(read_petab(path, document)).problem(path)


def _input(name: str) -> Symbol:
    return Symbol(f"{name}@table")


class Translation:
    def __init__(self, files: PetabFiles) -> None:
        self.files = files
        self.parameters, self.priors, self.fixed = read_parameters(
            files.parameters, files.place("parameter")
        )
        self.inputs = {name: i for i, name in enumerate([*self.parameters.names, *self.fixed])}
        self.conditions = {
            str(name): row for name, row in files.conditions.to_dict("index").items()
        }
        self.columns = [name for name in files.conditions.columns if name != "conditionName"]
        self.observables = {
            str(name): row for name, row in files.observables.to_dict("index").items()
        }
        self.measurements: list[Row] = files.measurements.to_dict("records")
        if not self.measurements:
            raise InputError(f"{files.place('measurement')}: there are no measurements.")

        overrides = {name: Override(_input(name)) for name in self.inputs}
        self.covariates: dict[str, int] = {}
        for name in self.columns:
            always = all(cell(row, name) for row in self.conditions.values())
            given = ONE if always else self._covariate(f"{name}@given")
            overrides[name] = Override(self._covariate(f"{name}@condition"), given, restarts=True)
        self.system = SbmlReader(files.sbml, overrides, files.place("sbml")).system()
        definitions = self.system.definitions
        for name, override in overrides.items():
            if Symbol(name) not in definitions and Symbol(name) not in self.system.rates:
                definitions[Symbol(name)] = override.value
        for name, row in self.observables.items():
            definitions[Symbol(name)] = self._formula(name, row, "observableFormula")
        self.outputs = [
            [Symbol(name), self._formula(name, row, "noiseFormula")]
            for name, row in self.observables.items()
        ]
        self._check_symbols()

    def problem(self, path: Path) -> Problem:
        schedule, subjects = self._schedule()
        inputs = [_input(name).name for name in self.inputs]
        try:
            program = generate(self.system, inputs, list(self.covariates), self.outputs)
        except InputError as error:
            raise InputError(f"{self.files.place('sbml')}: {error}") from None
        # Systems biology models often mix states of very different sizes.
        simulator = Simulator(program, schedule, OdeOptions(rtol=1e-7, atol=1e-12))
        constants = np.array(list(self.fixed.values()))
        return Problem(
            name=path.stem.lstrip("_"),
            parameters=self.parameters,
            model=Compiled(simulator, constants),
            noise=self._noise(subjects),
            fingerprint=self.files.fingerprint,
            path=path,
            constants=tuple(self.fixed),
            priors=self.priors,
            symbolic=Symbolic(
                self.system, inputs, constants, list(self.covariates), self.outputs, schedule
            ),
        )

    def _covariate(self, name: str) -> Symbol:
        self.covariates.setdefault(name, len(self.covariates))
        return Symbol(name)

    def _formula(self, observable: str, row: Row, column: str) -> Expr:
        def resolve(token: Token) -> Expr:
            if (match := _PLACEHOLDER.fullmatch(token.text)) and match[3] == observable:
                return self._covariate(f"{match[1]}@{match[2]}")
            return _WORDS.get(token.text, Symbol(token.text))

        place = f"{self.files.place('observable')}: {column} of {observable}"
        text = cell(row, column).replace("<-", "< -")
        return parse_expression(text, place, resolve, FUNCTIONS | PETAB_FUNCTIONS)

    def _check_symbols(self) -> None:
        known = {
            TIME,
            *self.system.states,
            *map(_input, self.inputs),
            *map(Symbol, self.covariates),
        }
        needed = [*self.system.expressions(), *(part for output in self.outputs for part in output)]
        try:
            unknown = sorted(
                symbol.name for symbol in leaves(needed, self.system.definitions) - known
            )
        except CycleError as cycle:
            raise InputError(
                f"{self.files.place('observable')}: circular formulas: {cycle}."
            ) from None
        if unknown:
            raise InputError(
                f"{self.files.place('sbml')}: the problem needs {unknown[0].removesuffix('@0')}."
            )

    def _covariate_row(
        self, condition: str, measurement: Row | None = None
    ) -> tuple[tuple[float, int], ...]:
        """For each covariate a number, and the input to take instead or -1."""
        cells: dict[str, str] = {}
        for name in self.columns:
            text = cell(self.conditions[condition], name)
            cells |= {f"{name}@condition": text or "0", f"{name}@given": "1" if text else "0"}
        for kind in ("observable", "noise"):
            texts = cell(measurement or {}, f"{kind}Parameters").split(";")
            cells |= {
                f"{kind}@{index}": text.strip() for index, text in enumerate(texts, 1) if text
            }
        return tuple(self._value(cells.get(name, "0")) for name in self.covariates)

    def _value(self, text: str) -> tuple[float, int]:
        if text in self.inputs:
            return 0.0, self.inputs[text]
        try:
            return float(text), -1
        except ValueError:
            pass
        parameter = self.files.sbml.getModel().getParameter(text)
        if (
            parameter is None
            or not self.system.definitions.get(Symbol(f"{text}@0"), TIME).is_Number
        ):
            raise InputError(
                f"{self.files.place('parameter')}: {text!r} is used as a value, but is not listed."
            )
        return parameter.getValue(), -1

    def _schedule(self) -> tuple[Schedule, list[str]]:
        groups: dict[tuple[str, str], list[int]] = {}
        subjects = []
        for index, row in enumerate(self.measurements):
            pair = cell(row, "preequilibrationConditionId"), cell(row, "simulationConditionId")
            groups.setdefault(pair, []).append(index)
            subjects.append(f"{pair[1]} after {pair[0]}" if pair[0] else pair[1])
            place = f"{self.files.place('measurement')}: measurement {index + 1}"
            if not number_in(cell(row, "time", "nan"), f"{place}: time") >= 0:
                raise InputError(f"{place} has no time of 0 or more.")
        rows: dict[tuple[tuple[float, int], ...], int] = {}
        outputs = {name: index for index, name in enumerate(self.observables)}
        entries, starts = [], [0]

        def add(kind: int, time: float, condition: str, observation: int | None = None) -> None:
            measurement = None if observation is None else self.measurements[observation]
            row = rows.setdefault(self._covariate_row(condition, measurement), len(rows))
            output = outputs[str(measurement["observableId"])] if measurement else 0
            entries.append((kind, time, row, row, output, observation or 0))

        for (before, condition), members in groups.items():
            add(RESET, 0, before or condition)
            if before:
                add(SETTLE, 0, before)
                add(RESTART, 0, condition)
            clock, settled = 0.0, False
            for index in sorted(members, key=lambda i: float(self.measurements[i]["time"])):
                if math.isfinite(time := float(self.measurements[index]["time"])):
                    clock = time
                elif not settled:
                    add(SETTLE, clock, condition)
                    settled = True
                add(OBSERVE, clock, condition, index)
            starts.append(len(entries))
        records = np.zeros(len(entries), RECORD)
        for name, column in zip(
            ("kind", "time", "row", "row_after", "target", "observation"),
            zip(*entries, strict=True),
            strict=True,
        ):
            records[name] = column
        table = np.array(list(rows), float).reshape(len(rows), len(self.covariates), 2)
        return Schedule(
            records, np.array(starts), table[..., 0].copy(), table[..., 1].astype(np.int64)
        ), subjects

    def _noise(self, subjects: list[str]) -> Noise:
        frame = self.files.measurements
        values, names = (
            frame["measurement"].to_numpy(float),
            [str(n) for n in frame["observableId"]],
        )
        rows = [self.observables[name] for name in names]
        errors = np.array(
            [
                cell(row, "observableTransformation", "lin").replace("lin", "additive")
                for row in rows
            ]
        )
        if (unfit := ~np.isfinite(values) | unfit_for_error(values, errors)).any():
            index = int(unfit.argmax())
            raise InputError(
                f"{self.files.place('measurement')}: measurement {index + 1} is {values[index]}, "
                f"which a {errors[index]} error cannot have."
            )
        laplace = np.array([cell(row, "noiseDistribution", "normal") == "laplace" for row in rows])
        observations = Observations.measured(
            values, np.array(subjects), frame["time"].to_numpy(float), np.array(names)
        )
        return Noise(
            observations,
            errors,
            np.ones(len(values), bool),
            self._estimated_noise(),
            laplace,
            normalised=True,
        )

    def _estimated_noise(self) -> Any:
        varying = {*self.system.states, *map(_input, self.parameters.names)}
        uses = {name.name: leaves([sd], self.system.definitions) for name, sd in self.outputs}
        estimated = []
        for row in self.measurements:
            sources = self._covariate_row(cell(row, "simulationConditionId"), row)
            mapped = {
                Symbol(name)
                for name, (_, source) in zip(self.covariates, sources, strict=True)
                if 0 <= source < len(self.parameters)
            }
            estimated.append(bool(uses[str(row["observableId"])] & (varying | mapped)))
        return np.array(estimated)
