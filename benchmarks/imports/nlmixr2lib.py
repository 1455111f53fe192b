"""nlmixr2lib's models. A name that one leaves undefined becomes a column of the data."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import cgn_core as cgn
from benchmarks.imports import libraries
from cgn_core.arrays import Floats
from cgn_core.loading.importing import tree
from cgn_core.loading.importing.conversion import draft_of, import_model
from cgn_core.loading.importing.draft import Draft, Wishes

REPOSITORIES = ("nlmixr2lib",)
# Any other column is 1, or 1.5 if it is a half-maximal concentration.
_TYPICAL = {"WT": 75, "AGE": 40, "eGFR": 90, "LBM": 55, "tumorVol0": 100, "Cc": 0.5, "f_pah": 0.5}
_TYPICAL |= {"Emax": 2}
_BUILT_IN = ("t", "time", "pi", "depot", "central")
_AS_PYTHON = {
    r'label\(".*"\)|#.*': "",
    "<-": "=",
    r"\^": "**",
    r"([a-z])\.([a-z])": r"\1_\2",
    r"\blambda\b": "lambda_",
    r"([-+*/])\s*\n": r"\1",
    r"d/dt\((\w+)\)": r"dxdt_\1",
    r"\bf\((\w+)\)": r"F_\1",
    r"(?m)^\s*(\w+)\(0\)": r"\1_0",
    r"(?m)^\s+": "",
}


def _plain(text: str, columns: Mapping[str, float], output: str) -> libraries.Plain:
    for pattern, replacement in _AS_PYTHON.items():
        text = re.sub(pattern, replacement, text)
    ini, model = re.search(r"(?s)ini\(\{(.*?)\}\).*?model\(\{(.*?)\}\)", text).groups()
    effects = re.findall(r"\w+", " ".join(re.findall(r"(?m)^([^~\n]*)~", ini)))
    values = {**columns, **dict.fromkeys(effects, 0.0)}
    scope = libraries.FUNCTIONS | {"fixed": lambda value: value, "c": lambda *three: three[1]}
    for name, formula in re.findall(r"(?m)^(\w+)\s*=\s*([^;\n]*)", ini):
        values[name] = eval(formula, scope | values)
    states = list(dict.fromkeys(re.findall(r"dxdt_(\w+)", model)))
    for undosed in states[1:]:
        model = re.sub(rf"\ba?lag\({undosed}\)", "unused_lag", model)
    return libraries.Plain(re.sub(r"(?m)^.*~.*", "", model), states, values, output)


def _drafted(file: Path, data: Path) -> tuple[Draft, Wishes]:
    """A model without a residual error is observed in the first variable that is offered."""
    wishes = Wishes(data)
    try:
        return draft_of(file, wishes), wishes
    except cgn.InputError as error:
        if not (offered := re.search(r"--observe.*Choose from: (\w+)", str(error))):
            raise
    wishes = Wishes(data, [offered[1]])
    return draft_of(file, wishes), wishes


def _defined_by_themselves(text: str) -> set[str]:
    first = dict(reversed(re.findall(r"(?m)^\s*(\w+) *<-([^#;\n]*)", text)))
    return {name for name, formula in first.items() if name in re.findall(r"\w+", formula)}


def _judge(file: Path, scratch: Path) -> tuple[Floats, str]:
    text, data = file.read_text(), libraries.write_data(scratch / "data.csv", {})
    draft, wishes = _drafted(file, data)
    known = {*tree.assigned(draft.statements), *re.findall(r"d/dt\((\w+)", text), *_BUILT_IN}
    known |= {value.name for value in draft.values}
    known |= {name for block in draft.blocks for name in block.names}
    known -= _defined_by_themselves(text)
    columns = {
        name: _TYPICAL.get(name, 1.5 if name.endswith("50") else 1)
        for name in tree.used(draft.statements)
        if name not in known
    }
    libraries.write_data(data, columns)
    import_model(file, scratch / "model.yaml", wishes, replace=True)
    ours = libraries.predictions(scratch / "model.yaml")
    return ours, libraries.verdict(ours, lambda: _plain(text, columns, draft.outputs[0].name))


def measure(checkouts: Path, scratch: Path) -> str:
    found, outcomes = {}, {}
    for file in sorted((checkouts / "nlmixr2lib/inst/modeldb").rglob("*.R")):
        try:
            found[file.stem], outcomes[file.stem] = _judge(file, scratch)
        except cgn.InputError as error:
            outcomes[file.stem] = libraries.refusal(error)
    for name, ours in found.items():
        if (twin := found.get(f"{name}_des")) is not None:
            same = np.allclose(ours, twin, 1e-9, 0)
            word = "agrees within 1e-9 with" if same else "DIFFERS from"
            outcomes[name] = f"simulates with `linCmt()`, and {word} its twin with ODEs"
    return libraries.report(outcomes)
