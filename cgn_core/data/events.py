"""NONMEM-style rows as a `Schedule` and its `Observations`."""

import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cgn_core import limits
from cgn_core.arrays import Array, Floats, Ints, Mask
from cgn_core.data import cells
from cgn_core.data.chronology import build_schedule, chronology, goes_back
from cgn_core.data.clock import read_intervals, read_times
from cgn_core.data.measurements import read_measurements
from cgn_core.data.options import DataOptions
from cgn_core.data.schedule import (
    COVARIATES,
    DOSE,
    MODELLED_DURATION,
    MODELLED_RATE,
    OBSERVE,
    RECORD,
    Observations,
    Schedule,
)
from cgn_core.data.table import Table
from cgn_core.errors import InputError, suggest


@dataclass(frozen=True)
class Vocabulary:
    """What the model offers to the data, and needs from it."""

    states: Sequence[str]
    outputs: Sequence[str]
    covariates: Sequence[str]
    needs_time: bool = False
    with_rate: Sequence[str] = ()  # states that have a rate(...) line
    with_duration: Sequence[str] = ()
    black_box: bool = False  # it knows its own doses


@dataclass(frozen=True)
class Events:
    schedule: Schedule
    observations: Observations
    subjects: list[str]
    observed_rows: Mask  # of the table


def subjects_of(table: Table) -> tuple[list[str], Ints]:
    """Labels in order of first appearance, and each row's subject."""
    if "ID" not in table:
        return ["1"], np.zeros(len(table), np.int64)
    column = table.column("ID")
    table.refuse(column.map(cells.is_missing, bool), "ID", "every row needs one.")
    # Some programs write whole numbers as 1.0.
    labels = column.map(lambda cell: re.sub(r"^([0-9]+)\.0+$", r"\1", cell), object)
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    return list(codes), np.fromiter(map(codes.__getitem__, labels), np.int64, len(labels))


def read_events(table: Table, model: Vocabulary, options: DataOptions) -> Events:
    names, subject = subjects_of(table)
    records = np.zeros(len(table), RECORD)
    records["row"] = np.arange(len(table))
    records["amount"], records["steady"] = table.numbers("AMT", 0), _whole(table, "SS", 0, 2)
    records["rate"] = table.numbers("RATE", 0)
    looks_dosed = (records["amount"] != 0) | ((records["steady"] > 0) & (records["rate"] != 0))
    evid = np.where(np.isnan(table.numbers("EVID")), looks_dosed, _whole(table, "EVID", 0, 4))
    dosed, resets = np.isin(evid, (1, 4)), evid >= 3
    table.refuse(looks_dosed & ~dosed, "EVID", "a row with a dose needs EVID 1 or 4.")
    if "TIME" in table:
        records["time"] = read_times(table, subject, resets)
    elif model.needs_time:
        raise InputError(
            f"{table.file}: the model needs a column TIME. {suggest('TIME', table.names)}"
        )
    _note_near_misses(table, model)

    measured = read_measurements(table, (evid == 0) & (_whole(table, "MDV", 0, 1) == 0), options)
    observed = measured.used
    if not observed.any():
        raise InputError(f"{table.file}: there are no observations.")
    if "EVID" not in table and "MDV" not in table:
        has_value = table.column("DV").map(
            lambda cell: cells.is_number(cell) and bool(cell.strip("0.,")), bool
        )
        table.note(dosed & has_value, "a dose, so its DV is not an observation.")
    if not model.states:
        if not model.black_box and "AMT" not in map(str.upper, model.covariates):
            table.note(dosed, "a dose, but the model has no state to take it and does not use AMT.")
        dosed = np.zeros_like(dosed)
    records["kind"] = np.select([observed, dosed], [OBSERVE, DOSE], COVARIATES)
    records["observation"] = np.cumsum(observed) - 1
    records["target"] = _outputs(table, observed, model.outputs) + _pick(
        table, "CMT", dosed, model.states
    )
    additional = _complete_doses(table, records, dosed, model)

    order, block = chronology(records["time"], subject, resets)
    _note_doses_out_of_order(table, records["time"], block, dosed)
    _check_observed_compartments(table, model, observed, evid)
    covariates = _covariates(table, model.covariates, order, subject, dosed | looks_dosed, observed)
    schedule = build_schedule(
        records[order],
        additional[order],
        block[order],
        subject[order],
        resets[order],
        covariates,
        options.covariates,
    )
    observations = Observations(
        measured.values[observed],
        np.array(names)[subject[observed]],
        records["time"][observed],
        np.array(model.outputs)[records["target"][observed]],
        measured.censored[observed],
        measured.limit[observed],
    )
    return Events(schedule, observations, names, observed)


def _note_near_misses(table: Table, model: Vocabulary) -> None:
    """A dose column under another name would otherwise give a flat line without a word."""
    used = set(map(str.upper, model.covariates))
    for name in ("AMOUNT", "DOSE", *difflib.get_close_matches("AMT", table.columns, cutoff=0.7)):
        if model.states and "AMT" not in table and name in table and name not in used:
            first = np.arange(len(table)) == 0
            table.note(
                first, f"{name} is not used. If it holds doses, set `columns: {{AMT: {name}}}`."
            )


def _note_doses_out_of_order(table: Table, time: Floats, block: Ints, dosed: Mask) -> None:
    """Sorting would otherwise merge two periods, or two people, without a word."""
    table.note(
        goes_back(time, block) & dosed,
        "a dose earlier than the subject's row above; the rows are put in order of time. "
        "If a new period starts here, give it EVID 4; if another subject, an ID of its own.",
    )


def _check_observed_compartments(
    table: Table, model: Vocabulary, observed: Mask, evid: Floats
) -> None:
    if not model.states or "CMT" in map(str.upper, model.covariates):
        return
    column = table.column("CMT")
    table.refuse(
        column.map(lambda cell: bool(re.match(r"-[0-9]", cell)), bool) & np.isin(evid, (0, 2)),
        "CMT",
        "turning a compartment off is not supported. For urine, give cumulative amounts.",
    )
    given = observed & ~column.map(cells.is_missing, bool)
    if len(model.outputs) == 1 and "DVID" not in table and given.any():
        other = given & (column.codes != column.codes[given.argmax()])
        table.note(other, f"another CMT than above, but also taken as {model.outputs[0]}.")


def _whole(table: Table, name: str, lowest: int, highest: float) -> Floats:
    values = table.numbers(name, 0)
    wrong = (values != np.floor(values)) | (values < lowest) | (values > highest)
    table.refuse(wrong, name, f"it must be a whole number from {lowest} to {highest:,}.")
    return values


def _pick(table: Table, name: str, rows: Mask, choices: Sequence[str]) -> Ints:
    """Each row's choice, by name or 1-based position; the first by default, 0 outside `rows`."""
    positions = {choice.casefold(): index for index, choice in enumerate(choices)}
    exact = {choice: index for index, choice in enumerate(choices)}

    def position(cell: str) -> int:
        if cell.casefold() in positions:
            return exact.get(cell, positions[cell.casefold()])
        value = cells.to_number(cell, table.decimal)
        if value is not None and (math.isnan(value) or value == 0):
            return 0
        return int(value) - 1 if value and value.is_integer() and 1 <= value <= len(choices) else -1

    picked = table.column(name).map(position, int) * rows
    if (picked < 0).any():
        cell = table.column(name)[int(picked.argmin())]
        kind = "state" if name == "CMT" else "output under `observe`"
        table.refuse(
            picked < 0, name, f"no {kind} has this name or position. {suggest(cell, choices)}"
        )
    return picked


def _outputs(table: Table, observed: Mask, outputs: Sequence[str]) -> Ints:
    if len(outputs) > 1:
        unlabelled = observed & table.column("DVID").map(cells.is_missing, bool)
        table.note(unlabelled, f"no DVID, so taken as observations of {outputs[0]}.")
    return _pick(table, "DVID", observed, outputs)


def _complete_doses(table: Table, records: Array, dosed: Mask, model: Vocabulary) -> Ints:
    """Fill in and check the dose fields; gives each row's number of additional doses."""
    records["duration"], records["interval"] = table.numbers("DUR", 0), read_intervals(table)
    for field in ("amount", "rate", "duration", "interval", "steady"):
        records[field] *= dosed
    amount, rate, duration, interval = (
        records[f] for f in ("amount", "rate", "duration", "interval")
    )
    for name, values in (("AMT", amount), ("DUR", duration), ("II", interval)):
        table.refuse(values < 0, name, "it cannot be negative.")
    table.refuse(
        (rate < 0) & ~np.isin(rate, (MODELLED_RATE, MODELLED_DURATION)),
        "RATE",
        "it must be positive, 0, -1 or -2.",
    )
    agree = np.isclose(rate * duration, amount, rtol=1e-3)
    table.refuse(
        (rate != 0) & (duration > 0) & ~agree, "DUR", "it contradicts RATE. Give one of them."
    )
    duration[rate != 0] = 0
    for code, function, states in (
        (MODELLED_DURATION, "dur", model.with_duration),
        (MODELLED_RATE, "rate", model.with_rate),
    ):
        defined = np.isin(records["target"], [model.states.index(x) for x in states])
        table.refuse(
            (rate == code) & ~defined,
            "RATE",
            f"the equations need a {function}(...) line for this state.",
        )
        plain = dosed & defined & (rate == 0) & (duration == 0)
        if "RATE" not in table and "DUR" not in table:
            rate[plain] = code
        elif not (rate == code).any():
            table.note(plain, f"a bolus: {function}(...) applies only where RATE is {code:.0f}.")
    additional = _whole(table, "ADDL", 0, limits.EXPANDED_DOSES).astype(np.int64) * dosed
    limits.check(table.file, "doses with ADDL expanded", additional.sum(), limits.EXPANDED_DOSES)
    steady = records["steady"] > 0
    constant = steady & (amount == 0)
    table.refuse(
        constant & (rate <= 0) & (rate != MODELLED_RATE), "SS", "it needs AMT and II, or a RATE."
    )
    table.refuse(constant & (additional > 0), "ADDL", "a constant infusion cannot be repeated.")
    repeated = (additional > 0) | (steady & ~constant)
    table.refuse(repeated & (interval == 0), "II", "ADDL and SS need the interval between doses.")
    table.refuse(dosed & ~steady & np.isnan(table.numbers("AMT")), "AMT", "a dose needs an amount.")
    return additional


def _covariates(
    table: Table, names: Sequence[str], order: Ints, subject: Ints, dosed: Mask, observed: Mask
) -> Floats:
    """(rows, covariates). A gap takes the subject's previous value, or else the next."""
    columns = np.empty((len(table), len(names)))
    position, owner = np.arange(len(table)), subject[order]
    for index, name in enumerate(names):
        values = table.numbers(name)
        is_amount = name.upper() == "AMT"
        if is_amount:
            values[~dosed] = np.nan  # AMT in an equation is the latest dose
        known = ~np.isnan(values[order])
        before = np.maximum.accumulate(np.where(known, position, 0))
        after = np.minimum.accumulate(np.where(known, position, len(table) - 1)[::-1])[::-1]
        has_before = known[before] & (owner[before] == owner)
        later = np.where(known[after] & (owner[after] == owner), values[order][after], np.nan)
        columns[order, index] = np.where(
            has_before, values[order][before], 0 if is_amount else later
        )
        table.refuse(
            np.isnan(columns[:, index]), name, "the model uses it, and this subject has no value."
        )
        if not is_amount:
            table.note(np.isnan(values) & observed, f"no {name}, so a neighbouring row's is used.")
    return columns
