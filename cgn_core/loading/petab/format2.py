"""PEtab's format 2. Each experiment is a subject.

The first period's conditions replace start values. What a later one changes becomes a state,
unless it is a constant that only gets numbers and parameters: that stays a covariate, which keeps
the system small, and linear if it was.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from sympy import Expr, Symbol

from cgn_core.data.schedule import CHANGE, RESET, RESTART, SETTLE
from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.loading.petab.assembly import (
    Cells,
    Course,
    PetabAssembly,
    Step,
    listed_in,
    table_input,
)
from cgn_core.loading.petab.experiments import Period, read_experiments
from cgn_core.loading.petab.files import Line, PetabFiles, Row, by_id, cell
from cgn_core.loading.petab.parameters import listed_in_format_2
from cgn_core.models.expressions import (
    FUNCTIONS,
    INFINITY,
    ONE,
    TIME,
    ZERO,
    call,
    ifelse,
    leaves,
    number,
)
from cgn_core.models.mathml import PETAB_FUNCTIONS, PETAB_PRECEDENCE
from cgn_core.models.sbml import Override, SbmlReader
from cgn_core.models.syntax import Token, parse_expression, tokenize

_WORDS = {"time": TIME, "true": ONE, "false": ZERO, "inf": INFINITY}
_DISTRIBUTIONS = {
    "normal": ("additive", False),
    "log-normal": ("log", False),
    "laplace": ("additive", True),
    "log-laplace": ("log", True),
}
_FIRST, _LATER = "first", "later"
_START_TIME = "<start>"
_NO_EXPERIMENT = "default"  # the subject of measurements that name none


class Format2(PetabAssembly):
    def __init__(self, files: PetabFiles, document: Document) -> None:
        self._listed = by_id(files.lines("parameter", "parameterId", "estimate"), "parameterId")
        self._observed = by_id(
            files.lines("observable", "observableId", "observableFormula", "noiseFormula"),
            "observableId",
        )
        self._measured = files.lines("measurement", "observableId", "measurement", "time")
        listed = [listed_in_format_2(name, line) for name, line in self._listed.items()]
        super().__init__(files, listed, self._observed, self._measured)
        reader = SbmlReader(files.sbml, {}, files.place("sbml"))
        self._ids, self._varying, self._computed = reader.kinds()
        self._aliases = self._read_aliases()
        experiments = read_experiments(files, self._aliases)
        self._members = self._checked_measurements(experiments, *document.content["model_files"])
        self._experiments = {name: experiments[name] for name in self._members}
        self._named: set[str] = set()
        self._choices: dict[str, dict[str, int]] = {}  # covariate -> formula -> its number
        self._defined: dict[Symbol, Expr] = {}

        first = _by_target(periods[0] for periods in self._experiments.values())
        later = _by_target(p for periods in self._experiments.values() for p in periods[1:])
        self._outside = [name for name in first | later if name not in self._ids]
        self.outputs = self._read_observables()
        self._check_targets(first | later)
        for name in self._outside:  # as parameters, they need no rules of their own
            parameter = files.sbml.getModel().createParameter()
            parameter.setId(name), parameter.setValue(math.nan)

        starts = {periods[0].time for periods in self._experiments.values()}
        start = ZERO if starts <= {0, -math.inf} else self._covariate(_START_TIME)
        overrides = {self._id(name): Override(table_input(name)) for name in self.inputs}
        for name, lines in first.items():
            always = len(lines) == len(self._experiments)
            overrides[name] = self._override(name, _FIRST, lines, start, always)
        changes = {name: self._override(name, _LATER, lines, TIME) for name, lines in later.items()}
        self._held = {
            name
            for name, change in changes.items()
            if name not in self._varying
            and files.sbml.getModel().getSpecies(name) is None
            and self._is_fixed(change.value)
        }
        jumps = {name: change for name, change in changes.items() if name not in self._held}
        reader = SbmlReader(files.sbml, overrides, files.place("sbml"), changes=jumps, start=start)
        self._read_model(reader, overrides)
        definitions = self.system.definitions
        definitions |= self._defined
        for name in self._held:
            change = changes[name]
            definitions[Symbol(name)] = ifelse(
                change.given, change.value, definitions[Symbol(name)]
            )
        self._check_parameters()

    def _id(self, name: str) -> str:
        return self._aliases.get(name, name)

    def _read_aliases(self) -> dict[str, str]:
        aliases = {}
        for name, line in by_id(self.files.lines("mapping"), "petabEntityId").items():
            if (entity := cell(line, "modelEntityId", name)) == name:
                continue
            if entity not in self._ids:
                raise line.error(f"the model has no global id {entity!r}.")
            if name in self._ids:
                raise line.error(f"{name} is itself an id of the model.")
            aliases[name] = entity
        return aliases

    def _checked_measurements(
        self, experiments: Mapping[str, list[Period]], model: str
    ) -> dict[str, list[int]]:
        """Those of each experiment."""
        members = defaultdict(list)
        for index, line in enumerate(self._measured):
            observable, experiment = cell(line, "observableId"), cell(line, "experimentId")
            for kind, name, known in (
                ("observable", observable, self._observed),
                ("experiment", experiment, experiments),
                ("model", cell(line, "modelId", str(model)), [str(model)]),
            ):
                if name not in known:
                    raise line.error(f"there is no {kind} {name!r}. {suggest(name, list(known))}")
            line.number("measurement")
            start = next(p.time for p in experiments[experiment] if math.isfinite(p.time))
            if not line.number("time") >= start:
                raise line.error(f"its time is before its experiment's start at {start:g}.")
            for kind in ("observable", "noise"):
                values = listed_in(line, f"{kind}Parameters")
                wanted = len(listed_in(self._observed[observable], f"{kind}Placeholders"))
                if len(values) != wanted:
                    raise line.error(
                        f"{observable} takes {wanted} {kind}Parameters, not {len(values)}."
                    )
                for value in values:
                    if not self._is_plain(value):
                        raise line.error(f"{value!r} is no number, and not in the parameter table.")
            members[experiment].append(index)
        return members

    def _is_plain(self, text: str) -> bool:
        try:
            return text in self.inputs or not math.isnan(float(text))
        except ValueError:
            return False

    def _is_fixed(self, value: Expr) -> bool:
        """Whether it is computed from the tables alone."""
        known = {*map(table_input, self.inputs), *map(Symbol, self.covariates)}
        return leaves([value], self._defined) <= known

    def _formula(
        self, line: Line, column: str, own: Mapping[str, Expr], sees_model: bool = True
    ) -> Expr:
        def resolve(token: Token) -> Expr:
            name = token.text
            self._named.add(name)
            if name in own or name in _WORDS:
                return own.get(name, _WORDS.get(name))
            if name in self.inputs and not (sees_model and self._id(name) in self._varying):
                return table_input(name)
            if self._id(name) not in (*self._ids, *self._outside):
                hint = suggest(name, [*self._ids, *self.inputs, *own])
                raise token.error(f"{token} is not in the model or the parameter table. {hint}")
            if not sees_model:
                raise token.error(
                    f"an experiment's first period may use only the parameter table, not {token}."
                )
            return Symbol(self._id(name))

        text, place = cell(line, column).replace("<-", "< -"), f"{line.place}: {column}"
        functions = FUNCTIONS | PETAB_FUNCTIONS
        return parse_expression(text, place, resolve, functions, precedence=PETAB_PRECEDENCE)

    def _read_observables(self) -> list[list[Expr]]:
        outputs = []
        for name, line in self._observed.items():
            if cell(line, "observableTransformation", "lin") != "lin":
                raise line.error("format 2 has no observableTransformation. Use noiseDistribution.")
            if (kind := cell(line, "noiseDistribution", "normal")) not in _DISTRIBUTIONS:
                raise line.error(f"the noiseDistribution {kind!r} is not supported.")
            own = self._placeholders(line, "observable")
            value = self._formula(line, "observableFormula", own)
            own |= {name: value, **self._placeholders(line, "noise")}
            for taken in own:
                if taken in (*self._ids, *self.inputs, *self._aliases, *self._outside):
                    raise line.error(f"{taken} is already an id of the model or of a parameter.")
            outputs.append([value, self._formula(line, "noiseFormula", own)])
        return outputs

    def _placeholders(self, line: Line, kind: str) -> dict[str, Expr]:
        names = listed_in(line, f"{kind}Placeholders")
        if len(set(names)) < len(names):
            raise line.error(f"{kind}Placeholders names one twice.")
        return {name: self._covariate(f"{kind}@{i}") for i, name in enumerate(names, 1)}

    def _check_targets(self, targets: Mapping[str, Sequence[Line]]) -> None:
        for name, (line, *_) in targets.items():
            if name in map(self._id, self.inputs):
                raise line.error(f"{name} is in the parameter table, so no condition may set it.")
            if name in self._computed:
                raise line.error(f"the model computes {name}, so no condition may set it.")
            if name in self._outside and name not in self._named:
                hint = suggest(name, self._ids)
                raise line.error(f"neither the model nor an observable has {name}. {hint}")
        needs = {
            name: sorted(set(self._outside) & {symbol.name for symbol in leaves(output, {})})
            for name, output in zip(self._observed, self.outputs, strict=True)
        }
        for line in self._measured:
            periods = self._experiments[cell(line, "experimentId")]
            for name in needs[cell(line, "observableId")]:
                if not any(name in p.changes and p.time <= line.number("time") for p in periods):
                    raise line.error(f"no condition has given {name} a value by then.")

    def _check_parameters(self) -> None:
        """One that nothing uses is most likely a misspelt one of the model's."""
        for kind in ("observable", "noise"):
            self._named.update(*(listed_in(line, f"{kind}Parameters") for line in self._measured))
        for change in self.files.lines("condition"):  # also of experiments without data
            tokens = tokenize(cell(change, "targetValue").replace("<-", "< -"), change.place, 0)
            self._named.update(token.text for token in tokens)
        for name, line in self._listed.items():
            if self._id(name) in self._computed:
                raise line.error(f"the model computes {name}, so the table cannot give its value.")
            if self._id(name) not in self._ids and name not in self._named:
                hint = suggest(name, self._ids)
                raise line.error(f"neither the model nor another table uses {name}. {hint}")

    def _override(
        self, target: str, role: str, lines: Sequence[Line], time: Expr, always: bool = False
    ) -> Override:
        """One covariate holds a number or parameter. Another is 1 for that, or picks a formula."""
        name = f"{target}@{role}"
        choices = self._choices[name] = {}
        value: Expr = self._covariate(name)
        for line in lines:
            if self._is_plain(text := cell(line, "targetValue")) or text in choices:
                continue
            choices[text] = len(choices) + 2
            formula = self._formula(line, "targetValue", {"time": time}, role == _LATER)
            is_chosen = call("eq", self._covariate(f"{name} choice"), number(choices[text]))
            named = Symbol(f"{name} {choices[text]}")
            self._defined[named], value = ifelse(is_chosen, formula, value), named
        return Override(value, ONE if always else self._covariate(f"{name} choice"))

    def _cells(self, role: str, changes: Mapping[str, Line]) -> dict[str, str]:
        cells: dict[str, str] = {}
        for target, line in changes.items():
            name, text = f"{target}@{role}", cell(line, "targetValue")
            choice = self._choices[name].get(text, 1)
            cells |= {name: text if choice == 1 else "0", f"{name} choice": str(choice)}
        return cells

    def _courses(self) -> list[Course]:
        return [
            Course(name or _NO_EXPERIMENT, self._members[name], self._steps(periods))
            for name, periods in self._experiments.items()
        ]

    def _steps(self, periods: Sequence[Period]) -> list[Step]:
        settles = periods[0].time == -math.inf
        start = 0.0 if settles else periods[0].time
        held: Cells = {_START_TIME: repr(start), **self._cells(_FIRST, periods[0].changes)}
        steps = [Step(kind, start, held, held) for kind in [RESET] + [SETTLE] * settles]
        for time, changes in periods[1:]:
            # The states' new values are computed from the constants as they were until now.
            jumps = {name: line for name, line in changes.items() if name not in self._held}
            kept = {name: line for name, line in changes.items() if name in self._held}
            during = {**held, **self._cells(_LATER, jumps)}
            held = {**held, **self._cells(_LATER, kept)}
            steps.append(Step(RESTART if steps[-1].kind == SETTLE else CHANGE, time, during, held))
        return steps

    def _distribution(self, observable: Row) -> tuple[str, bool]:
        return _DISTRIBUTIONS[cell(observable, "noiseDistribution", "normal")]


def _by_target(periods: Iterable[Period]) -> dict[str, list[Line]]:
    found = defaultdict(list)
    for period in periods:
        for target, line in period.changes.items():
            found[target].append(line)
    return dict(found)
