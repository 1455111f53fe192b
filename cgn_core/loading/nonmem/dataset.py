"""$INPUT and $DATA as the options that read the data set."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cgn_core.data.names import DATES, STANDARD_COLUMNS
from cgn_core.data.naming import is_drop
from cgn_core.loading.importing.tree import RefusalError
from cgn_core.loading.nonmem.records import Option, Stream
from cgn_core.loading.problem_file.outside import relative_to

_OF_NONMEM = ("ID", "TIME", "DV", "MDV", *DATES)
_OF_PREDPP = ("AMT", "RATE", "SS", "II", "ADDL", "EVID", "CMT")
_UNSUPPORTED = {
    "L2": "residual errors that several rows share",
    "CONT": "records that span several rows",
    "CALL": "calls of $PK or $ERROR that the data steer",
    **dict.fromkeys(("RAW_", "MRG_", "RPT_", "REPL_"), "records that stand for others"),
}
_HARMLESS = ("WIDE", "NOWIDE", "REWIND", "NOREWIND", "CHECKOUT", "LRECL", "BLANKOK", "NOOPEN")
_OPERATORS = {"==": ".EQ.", "=": ".EQ.", "/=": ".NE.", "<": ".LT.", "<=": ".LE.", ">": ".GT."}
_OPERATORS |= {">=": ".GE.", "": ".EQ."}
_FILTER = re.compile(
    r"""[\s,]*+(\w+)\s*+(\.(?:EQN?|NEN?|[LG][TE])\.|[=/<>]=|[=<>]|)\s*+"""
    r"""("[^"]*"|'[^']*'|[^\s,]+)[\s,]*""",
    re.IGNORECASE,
)


class Dataset:
    def __init__(self, stream: Stream, with_doses: bool) -> None:
        self._stream = stream
        self._reserved = (*_OF_NONMEM, *(_OF_PREDPP if with_doses else ()))
        self._entries: list[tuple[str, bool]] = []  # our name for each column, and if it is dropped
        self._ours: dict[str, str] = {}  # by label, also for the dropped ones
        self.columns: dict[str, str] = {}  # the same, for those that code can use
        for option in stream.options("INPUT"):
            self._add(option)
        if "DV" not in self.columns.values():
            raise RefusalError(0, "$INPUT names no DV.")

    def _add(self, option: Option) -> None:
        words = [word.upper() for word in (option.key, option.value) if word]
        labels = ["ID" if word == "L1" else word for word in words if not is_drop(word)]
        dropped = len(labels) < len(words)
        for label in () if dropped else labels:
            if label in _UNSUPPORTED:
                raise RefusalError(option.line, f"{label} is not supported: {_UNSUPPORTED[label]}.")
        reserved = [label for label in labels if label in self._reserved]
        name = (reserved or labels or ["DROP"])[0]
        # DUR or CENS means nothing to NONMEM, so it must mean nothing here.
        if not reserved and name in STANDARD_COLUMNS and name != "OCC":
            name += "_COLUMN"
        self._entries.append(("=".join(reserved) or name, dropped))
        self._ours |= {label: name for label in labels if not dropped or label not in self._ours}
        self.columns |= {} if dropped else dict.fromkeys(labels, name)

    def file(self, control_stream: Path) -> Path:
        records = self._stream.all("DATA")
        found = re.match(r"""\s*("[^"]*"|'[^']*'|[^\s,;]+)""", records[0].code if records else "")
        if not found:
            raise RefusalError(0, "$DATA names no file. Give one with --data.")
        file = relative_to(control_stream, found[1].strip("\"'").replace("\\", "/"))
        # Windows finds a file whatever the case of its name.
        alike = [
            other for other in file.parent.glob("*") if other.name.lower() == file.name.lower()
        ]
        return alike[0] if len(alike) == 1 else file

    def options(self, used: Collection[str]) -> dict[str, Any]:
        """Columns that neither NONMEM nor the model reads are dropped."""
        names = [
            name
            if name == "DROP"
            or (not dropped and (name in used or name.split("=")[0] in self._reserved))
            else f"{name}=DROP"
            for name, dropped in self._entries
        ]
        options: dict[str, Any] = {"dialect": "nonmem", "names": " ".join(names)}
        file, *given = self._stream.options("DATA") or [Option("", "", 0)]
        if file.value.startswith("("):
            raise RefusalError(file.line, f"the format {file.value} in $DATA is not supported.")
        for index, option in enumerate(given):
            if option.means("IGNORE", "ACCEPT") and not option.value and given[index + 1 :]:
                option, given[index + 1] = (
                    option._replace(value=given[index + 1].key),
                    Option("WIDE", "", 0),
                )
            self._read(option, options)
        return options

    def _read(self, option: Option, options: dict[str, Any]) -> None:
        mark = option.value.strip("\"'") or option.value[1:2]
        if option.means("IGNORE", "ACCEPT") and option.value.startswith("("):
            filters = options.setdefault("ignore" if option.means("IGNORE") else "keep", {})
            self._add_filters(option, filters)
        elif option.means("IGNORE") and len(mark) == 1:
            marks = {mark, options.get("comment", mark)} - {"#"}  # which is always a comment
            if "@" in marks:
                marks = {each for each in marks if not each.isalpha()}
            if len(marks) > 1:
                raise RefusalError(option.line, "only one IGNORE character is supported.")
            if marks:
                options["comment"] = marks.pop()
        elif not option.means(*_HARMLESS) and not (option.means("NULL") and mark in ("0", ".")):
            raise RefusalError(
                option.line, f"{option.key or option.value} in $DATA is not supported."
            )

    def _add_filters(self, option: Option, filters: dict[str, list[str]]) -> None:
        text = option.value[1:-1]
        while text.strip():
            found = _FILTER.match(text)
            if not found or re.search(r"\.(AND|OR)\.", found[3], re.IGNORECASE):
                raise RefusalError(option.line, f"the filter {option.value} is not understood.")
            if (name := self._ours.get(found[1].upper())) is None:
                raise RefusalError(
                    option.line, f"the filter names {found[1]}, but $INPUT does not."
                )
            operator = _OPERATORS.get(found[2], found[2].upper())
            filters.setdefault(name, []).append(operator + found[3].strip("\"'"))
            text = text[found.end() :]
