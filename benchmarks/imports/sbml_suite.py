"""The time courses among the SBML test suite's semantic cases, by the suite's own tolerances."""

import json
import re
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np

import cgn_core as cgn
from benchmarks.common import table
from cgn_core.arrays import Floats

REPOSITORIES = ("sbml-test-suite",)
RIGHT, WRONG, FAILED = "right", "wrong", "the simulation reports a failure"
_LEVELS = ("l3v2", "l3v1", "l2v5", "l2v4")
# Words of a refusal, and how the table names it.
_REFUSALS = {
    "event delays": "event delays",
    "SBML packages": "SBML packages",
    "algebraic rules": "algebraic rules",
    "the function": "`delay` and `rateOf`",
    "fast reactions": "fast reactions",
    "random order": "a random order among equal priorities",
    "for equality": "a trigger on the equality of a changing value",
    "has no formula": "a rule or law without a formula",
    "constraints": "constraints",
}


def cases(checkouts: Path) -> list[Path]:
    """Their folders."""
    models = sorted(checkouts.glob("sbml-test-suite/cases/semantic/*/*-model.m"))
    return [
        file.parent
        for file in models
        if re.search(r"testType:\s*TimeCourse", file.read_text(errors="replace"))
    ]


def judge(case: Path, scratch: Path) -> str:
    model = next(file for level in _LEVELS for file in case.glob(f"*-sbml-{level}.xml"))
    text = (case / f"{case.name}-settings.txt").read_text()
    settings = {key: value.strip() for key, value in re.findall(r"(?m)^(\w+):(.*)", text)}
    times, expected = _results(case / f"{case.name}-results.csv")
    outputs = _outputs(model, settings)
    rows = [f"{time!r},1,{i + 1}" for i in range(len(outputs)) for time in times.tolist()]
    (scratch / "samples.csv").write_text("\n".join(["TIME,DV,DVID", *rows, ""]))
    content = {
        "sbml": str(model.absolute()),
        "parameters": {"unused_parameter": [1, 2]},
        "data": "samples.csv",
        "observe": {output: {} for output in outputs},
        "ode": {"rtol": 1e-9, "atol": 1e-14},
    }
    (scratch / "case.yaml").write_text(json.dumps(content))
    try:
        problem = cgn.load_problem(scratch / "case.yaml")
    except cgn.InputError as error:
        names = (name for words, name in _REFUSALS.items() if words in str(error))
        return f"refused: {next(names, str(error).rpartition('.xml')[2])}"
    simulation = problem.model.simulate(np.ones((1, 1)))
    if simulation.cause.any():
        return FAILED
    found = simulation.prediction[0].reshape(len(outputs), -1).T
    tolerances = float(settings["relative"]), float(settings["absolute"])
    return RIGHT if np.allclose(found, expected, *tolerances, equal_nan=True) else WRONG


def _results(file: Path) -> tuple[Floats, Floats]:
    rows = [line.split(",") for line in file.read_text().splitlines()[1:] if line.strip()]
    values = np.array([[float(cell) for cell in row if cell.strip()] for row in rows])
    return values[:, 0], values[:, 1:]


def _outputs(file: Path, settings: dict[str, str]) -> list[str]:
    """A species is reported as an amount or a concentration, whichever the model means by it."""
    document = libsbml.readSBML(str(file))
    model, outputs = document.getModel(), []
    variables, amounts, concentrations = (
        re.findall(r"\w+", settings[key]) for key in ("variables", "amount", "concentration")
    )
    for name in variables:
        output = name
        if species := model.getSpecies(name):
            volume, is_amount = species.getCompartment(), species.getHasOnlySubstanceUnits()
            has_size = model.getCompartment(volume).getSpatialDimensionsAsDouble() != 0
            if name in amounts and has_size and not is_amount:
                output = f"{name} * {volume}"
            elif name in concentrations and is_amount:
                output = f"{name} / {volume}"
        outputs.append(output)
    return outputs


def measure(checkouts: Path, scratch: Path) -> str:
    outcomes = {case.name: judge(case, scratch) for case in cases(checkouts)}
    counts = Counter({RIGHT: 0, WRONG: 0, FAILED: 0})
    counts.update(outcomes.values())
    rows = [[outcome, f"{count:,}"] for outcome, count in counts.most_common()]
    for row in rows:
        if row[0] in (WRONG, FAILED) and counts[row[0]]:
            row[1] += f" ({', '.join(name for name in outcomes if outcomes[name] == row[0])})"
    return table(["outcome", f"of {len(outcomes):,} cases"], rows)
