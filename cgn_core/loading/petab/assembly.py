"""What both PEtab formats share on their way to the compiled engine.

Each course of conditions is a subject. What the conditions and the observables' placeholders give
are covariates, which may take their value from a parameter.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from cgn_core.arrays import Mask
from cgn_core.data.schedule import CHANGE, OBSERVE, RECORD, SETTLE, Observations, Schedule
from cgn_core.errors import InputError
from cgn_core.loading.petab.files import PetabFiles, Row, cell
from cgn_core.loading.petab.parameters import Listed, read_parameters
from cgn_core.models.expressions import TIME, CycleError, leaves
from cgn_core.models.sbml import Override, SbmlReader
from cgn_core.models.system import System
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.noise import Noise, unfit_for_error
from cgn_core.problems.predictors import Compiled
from cgn_core.problems.problem import Problem
from cgn_core.problems.symbolic import Symbolic
from cgn_core.simulation.codegen import generate
from cgn_core.simulation.options import OdeOptions
from cgn_core.simulation.simulator import Simulator

Cells = Mapping[str, str]  # by covariate: a number or a parameter; 0 where absent


class Step(NamedTuple):
    """A record other than an observation."""

    kind: int
    time: float
    cells: Cells
    cells_after: Cells


class Course(NamedTuple):
    name: str
    members: Sequence[int]  # its measurements
    steps: Sequence[Step]  # in order of time


def table_input(name: str) -> Symbol:
    return Symbol(f"{name}@table")


class PetabAssembly:
    """A format sets `system` by `_read_model`, and `outputs`: each observable and its sd."""

    system: System
    outputs: list[list[Expr]]

    def __init__(
        self,
        files: PetabFiles,
        listed: Sequence[Listed],
        observables: Mapping[str, Row],
        measurements: Sequence[Row],
    ) -> None:
        self.files, self.observables, self.measurements = files, observables, measurements
        self.parameters, self.priors, self.fixed = read_parameters(listed, files.place("parameter"))
        self.inputs = {name: i for i, name in enumerate([*self.parameters.names, *self.fixed])}
        self.covariates: dict[str, int] = {}
        self._fingerprint = fingerprint(list(files.texts.values()))
        if not measurements:
            raise InputError(f"{files.place('measurement')}: there are no measurements.")

    def _courses(self) -> list[Course]:
        raise NotImplementedError

    def _distribution(self, observable: Row) -> tuple[str, bool]:
        """The scale on which its errors are additive, and whether they are Laplace's."""
        raise NotImplementedError

    def _covariate(self, name: str) -> Symbol:
        self.covariates.setdefault(name, len(self.covariates))
        return Symbol(name)

    def _read_model(self, reader: SbmlReader, overrides: Mapping[str, Override]) -> None:
        self.system = reader.system()
        for name, override in overrides.items():
            if Symbol(name) not in self.system.rates:
                self.system.definitions.setdefault(Symbol(name), override.value)
        if reader.resizes_under_a_rate_rule:
            # The first release simulated this wrongly, so its stores must not pass for ours.
            self._fingerprint = fingerprint(self._fingerprint, "resized")

    def problem(self) -> Problem:
        self._check_symbols()
        courses = self._courses()
        schedule = self._schedule(courses)
        inputs = [table_input(name).name for name in self.inputs]
        try:
            program = generate(self.system, inputs, list(self.covariates), self.outputs)
        except InputError as error:
            raise InputError(f"{self.files.place('sbml')}: {error}") from None
        # Systems biology models often mix states of very different sizes.
        simulator = Simulator(program, schedule, OdeOptions(rtol=1e-7, atol=1e-12))
        constants = np.array(list(self.fixed.values()))
        return Problem(
            name=self.files.index.stem.lstrip("_"),
            parameters=self.parameters,
            model=Compiled(simulator, constants),
            noise=self._noise(courses, schedule),
            fingerprint=self._fingerprint,
            path=self.files.index,
            constants=tuple(self.fixed),
            priors=self.priors,
            symbolic=Symbolic(
                self.system, inputs, constants, list(self.covariates), self.outputs, schedule
            ),
        )

    def _check_symbols(self) -> None:
        known = {
            TIME,
            *self.system.states,
            *map(table_input, self.inputs),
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

    def _value(self, text: str) -> tuple[float, int]:
        """A number, and the input to take instead or -1."""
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

    def _timeline(self, course: Course) -> Iterator[tuple[Step, int | None]]:
        """Its steps and measurements. A step comes before a measurement at its own time."""
        steps, last = list(course.steps), course.steps[0]
        for index in sorted(course.members, key=lambda i: float(self.measurements[i]["time"])):
            row = self.measurements[index]
            time = float(row["time"])
            # A pre-equilibration has a clock of its own, and always comes first.
            while steps and (steps[0].time <= time or steps[0].kind != CHANGE):
                last = steps.pop(0)
                yield last, None
            held = last.cells_after
            if math.isfinite(time):
                last = last._replace(time=time)
            elif last.kind != SETTLE:
                last = Step(SETTLE, last.time, held, held)
                yield last, None
            cells = {**held, **_placeholder_cells(row)}
            yield Step(OBSERVE, last.time, cells, cells), index

    def _schedule(self, courses: Sequence[Course]) -> Schedule:
        rows: dict[tuple[tuple[float, int], ...], int] = {}
        outputs = {name: index for index, name in enumerate(self.observables)}
        entries, starts = [], [0]

        def row_of(cells: Cells) -> int:
            values = tuple(self._value(cells.get(name, "0")) for name in self.covariates)
            return rows.setdefault(values, len(rows))

        for course in courses:
            for step, index in self._timeline(course):
                row = row_of(step.cells)
                after = row if step.cells_after is step.cells else row_of(step.cells_after)
                seen = None if index is None else cell(self.measurements[index], "observableId")
                output = 0 if seen is None else outputs[seen]
                entries.append((step.kind, step.time, row, after, output, index or 0))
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
        )

    def _noise(self, courses: Sequence[Course], schedule: Schedule) -> Noise:
        values, times = (
            np.array([float(row[column]) for row in self.measurements])
            for column in ("measurement", "time")
        )
        names = [cell(row, "observableId") for row in self.measurements]
        kinds = {name: self._distribution(row) for name, row in self.observables.items()}
        errors, laplace = (np.array([kinds[name][part] for name in names]) for part in (0, 1))
        if (unfit := ~np.isfinite(values) | unfit_for_error(values, errors)).any():
            index = int(unfit.argmax())
            raise InputError(
                f"{self.files.place('measurement')}: measurement {index + 1} is {values[index]}, "
                f"which a {errors[index]} error cannot have."
            )
        subject_of = {index: course.name for course in courses for index in course.members}
        subjects = np.array([subject_of[index] for index in range(len(values))])
        return Noise(
            Observations.measured(values, subjects, times, np.array(names)),
            errors,
            np.ones(len(values), bool),
            self._estimated_noise(schedule),
            laplace,
            normalised=True,
        )

    def _estimated_noise(self, schedule: Schedule) -> Mask:
        assert schedule.sources is not None
        varying = {*self.system.states, *map(table_input, self.parameters.names)}
        uses = [leaves([sd], self.system.definitions) for _, sd in self.outputs]
        always = np.array([bool(used & varying) for used in uses])
        reads = np.array(
            [[Symbol(name) in used for name in self.covariates] for used in uses], bool
        )
        mapped = (schedule.sources >= 0) & (schedule.sources < len(self.parameters))
        seen = schedule.records[schedule.records["kind"] == OBSERVE]
        seen = seen[np.argsort(seen["observation"])]
        return always[seen["target"]] | (reads[seen["target"]] & mapped[seen["row"]]).any(axis=1)


def listed_in(row: Row, column: str) -> list[str]:
    text = cell(row, column)
    return [part.strip() for part in text.split(";")] if text else []


def _placeholder_cells(measurement: Row) -> Cells:
    return {
        f"{kind}@{position}": text
        for kind in ("observable", "noise")
        for position, text in enumerate(listed_in(measurement, f"{kind}Parameters"), 1)
        if text
    }
