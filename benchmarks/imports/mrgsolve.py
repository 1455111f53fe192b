"""mrgsolve's model library. Each model's first parameter is estimated, and first capture seen."""

import re
from pathlib import Path

import cgn_core as cgn
from benchmarks.imports import libraries
from cgn_core.loading.importing.conversion import import_model
from cgn_core.loading.importing.draft import Wishes

REPOSITORIES = ("mrgsolve",)
_BLOCK = re.compile(r"(?ms)^(?:\$|\[ *)(\w+)(?: *\])?(.*?)(?=^[$\[]|\Z)")
_VALUE = re.compile(r"(\w+)\s*[=:]\s*([-+.\d][-+.\deE/]*)")
_MACRO_DEPTH = 3


def _numbers(block: str) -> dict[str, float]:
    found = {}
    for line in block.splitlines():
        # An annotation follows its line's second colon.
        for name, text in _VALUE.findall(":".join(line.split(":")[:2])):
            above, _, below = text.partition("/")
            found[name] = float(above) / float(below or 1)
    return found


def _plain(text: str, output: str) -> libraries.Plain:
    text = re.sub(r"//.*|@\w+", "", text)
    blocks: dict[str, str] = {}
    for name, body in _BLOCK.findall(text):
        blocks[name.upper()] = blocks.get(name.upper(), "") + body
    starts, listed = _numbers(blocks.get("INIT", "")), blocks.get("CMT", "")
    states = [*(re.findall(r"(?m)^(\w+)\s*:", listed) or re.findall(r"\w+", listed)), *starts]
    values = {f"{name}_0": value for name, value in starts.items()}
    values |= _numbers(blocks.get("PARAM", "")) | {"ETA": lambda _: 0.0, "EPS": lambda _: 0.0}
    code = "".join(blocks.get(name, "") for name in ("MAIN", "ODE", "TABLE", "PRED"))
    code += f"result = {output};"
    for name, body in re.findall(r"#define (\w+) (.*)", text) * _MACRO_DEPTH:
        code = re.sub(rf"\b{name}\b", body, code)
    statements = re.sub(r"\b(double|capture) |\n", " ", code).split(";")
    return libraries.Plain("\n".join(map(str.strip, statements)), states, values, "result")


def _judge(file: Path, scratch: Path) -> str:
    text = file.read_text()
    captured = re.findall(r"capture (\w+)", text)
    captured += re.findall(r"CAPTURE\s*\]?\s*(?:@annotated)?\s*(\w+)", text)
    estimated = re.findall(r"(?:PARAM|INPUT)[^=:]*?(\w+)\s*[=:]", text)
    wishes = Wishes(libraries.write_data(scratch / "data.csv", {}), captured[:1], estimated[:1])
    try:
        import_model(file, scratch / "model.yaml", wishes, replace=True)
    except cgn.InputError as error:
        return libraries.refusal(error)
    ours = libraries.predictions(scratch / "model.yaml")
    return libraries.verdict(ours, lambda: _plain(text, captured[0]))


def measure(checkouts: Path, scratch: Path) -> str:
    files = sorted(checkouts.glob("mrgsolve/inst/models/*.cpp"))
    return libraries.report({file.stem: _judge(file, scratch) for file in files})
