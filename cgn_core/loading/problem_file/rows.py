"""A problem file's table, and the filters that choose its rows, `leave_out` among them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cgn_core.arrays import Mask
from cgn_core.data.columns import Column, Table
from cgn_core.data.kinds import settling_rows
from cgn_core.data.labels import labels_in, note_near_misses
from cgn_core.data.names import column_key
from cgn_core.data.options import DataOptions
from cgn_core.data.subjects import owners, with_turns
from cgn_core.data.table import chosen_rows, read_columns
from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.files.notes import silence
from cgn_core.loading.problem_file.outside import relative_to
from cgn_core.loading.problem_file.planned import with_placeholders
from cgn_core.loading.problem_file.schema import ProblemSpec

_MARK = "<LEFT OUT>"  # a column that only the filters see


def read_rows(path: Path, spec: ProblemSpec, document: Document) -> tuple[Table, DataOptions]:
    """`leave_out` takes samples, and a subject goes with its last one.

    Until then all its rows stay, as their times and covariates bear on the other samples.
    """
    read = with_placeholders if spec.planned else read_columns
    table = read(relative_to(path, spec.data.file), spec.data, list(spec.outputs))
    if not spec.leave_out:
        return table, spec.data
    with silence():
        chosen, subject = chosen_rows(table, spec.data, None), owners(with_turns(table, spec.data))
    gone = np.zeros(len(table), bool)
    for name, values in spec.leave_out.items():
        gone |= _samples_with(table, name, values)
        note_near_misses(table, _column(table, name), values)
        for value in values or [""]:
            if not _samples_with(chosen, name, [value]).any():
                hint = suggest(value, labels_in(_column(chosen, name).take(_samples(chosen))))
                cause = f"no sample has the value {value!r}. {hint}"
                raise document.error(("leave_out", name), cause)
    stays = _samples(table) & ~gone
    if not stays[np.isin(table.lines, chosen.lines)].any():
        raise document.error(("leave_out",), "it leaves no samples.")
    table = replace(table, unobserved=gone)
    if not (emptied := np.bincount(subject, stays)[subject] == 0).any():
        return table, spec.data
    mark = Column(_MARK, ["0", "1"], emptied.astype(np.int64))
    options = spec.data.model_copy(update={"ignore": spec.data.ignore | {_MARK: ["1"]}})
    return replace(table, aside=table.aside | {_MARK: [mark]}), options


def _samples(table: Table) -> Mask:
    undosed = table.column("AMT").blank & table.column("RATE").blank & ~settling_rows(table)
    return undosed & (table.lenient_numbers("EVID") == 0)


def _samples_with(table: Table, name: str, values: list[str]) -> Mask:
    return table.matches(_column(table, name), values) & _samples(table)


def _column(table: Table, name: str) -> Column:
    return table.with_aside().with_synonym(column_key(name)).require(name, " to leave out").written
