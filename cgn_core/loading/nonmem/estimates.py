"""$THETA, $OMEGA and $SIGMA."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cgn_core import limits
from cgn_core.loading.importing.draft import Block, Value, covariances, symmetric
from cgn_core.loading.importing.scanning import with_lines
from cgn_core.loading.importing.tree import RefusalError
from cgn_core.loading.nonmem.records import Record

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?|INF(?:INITY|IN|TY)?\b)"
_PIECE = re.compile(
    rf"(?P<number>{_NUMBER})|\((?P<group>[^()]*)\)(?:\s*X\s*(?P<times>\d+))?"
    r"|(?P<call>BLO\w*|DIA\w*|SAME|VALUES?|NAMES?)\s*\((?P<inside>[^()]*)\)"
    r"|NUM\w*\s*=\s*\d+|(?P<label>[A-Z]\w*)\s*=|(?P<word>[A-Z]\w*|[^\s,])"
)
_WORDS = ("FIXED", "UNINT", "SD", "STANDARD", "VARIANCE", "COVARIANCE", "CORRELATION", "CHOLESKY")
_WORDS_OF_RECORD = ("BLOCK", "SAME", "ABORT", "NOABORT", "NOABORTFIRST")
_UNBOUNDED = 1e6  # NONMEM's infinity


@dataclass
class _Entry:
    numbers: list[float]
    line: int
    words: set[str]
    label: str = ""  # as in CL=(0, 1)
    comment: str = ""


@dataclass
class _Contents:
    entries: list[_Entry] = field(default_factory=list)
    words: set[str] = field(default_factory=set)  # wherever they stand
    calls: dict[str, str] = field(default_factory=dict)  # by their first three letters


def _word(text: str, line: int) -> str:
    for word in (*_WORDS, *_WORDS_OF_RECORD):
        if word.startswith(text) and len(text) >= min(3, len(word)):
            return "SD" if word == "STANDARD" else word
    raise RefusalError(line, f"{text!r} is not understood here.")


def _numbers(text: str) -> list[float]:
    found = re.findall(_NUMBER, text)
    return [float(re.sub("INF.*", "inf", number).replace("D", "E")) for number in found]


def _contents(record: Record) -> _Contents:
    code, found, label, waiting = record.code.upper(), _Contents(), "", set[str]()
    comments = [line.partition(";")[2].strip("; \t") for line in record.text.split("\n")]
    for piece, line in with_lines(_PIECE, code, record.line):
        if piece["call"]:
            found.calls[piece["call"][:3]] = piece["inside"]
        elif piece["label"]:
            label = piece["label"]
        elif piece["word"]:
            found.words.add(word := _word(piece["word"], line))
            (found.entries[-1].words if found.entries else waiting).add(word)
        elif text := piece["number"] or piece["group"]:
            if re.search(r"(^|,)\s*,", text):
                raise RefusalError(line, f"({text}) leaves out a value.")
            others = re.findall(r"[^\s,]+", re.sub(_NUMBER, " ", text))
            words = {_word(other, line) for other in others} | waiting
            found.words |= words
            for _ in range(min(int(piece["times"] or 1), limits.PARAMETERS + 1)):
                found.entries.append(_Entry(_numbers(text), line, set(words), label))
            label, waiting = "", set()
    for entry, name in zip(
        found.entries, re.findall(r"\w+", found.calls.get("NAM", "")), strict=False
    ):
        entry.label = "" if "BLO" in found.calls else name
    on_line = Counter(entry.line for entry in found.entries)
    for entry in found.entries:
        if on_line[entry.line] == 1 or "BLO" in found.calls:
            entry.comment = comments[entry.line - record.line]
    return found


def read_thetas(records: Sequence[Record]) -> list[Value]:
    """Each is named THETA1 and so on; its alias is its label, if it has one."""
    values: list[Value] = []
    for entry in (entry for record in records for entry in _contents(record).entries):
        name, numbers = f"THETA{len(values) + 1}", entry.numbers
        if not 1 <= len(numbers) <= 3:
            raise RefusalError(entry.line, f"{name} needs a value, or (lower, value, upper).")
        lower, start, upper = [-math.inf, *numbers, math.inf][len(numbers) > 1 :][:3]
        lower, upper = (math.inf * end if abs(end) == _UNBOUNDED else end for end in (lower, upper))
        fixed = "FIXED" in entry.words or lower == upper
        values.append(
            Value(name, start, entry.line, lower, upper, fixed, entry.comment, entry.label)
        )
    return values


def read_blocks(records: Sequence[Record], prefix: str) -> tuple[list[Block], dict[str, int]]:
    """Effects are named ETA1 and so on. Also gives the number of each one that has a label."""
    blocks: list[Block] = []
    labels: dict[str, int] = {}
    for record in records:
        for block in _blocks(record, blocks[-1] if blocks else None):
            first = sum(len(other.names) for other in blocks) + 1
            labels |= {label: first + i for i, label in enumerate(block.names) if label}
            block.names = [f"{prefix}{first + i}" for i in range(len(block.matrix))]
            blocks.append(block)
    return blocks, labels


def _count(text: str, line: int) -> int:
    if not text.strip().isdecimal() or not 0 < int(text) <= limits.PARAMETERS:
        raise RefusalError(line, f"expected a count, but found {text!r}.")
    return int(text)


def _blocks(record: Record, before: Block | None) -> Iterator[Block]:
    found, line = _contents(record), record.line
    if "SAME" in found.words or "SAM" in found.calls:
        if before is None:
            raise RefusalError(line, "SAME needs a block before it.")
        for _ in range(_count(found.calls.get("SAM", "1"), line)):
            yield Block([], before.matrix, line, same=True)
    elif "BLO" in found.calls:
        yield _full_block(found, line)
    else:
        for entry in found.entries:
            for number in entry.numbers:
                matrix = covariances(np.array([[number]]), line, "SD" in entry.words, False)
                yield Block(
                    [entry.label], matrix, entry.line, "FIXED" in entry.words, label=entry.comment
                )


def _full_block(found: _Contents, line: int) -> Block:
    size, words = _count(found.calls["BLO"], line), found.words
    lower = [number for entry in found.entries for number in entry.numbers]
    if len(pair := _numbers(found.calls.get("VAL", ""))) == 2:
        lower = [pair[i != j] for i in range(size) for j in range(i + 1)]
    if len(matrix := symmetric(lower, line)) != size:
        raise RefusalError(line, f"BLOCK({size}) needs {size * (size + 1) // 2} values.")
    if "CHOLESKY" in words:
        matrix = np.tril(matrix) @ np.tril(matrix).T
    else:
        matrix = covariances(matrix, line, "SD" in words, "CORRELATION" in words)
    labels = re.findall(r"\w+", found.calls.get("NAM", "")) or [
        e.label for e in found.entries if e.label
    ]
    comment = "; ".join(dict.fromkeys(entry.comment for entry in found.entries if entry.comment))
    return Block(
        labels if len(labels) == size else [], matrix, line, "FIXED" in words, label=comment
    )
