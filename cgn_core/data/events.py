"""NONMEM-style rows as a `Schedule` and its `Observations`."""

from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data.chronology import build_schedule, chronology, goes_back
from cgn_core.data.clock import read_times
from cgn_core.data.columns import Table, remedy
from cgn_core.data.covariates import Rows, read_covariates
from cgn_core.data.dialects import check_as_nonmem, with_nulls_observed
from cgn_core.data.doses import complete_doses
from cgn_core.data.doubts import (
    note_changing_fractions,
    note_doubtful_doses,
    note_missing_codes,
    note_overlaid_curves,
)
from cgn_core.data.history import with_dose_history
from cgn_core.data.kinds import read_kinds, with_infusions_paired
from cgn_core.data.limits import with_stated_limits
from cgn_core.data.measurements import read_measurements, sampled_rows
from cgn_core.data.names import DATES
from cgn_core.data.options import DataOptions
from cgn_core.data.reading import observation_lines
from cgn_core.data.schedule import COVARIATES, DOSE, OBSERVE, RECORD, Observations, Schedule
from cgn_core.data.subjects import evident_periods, note_reused_ids, stated_periods
from cgn_core.data.subjects import subjects_of as subjects_of
from cgn_core.data.summary import column_lines, column_uses, dose_lines, subject_line
from cgn_core.data.targets import dosed_states, observed_outputs
from cgn_core.data.unused import note_idle_options, note_unused_columns
from cgn_core.data.vocabulary import Vocabulary as Vocabulary
from cgn_core.errors import InputError, suggest
from cgn_core.models.requests import OfDoses


@dataclass(frozen=True)
class Events:
    schedule: Schedule
    observations: Observations
    subjects: list[str]
    observed_rows: Mask  # of the table
    summary: list[str]  # what was understood
    table: Table  # with other programs' columns under our names
    time: Floats  # of each row
    block: Ints  # of each row: the stretch within which the clock runs


def read_events(table: Table, model: Vocabulary, options: DataOptions) -> Events:
    table = _with_synonyms(table, model, options)
    names, subject = subjects_of(table)
    kinds, period = read_kinds(table), stated_periods(table, options, subject)
    time, dated = np.zeros(len(table)), False
    if "TIME" in table:
        time, dated = read_times(table, period, kinds.resets, options.time)
    elif model.needs_time:
        raise InputError(
            f"{table.file}: the model needs a column TIME. {suggest('TIME', table.names)} "
            "Name it with `columns: {TIME: its_name}`."
        )
    if options.restart is None and options.dialect is None and model.states:
        period = evident_periods(table, subject, time, kinds.dosed, kinds.resets)
    kinds = with_infusions_paired(table, kinds, period, time)

    candidates = (kinds.evid == 0) & (table.whole_numbers("MDV", 1) == 0)
    withheld = candidates & (False if table.unobserved is None else table.unobserved)
    candidates &= ~withheld
    if options.dialect == "nonmem":
        table = with_nulls_observed(table, candidates)
    sampled = sampled_rows(table, candidates, options)
    output = observed_outputs(table, sampled, kinds.evid, model)
    measured = read_measurements(table, sampled, output, model.outputs, options)
    if not (observed := measured.used).any():
        table.refuse(kinds.amount < 0, "AMT", f"it cannot be negative. {remedy('AMT')}")
        raise InputError(f"{table.file}: there are no observations.")
    dosed = kinds.dosed & bool(model.states)

    records = np.zeros(len(table), RECORD)
    records["row"], records["time"] = np.arange(len(table)), time
    records["amount"], records["rate"], records["steady"] = kinds.amount, kinds.rate, kinds.steady
    records["kind"] = np.select([observed, dosed], [OBSERVE, DOSE], COVARIATES)
    records["observation"] = np.cumsum(observed) - 1
    records["target"] = output * observed
    records["target"] += dosed_states(table, dosed, kinds.state, model, options.dose_into)
    additional = complete_doses(table, records, dosed, model, options.dialect)
    order, block = chronology(time, subject, period, kinds.resets)
    given = dosed | (kinds.amount != 0)
    rows = Rows(order, subject, time, kinds.evid, records["target"], given, observed)
    covariates = read_covariates(table, model, rows, options)
    measured = with_stated_limits(table, measured, output, model, covariates)
    if options.dialect == "nonmem":
        check_as_nonmem(table, model, covariates, order, block, dosed)
    schedule = build_schedule(
        records[order],
        additional[order],
        block[order],
        subject[order],
        kinds.resets[order],
        covariates,
        options.covariates,
        np.array([name in model.timing for name in model.covariates], bool),
        options.by_row,
    )
    schedule = with_dose_history(schedule, _of_doses(table, model, covariates, order, block))
    observations = Observations(
        measured.values[observed],
        np.array(names)[subject[observed]],
        time[observed],
        np.array(model.outputs)[output[observed]],
        measured.censored[observed],
        measured.limit[observed],
    )

    note_doubtful_doses(table, model, kinds.dosed, goes_back(time, block))
    note_changing_fractions(table, model, covariates, additional, block, dosed | observed)
    note_missing_codes(table, "DV", observed & (measured.censored == 0))
    if options.restart is None and not options.by_row:
        kind = np.select([observed, dosed], [output + 1, 0], -1)
        if not note_reused_ids(table, subject, kind, time):
            curve = block * len(model.outputs) + output
            note_overlaid_curves(table, model, covariates, time, curve, observed)
    for name in model.outputs:
        if name not in observations.output:
            table.warn(f"no row is an observation of {name}.")
    idle = [*(() if dated else DATES), *["OCC"] * int(period.max() == subject.max())]
    uses = column_uses(table, model, options, idle)
    note_idle_options(table, uses, model, options)
    note_unused_columns(table, uses, model, dosed, observed)
    summary = [
        subject_line(subject, period, kinds.resets, dosed, observed),
        *dose_lines(records[dosed], additional[dosed], model.states),
        *observation_lines(observations, timed="TIME" in table),
        *[f"Censored and dropped: {(sampled & ~observed).sum()}"]
        * int((sampled != observed).any()),
        *[f"Samples left out of the subjects that stay: {withheld.sum()}"] * int(withheld.any()),
        *column_lines(table, uses),
    ]
    return Events(schedule, observations, names, observed, summary, table, time, block)


def _of_doses(
    table: Table, model: Vocabulary, covariates: Floats, order: Ints, block: Ints
) -> dict[int, OfDoses]:
    """By position among the covariates."""
    requests = enumerate(map(model.requests.get, model.covariates))
    wanted = {index: request for index, request in requests if isinstance(request, OfDoses)}
    if any(request.fact == "earlier time" for request in wanted.values()):
        for name in model.lagging:
            changes = np.zeros(len(table), bool)
            values = covariates[order, model.covariates.index(name)]
            changes[order[1:]] = (np.diff(values) != 0) & (np.diff(block[order]) == 0)
            table.refuse(
                changes, name, "it changes a lag, which tad() and its like need to be constant."
            )
    return wanted


def _with_synonyms(table: Table, model: Vocabulary, options: DataOptions) -> Table:
    """Take up other programs' columns, where the equations do not see to the matter themselves."""

    def is_recoded(ours: str) -> bool:
        theirs = table.synonym(ours)
        return theirs is not None and table.column(theirs).originals is not None

    def is_free(ours: str) -> bool:
        return not model.uses(table.synonym(ours) or "")

    timed = model.with_duration or model.with_rate or table.lenient_numbers("RATE").any()
    wanted = {
        "TIME": model.needs_time and is_free("TIME"),
        "DVID": len(model.outputs) > 1 or is_recoded("DVID"),
        "CMT": is_recoded("CMT"),  # which state an ADM means, only Monolix's model says
        "DUR": is_free("DUR") and not timed,
        "CENS": options.censored is not None,
        "BLQ": True,
        "LLOQ": True,
        "OCC": True,
    }
    for ours in () if options.by_row else filter(wanted.get, wanted):
        table = table.with_synonym(ours)
    return table
