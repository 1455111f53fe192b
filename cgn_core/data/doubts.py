"""Warnings of rows that were read as they stand, but may have been meant otherwise."""

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data.columns import Table
from cgn_core.data.vocabulary import Vocabulary

_MISSING_CODES = (-99, -999, -9999)


def note_doubtful_doses(table: Table, model: Vocabulary, dosed: Mask, backwards: Mask) -> None:
    if "EVID" not in table:
        table.note(
            dosed & ~table.column("DV").blank & table.column("MDV").blank,
            "a dose, so its DV is not an observation. To have it be both, as in Monolix, name "
            f"the column after its output: `columns: {{{model.outputs[0]}: DV}}`.",
        )
    if model.states and table.header and "ADDL" not in table and "SS" not in table:
        table.note(
            dosed & ~table.column("II").blank,
            "`II` without a column ADDL or SS gives one dose only.",
        )
    if model.states:
        # Sorting would otherwise merge two periods, or two people, without a word.
        table.note(
            dosed & backwards,
            "a dose earlier than the subject's row above; the rows are put in order of time. If a "
            "new period or subject starts here, name the column that says so under `restart`.",
        )
    elif not model.black_box and not model.takes_doses:
        table.note(dosed, "a dose, but the model has no state to take it and does not use AMT.")


def note_changing_fractions(
    table: Table, model: Vocabulary, covariates: Floats, additional: Ints, block: Ints, rows: Mask
) -> None:
    """NONMEM fixes an additional dose's lag at its row, but not its bioavailability."""
    for name in sorted({*model.fraction} - {*model.timing}) if additional.any() else ():
        values = covariates[:, model.covariates.index(name)]
        lowest, highest = np.full((2, block.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(lowest, block[rows], values[rows])
        np.maximum.at(highest, block[rows], values[rows])
        table.note(
            (additional > 0) & (lowest != highest)[block],
            f"{name} changes, and each additional dose takes its bioavailability from the value "
            "in force when it is given, not from this row.",
        )


def note_overlaid_curves(
    table: Table, model: Vocabulary, covariates: Floats, time: Floats, curve: Ints, rows: Mask
) -> None:
    """One output of one subject cannot follow two values of a covariate over the same times."""
    order = np.flatnonzero(rows)[np.argsort(curve[rows], kind="stable")]
    again = (np.diff(time[order]) <= 0) & (np.diff(curve[order]) == 0)
    for name in model.driving:
        suspect = np.zeros(len(table), bool)
        suspect[order[1:]] = again & (np.diff(covariates[order, model.covariates.index(name)]) != 0)
        table.note(
            suspect,
            f"{name} changes while time does not advance, and all is taken as one curve. If each "
            f"{name} is an experiment of its own, set `data: {{restart: {name}}}`.",
        )


def note_missing_codes(table: Table, name: str, rows: Mask) -> None:
    values = table.lenient_numbers(name)
    for code in _MISSING_CODES:
        table.note(
            rows & (values == code) & np.isin(values[values < 0], _MISSING_CODES).all(),
            f"{table.column(name).name} is {code}, and is used as that number. If it means "
            f"missing, set `recode: {{{name}: {{{code}: .}}}}`.",
        )
