"""A draft as the text of a problem file."""

import json
import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from cgn_core.files.documents import scalar
from cgn_core.loading.importing.draft import Block, Draft, Value
from cgn_core.loading.importing.notation import lines_of, number_text, text_of
from cgn_core.loading.importing.tree import (
    Call,
    RefusalError,
    assignments,
    flattened,
    nodes,
    read_by,
    terms,
)

Line = tuple[str, str, int]  # its text, its comment, and the model file's line
_FACTOR = 10.0  # a positive value's range reaches this far each way
_WIDTH = 98
# What YAML takes for a line's end, or does not allow. Equations have no escapes for it.
_NOT_ON_A_LINE = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
RANGES = (
    f"Ranges are a guess: a factor of {_FACTOR:g} each way for a positive parameter, 1 each way "
    "for a logarithm, and otherwise half the initial value each way."
)


def problem_text(draft: Draft, source: str, data: str) -> tuple[str, list[int]]:
    """The text, and for each of its lines that of the model file, or 0."""
    lines = [("", f"Imported from {source} ({draft.language}). What was assumed:", 0)]
    for note in draft.notes:
        wrapped = textwrap.wrap(
            _one_line(note), _WIDTH, initial_indent="- ", subsequent_indent="  "
        )
        lines += [("", part, 0) for part in wrapped]
    lines += _sections(draft, data)
    for text, _, line in lines:
        if found := _NOT_ON_A_LINE.search(text):
            cause = f"text with a line break or control character ({found[0]!r}) is not supported."
            raise RefusalError(line, cause)
    texts = [
        f"{text}{'  ' * bool(text.strip())}# {_one_line(comment)}" if comment else text
        for text, comment, _ in lines
    ]
    return "\n".join(texts) + "\n", [line for _, _, line in lines]


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text).rstrip()


def _yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(k)}: {_yaml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, float):
        return number_text(value) if math.isfinite(value) else "null"
    if isinstance(value, str) and re.fullmatch(r"[\w.][\w./=-]*", value) and scalar(value) == value:
        return value
    return json.dumps(value, ensure_ascii=isinstance(value, str) and not value.isprintable())


def _sections(draft: Draft, data: str) -> Iterator[Line]:
    if draft.description:
        yield f"description: {_yaml(_one_line(draft.description))}", "", 0
    logarithms = _logarithms(draft)
    for section, fixed in (("parameters", False), ("constants", True)):
        values = [value for value in draft.values if value.fixed == fixed]
        yield from [(f"{section}:", "", 0)] * bool(values)
        for value in values:
            entry = value.start if fixed else _parameter(value, value.name in logarithms)
            yield f"  {_yaml(value.name)}: {_yaml(entry)}", value.label, value.line
    if draft.blocks:
        yield "random:", "", 0
        yield from ((f"  - {_yaml(_block(b))}", b.label, b.line) for b in draft.blocks)
        yield f"likelihood: {draft.likelihood}", "", 0
    yield "equations: |", "", 0
    yield from ((f"  {code}", comment, at) for code, comment, at in lines_of(draft.statements))
    yield "data:", "", 0
    for key, option in {"file": data, **draft.data}.items():
        yield f"  {key}: {_yaml(option)}", "", 0
    yield from [(f"ode: {_yaml(draft.ode)}", "", 0)] * bool(draft.ode)
    yield "observe:", "", 0
    for output in draft.outputs:
        options = {
            "error": None if output.error == "additive" else output.error,
            "sd": None if output.sd is None else text_of(output.sd),
            "censored": output.censored,
            "limit": output.limit,
        }
        given = {key: option for key, option in options.items() if option is not None}
        yield f"  {_yaml(output.name)}: {_yaml(given)}", "", 0


def _block(block: Block) -> dict[str, Any]:
    if block.same:
        return {"names": block.names, "same": True}
    rows = [[float(f"{x:.15g}") for x in row[: i + 1]] for i, row in enumerate(block.matrix)]
    return {"names": block.names, "omega": rows} | ({"fixed": True} if block.fixed else {})


def _logarithms(draft: Draft) -> set[object]:
    """Names that are added up under exp or expit, directly or by way of a variable."""
    found: set[object] = {
        term
        for statement in flattened(draft.statements)
        for node in nodes(read_by(statement))
        if isinstance(node, Call) and node.name.lower() in ("exp", "expit") and node.arguments
        for term in terms(node.arguments[0])
    }
    for statement in reversed(assignments(draft.statements)):
        found.update(terms(statement.value) if statement.target in found else ())
    return found


def _parameter(value: Value, is_logarithm: bool) -> dict[str, Any]:
    start, lower, upper = value.start, value.lower, value.upper
    positive = lower >= 0 and start > 0
    reach = 1.0 if is_logarithm else abs(start) / 2 or min(0.1, (upper - lower) / 4)
    ends = (start / _FACTOR, start * _FACTOR) if positive else (start - reach, start + reach)
    # On a bound the model is often undefined, so stop short of it.
    low = max(ends[0], start - 0.9 * (start - lower))
    high = min(ends[1], start + 0.9 * (upper - start))
    rounded = [float(f"{end:.3g}") for end in (low, high)]
    fits = lower < rounded[0] < start < rounded[1] < upper
    entry: dict[str, Any] = {"start": start, "range": rounded if fits else [low, high]}
    if not positive and low > 0:
        entry["scale"] = "linear"
    if upper < math.inf or (lower > -math.inf and not (positive and lower == 0)):
        entry["bounds"] = [lower, upper]
    return entry
