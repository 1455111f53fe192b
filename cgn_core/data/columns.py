"""Rows of text under names, and how to speak of them to the user."""

import json
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from cgn_core.arrays import Array, Floats, Ints, Mask
from cgn_core.data import cells
from cgn_core.data.names import SYNONYMS, bare, column_key
from cgn_core.data.reading import listed
from cgn_core.errors import InputError, suggest
from cgn_core.files.notes import warn

_COMPARISONS: dict[str, Callable[[Floats, float], Mask]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}


@dataclass(frozen=True)
class Column:
    """Cells as indices into their distinct texts, each of which is then read once."""

    name: str
    texts: list[str]
    codes: Ints
    positions: tuple[int, ...] = ()  # of the file's columns that it was made from
    originals: list[str] | None = None  # the texts as written, if some were recoded

    @classmethod
    def of(cls, name: str, column: Sequence[str], *positions: int) -> "Column":
        distinct = {text: code for code, text in enumerate(dict.fromkeys(column))}
        codes = np.fromiter(map(distinct.__getitem__, column), np.int64, len(column))
        texts = [unicodedata.normalize("NFC", text).strip() for text in distinct]
        return cls(name, texts, codes, positions)

    def map(self, function: Callable[[str], object], dtype: type) -> Array:
        return np.array([function(text) for text in self.texts], dtype)[self.codes]

    def __getitem__(self, row: int) -> str:
        return self.texts[self.codes[row]]

    def take(self, rows: Mask | Ints) -> "Column":
        return replace(self, codes=self.codes[rows])

    @property
    def written(self) -> "Column":
        return replace(self, texts=self.originals or self.texts, originals=None)

    @cached_property
    def missing(self) -> Mask:
        return self.map(cells.is_missing, bool)

    @cached_property
    def blank(self) -> Mask:
        """Missing, or the 0 that stands for it in NONMEM's files."""
        return self.map(lambda cell: cells.is_missing(cell) or cells.is_zero(cell), bool)

    def levels(self) -> Ints:
        """A number for each row, equal where the cells mean the same."""
        return np.unique([cells.label(text) for text in self.texts], return_inverse=True)[1][
            self.codes
        ]

    def varies(self, rows: Mask) -> bool:
        return len(np.unique(self.levels()[rows & ~self.missing])) > 1


@dataclass(frozen=True)
class Table:
    source: str  # the file, and what its rows are called
    lines: Ints
    columns: dict[str, list[Column]]  # by key; several where the file repeats a name
    decimal: str = "."
    header: tuple[str, ...] = ()  # the file's own names, by position
    aside: dict[str, list[Column]] = field(default_factory=dict)  # only filters see these
    turns: Ints | None = None  # tells apart the subjects who share an ID
    left_out: str = ""  # by the filters, in words
    unobserved: Mask | None = None  # samples that only keep their time and covariates

    @classmethod
    def of(cls, source: str, rows: Sequence[Mapping[str, str]]) -> "Table":
        names = {column_key(name) for row in rows for name in row}
        keyed = [{column_key(name): cell for name, cell in row.items()} for row in rows]
        columns = {name: [Column.of(name, [row.get(name, "") for row in keyed])] for name in names}
        return cls(source, np.arange(1, len(rows) + 1), columns)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in self.columns

    @property
    def names(self) -> list[str]:
        return [column.name for alike in self.columns.values() for column in alike]

    def column(self, name: str) -> Column:
        """An absent column is one of missing values."""
        alike = self.columns.get(
            column_key(name), [Column(name, [""], np.zeros(len(self), np.int64))]
        )
        if len(alike) > 1:
            alike = [column for column in alike if column.name == name]
        if len(alike) != 1:
            raise InputError(
                f"{self.file}: several columns are named {name!r}. "
                "Rename one, or name all by position with `data: {names: [...]}`."
            )
        return alike[0]

    def synonym(self, ours: str) -> str | None:
        """The key of the one column that holds this under another name."""
        keys = [key for key in self.columns if bare(key) in SYNONYMS.get(ours, ())]
        return keys[0] if len(keys) == 1 else None

    def with_synonym(self, ours: str) -> "Table":
        theirs = None if ours in self else self.synonym(ours)
        return self.with_columns({ours: self.columns[theirs]}) if theirs else self

    def with_columns(self, columns: Mapping[str, list[Column]]) -> "Table":
        return replace(self, columns={**self.columns, **columns})

    def with_aside(self) -> "Table":
        return replace(self, columns=self.aside | self.columns)

    def require(self, name: str, purpose: str) -> Column:
        if name not in self:
            raise InputError(
                f"{self.file}: no column {name!r}{purpose}. {suggest(name, self.names)}"
            )
        return self.column(name)

    @property
    def file(self) -> str:
        return self.source.rpartition(", ")[0]

    def refuse(self, rows: Mask, name: str, cause: str) -> None:
        """Raise for the first of these rows, if there is one."""
        if rows.any():
            row = int(rows.argmax())
            column = self.column(name)
            more = f" {rows.sum() - 1} more row(s) are alike." if rows.sum() > 1 else ""
            raise InputError(
                f"{self.source} {self.lines[row]}: {column.name} is {column[row]!r}: {cause}{more}"
            )

    def note(self, rows: Mask, what: str) -> None:
        note_lines(self.source, np.unique(self.lines[rows]).tolist(), what)

    def warn(self, what: str) -> None:
        warn(f"{self.file}: {what}")

    def numbers(self, name: str, missing: float = np.nan, rows: Mask | None = None) -> Floats:
        """A column as numbers. Cells outside `rows` may hold anything."""
        column = self.column(name)
        values = column.map(self._number_or_inf, float)
        wrong = np.isinf(values) & (True if rows is None else rows)
        if wrong.any():
            cell = column[int(wrong.argmax())]
            hint = (
                f"The file's decimal mark is {self.decimal!r}; use one throughout."
                if cells.is_number(cell)
                else f"`recode: {{{name}: {{{_as_key(cell)}: ...}}}}` can give it one."
            )
            self.refuse(wrong, name, f"not a number. {hint}")
        return np.where(np.isfinite(values), values, missing)

    def lenient_numbers(self, name: str) -> Floats:
        """0 for whatever is not a number."""
        return np.nan_to_num(self.column(name).map(self._number_or_inf, float), posinf=0)

    def whole_numbers(self, name: str, highest: float) -> Floats:
        values = self.numbers(name, 0)
        self.refuse(
            (values != np.floor(values)) | (values < 0) | (values > highest),
            name,
            f"it must be a whole number from 0 to {highest:,}. {remedy(name)}",
        )
        return values

    def _number_or_inf(self, cell: str) -> float:
        value = cells.to_number(cell, self.decimal)
        return np.inf if value is None else value

    def take(self, rows: Mask | Ints) -> "Table":
        columns, aside = (
            {key: [column.take(rows) for column in alike] for key, alike in part.items()}
            for part in (self.columns, self.aside)
        )
        turns, unobserved = (None if a is None else a[rows] for a in (self.turns, self.unobserved))
        table = replace(self, lines=self.lines[rows], turns=turns, unobserved=unobserved)
        return replace(table, columns=columns, aside=aside)

    def matches(self, column: Column, wanted: Sequence[str]) -> Mask:
        found = np.zeros(len(column.codes), bool)
        values = column.map(self._number_or_inf, float)
        for text in wanted:
            text = text.removeprefix("==").strip()
            comparison = re.fullmatch(r"(<=|>=|!=|<|>)\s*(.+)", text)
            bound = cells.to_number(comparison[2] if comparison else text)
            found |= column.map(partial(cells.is_same_text, text), bool)
            if comparison and comparison[1] == "!=" and bound is None:
                found |= ~column.map(partial(cells.is_same_text, comparison[2]), bool)
            elif comparison and bound is not None:
                found |= _COMPARISONS[comparison[1]](values, bound) & np.isfinite(values)
            elif bound is not None:
                found |= np.isnan(values) if np.isnan(bound) else values == bound
        return found


def _as_key(cell: str) -> str:
    """As YAML needs it."""
    return cell if re.fullmatch(r"\w[\w .-]*", cell) else json.dumps(cell, ensure_ascii=False)


def remedy(name: str) -> str:
    return (
        f"Say what it stands for with `recode: {{{name}: {{value: meaning}}}}`, "
        f"or drop the column with `columns: {{{name}: null}}`."
    )


def note_lines(source: str, lines: Sequence[int], what: str) -> None:
    if lines:
        warn(f"{source} {listed(lines, 5)}: {what}")
