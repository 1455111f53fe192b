"""The parts of a problem file, checked against each other and put together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from pathlib import Path

import numpy as np
from sympy import Expr, Symbol

from cgn_core.arrays import Ints
from cgn_core.data.cells import label
from cgn_core.data.columns import Table
from cgn_core.data.events import Events, read_events
from cgn_core.data.names import STANDARD_COLUMNS, column_key
from cgn_core.data.naming import is_drop
from cgn_core.data.reading import Reading
from cgn_core.data.table import chosen_rows
from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.files.notes import relabelling, silence, warn
from cgn_core.loading.problem_file.arm_names import with_shown_names
from cgn_core.loading.problem_file.arms import check_arms, written_out
from cgn_core.loading.problem_file.candidates import TableLaboratory
from cgn_core.loading.problem_file.compiler import Compiler
from cgn_core.loading.problem_file.constants import read_constants
from cgn_core.loading.problem_file.fixing import with_fixed
from cgn_core.loading.problem_file.idle_changes import refuse_idle_changes, unused_among
from cgn_core.loading.problem_file.idle_filters import refuse_idle_filters
from cgn_core.loading.problem_file.measuring import Measuring
from cgn_core.loading.problem_file.needs import names_in, note_hidden_columns, vocabulary
from cgn_core.loading.problem_file.outside import black_box, model_files, relative_to
from cgn_core.loading.problem_file.planned import planned_events
from cgn_core.loading.problem_file.row_formulas import RowFormulas
from cgn_core.loading.problem_file.rows import read_rows
from cgn_core.loading.problem_file.scenarios import Scenarios
from cgn_core.loading.problem_file.schema import OutputSpec, ProblemSpec
from cgn_core.models.equations import Equations
from cgn_core.models.expressions import ONE, OPERATORS, as_float
from cgn_core.models.requests import HasText, Previous
from cgn_core.models.syntax import NAME, tokenize
from cgn_core.problems.description import probes
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.noise import Noise, unfit_for_error
from cgn_core.problems.parameters import Parameters, priors_of
from cgn_core.problems.predictors import Compiled, Opaque, Predictor
from cgn_core.problems.problem import Problem
from cgn_core.problems.symbolic import Symbolic

# These change no run, or enter its fingerprint in another form.
_NOT_OF_THE_FIT = {
    *("description", "equations", "data", "scenarios", "derived", "tolerance"),
    *("candidates", "leave_out"),
}


class Assembly:
    def __init__(
        self, path: Path, document: Document, subject: str | None, plain: Document | None = None
    ) -> None:
        """`plain` is the file as it is written, if `document` is a variant of it."""
        self.path, self.document, self.subject, self.plain = path, document, subject, plain
        self.spec = spec = document.validate(ProblemSpec, document.content)
        self.effects = [name for block in spec.random for name in block.names]
        self.observe = spec.outputs
        self._check_names()
        constants, formulas = read_constants(spec.constants, document)
        if subject is not None:  # it takes the place of the file's own choice
            keep = {name: wanted for name, wanted in spec.data.keep.items() if name != "ID"}
            spec = spec.model_copy(update={"data": spec.data.model_copy(update={"keep": keep})})
        table, filters = read_rows(path, spec, document)
        spec = spec.model_copy(update={"data": filters})
        self.ids = table.column("ID").texts if spec.candidates else []
        self.spec, by_arm, self.shown = written_out(spec, table, document, subject)
        if spec.random:
            from cgn_core.loading.problem_file.random_effects import check_random_effects

            check_random_effects(spec, document)
        self.spec, fixed, self.fixed_omega = with_fixed(self.spec, self.shown, document)
        constants |= fixed
        self.compiler = Compiler(self.effects, constants, spec.ode)
        self.inputs = [*self.spec.parameters, *self.effects, *constants]
        self.sbml_ids: list[str] = []
        self.equations = self._equations(table, formulas | by_arm)
        self.system = self.equations.system
        self.outputs = [self._output(name, output) for name, output in self.observe.items()]
        named = dict(zip(self.observe, self.outputs, strict=True))
        censoring = {
            name: [
                self._expression(text, "observe", name) for text in (entry.censored, entry.limit)
            ]
            for name, entry in self.observe.items()
            if entry.censored is not None and entry.limit is not None
        }
        self._check_mapped_columns()
        self.as_written = spec
        self.arguments = [
            self._expression(name, "parameters", name)
            for name in spec.parameters
            if (by_arm or plain or fixed) and not spec.is_symbolic
        ]
        self.model = vocabulary(
            self.equations, named, table, not spec.is_symbolic, censoring, self.arguments
        )
        if plain is not None:
            refuse_idle_filters(document, plain, table, self.model)
        chosen = None if subject is None else str(subject)
        self.table = chosen_rows(table, spec.data, self.model, chosen)

    def _equations(self, table: Table, formulas: dict[str, tuple[str, str]]) -> Equations:
        spec, document, text = self.spec, self.document, self.spec.equations or ""
        if spec.sbml is None:
            declared = [*self.inputs, *(() if spec.is_symbolic else self.observe)]
            source, key = document.origin("equations")
            line = source.line(*key)
            return Equations(text, declared, source.name, line, table.__contains__, formulas)
        try:
            from cgn_core.loading.problem_file.sbml_model import SbmlEquations
        except ModuleNotFoundError as error:
            cause = f"it needs the package {error.name}. Install cgn-core with its `petab` extra."
            raise document.error(("sbml",), cause) from None
        file = relative_to(self.path, spec.sbml)
        treatments = [*spec.scenarios.values(), *spec.candidates.values()]
        dosed = "AMT" in table or "RATE" in table or any(entry.doses for entry in treatments)
        equations = SbmlEquations(file, text, self.inputs, document, table, formulas, dosed)
        if spec.random and equations.system.events:
            raise document.error(("random",), "a model with events cannot have random effects.")
        self.sbml_ids = equations.ids
        return equations

    def _events(self) -> Events:
        read = planned_events if self.spec.planned else read_events
        return read(self.table, self.model, self.spec.data)

    def problem(self) -> Problem:
        spec, table = self.spec, self.table
        events = self._events()
        check_arms(self.as_written, self.equations, events, self.model, self.document)
        measuring = self._measuring()
        noise = measuring.noise(events, fresh=spec.planned)
        self._check_values(events, noise)
        laboratory = TableLaboratory(self.document, events, measuring, noise)
        parameters, predictor = (
            Parameters.from_specs(spec.parameters),
            self._predictor(events, noise),
        )
        digest = self._fingerprint(events, noise, _has_vanishing(noise, predictor, parameters))
        if spec.random:
            from cgn_core.loading.problem_file.random_effects import with_random_effects

            assert isinstance(predictor, Compiled)
            parameters, predictor, noise = with_random_effects(
                spec, predictor, noise, events.subjects, self.fixed_omega, self.system, self.outputs
            )
        if self.document.borrowed:
            in_model = {*self._used_names(), *self.sbml_ids}
            refuse_idle_changes(self.document, self.as_written, in_model)
        if spec.is_symbolic:
            self._note_unused()
            note_hidden_columns(spec, self.equations, table, self.document)
        # A whole point ends with the entries of omega.
        leading = list(spec.parameters)
        leading += [f"<omega {index}>" for index in range(len(parameters) - len(leading))]
        start = events.schedule.earliest_start
        scenarios = Scenarios(
            self.document, self.equations, self.compiler, table, spec.data, start, leading
        )
        return Problem(
            name=self.path.stem if self.subject is None else f"{self.path.stem}-{self.subject}",
            parameters=replace(
                parameters, names=tuple(self.shown.get(name, name) for name in parameters.names)
            ),
            model=predictor,
            noise=noise,
            fingerprint=digest,
            description=spec.description.strip(),
            path=self.path,
            constants=tuple(self.compiler.constants) if spec.is_symbolic else (),
            subject=self.subject,
            priors=priors_of(spec.parameters),
            tolerance=spec.tolerance,
            constraints=self._constraints(leading),
            scenarios={
                name: scenarios.build(name, entry) for name, entry in spec.scenarios.items()
            },
            derived={name: self._derived(name, leading) for name in spec.derived},
            symbolic=None
            if not spec.is_symbolic
            else Symbolic(
                self.system,
                self.inputs,
                self.compiler.values,
                self.model.covariates,
                self.outputs,
                events.schedule,
                len(self.effects),
                {i: own.limits for i, own in enumerate(spec.parameters.values()) if not own.scale},
            ),
            reading=Reading(
                tuple(events.summary), source=table.source, rows=table.lines[events.observed_rows]
            ),
            planned=spec.planned,
            candidates=laboratory.candidates(
                {
                    name: entry
                    for name, entry in spec.candidates.items()
                    if not self._is_left_out(name, entry.subject, events)
                },
                self.compiler.constants,
            ),
            laboratory=laboratory if spec.is_symbolic else None,
            cannot_simulate=self._cannot_simulate(events, noise, laboratory),
            uses_values=bool(self._column_of_values(events)),
        )

    def _is_left_out(self, candidate: str, subject: str | None, events: Events) -> bool:
        """Whether its subject is in the file, but not among the rows that were chosen."""
        if subject is None or label(subject) in events.observations.subject:
            return False
        if label(subject) not in map(label, self.ids):
            return False
        if self.subject is None:
            place = self.document.address("candidates", candidate)
            warn(f"{place}: passed over, as no sample of subject {subject} is used.")
        return True

    def _fingerprint(self, events: Events, noise: Noise, vanishing: bool) -> str:
        spec = self.spec
        words = [
            token.text for token in tokenize(spec.equations or "", "", 0) if token.text.strip()
        ]
        numbers = spec.model_dump(exclude_defaults=True, exclude=_NOT_OF_THE_FIT)
        if spec.tolerance and (priors_of(spec.parameters) or noise.own_levels):
            numbers["tolerance"] = spec.tolerance  # it is then part of the objective
        if noise.own_levels:  # stores in which these outputs had an sd of 1 must not be taken up
            numbers["own_levels"] = list(noise.own_levels)
        data = (events.schedule.records, events.schedule.covariates, events.observations)
        files = [file.read_bytes() for file in model_files(self.path, spec)]
        return fingerprint(numbers, words, data, files, *["vanishing"] * vanishing)

    def _check_names(self) -> None:
        seen: set[str] = set()
        sections = {
            "parameters": self.spec.parameters,
            "random": self.effects,
            "constants": self.spec.constants,
        }
        for section, names in sections.items():
            for name in names:
                if name in seen:
                    raise self.document.error((section, name), "this name is already taken.")
                if not NAME.fullmatch(name):
                    cause = (
                        "a name is letters, digits, `_` and `.`, and does not start with a digit."
                    )
                    raise self.document.error((section, name), cause)
                if name == "t" and self.spec.is_symbolic:
                    raise self.document.error(
                        (section, name), "`t` is the time. Choose another name."
                    )
                seen.add(name)

    def _expression(self, text: str, *key: str | int) -> Expr:
        return self.equations.expression(text, self.document.place(*key))

    def _output(self, name: str, output: OutputSpec) -> list[Expr]:
        """The value, and the sd if any output has one."""
        value = self._expression(name, "observe", name) if self.spec.is_symbolic else Symbol(name)
        sd = ONE if output.sd is None else self._expression(output.sd, "observe", name, "sd")
        if (literal := as_float(sd)) is not None and not 0 < literal < np.inf:
            raise self.document.error(("observe", name, "sd"), "it must be positive.")
        return (
            [value, sd] if any(entry.sd is not None for entry in self.observe.values()) else [value]
        )

    def _check_mapped_columns(self) -> None:
        options = self.spec.data
        known = [*STANDARD_COLUMNS, *self.equations.undefined, *self.observe]
        known += [r.column for r in self.equations.requests.values() if isinstance(r, HasText)]
        known += [*options.keep, *options.ignore, *self.spec.leave_out, *(options.restart or ())]
        for name, theirs in options.columns.items():
            dropped = theirs is None or is_drop(theirs)
            if not dropped and name.upper() not in map(str.upper, known):
                cause = f"neither a standard column nor used by the model. {suggest(name, known)}"
                raise self.document.error(("data", "columns", name), cause)

    def _leaves(self, expressions: Sequence[Expr]) -> set[str]:
        return names_in(expressions, self.system)

    def _used_names(self) -> set[str]:
        return self._leaves([*chain(*self.outputs), *self.system.expressions()])

    def _note_unused(self) -> None:
        used = self._used_names()
        for name in [*self.spec.parameters, *self.effects]:
            if name not in used:
                place = self.document.place("parameters", name)
                warn(f"{place}: nothing observed depends on {self.shown.get(name, name)}.")
        if self.spec.sbml is not None:  # a mistyped id would leave the model's own value in force
            for name in unused_among(self.spec.constants, self.as_written, {*self.sbml_ids}):
                hint = suggest(name, self.sbml_ids)
                warn(f"{self.document.place('constants', name)}: nothing uses {name}. {hint}")

    def _measuring(self) -> Measuring:
        varying = {*self.spec.parameters, *self.effects, *(x.name for x in self.system.states)}
        if not self.spec.is_symbolic:
            varying |= set(self.observe)
        estimated = np.array([bool(self._leaves(output[1:]) & varying) for output in self.outputs])
        return Measuring(self.observe, estimated, self.model, self.spec.data)

    def _check_values(self, events: Events, noise: Noise) -> None:
        rows = events.observed_rows.copy()
        for wrong, cause in (
            (
                unfit_for_error(noise.observations.values, noise.error),
                "a log or relative error is not defined for it. Leave it out with `ignore`, "
                "censor it with `censored` and `lloq`, or use another error.",
            ),
            (
                (noise.observations.censored != 0) & ~noise.has_sd,
                "a censored value needs `sd` under `observe`.",
            ),
        ):
            rows[events.observed_rows] = wrong
            self.table.refuse(rows, "DV", cause)

    def _column_of_values(self, events: Events) -> str:
        """DV, by whatever name, if the predictions or sds depend on it."""
        observed = self._used_names()
        carried = [r.value for r in self.model.requests.values() if isinstance(r, Previous)]
        values = events.table.column("DV").positions
        for name in sorted((observed | self._leaves(carried)) & set(self.model.covariates)):
            is_alias = values and events.table.column(name).positions == values
            if column_key(name) == "DV" or is_alias:
                return name
        return ""

    def _cannot_simulate(self, events: Events, noise: Noise, laboratory: TableLaboratory) -> str:
        if name := self._column_of_values(events):
            return (
                f"its equations or `sd` use {name}, so other data would change the model. "
                "Write the sd in terms of the prediction, or use `error: relative`"
            )
        if not self.spec.planned and laboratory.undropped is None:
            return "the limit of its dropped values is not known. Set `data: {lloq: ...}`"
        limited = noise.assay is not None and np.isfinite(noise.assay[~noise.has_sd]).any()
        if limited and not noise.drops_censored:
            return "a simulated value may be censored, which needs `sd` under `observe`"
        return ""

    def _predictor(self, events: Events, noise: Noise) -> Predictor:
        names, schedule, model = list(self.spec.parameters), events.schedule, self.model
        if self.spec.is_symbolic:
            return self.compiler.compile(
                self.system, self.outputs, schedule, model.covariates, names, self.effects
            )
        predicted, columns = self._predicted_rows(events)
        box = black_box(self.path, self.as_written, predicted, self.document)
        if not noise.has_sd.any() and not self.arguments:
            return Opaque(box)
        rows = RowFormulas(self.compiler, self.system, schedule, model.covariates, names)
        outputs = dict(zip(self.observe, self.outputs, strict=True))
        return Opaque(
            box,
            rows.sds(outputs, self.document) if noise.has_sd.any() else None,
            rows.calls(self.arguments, len(outputs), columns) if self.arguments else None,
        )

    def _predicted_rows(self, events: Events) -> tuple[int, Ints]:
        """How many the user's code predicts, and which are observed. It knows of no variant."""
        count, changed = len(events.observations), self.document.borrowed
        is_another = any(k[0] in ("python", "command") or k == ("data", "file") for k in changed)
        if self.plain is None or is_another:
            return count, np.arange(count)
        with silence():
            content = self.plain.content | {"planned": self.spec.planned}
            whole = Assembly(
                self.path, replace(self.plain, content=content), self.subject
            )._events()
        places = {row: place for place, row in enumerate(_rows_of(whole))}
        if not places.keys() >= set(rows := _rows_of(events)):
            cause = "your own code predicts the rows that the file chooses, and this adds others."
            raise self.document.error(("data",), cause)
        return len(whole.observations), np.array([places[row] for row in rows])

    def _constraints(self, leading: Sequence[str]) -> Compiled | None:
        conditions = []
        for index, text in enumerate(self.spec.constraints):
            conditions.append(self._of_parameters(text, "constraints", index))
            if not any(mark in text for mark in "<>"):
                raise self.document.error(
                    ("constraints", index), "write an inequality, such as `V > 0`."
                )
        if not conditions:
            return None
        return self.compiler.compile_once(
            self.system, reduce(OPERATORS["&"], conditions, ONE), leading
        )

    def _derived(self, name: str, leading: Sequence[str]) -> Compiled:
        if name in self.spec.parameters:
            raise self.document.error(("derived", name), "a parameter has this name already.")
        expression = self._of_parameters(self.spec.derived[name], "derived", name)
        return self.compiler.compile_once(self.system, expression, leading)

    def _of_parameters(self, text: str, *key: str | int) -> Expr:
        with relabelling(lambda message: with_shown_names(message, self.shown)):
            expression = self._expression(text, *key)
        if others := sorted(self._leaves([expression]) - set(self.inputs)):
            name = self.equations.describe(others[0])
            cause = f"it may depend on parameters and constants only, not {name}."
            shown = [self.shown.get(own, own) for own in self.inputs]
            raise self.document.error(key, f"{cause} {suggest(name, shown)}")
        return expression


def _rows_of(events: Events) -> list[tuple[int, str]]:
    """Each observation's line in the file, and its output, as a wide table's line has several."""
    lines = events.table.lines[events.observed_rows]
    return list(zip(lines.tolist(), events.observations.output.tolist(), strict=True))


def _has_vanishing(noise: Noise, model: Predictor, parameters: Parameters) -> bool:
    """Whether a censored observation's prediction or sd can be 0.

    The first release failed such points, so its stores of this problem must not be taken up.
    """
    censored, logged = noise.observations.censored != 0, np.isin(noise.error, ("log", "log10"))
    if not isinstance(model, Compiled) or not (censored & (logged | noise.estimated)).any():
        return False
    simulation = model.simulate(probes(parameters, 16))
    return bool((censored & ((logged & (simulation.prediction == 0)) | (simulation.sd == 0))).any())
