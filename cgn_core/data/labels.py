"""Cells that name a group, such as an arm or a subject, and spellings that could be mistaken."""

import unicodedata
from collections.abc import Collection, Iterable

import numpy as np

from cgn_core.data import cells
from cgn_core.data.columns import Column, Table
from cgn_core.data.names import STANDARD_COLUMNS, standard_name
from cgn_core.data.subjects import owners


def is_label(cell: str) -> bool:
    """`none` is no number, but among words it is one like any other, as for an inhibitor."""
    return cell.lower() == "none" or not cells.is_missing(cell)


def labels_in(column: Column) -> list[str]:
    """As they are written, in order of appearance."""
    codes = column.codes[np.sort(np.unique(column.codes, return_index=True)[1])]
    return list(dict.fromkeys(filter(is_label, (column.texts[code] for code in codes))))


def likeness(text: str) -> str:
    """Without the case, spacing, invisible marks and final stop by which typing differs."""
    folded = unicodedata.normalize("NFKC", cells.label(text)).casefold().rstrip(".,;")
    return "".join(mark for mark in folded if unicodedata.category(mark)[0] not in "CZ")


def note_other_spellings(table: Table, column: Column, meant: Collection[str]) -> None:
    """Of cells that resemble one of `meant`, and are none of them."""
    alike = {likeness(text): text for text in meant}
    for text in labels_in(column) if alike else ():
        if text not in meant and likeness(text) in alike:
            table.note(
                column.map(text.__eq__, bool),
                f"the {column.name} {text!r} is taken as different from {alike[likeness(text)]!r}. "
                "If they are the same, write them alike.",
            )


def note_near_misses(table: Table, column: Column, wanted: Collection[str]) -> None:
    """Where a filter's values may take fewer rows than were meant, or more."""
    words = [text for text in wanted if cells.to_number(text) is None]
    missed = ~table.matches(column, words)
    note_other_spellings(table.take(missed), column.take(missed), words)
    _note_unfilled(table, column, wanted)
    if column.positions and column.positions == table.column("ID").positions:
        for value in filter(cells.is_number, wanted):
            if twins := same_number(labels_in(column.take(table.matches(column, [value]))), table):
                table.warn(f"the {column.name} {value} matches two subjects, {twins}.")


def _note_unfilled(table: Table, column: Column, wanted: Collection[str]) -> None:
    """A covariate written on each subject's first row holds for the rest, but not to a filter."""
    empty = ~column.map(is_label, bool)
    if standard_name(column.name) in STANDARD_COLUMNS or not empty.any():
        return
    subject = owners(table)
    first = np.unique(subject, return_index=True)[1]
    if len(first) > 1 and not empty[first].any():
        table.note(
            empty & table.matches(column, list(wanted))[first][subject],
            f"no {column.name}, so the filter does not take this row as it does the subject's "
            "first. Fill the column in, or filter on ID.",
        )


def same_number(ids: Iterable[str], table: Table) -> str:
    """Two IDs that differ only as text, such as 1.1 and 1.10, in words; empty if there are none."""
    first: dict[float, str] = {}
    for text in map(cells.label, ids):
        number = cells.to_number(text, table.decimal)
        if number is not None and first.setdefault(number, text) != text:
            return f"{first[number]} and {text}"
    return ""
