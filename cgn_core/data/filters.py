"""`keep` and `ignore`. A filter that chooses among samples leaves the doses that led to them."""

from dataclasses import replace

import numpy as np

from cgn_core.arrays import Ints, Mask
from cgn_core.data.columns import Column, Table
from cgn_core.data.kinds import settling_rows
from cgn_core.data.labels import note_near_misses
from cgn_core.data.names import DOSE_COLUMNS, column_key, standard_name
from cgn_core.data.options import DataOptions
from cgn_core.data.reading import listed
from cgn_core.data.subjects import owners
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.errors import InputError

_OF_SAMPLES = ("DV", "MDV", "DVID", "CENS", "LIMIT", "LLOQ", "BLQ")


def filtered(table: Table, options: DataOptions, model: Vocabulary | None) -> Table:
    whole, entries = table.with_aside(), []
    for option, filters in (("keep", options.keep), ("ignore", options.ignore)):
        for name, wanted in filters.items():
            if model is None and "DV" not in table and column_key(name) in ("DV", "DVID"):
                continue  # only the model can tell what these are in a wide table
            column = whole.with_synonym(column_key(name)).require(name, " to filter on").written
            matched = table.matches(column, wanted)
            note_near_misses(table, column, wanted)
            removed = ~matched if option == "keep" else matched
            if option == "keep" and not removed.any():
                table.warn(f"every row has the {name} given under `keep`.")
            if absent := [value for value in wanted if not table.matches(column, [value]).any()]:
                table.warn(f"no row has the {name} {listed(absent)} given under `{option}`.")
            entries.append((option, column, removed))
    kept = np.ones(len(table), bool)
    for _, _, removed in entries:
        kept &= ~removed
    if kept.all():
        return table
    if not kept.any():
        raise InputError(f"{table.file}: `keep` and `ignore` leave no rows.")
    dosed = table.lenient_numbers("AMT") != 0
    remark = ""
    if model is not None and model.takes_doses:
        infused = table.lenient_numbers("RATE") != 0
        evid = table.lenient_numbers("EVID")
        acts = dosed | np.isin(evid, (1, 3, 4)) | settling_rows(table)
        acts |= (table.lenient_numbers("SS") != 0) & table.column("DV").blank & infused
        sampled = ~acts & (evid == 0) & (table.lenient_numbers("MDV") == 0)
        sampled &= ~table.column("DV").missing
        subject = owners(table)
        observed, undosed = _any(subject, kept & sampled), ~_any(subject, kept & dosed)
        spared = acts & observed & ~kept
        for option, column, removed in entries:
            spared &= ~removed | _passes_over(table, model, option, column, undosed, sampled)
        kept |= spared
        if spared.any():
            remark = f"; {spared.sum()} dose row(s) stay, as the filter is about samples"
        _note_lost_doses(table, subject, dosed, sampled, kept)
    lines = len(np.unique(table.lines[~kept]))
    left_out = f"{lines} row(s), with {(dosed & ~kept).sum()} dose(s){remark}"
    return replace(table.take(kept), left_out=left_out)


def _any(subject: Ints, rows: Mask) -> Mask:
    """For each row, whether its subject has any of these."""
    return (np.bincount(subject, rows) > 0)[subject]


def _passes_over(
    table: Table, model: Vocabulary, option: str, column: Column, undosed: Mask, sampled: Mask
) -> Mask:
    """Rows that this entry cannot be meant for, if they are doses."""
    roles = {
        standard_name(key)
        for key, alike in table.columns.items()
        if any(set(column.positions) <= set(other.positions) for other in alike)
    }
    if "MDV" in roles and model.states and model.states[0] in model.with_start:
        return np.zeros(len(table), bool)  # the start value may stand for the dose
    if roles & {"DV", "MDV"} and column.positions:
        return np.ones(len(table), bool)
    if roles & set(_OF_SAMPLES):
        return column.blank | undosed
    if option == "keep" and "CMT" in roles:
        return undosed
    if option == "keep" and not roles & {"TIME", "EVID", *DOSE_COLUMNS}:
        levels = column.levels()
        return undosed & (column.missing | ~np.isin(levels, levels[sampled]))
    return np.zeros(len(table), bool)


def _note_lost_doses(table: Table, subject: Ints, dosed: Mask, sampled: Mask, kept: Mask) -> None:
    """Those of a subject that has none left, and those whose next sample stays."""
    order = np.argsort(subject, kind="stable")
    positions = np.where(sampled[order], np.arange(len(order)), len(order) - 1)
    following = np.empty_like(order)
    following[order] = order[np.minimum.accumulate(positions[::-1])[::-1]]
    followed = (sampled & kept)[following] & (subject[following] == subject)
    none_left = _any(subject, sampled & kept) & ~_any(subject, dosed & kept)
    ids = table.column("ID")
    for rows, what in ((none_left, "every dose"), (followed & ~none_left, "a dose")):
        lost = rows & dosed & ~kept
        labels = dict.fromkeys(ids[row] or "1" for row in np.flatnonzero(lost).tolist())
        table.note(
            lost,
            f"`keep` or `ignore` removes {what} of subject {listed(labels, 5)}, but not the "
            "samples. If the doses should stay, let the filter pass their rows.",
        )
