"""CSV in which users' text stays text when a spreadsheet opens it."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

import numpy as np

Cell = str | float | int


def rows_of(*columns: Any) -> list[list[Cell]]:
    return [
        list(row) for row in zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    ]


def _harmless(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return (
            f"'{cell}"
            if cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
            else cell
        )
    return "" if math.isnan(cell) else cell


def write_csv(file: TextIO, rows: Iterable[Sequence[Cell]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(_harmless, row) for row in rows)
