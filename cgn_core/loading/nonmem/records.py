"""A control stream as its records, and their options."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cgn_core.loading.importing.scanning import sections_of, with_lines
from cgn_core.loading.importing.tree import RefusalError

# A name may be cut to three letters, and the first that fits is meant.
_MODEL = (
    *("PROBLEM", "INPUT", "DATA", "SUBROUTINES", "MODEL", "ABBREVIATED", "PK", "PRED", "DES"),
    *("ERROR", "THETA", "OMEGA", "SIGMA", "ESTIMATION"),
)
# These say what NONMEM does with the model, and change nothing in it.
TASKS = (
    *("COVARIANCE", "TABLE", "SCATTERPLOT", "SIMULATION", "SIZES", "TOL", "ETAS", "PHIS", "MSFI"),
    *("NONPARAMETRIC", "DESIGN", "CHAIN", "ANNEAL", "WARNINGS", "DEFAULTS", "FORMAT", "RCOV"),
)
_SYNONYMS = {
    "INFILE": "DATA",
    "SUBS": "SUBROUTINES",
    "ESTM": "ESTIMATION",
    "ESTIMATE": "ESTIMATION",
    "COVR": "COVARIANCE",
    "SIML": "SIMULATION",
    "SIMULATE": "SIMULATION",
    "THTA": "THETA",
    **{f"{name}S": name for name in ("THETA", "OMEGA", "SIGMA", "TABLE")},
}
_RECORD = re.compile(r"(?m)^[^\S\n]*\$([A-Za-z]*)")
# Comments leave long runs of white space. No match starts within one, or gives any of it back.
_OPTION = re.compile(
    r"""(?=\S)("[^"\n]*"|'[^'\n]*'|[^\s,=();]+)?"""
    r"""(?:\s*+=?\s*+(\((?:[^()]|\([^()]*\))*+\))|[ \t]*=\s*("[^"\n]*"|'[^'\n]*'|[^\s,]+))?"""
)


class Option(NamedTuple):
    key: str  # as it was written
    value: str
    line: int

    def means(self, *words: str) -> bool:
        """Whether the key is one of these, or an abbreviation."""
        return len(self.key) >= 3 and any(word.startswith(self.key.upper()) for word in words)


@dataclass(frozen=True)
class Record:
    name: str
    text: str
    line: int

    @property
    def code(self) -> str:
        """Without comments, and with every line in its place."""
        return re.sub(r"(?m);.*|&[ \t]*$", "", self.text)

    def options(self) -> Iterator[Option]:
        for match, line in with_lines(_OPTION, self.code, self.line):
            if match.group():
                yield Option(match[1] or "", match[2] or match[3] or "", line)


class Stream:
    """The records of the first problem."""

    def __init__(self, text: str) -> None:
        self.records: list[Record] = []
        self.next_problem = 0  # the line on which it starts
        if found := re.search(r"(?im)^[ \t]*\$?INCLUDE[ \t]+[^=\s]", text):
            raise RefusalError(text.count("\n", 0, found.start()) + 1, "INCLUDE is not supported.")
        for start, body, line in sections_of(_RECORD, text):
            name = _full_name(start[1].upper(), line)
            if name == "PROBLEM" and self.all("PROBLEM", "INPUT"):
                self.next_problem = line
                break
            self.records.append(Record(name, body, line))

    def all(self, *names: str) -> list[Record]:
        return [record for record in self.records if record.name in names]

    def options(self, name: str) -> list[Option]:
        return [option for record in self.all(name) for option in record.options()]


def _full_name(word: str, line: int) -> str:
    for name in (*_MODEL, *TASKS, *_SYNONYMS):
        if word == name or (len(word) >= 3 and name.startswith(word)):
            return _SYNONYMS.get(name, name)
    raise RefusalError(
        line, f"${word} is not supported." if word else "no record's name follows the $."
    )
