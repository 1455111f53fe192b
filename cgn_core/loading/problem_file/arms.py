"""`per`: one parameter for each value of a column, and a formula that picks the row's own."""

from collections.abc import Collection
from contextlib import nullcontext
from functools import partial
from itertools import chain
from typing import NamedTuple

from cgn_core import limits
from cgn_core.data.cells import is_missing, is_number, to_number
from cgn_core.data.columns import Table
from cgn_core.data.events import Events
from cgn_core.data.labels import labels_in, likeness, note_other_spellings, same_number
from cgn_core.data.names import column_key
from cgn_core.data.schedule import OBSERVE
from cgn_core.data.subjects import subjects_of
from cgn_core.data.table import chosen_rows
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.errors import suggest
from cgn_core.files.documents import Document, Key
from cgn_core.files.notes import silence, warn
from cgn_core.loading.problem_file.absent_arms import arms_chosen, without_absent
from cgn_core.loading.problem_file.arm_names import arm_label, inner_name, with_inner_names
from cgn_core.loading.problem_file.needs import names_in
from cgn_core.loading.problem_file.schema import ProblemSpec
from cgn_core.models.equations import Equations
from cgn_core.models.syntax import NAME

_TIME_NAMES = ("t", "time", "Time", "TIME")


class Arms(NamedTuple):
    spec: ProblemSpec  # with each such parameter written out, under names that equations can hold
    formulas: dict[str, tuple[str, str]]  # its own name -> the formula and its place
    shown: dict[str, str]  # those names -> the ones that users see, such as `F[2]`


def written_out(spec: ProblemSpec, table: Table, document: Document, subject: str | None) -> Arms:
    if not any(entry.per for entry in spec.parameters.values()):
        return Arms(spec, {}, {})
    with silence():  # the rows are chosen again, and warned of then
        rows = chosen_rows(table, spec.data, None, None if subject is None else str(subject))
    parameters, formulas = {}, {}
    shown: dict[str, str] = {}
    for name, entry in spec.parameters.items():
        if not entry.per:
            parameters[name] = entry
            continue
        key = ("parameters", name, "per")
        if entry.per not in rows or not NAME.fullmatch(entry.per):
            cause = f"the data have no column that equations could call {entry.per!r}."
            raise document.error(key, f"{cause} {suggest(entry.per, rows.names)}")
        if entry.per in _TIME_NAMES:
            raise document.error(
                key, f"{entry.per} is the running time, which has no fixed values."
            )
        if entry.per in (*spec.constants, *spec.parameters):
            raise document.error(key, f"{entry.per} is a constant or parameter too. Rename that.")
        if spec.data.dialect == "nonmem" and _has_gaps(rows, entry.per):
            cause = f"{entry.per} has empty cells, which NONMEM's dialect reads as 0. Fill them in."
            raise document.error(key, cause)
        values = _values(rows, entry.per)
        _check_labels(rows, entry.per, values, document, key)
        limits.check(document.name, "parameters", len(parameters) + len(values), limits.PARAMETERS)
        absent = set(_values(table, entry.per))
        with nullcontext() if subject is None else silence():
            spec = without_absent(spec, document, name, entry.per, absent - set(values))
        _check_treatments(spec, document, entry.per, list(values))
        own = {inner_name(name, index): label for index, label in enumerate(values)}
        parameters |= dict.fromkeys(own, entry)
        shown |= {inner: f"{name}[{label}]" for inner, label in own.items()}
        terms = [f"({entry.per} == {values[label]}) * {inner}" for inner, label in own.items()]
        formulas[name] = (" + ".join(terms), document.place(*key))

    def inner(text: str, *key: str | int) -> str:
        return with_inner_names(text, shown, partial(document.error, key))

    changes = {
        "parameters": parameters,
        "derived": {name: inner(text, "derived", name) for name, text in spec.derived.items()},
        "constraints": [inner(text, "constraints", i) for i, text in enumerate(spec.constraints)],
    }
    return Arms(spec.model_copy(update=changes), formulas, shown)


def _is_amount(name: str) -> bool:
    """To the equations it is the latest dose, whatever other rows hold."""
    return column_key(name) == "AMT"


def _has_gaps(rows: Table, name: str) -> bool:
    return not _is_amount(name) and bool(rows.column(name).missing.any())


def _values(rows: Table, name: str) -> dict[str, str]:
    """In order of appearance: each one's label, and how an equation writes it."""
    column = rows.column(name)
    texts = labels_in(column)
    read = [to_number(text, rows.decimal) for text in texts if not is_missing(text)]
    numbers = [number for number in read if number is not None]
    if len(numbers) == len(texts):
        return {arm_label(value): repr(value) for value in numbers if value or not _is_amount(name)}
    return {text: f'"{text}"' for text in texts}


def _check_labels(
    rows: Table, name: str, values: Collection[str], document: Document, key: Key
) -> None:
    column = rows.column(name)
    if not values:
        raise document.error(key, f"the column {name} is empty.")
    unfit = column.map(lambda cell: '"' in cell or "\n" in cell, bool)
    rows.refuse(unfit, name, "under `per`, a value cannot hold a quotation mark or a line break.")
    first = {likeness(text): text for text in reversed(list(values))}
    if not all(map(is_number, values)):
        note_other_spellings(rows, column, list(first.values()))
    if column.positions != rows.column("ID").positions:
        return
    if all(map(is_number, values)) and (twins := same_number(labels_in(column), rows)):
        cause = f"the subjects {twins} are the same number. Put a letter before each {name}."
        raise document.error(key, cause)
    if len(subjects_of(rows)[0]) > len(values):
        warn(f"{document.address(*key)}: subjects with the same {name} share one parameter.")


def _check_treatments(
    spec: ProblemSpec, document: Document, column: str, labels: list[str]
) -> None:
    """Any other value would give the parameter the value 0."""
    for section, entries in (("scenarios", spec.scenarios), ("candidates", spec.candidates)):
        for name, entry in entries.items():
            for key, label in arms_chosen(entry, column).items():
                if label not in labels:
                    cause = f"no parameter is estimated for this {column}. {suggest(label, labels)}"
                    raise document.error((section, name, *key), cause)


def check_arms(
    spec: ProblemSpec, equations: Equations, events: Events, model: Vocabulary, document: Document
) -> None:
    """On a row that belongs to no arm the parameter would be 0. `spec` is as it was written."""
    schedule, system = events.schedule, equations.system
    of_samples = names_in([*system.rates.values(), *chain(*model.expressions)], system)
    sampled = schedule.records["row"][schedule.records["kind"] == OBSERVE]
    for name, entry in spec.parameters.items():
        key, column = ("parameters", name, "per"), entry.per
        if column is None:
            continue
        if column in equations.own_names and column not in equations.changed_columns:
            cause = f"in the equations, {column} is not the data's column. Rename one of them."
            raise document.error(key, cause)
        if column in of_samples and column in model.covariates:
            values = schedule.covariates[sampled, model.covariates.index(column)]
            if not values.all() and "0" not in _values(events.table, column):
                warn(f"{document.address(*key)}: some samples have no {column}, so {name} is 0.")
