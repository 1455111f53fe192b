"""What the names and subscripts of abbreviated code stand for."""

import re
from collections.abc import Mapping, Sequence

from cgn_core.loading.importing.draft import Value
from cgn_core.loading.importing.tree import Call, Node, RefusalError, Unsupported, call, unique
from cgn_core.loading.nonmem.records import Stream

_HARMLESS = (
    r"(DERIV[12]|COMRES|COMSAV|DES|FASTDER|NOFASTDER|CHECKMU|NOCHECKMU|PROTECT)\b(\s*=\s*\S+)?"
)
_LONGEST_NAMING_COMMENT = 1_000  # characters; finding its brackets takes their square in time
_REFERENCE = r"\w+(?:\s*\([^()]*\))?"


def read_abbreviations(stream: Stream) -> dict[Node, Node]:
    """What $ABBREVIATED REPLACE puts in place of a name or a subscripted name."""
    found: dict[Node, Node] = {}
    for record in stream.all("ABBREVIATED"):
        code = re.sub(_HARMLESS, "", record.code.upper())
        for left, right in re.findall(rf"({_REFERENCE})\s*=\s*({_REFERENCE})", code):
            names, meanings = _references(left), _references(right)
            if len(names) != len(meanings):
                raise RefusalError(record.line, f"REPLACE {left}={right} is not supported.")
            found |= dict(zip(names, meanings, strict=True))
        if rest := re.sub(rf"{_REFERENCE}\s*=\s*{_REFERENCE}|REPLACE|,", " ", code).split():
            raise RefusalError(record.line, f"{rest[0]} in $ABBREVIATED is not supported.")
    return found


def _references(text: str) -> list[Node]:
    name, bracket, inside = (part.strip() for part in text.rstrip(")").partition("("))
    if not bracket:
        return [float(name) if name.isdecimal() else name]
    if span := re.fullmatch(r"(\d{1,4})\s*(?:TO|:)\s*(\d{1,4})", inside):
        return [call(name, float(n)) for n in range(int(span[1]), int(span[2]) + 1)]
    return [call(name, *_references(part)) for part in inside.split(",")]


def name_by_comments(thetas: Sequence[Value], taken: set[str]) -> None:
    """A label, or a comment of one word, names its THETA. The number stays as the alias."""
    words = [theta.alias or _only_word(theta.label) for theta in thetas]
    for number, (theta, word) in enumerate(zip(thetas, words, strict=True), 1):
        alias = theta.name
        if word and words.count(word) == 1 and not re.fullmatch(r"(?i)(THETA|TH)_?\d*", word):
            theta.name = f"THETA_{word}" if word.upper() in taken else word
        theta.name, theta.alias = unique(theta.name, taken), alias
        said = theta.label if theta.label != word else ""
        theta.label = f"THETA({number}) {said}".strip()


def _only_word(comment: str) -> str:
    if len(comment) > _LONGEST_NAMING_COMMENT:
        return ""
    text = re.sub(r"(?i)^\W*((THETA|TH)\W*)?\d+\b\W*|\(.*?\)|\[.*?\]", " ", comment).strip()
    return text if re.fullmatch(r"[A-Za-z]\w*", text, re.ASCII) else ""


class Subscripts:
    """THETA(1), ETA(CL), A(2) and the like as names."""

    def __init__(
        self, arrays: Mapping[str, Sequence[Node]], labels: Mapping[str, Mapping[str, int]]
    ) -> None:
        self._arrays, self._labels = arrays, labels

    def __call__(self, node: Node) -> Node:
        if not isinstance(node, Call) or node.name not in self._arrays:
            return node
        members, labels = self._arrays[node.name], self._labels.get(node.name, {})
        numbers = {labels.get(i, i) if isinstance(i, str) else i for i in node.arguments}
        for number, member in enumerate(members, 1):
            if numbers == {number}:  # SIGMA(2,2) too
                return member
        inside = ",".join(f"{i:g}" if isinstance(i, float) else str(i) for i in node.arguments)
        return Unsupported(f"{node.name}({inside}) is not defined, or cannot be used here")
