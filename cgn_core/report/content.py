"""What a page is made of. Templates only lay these out, and escape all text."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr
from markupsafe import Markup, escape

from cgn_core.files.spreadsheets import Cell, write_csv
from cgn_core.files.writing import write_file


@dataclass
class Subject:
    """One problem, as far as it was run."""

    name: str
    runs: Sequence[xr.Dataset]
    labels: Sequence[str]  # each run's solver
    solvers: Sequence[str]  # all of the study's, which fixes their colours
    analysis: xr.Dataset | None = None
    no_analysis: str = ""  # why there is none
    failed: dict[str, str] = field(default_factory=dict)  # run -> cause
    design: xr.Dataset | None = None
    replicates: xr.Dataset | None = None

    def by_solver(self, most: int | None = None) -> dict[str, list[xr.Dataset]]:
        pairs = list(zip(self.labels, self.runs, strict=True))
        return {
            name: [run for label, run in pairs if label == name][:most]
            for name in dict.fromkeys(self.labels)
        }

    @property
    def answer(self) -> str:
        if not self.runs and self.replicates is not None:
            return str(self.replicates.attrs["summary"])
        return (
            f"No verdicts: {self.no_analysis}"
            if self.analysis is None
            else self.analysis.attrs["summary"]
        )

    @property
    def objective_name(self) -> str:
        return "SSR" if self.runs[0].attrs["objective_kind"] == "sum of squares" else "−2 log L"


@dataclass
class Figure:
    title: str
    caption: str
    image: str  # PNG, in base 64
    width: int  # in CSS pixels


@dataclass
class Table:
    name: str  # of its CSV file
    title: str
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    shown: int = 200  # rows; the CSV has all
    texts: Sequence[Sequence[str]] = ()  # what the page shows for each cell, if not `display`'s
    order: Sequence[int] = ()  # of the rows on the page, if not the CSV's
    hidden: Sequence[str] = ()  # columns that only the CSV has
    link: str = ""  # to its CSV file, once a page has it

    def as_csv(self) -> bytes:
        buffer = io.StringIO()
        write_csv(buffer, [self.columns, *self.rows])
        text = buffer.getvalue()
        # Excel reads anything but ASCII correctly only after a byte-order mark.
        return text.encode("ascii" if text.isascii() else "utf-8-sig")

    def write_csv(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        write_file(directory / f"{self.name}.csv", self.as_csv())


@dataclass
class Paragraph:
    text: str


@dataclass
class Section:
    title: str
    items: list[Figure | Table | Paragraph | dict[str, Any]]


def prose(text: str) -> Markup:
    """Escaped, with `a key` set as code. The same messages are printed and put on pages."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def display(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, int):
        return f"{cell:,}"
    if not math.isfinite(cell):
        return "–" if math.isnan(cell) else "open"
    digits = 6 if 100 <= abs(cell) < 1e6 else 4
    return f"{cell:.{digits}g}".replace("-", "−")
