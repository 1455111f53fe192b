"""From a text file or a workbook to rows of cells, starting at the header."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cgn_core import limits
from cgn_core.data.options import STANDARD_COLUMNS, DataOptions
from cgn_core.errors import InputError, suggest
from cgn_core.files.text import decode, read_bytes

_HEADER_SEARCH_ROWS = 500
ALIGNED = " "  # the delimiter of columns that are lined up with spaces
Row = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass(frozen=True)
class Grid:
    header: list[str]
    rows: Iterator[Row]
    above: list[Row]  # titles and comments
    delimiter: str | None  # None for a workbook


def column_key(name: str) -> str:
    """A column's name without case, a comment mark or a unit in brackets."""
    name = unicodedata.normalize("NFC", name).strip().lstrip("#@").strip().strip("\"'")
    return re.sub(r"(?<=\S)\s*[(\[].*[)\]]$", "", name).upper()


def read_grid(path: Path, options: DataOptions) -> Grid:
    content = read_bytes(path, limits.DATA_FILE_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path}: this is an old or encrypted Excel file. Save it as .xlsx or CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        sheets = _sheets(path, content, options.sheet)
        header, name = _find_header(path, options, sheets, one_of_them=True)
        return _split_at(header, iter(sheets[name]), None)
    text = decode(content, path, options.encoding)
    readings = {mark: _text_rows(path, text, mark) for mark in (",", "\t", ";", "|", ALIGNED)}
    header, delimiter = _find_header(path, options, readings, one_of_them=False)
    return _split_at(header, _text_rows(path, text, delimiter), delimiter)


def _split_at(header: int, rows: Iterator[Row], delimiter: str | None) -> Grid:
    *above, (_, names) = itertools.islice(rows, header + 1)
    return Grid(names, rows, above, delimiter)


def _find_header(
    path: Path, options: DataOptions, readings: Mapping[str, Iterable[Row]], one_of_them: bool
) -> tuple[int, str]:
    """The row that names the most known columns, DV among them, and the reading that shows it."""
    renamed = {column_key(ours): column_key(theirs) for ours, theirs in options.columns.items()}
    needed, known = renamed.get("DV", "DV"), {*STANDARD_COLUMNS, *renamed.values()}
    found, nearest = [], []
    for preference, (name, rows) in enumerate(readings.items()):
        try:
            for position, (_, cells) in enumerate(itertools.islice(rows, _HEADER_SEARCH_ROWS)):
                keys = set(map(column_key, cells))
                uncommented = bool(cells) and not cells[0].startswith("#")
                if needed in keys:
                    # A title may mention columns, but a header is little else.
                    merit = len(keys & known) + 2 * uncommented
                    found.append((merit, -preference, -len(keys), -position, name))
                elif cells:
                    nearest.append(
                        (len(keys & known), len(cells) > 1, -position, -preference, cells)
                    )
        except InputError:
            continue  # perhaps only the wrong delimiter; reading the table will tell
    if not found:
        hint = suggest(needed, max(nearest)[-1]) if nearest else "The file is empty."
        raise InputError(
            f"{path}: no header row has a column {needed!r}. {hint} "
            "Name the observed column with `data: {file: ..., columns: {DV: its_name}}`."
        )
    *_, position, name = max(found)
    if one_of_them and len({entry[-1] for entry in found}) > 1:
        raise InputError(
            f"{path}: several sheets hold data. Choose one with `data: {{sheet: ...}}`."
        )
    return -position, name


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == ALIGNED:
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    # A stray quotation mark in a comment must not swallow the rows below it.
    lines = (line.replace('"', "") if line.startswith("#") else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and any(_holds_rows(cell, delimiter) for cell in cells):
                raise InputError(f"{path}, line {number}: a quotation mark is not closed.")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {number}: {error}. Is a quotation mark not closed?"
        ) from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a cell of several lines has taken in what look like rows of numbers."""
    between = re.escape(delimiter)
    return bool(re.search(rf"\n([^\n{between}]*{between})?[-.\d]+({between}|\n)", cell))


def _sheets(path: Path, content: bytes, wanted: str | None) -> dict[str, list[Row]]:
    import openpyxl

    def cells_of(values_only: bool) -> dict[str, list[tuple[Any, ...]]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            limits.check(path, "bytes when unpacked", size, limits.DATA_FILE_BYTES)
            parts = [name for name in archive.namelist() if "worksheets/" in name]
            has_formulas = any(re.search(rb"<f[ >]", archive.read(name)) for name in parts)
        values = cells_of(values_only=True)
        formulas = cells_of(values_only=False) if has_formulas else values
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for damaged files
        raise InputError(f"{path}: not a readable .xlsx workbook ({error}).") from None
    if wanted is not None and wanted not in values:
        raise InputError(f"{path}: no sheet {wanted!r}. {suggest(wanted, values)}")
    return {
        name: [
            (number, list(map(_cell_text, row, written)))
            for number, (row, written) in enumerate(zip(rows, formulas[name], strict=True), 1)
        ]
        for name, rows in values.items()
        if wanted in (None, name)
    }


def _cell_text(value: Any, written: Any) -> str:
    if value is None:
        # A formula that was never calculated must not pass for a missing value.
        return "" if written is None or '""' in str(written) else str(written)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    return str(value)
