"""`dialect`: where the program that a data set was made for reads it otherwise than we would."""

import re
from dataclasses import replace

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data import cells
from cgn_core.data.columns import Column, Table
from cgn_core.data.labels import note_near_misses
from cgn_core.data.options import DataOptions
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.errors import InputError

_CONDITION = re.compile(r"\.(EQN?|NEN?|[LG][TE])\.\s*(.*)", re.IGNORECASE)
_OPERATORS = {
    "EQN": np.equal,
    "NEN": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
}


def without_comments(text: str, mark: str) -> str:
    """NONMEM's IGNORE=c. The lines are emptied, so that the others keep their numbers."""
    start = r"[ \t]*(?:[^\W\d_]|[@#])" if mark == "@" else re.escape(mark)
    return re.sub(rf"(?m)^{start}.*", "", text)


def filtered_as_nonmem(table: Table, options: DataOptions) -> Table:
    """A row stays if it meets any entry of `keep` and none of `ignore`, be it a dose or not."""
    whole = table.with_aside()
    ignored, accepted = np.zeros((2, len(table)), bool)
    for found, option in ((ignored, "ignore"), (accepted, "keep")):
        for name, conditions in getattr(options, option).items():
            column = whole.require(name, " to filter on").written
            note_near_misses(table, column, conditions)
            for condition in conditions:
                if not (met := meets(table, column, condition)).any():
                    table.warn(f"no row has the {name} {condition} given under `{option}`.")
                found |= met
    kept = ~ignored & (accepted | (not options.keep))
    if not kept.any() and len(table):
        raise InputError(f"{table.file}: `keep` and `ignore` leave no rows.")
    doses = (table.lenient_numbers("AMT") != 0) & ~kept
    left_out = f"{(~kept).sum()} row(s), with {doses.sum()} dose(s)" * (not kept.all())
    return replace(table.take(kept), left_out=left_out)


def meets(table: Table, column: Column, condition: str) -> Mask:
    if not (found := _CONDITION.fullmatch(condition)):
        return table.matches(column, [condition])
    operator, wanted = found[1].upper(), found[2]
    values = column.map(lambda cell: _number(cell, table.decimal), float)
    if operator in _OPERATORS:
        if np.isnan(bound := _number(wanted, ".")):
            raise InputError(f"{table.file}: the filter {column.name}{condition} needs a number.")
        return _OPERATORS[operator](values, bound)
    same = column.map(wanted.__eq__, bool)
    table.note(
        ~same & (values == _number(wanted, ".")) & ~column.missing,
        f"{column.name}{condition} compares text, as in NONMEM, and {wanted} is written otherwise "
        f"here. .{operator}N. compares numbers.",
    )
    return same if operator == "EQ" else ~same


def _number(cell: str, decimal: str) -> float:
    value = 0.0 if cells.is_missing(cell) else cells.to_number(cell, decimal)
    return np.nan if value is None else value


def with_nulls_observed(table: Table, candidates: Mask) -> Table:
    """NONMEM reads an empty DV as 0, and fits it unless MDV or EVID says otherwise."""
    column = table.column("DV")
    empty = candidates & column.missing
    table.note(empty, "no DV, which NONMEM fits as 0, and so is it here. MDV 1 leaves it out.")
    codes = np.where(empty, len(column.texts), column.codes)
    filled = replace(column, texts=[*column.texts, "0"], codes=codes, originals=None)
    return table.with_columns({"DV": [filled]}) if empty.any() else table


def check_as_nonmem(
    table: Table, model: Vocabulary, covariates: Floats, order: Ints, block: Ints, dosed: Mask
) -> None:
    """Refuse or note what NONMEM would do with these rows and we do not."""
    if not model.states:
        return
    table.refuse(
        table.lenient_numbers("CMT") < 0, "CMT", "turning a compartment off is not supported."
    )
    following = np.arange(len(table))
    following[order[:-1]] = np.where(np.diff(block[order]) == 0, order[1:], order[:-1])
    for name in model.lagged_fraction:
        values = covariates[:, model.covariates.index(name)]
        table.note(
            dosed & (values != values[following]),
            f"the bioavailability of a lagged dose takes {name} from this row. NONMEM may take "
            "the next row's, which differs.",
        )
