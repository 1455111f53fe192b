"""The files of a PEtab problem, and the cells of their tables."""

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cgn_core import limits
from cgn_core.errors import InputError
from cgn_core.files.documents import Document
from cgn_core.files.text import read_text
from cgn_core.loading.petab.index import petab_paths
from cgn_core.models.sbml import parse_sbml

Row = Mapping[Any, Any]


def cell(row: Row, column: str, default: str = "") -> str:
    value = row.get(column)
    return default if pd.isna(value) or not str(value).strip() else str(value).strip()


def number_in(text: str, place: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{place} is {text!r}, which is not a number.") from None


class Line(dict[str, str]):
    """A row that knows where it stands."""

    place: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def number(self, column: str, default: str = "") -> float:
        return number_in(cell(self, column, default), f"{self.place}: {column}")


@dataclass(frozen=True)
class PetabFiles:
    index: Path
    paths: dict[str, list[Path]]
    texts: dict[Path, str]
    sbml: Any

    def place(self, kind: str) -> str:
        return ", ".join(map(str, self.paths[kind]))

    def lines(self, kind: str, *required: str) -> list[Line]:
        """Of all tables of a kind. `required` are columns."""
        found = []
        for file in self.paths[kind]:
            reader = csv.reader(io.StringIO(self.texts[file]), delimiter="\t")
            try:
                rows = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
            except csv.Error as error:
                raise InputError(f"{file}, line {reader.line_num}: {error}.") from None
            header = [name.strip() for name in rows[0][1]] if rows else []
            if rows and (missing := [name for name in required if name not in header]):
                raise InputError(f"{file}: a PEtab {kind} table needs the column {missing[0]}.")
            for number, cells in rows[1:]:
                line = Line(zip(header, cells, strict=False))
                line.place = f"{file}, line {number}"
                if "".join(cells[len(header) :]).strip():
                    raise line.error("it has more cells than the table has columns.")
                # Tools write NaN for an empty cell, and PEtab reserves the word.
                line |= {name: "" for name, text in line.items() if text.strip().lower() == "nan"}
                found.append(line)
        return found


def by_id(lines: list[Line], column: str) -> dict[str, Line]:
    found: dict[str, Line] = {}
    for line in lines:
        if not (name := cell(line, column)):
            raise line.error(f"{column} is empty.")
        if found.setdefault(name, line) is not line:
            raise line.error(f"{name} is listed twice.")
    return found


def read_petab(path: Path, document: Document) -> PetabFiles:
    paths = petab_paths(path, document)
    size = {"sbml": limits.MODEL_FILE_BYTES}
    texts = {
        file: read_text(file, size.get(kind, limits.DATA_FILE_BYTES))
        for kind, files in paths.items()
        for file in files
    }
    model = paths["sbml"][0]
    return PetabFiles(path, paths, texts, parse_sbml(texts[model], str(model)))
