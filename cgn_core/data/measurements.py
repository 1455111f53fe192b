"""The observed values of a table, censored ones included."""

import math
from typing import NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data import cells
from cgn_core.data.options import DataOptions
from cgn_core.data.table import Table


class Measurements(NamedTuple):
    """Along the table's rows."""

    used: Mask
    values: Floats
    censored: Ints
    limit: Floats


def read_measurements(table: Table, candidates: Mask, options: DataOptions) -> Measurements:
    """`candidates` are the rows that are observations by their EVID and MDV."""
    column = table.column("DV")
    unquantified = column.map(lambda cell: cell.lower().replace(" ", "") in cells.BELOW_LIMIT, bool)
    marks = column.map(lambda cell: {"<": 1, "\u2264": 1, ">": -1}.get(cell[:1], 0), int)
    values = column.map(lambda cell: _value(cell, table.decimal), float)
    table.refuse(candidates & np.isinf(values) & ~unquantified, "DV", "not a number.")
    flags = table.numbers("CENS", 0, candidates)
    table.refuse(candidates & ~np.isin(flags, (-1, 0, 1)), "CENS", "it must be 0, 1 or -1.")
    censored = np.where(unquantified, 1, np.where(marks != 0, marks, flags)) * candidates
    values[unquantified] = np.nan

    blank = candidates & np.isnan(values) & (censored == 0)
    table.note(blank, "no DV, so not an observation.")
    used = candidates & ~blank
    if options.censored is None:
        table.refuse(
            censored != 0,
            "DV",
            "a censored value. Say what to do with it: `data: {file: ..., censored: drop}` "
            "or `censored: likelihood`.",
        )
    elif options.censored == "drop":
        table.note(censored != 0, "censored, so dropped.")
        used &= censored == 0
    else:
        lloq = table.numbers("LLOQ", math.nan if options.lloq is None else options.lloq, used)
        values = np.where(np.isnan(values) & (censored == 1), lloq, values)
        table.refuse(
            used & np.isnan(values), "DV", "its limit is unknown. Set `data: {lloq: ...}`."
        )
    limit = np.where(used & (censored != 0), table.numbers("LIMIT", rows=censored != 0), np.nan)
    table.refuse((values - limit) * censored <= 0, "LIMIT", "it leaves no interval beside DV.")
    return Measurements(used, values, censored.astype(np.int64), limit)


def _value(cell: str, decimal: str) -> float:
    value = cells.to_number(cell.lstrip("<>=\u2264 ") or cell, decimal)
    return math.inf if value is None else value
