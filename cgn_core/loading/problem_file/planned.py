"""A design that has its samples' rows, but no values yet."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cgn_core.data.columns import Column, Table
from cgn_core.data.events import Events, read_events
from cgn_core.data.kinds import settling_rows
from cgn_core.data.names import column_key
from cgn_core.data.options import DataOptions
from cgn_core.data.table import read_columns
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.data.wide import lengthened, output_columns
from cgn_core.errors import InputError
from cgn_core.files.notes import silence

PLACEHOLDER = "1e+30"  # for a value to come; no limit of quantification lies above it
MARKS = ("CENS", "BLQ", "LIMIT")  # columns that speak of one value


def has_values(path: Path, options: DataOptions, outputs: Sequence[str]) -> bool:
    """False if the table can be read, and its values are all absent or 0."""
    with silence():
        try:
            table = read_columns(path, options, outputs)
        except InputError:
            try:
                table = read_columns(path, options, None)
            except InputError:
                return True
    return not all(column.blank.all() for column in _of_values(table, outputs).values())


def _of_values(table: Table, outputs: Sequence[str]) -> dict[str, Column]:
    wide = {} if "DV" in table else {column_key(o): c for o, c in output_columns(table, outputs)}
    return wide or {"DV": table.with_synonym("DV").column("DV")}


def with_placeholders(path: Path, options: DataOptions, outputs: Sequence[str]) -> Table:
    """Every row that gives no dose is a sample, unless EVID or MDV says otherwise."""
    table = read_columns(path, options, None)
    sampled = table.column("AMT").blank & table.column("RATE").blank & ~settling_rows(table)
    codes, wanted = sampled.astype(np.int64), _of_values(table, outputs)
    columns = {
        key: [
            Column(column.name, ["", PLACEHOLDER], codes, column.positions)
            for column in table.columns.get(key, [one])
        ]
        for key, one in wanted.items()
    }
    for mark in MARKS:
        columns |= (
            {mark: [Column(mark, [""], 0 * codes)]} if mark in table.with_synonym(mark) else {}
        )
    table = table.with_columns(columns)
    return table if "DV" in wanted else lengthened(table, outputs)


def planned_events(table: Table, model: Vocabulary, options: DataOptions) -> Events:
    """Of a table whose values are all placeholders."""
    events = read_events(table, model, options.model_copy(update={"censored": None, "lloq": None}))
    seen = events.observations
    return replace(
        events,
        observations=replace(seen, values=np.ones(len(seen))),
        summary=[line.replace(f"values {PLACEHOLDER}", "planned") for line in events.summary],
    )
