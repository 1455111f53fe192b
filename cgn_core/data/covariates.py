"""The columns that the equations use, with their gaps filled, and what they ask of each row."""

from typing import NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data.carrying import Carrying
from cgn_core.data.columns import Table
from cgn_core.data.doubts import note_missing_codes
from cgn_core.data.labels import is_label, note_other_spellings
from cgn_core.data.options import DataOptions
from cgn_core.data.reading import listed
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.models.expressions import TIME
from cgn_core.models.requests import HasText, OfRow, Previous


class Rows(NamedTuple):
    """What is known of the table's rows."""

    order: Ints  # in which they act
    subject: Ints
    time: Floats
    evid: Floats
    target: Ints  # the state dosed or the output observed
    dosed: Mask
    observed: Mask


def read_covariates(table: Table, model: Vocabulary, rows: Rows, options: DataOptions) -> Floats:
    """(rows, covariates). Those about the doses so far are left at 0."""
    # Without states nothing is put in order of time.
    order = rows.order if model.states else np.argsort(rows.subject, kind="stable")
    before = np.full(len(table), -1)
    before[order[1:]] = np.where(np.diff(rows.subject[order]) == 0, order[:-1], -1)
    of_row = {
        "ROW_TIME": rows.time,
        "NEWIND": np.where(before < 0, rows.subject > 0, 2.0),
        "EVID": np.where((rows.evid == 0) & ~rows.observed & ("EVID" not in table), 2, rows.evid),
        "MDV": 1.0 - rows.observed,
    }
    compared: dict[str, set[str]] = {}
    for request in map(model.requests.get, model.covariates):
        if isinstance(request, HasText):
            compared.setdefault(request.column, set()).add(request.text)
    for name, texts in compared.items():
        column = table.require(name, " to compare with text")
        if table.header:  # a scenario's text is checked where it is set
            note_other_spellings(table, column, texts)
    columns, carried = {}, {}
    for name in model.covariates:
        request = model.requests.get(name)
        if isinstance(request, OfRow) or (options.by_row and name in ("EVID", "MDV")):
            columns[name] = of_row[name]
        elif isinstance(request, HasText):
            found = _has_text(table, request, compared[request.column])
            columns[name] = _filled(table, request.column, found, rows)
        elif isinstance(request, Previous):
            carried[name] = request
        elif request is None:
            columns[name] = _numbers(table, name, rows, options)
    if carried:
        assert model.system is not None
        system, states = model.system, model.system.states
        uses = [(rate, before >= 0) for rate in system.rates.values()]
        uses += [(value, (before < 0) | (rows.evid >= 3)) for value in system.initial.values()]
        for state, dosing in system.dosing.items():
            uses += [(part, rows.dosed & (rows.target == states.index(state))) for part in dosing]
        for index, output in enumerate(model.expressions):
            uses += [(part, rows.observed & (rows.target == index)) for part in output]
        known = columns if states else columns | {TIME.name: rows.time}
        carrying = Carrying(table, carried, known, before, system.definitions, uses)
        values = carrying.values()
        if options.by_row:
            carrying.note_inherited()
        columns |= values
    result = np.zeros((len(table), len(model.covariates)))
    for index, name in enumerate(model.covariates):
        result[:, index] = columns.get(name, 0.0)
    return result


def _numbers(table: Table, name: str, rows: Rows, options: DataOptions) -> Floats:
    values = table.numbers(name)
    is_amount = name.upper() == "AMT"
    if options.by_row and (options.dialect == "nonmem" or name.upper() in ("AMT", "CMT")):
        return np.nan_to_num(values)
    if is_amount:
        values[~rows.dosed] = np.nan  # AMT in an equation is the latest dose
    filled = _filled(table, name, values, rows, is_amount)
    if not is_amount:
        note_missing_codes(table, name, np.ones(len(table), bool))
    return filled


def _has_text(table: Table, request: HasText, compared: set[str]) -> Floats:
    """A text that the equations ask for is no gap, even if it is `NA`."""
    column = table.column(request.column)
    matched = column.map(request.text.__eq__, bool)
    if not matched.any() and table.header:  # a scenario's table has one value only
        held = listed(map(repr, dict.fromkeys(column.texts[code] for code in column.codes)))
        table.warn(f"no row has the {column.name} {request.text!r}. It holds {held}.")
    known = column.map(lambda cell: is_label(cell) or cell in compared, bool)
    return np.where(known, matched, np.nan)


def _filled(table: Table, name: str, values: Floats, rows: Rows, from_zero: bool = False) -> Floats:
    """A gap takes the subject's previous value, or else the next."""
    order, position = rows.order, np.arange(len(table))
    owner, known = rows.subject[order], ~np.isnan(values[order])
    before = np.maximum.accumulate(np.where(known, position, 0))
    after = np.minimum.accumulate(np.where(known, position, len(table) - 1)[::-1])[::-1]
    has_before = known[before] & (owner[before] == owner)
    later = np.where(known[after] & (owner[after] == owner), values[order][after], np.nan)
    filled = np.empty(len(table))
    filled[order] = np.where(has_before, values[order][before], 0 if from_zero else later)
    table.refuse(np.isnan(filled), name, "the model uses it, and this subject has no value.")
    if not from_zero:
        table.note(np.isnan(values) & rows.observed, f"no {name}, so a neighbouring row's is used.")
    return filled
