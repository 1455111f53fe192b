"""A data file as named columns. Every row that is left out is reported."""

import itertools
import logging
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from cgn_core.arrays import Array, Floats, Ints, Mask
from cgn_core.data import cells
from cgn_core.data.grids import ALIGNED, Grid, Row, column_key, read_grid
from cgn_core.data.options import STANDARD_COLUMNS, DataOptions, RowFilter
from cgn_core.errors import InputError, suggest

log = logging.getLogger(__name__)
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

    @classmethod
    def of(cls, name: str, column: Sequence[str]) -> "Column":
        distinct = {text: code for code, text in enumerate(dict.fromkeys(column))}
        codes = np.fromiter(map(distinct.__getitem__, column), np.int64, len(column))
        return cls(name, [unicodedata.normalize("NFC", text).strip() for text in distinct], codes)

    def map(self, function: Callable[[str], object], dtype: type) -> Array:
        return np.array([function(text) for text in self.texts], dtype)[self.codes]

    def __getitem__(self, row: int) -> str:
        return self.texts[self.codes[row]]


@dataclass(frozen=True)
class Table:
    source: str  # the file, and what its rows are called
    lines: Ints
    columns: dict[str, list[Column]]  # by key; several where the file repeats a name
    decimal: str = "."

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
            raise InputError(f"{self.file}: several columns are named {name!r}. Rename one.")
        return alike[0]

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
        _note(self.source, self.lines[rows].tolist(), what)

    def numbers(self, name: str, missing: float = np.nan, rows: Mask | None = None) -> Floats:
        """A column as numbers. Cells outside `rows` may hold anything."""
        values = self.column(name).map(self._number_or_inf, float)
        wrong = np.isinf(values) & (True if rows is None else rows)
        mixed = wrong.any() and cells.is_number(self.column(name)[int(wrong.argmax())])
        hint = f" The file's decimal mark is {self.decimal!r}; use one throughout." * bool(mixed)
        self.refuse(wrong, name, f"not a number.{hint}")
        return np.where(np.isfinite(values), values, missing)

    def _number_or_inf(self, cell: str) -> float:
        value = cells.to_number(cell, self.decimal)
        return np.inf if value is None else value

    def take(self, rows: Mask) -> "Table":
        columns = {
            key: [replace(column, codes=column.codes[rows]) for column in alike]
            for key, alike in self.columns.items()
        }
        return replace(self, lines=self.lines[rows], columns=columns)

    def matches(self, name: str, wanted: Sequence[str]) -> Mask:
        if name not in self:
            raise InputError(
                f"{self.file}: no column {name!r} to filter on. {suggest(name, self.names)}"
            )
        found = np.zeros(len(self), bool)
        column = self.column(name)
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


def _note(source: str, lines: Sequence[int], what: str) -> None:
    if lines:
        more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
        log.warning("%s %s%s: %s", source, ", ".join(map(str, lines[:5])), more, what)


def read_table(path: Path, options: DataOptions) -> Table:
    grid = read_grid(path, options)
    source = f"{path}, {'row' if grid.delimiter is None else 'line'}"
    header = grid.header[1:] if grid.delimiter == ALIGNED and grid.header[0] == "#" else grid.header
    numbers, flat = _data_rows(grid, header, source)
    columns: dict[str, list[Column]] = {}
    for position, name in enumerate(header):
        if column_key(name):
            column = Column.of(name.strip().lstrip("#@"), flat[position :: len(header)])
            columns.setdefault(column_key(name), []).append(column)
    table = Table(source, np.array(numbers, np.int64), columns)
    table = _without_annotations(_renamed(table, options), column_key(header[0]))
    table = replace(table, decimal=options.decimal or _decimal_mark(table, grid.delimiter))
    table = _filtered(table, options.keep, options.ignore)
    if options.decimal is None:
        _note_thousands(table)
    if not len(table):
        raise InputError(f"{path}: there are no rows of data.")
    return table


def _data_rows(grid: Grid, header: list[str], source: str) -> tuple[list[int], list[str]]:
    """Row numbers, and the cells row after row."""
    for number, row in grid.above:
        if len(row) >= len(header) > 1 and all(cells.is_number(cell) for cell in row[1:]):
            raise InputError(f"{source} {number}: this looks like data, but is above the header.")
    width = len(header)
    named = max(position for position, name in enumerate(header, 1) if name.strip())
    numbers, flat, comments, short = [], [], [], []
    for number, row in grid.rows:
        if not row or (not row[0].strip() and not "".join(row).strip()):
            continue
        if row[0].startswith("#") or row == header or (len(row) != width and _is_c_comment(row)):
            comments.append(number)
            continue
        if len(row) < named and grid.delimiter:
            short.append(number)
        if len(row) != width or named < width:
            row = _fitted((number, row), named, grid.delimiter, source) + [""] * (width - named)
        numbers.append(number)
        flat += row
    _note(source, comments, "skipped as comments.")
    _note(source, short, "fewer cells than columns; the last ones are taken as missing.")
    return numbers, flat


def _is_c_comment(row: list[str]) -> bool:
    words = row[0].split()
    return words[:1] == ["C"] and (len(words) > 1 or not any(map(cells.is_number, row[1:2])))


def _fitted(numbered: Row, width: int, delimiter: str | None, source: str) -> list[str]:
    number, row = numbered
    remark = next(
        (i for i, cell in enumerate(row) if i >= width and cell.startswith("#")), len(row)
    )
    if any(cell.strip() for cell in row[width:remark]) or (
        delimiter == ALIGNED and len(row) < width and any(map(cells.is_number, row))
    ):
        hint = {
            ",": " Are there decimal commas?",
            ALIGNED: " Write '.' for a missing value.",
        }.get(delimiter or "", "")
        raise InputError(f"{source} {number}: {len(row)} values for {width} columns.{hint}")
    return row[:width] + [""] * (width - len(row))


def _renamed(table: Table, options: DataOptions) -> Table:
    columns = dict(table.columns)
    for theirs in options.columns.values():
        if theirs not in table:
            raise InputError(f"{table.file}: no column {theirs!r}. {suggest(theirs, table.names)}")
        if column_key(theirs) in STANDARD_COLUMNS:
            columns.pop(column_key(theirs), None)
    columns |= {
        column_key(ours): [table.column(theirs)] for ours, theirs in options.columns.items()
    }
    return replace(table, columns=columns)


def _without_annotations(table: Table, first_key: str) -> Table:
    """Leave out a row of units and rows commented out with C."""
    if len(table):
        top = [column[0] for alike in table.columns.values() for column in alike]
        observed = table.column("DV")[0]
        is_data = observed.lower() in cells.BELOW_LIMIT or observed.startswith(("<", ">"))
        if not is_data and not any(
            cells.is_number(cell) or re.search(r"\d:\d", cell) for cell in top
        ):
            units = np.arange(len(table)) == 0
            table.note(units, "skipped as a row of units.")
            table = table.take(~units)
    if len(table.columns.get(first_key, [])) != 1:
        return table
    first = table.columns[first_key][0]
    comment = r"[Cc]" if first_key == "C" else r"C($|[\s\d])"
    marked = first.map(lambda cell: bool(re.match(comment, cell)), bool)
    if not marked.any():
        return table
    # In a column of labels such as A, B, C, only a row without numbers is a comment.
    others_numeric = first.map(lambda cell: cells.is_number(cell) or cells.is_missing(cell), bool)[
        ~marked
    ]
    if first_key != "C" and not (len(others_numeric) and others_numeric.all()):
        for name in ("DV", "TIME", "AMT"):
            marked &= ~table.column(name).map(cells.is_number, bool)
    table.note(marked, "skipped, as commented out with C.")
    return table.take(~marked)


def _decimal_mark(table: Table, delimiter: str | None) -> str:
    labels = ("ID", "DATE", "DAT1", "DAT2", "DAT3")
    columns = [
        column for key, alike in table.columns.items() if key not in labels for column in alike
    ]
    certain, doubtful = cells.decimal_evidence(itertools.chain(*(c.texts for c in columns)))
    ours = [column for column in columns if column_key(column.name) in STANDARD_COLUMNS]
    our_certain, our_doubtful = cells.decimal_evidence(itertools.chain(*(c.texts for c in ours)))
    # A "1,2" in some other column must not turn a DV of 5.123 into thousands.
    if our_certain or ("." in our_doubtful and "." not in certain):
        certain, doubtful = our_certain, our_doubtful
    if len(certain) == 1:
        return next(iter(certain))
    if not certain and delimiter == ";" and list(doubtful) == [","]:
        return ","
    if certain or not doubtful or (delimiter != ";" and list(doubtful) == ["."]):
        return "."  # where both marks occur, reading a column names the row that disagrees
    cell = doubtful.get(",") or doubtful["."]
    for column in columns:
        table.refuse(
            column.map(cell.__eq__, bool),
            column.name,
            "its mark could be a decimal or separate thousands. "
            "Set `data: {decimal: '.'}` or `data: {decimal: ','}`.",
        )
    return "."


def _note_thousands(table: Table) -> None:
    for name in ("TIME", "DV", "AMT", "RATE"):
        grouped = table.column(name).map(partial(cells.is_grouped, decimal=table.decimal), bool)
        table.note(grouped, f"the mark in {name} is read as separating thousands.")


def _filtered(table: Table, keep: RowFilter, ignore: RowFilter) -> Table:
    kept = np.ones(len(table), bool)
    for name, wanted in keep.items():
        kept &= table.matches(name, wanted)
    for name, wanted in ignore.items():
        if not (ignored := table.matches(name, wanted)).any():
            log.warning("%s: no row has the %s given under `ignore`.", table.file, name)
        kept &= ~ignored
    if len(table) and not kept.any():
        raise InputError(f"{table.file}: `keep` and `ignore` leave no rows.")
    return table if kept.all() else table.take(kept)
