"""The models that stand in an R script or in R Markdown, among other code."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from cgn_core.data.reading import listed
from cgn_core.loading.importing.tree import RefusalError

_CHUNK = re.compile(r"(?ms)^[ \t]*```+ *\{r[^\n]*+(.*?)^[ \t]*```")
_PIECE = re.compile(
    r"""(?s)#[^\n]*|(?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')|`[^`\n]*`|\\['"]"""
    r"|(?P<function>\bfunction\s*\([^(){}]*\)\s*\{)|(?P<model>\bmodel\s*\(\s*\{)|[{}]"
    r"|(?P<record>(?:^|(?<=\n))[ \t]*(?:\$[A-Z]{2}|\[ *[A-Za-z]+ *\]))"
)
_BLOCK = re.compile(r"(?im)^[ \t]*(?:\$|\[ *)(?:PARAM|CMT|INIT|ODE|MAIN|PKMODEL|PRED)\b")
_ASSIGNED = re.compile(r"(?:([\w.]+)\s*(?:<-|=)\s*(?:[\w.:]+\([^()]*?)?|[(,]\s*)\Z")
_LOOK_BACK = 200  # characters, for the name that a model is assigned to


class Embedded(NamedTuple):
    name: str
    line: int
    text: str  # after empty lines, so that its own keep their numbers

    def __str__(self) -> str:
        return f"{self.name} (line {self.line})" if self.name else f"line {self.line}"


def chosen_model(text: str, wanted: str) -> tuple[str, list[str]]:
    """The text of the model that has this name or line, or of the only one; and notes on it."""
    models = list(_models(text))
    fitting = [model for model in models if wanted in ("", model.name, str(model.line))]
    if not models and not wanted:
        return text, []
    if len(fitting) != 1:
        problem = f"--model {wanted}: {len(fitting) or 'no'}" if wanted else f"{len(fitting)}"
        choices = listed(map(str, fitting or models), 20)
        advice = f" Choose one with --model, by its name or line: {choices}." * bool(models)
        raise RefusalError(0, f"{problem} models are in this script.{advice}")
    (model,) = fitting
    if not wanted and (line := _first_change(text)):
        raise RefusalError(
            line,
            f"this changes a model. To import {model} as it was before, give "
            f"--model {model.name or model.line}.",
        )
    others = len(_code_lines(text)) - len(_code_lines(model.text))
    note = f"Of the script, only {model} is read, without whatever other R code sets or changes."
    return model.text, [note] * (others > 0)


def _code_lines(text: str) -> list[str]:
    return re.findall(r"(?m)^[ \t]*[^\s#].*", text)


def _first_change(text: str) -> int:
    """The line of the first `ini(...)` or `model(...)` that a pipe leads to, or 0."""
    code = re.sub(r"#.*", "", _only_code(text))
    found = re.search(r"(?:%>%|\|>)\s*(?:\w+::)?(?:ini|model)\s*\(", code)
    return code.count("\n", 0, found.end()) + 1 if found else 0


def _only_code(text: str) -> str:
    """R Markdown without its prose."""
    parts, position = [], 0
    for chunk in _CHUNK.finditer(text):
        parts += ["\n" * text.count("\n", position, chunk.start(1)), chunk[1]]
        position = chunk.end(1)
    return "".join(parts) or text


def _models(text: str) -> Iterator[Embedded]:
    """nlmixr2 functions, and mrgsolve's blocks in a string."""
    text = _only_code(text)
    opened: list[int | None] = []  # for each open brace, where its function starts
    modelling: set[int] = set()

    def embedded(start: int, body: str) -> Embedded:
        named = _ASSIGNED.search(text[max(0, start - _LOOK_BACK) : start])
        above = text.count("\n", 0, start)
        line = above + 1 - (named.group().count("\n") if named and named[1] else 0)
        return Embedded((named and named[1]) or "", line, "\n" * above + body)

    for piece in _PIECE.finditer(text):
        start = piece.start()
        if piece["record"]:
            return  # this is no R
        if piece["text"] and _BLOCK.search(body := piece["text"][1:-1]):
            if _ASSIGNED.search(text[max(0, start - _LOOK_BACK) : start]):
                yield embedded(start, re.sub(r"\\(.)", _unescaped, body))
        elif piece["function"] or piece["model"] or piece.group() == "{":
            if piece["model"]:
                modelling.update([place for place in opened if place is not None][-1:])
            opened.append(start if piece["function"] else None)
        elif piece.group() == "}" and opened and (first := opened.pop()) in modelling:
            assert first is not None
            yield embedded(first, text[first : piece.end()])


def _unescaped(escape: re.Match[str]) -> str:
    return {"n": "\n", "t": " "}.get(escape[1], escape[1])
