"""A model file's blocks, and those of them that hold values."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from cgn_core.loading.importing.draft import Block, Value, covariances, symmetric
from cgn_core.loading.importing.notation import text_of, value_of
from cgn_core.loading.importing.scanning import sections_of
from cgn_core.loading.importing.tree import Call, Node, RefusalError
from cgn_core.loading.nlmixr2.syntax import RReader

_HEADING = re.compile(r"(?m)^[ \t]*(?:\$([A-Za-z]\w*)|\[ *([A-Za-z]\w*) *\](?!\())")
_LINE_COMMENT = re.compile(r"(?://|##)([^\n]*)")
_COMMENT = re.compile(rf"(?s){_LINE_COMMENT.pattern}|/\*(?:(?P<closed>.*?\*/)|.*)")
_SYNONYMS = {"PK": "MAIN", "DES": "ODE", "ERROR": "TABLE", "VCMT": "CMT"}
_CODE = ("GLOBAL", "PREAMBLE", "MAIN", "ODE", "TABLE", "PRED")
_VALUES = (
    "PARAM",
    "INPUT",
    "FIXED",
    "THETA",
    "CMT",
    "INIT",
    "OMEGA",
    "SIGMA",
    "CAPTURE",
    "PKMODEL",
)
_IDLE = ("PROB", "SET", "ENV", "CMTN", "PLUGIN")
_FLAGS = ("annotated", "covariates", "input", "block", "correlation", "etas", "fill")
_USUAL_ATOL = 1e-9  # a problem file's default
_LEAST_ATOL = 1e-20  # smaller ones are meant as "none", and only slow the integrator
_MISSING = ("NA", "NA_real_")
_SETTINGS = ("labels", "name", "tag", "number", "prefix")


@dataclass
class Section:
    name: str
    text: str
    line: int
    options: dict[str, list[str]] = field(default_factory=dict)

    def rows(self) -> Iterator[tuple[str, int]]:
        rows = enumerate(re.sub(r"(?m)(//|#).*", "", self.text).split("\n"), self.line)
        return ((row, line) for line, row in rows if row.strip())

    def annotated(self) -> Iterator[tuple[list[str], int]]:
        return (([part.strip() for part in row.split(":")], line) for row, line in self.rows())

    def expressions(self) -> Iterator[tuple[Node, int]]:
        """R's, between commas or on lines."""
        reader = RReader.of(re.sub(r"(?m)//.*", "", self.text), self.line)
        while True:
            reader.skip("\n", ",", ";")
            if (token := reader.peek()).kind == "end":
                return
            yield reader.expression(), token.line


def read_sections(text: str) -> list[Section]:
    sections = []
    for start, body, line in sections_of(_HEADING, _COMMENT.sub(_as_line_comment, text)):
        word = (start[1] or start[2]).upper()
        section = Section(_SYNONYMS.get(word, word), body, line)
        if section.name not in (*_CODE, *_VALUES, *_IDLE):
            raise RefusalError(line, f"${word} is not supported.")
        if section.name not in _IDLE:
            _take_options(section)
        sections.append(section)
    return sections


def _as_line_comment(match: re.Match[str]) -> str:
    """mrgsolve takes ## for a comment in every block. A block comment leaves only its lines."""
    if match["closed"]:
        return " " + "\n" * match.group().count("\n")
    # After a /* that nothing closes, as in a file pattern, only line comments are left.
    return _LINE_COMMENT.sub(r"//\1", match.group())


def _take_options(section: Section) -> None:
    rows = section.text.split("\n")
    for index, row in enumerate(rows):
        code, line = row.partition("//")[0].strip(), section.line + index
        is_matrix = section.name in ("OMEGA", "SIGMA") and re.match(r"\w+\s*=", code)
        if code.startswith("@"):
            given = [option.replace(",", " ").split() or [""] for option in code[1:].split("@")]
        elif code.startswith(">>") or is_matrix:
            given = list(_options_in_r(code.removeprefix(">>"), line))
        else:
            continue
        rows[index] = ""
        for word, *rest in given:
            name = next((n for n in (*_FLAGS, *_SETTINGS) if word and n.startswith(word)), None)
            if name in (None, "fill") and word not in ("!audit", "!check_modeled_infusions"):
                raise RefusalError(line, f"the option {word} is not supported.")
            if rest != ["FALSE"]:
                section.options[name or word] = rest
            if name in _FLAGS[:-2] and rest not in (["TRUE"], ["FALSE"]):
                rows[index] += " ".join(rest)
    section.text = "\n".join(rows)


def _options_in_r(text: str, line: int) -> Iterator[list[str]]:
    """`block = TRUE, labels = c("A", "B")` as the words that would follow each `@`."""
    for node, _ in Section("", text, line).expressions():
        match node:
            case Call("=", (str(name), value)):
                words = re.findall(r"\w+", re.sub(r"^\w+\(", "", text_of(value)))
                yield [
                    name,
                    *(
                        {"T": "TRUE", "F": "FALSE"}.get(w, w) if len(words) == 1 else w
                        for w in words
                    ),
                ]
            case _:
                raise RefusalError(line, "expected `option = value`.")


def _number(text: str, line: int) -> float:
    reader = RReader.of(text, line)
    value = value_of(reader.expression(), line)
    if reader.peek().kind != "end":
        raise reader.unexpected("the end of the value")
    return value


def _numbers(text: str, line: int) -> list[float]:
    return [_number(word, line) for word in text.replace(",", " ").split()]


def named_values(section: Section) -> Iterator[Value]:
    """Of $PARAM, $INIT and their like."""
    if "annotated" in section.options:
        for parts, line in section.annotated():
            if len(parts) < 2:
                raise RefusalError(line, "expected `name : value : description`.")
            start = math.nan if parts[1] in _MISSING else _number(parts[1], line)
            yield Value(parts[0], start, line, label=": ".join(parts[2:]))
        return
    comments = [row.partition("//")[2].strip("; ") for row in section.text.split("\n")]
    for node, line in section.expressions():
        match node:
            case Call("=", (str(name), value)):
                start = math.nan if value in _MISSING else value_of(value, line)
                yield Value(name, start, line, label=comments[line - section.line])
            case _:
                raise RefusalError(line, "expected `name = value`.")


def numbered_values(section: Section) -> Iterator[tuple[float, int, str]]:
    """Of $THETA, each with its line and label."""
    for parts, line in section.annotated():
        yield from ((value, line, ": ".join(parts[1:])) for value in _numbers(parts[0], line))


def listed_names(section: Section) -> list[str]:
    """Of $CMT."""
    if count := section.options.get("number"):
        prefix = (section.options.get("prefix") or ["A"])[0]
        return [f"{prefix}{n + 1}" for n in range(min(int(_number(count[0], section.line)), 9999))]
    rows = (parts[0] for parts, _ in section.annotated())
    return [name for row in rows for name in row.replace(",", " ").split()]


def captures(section: Section) -> Iterator[tuple[str, str, int]]:
    """Each one's name in the output, its name in the code, and its line."""
    for parts, line in section.annotated():
        for new, old in re.findall(r"([\w.]+)(?:\s*=\s*([^\s,]+))?", parts[0]):
            yield new, old or new, line


def integrator_options(sections: Iterable[Section]) -> dict[str, float]:
    """Those of $SET that tell of the model: how small its amounts get, and how brief its events."""
    text = re.sub(r"//.*", "", " \n".join(section.text for section in sections))
    found = re.findall(r"\b(atol|hmax)\s*=\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(?:[,;\n]|$)", text)
    given = {name: float(number) for name, number in found}
    options = {"max_step": given["hmax"]} if given.get("hmax") else {}
    if given.get("atol", math.inf) < _USUAL_ATOL:
        options["atol"] = max(given["atol"], _LEAST_ATOL)
    return options


def read_matrix(section: Section) -> list[Block]:
    """Of $OMEGA or $SIGMA. An effect without a label has an empty name."""
    labels, numbers, line = list(section.options.get("labels", [])), [], section.line
    for parts, at in section.annotated():
        if "annotated" in section.options and len(parts) > 1:
            labels.append(parts.pop(0))
        numbers += _numbers(parts[0], at)
    correlations = "correlation" in section.options
    full = correlations or "block" in section.options
    matrix = symmetric(numbers, line) if full else np.diag(numbers)
    if labels and len(labels) != len(matrix):
        raise RefusalError(line, f"there are {len(labels)} labels for {len(matrix)} variances.")
    matrix = covariances(matrix, line, False, correlations)
    return [Block(labels or [""] * len(matrix), matrix, line, fixed=True)] * bool(numbers)
