"""One way of writing a problem: its files, and its relation to the original's quantities."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit, logit

import cgn_core as cgn

SD, EFFECT, VARIANCE = "sigma", "eta", "var(eta)"  # an estimated sd, and a random effect
_FUNCTIONS = {"exp": np.exp, "log": np.log, "expit": expit, "logit": logit}
# scale -> (to the axis on which a prior is normal, back)
AXES = {"linear": (np.positive, np.positive), "log": (np.log, np.exp), "logit": (logit, expit)}

_BLACK_BOX = """\
from numpy import array, exp, log, sqrt
from scipy.special import expit, wrightomega

{inputs}


def predict(points):
    {names}, = points.T[:, :, None]
    {statements}
    return y
"""


def evaluate(expression, values):
    """Evaluate one of the suite's own expressions with NumPy."""
    return eval(expression.replace("^", "**"), _FUNCTIONS | dict(values))


def substitute(text, replacements):
    """Replace whole names by expressions, in brackets where they may need them."""

    def replacement(match):
        new = replacements.get(match[0], match[0])
        return new if re.fullmatch(r"\w+(\([^()]*\))?", new) else f"({new})"

    return re.sub(r"\b[A-Za-z]\w*", replacement, text)


class Parameter(NamedTuple):
    range: tuple[float, float]
    scale: str
    prior: tuple[float, float] | None = None  # median and sd

    def entry(self):
        entry = {"range": self.range, "scale": self.scale}
        if self.prior:
            entry["prior"] = {"median": self.prior[0], "sd": self.prior[1]}
        return entry


class Counterpart(NamedTuple):
    """The name here of one of the original's quantities, and the increasing map back to it."""

    name: str
    back: Callable = np.positive


@dataclass(frozen=True)
class Formulation:
    parameters: Mapping[str, Parameter]
    equations: Sequence[str]
    solution: Sequence[str]  # the same model without ODEs
    constants: Mapping[str, float]
    derived: Mapping[str, str]
    data: pd.DataFrame
    error: str
    sd: float | str | None
    has_random_effect: bool = False
    is_black_box: bool = False
    note: str = ""  # what was drawn for this rewriting
    # The next three list only what differs from the original.
    forward: Mapping[str, str] = field(default_factory=dict)  # own parameters, from the original's
    counterparts: Mapping[str, Counterpart] = field(default_factory=dict)
    objective_factor: float = 1.0  # by which differences of the objective are larger here

    @property
    def observations(self):
        return self.data[self.data["DV"].notna()]

    @property
    def columns(self):
        """The observations' times and covariate, by their names in the equations."""
        names = {"t": "TIME", "X": "X"}
        rows = self.observations
        return {name: rows[column].to_numpy() for name, column in names.items() if column in rows}

    def counterpart(self, quantity):
        return self.counterparts.get(quantity, Counterpart(quantity))

    def point(self, original):
        """Map values of the original's parameters to this formulation's, in its order."""
        values = {**self.constants, **original}
        own = [evaluate(self.forward.get(name, name), values) for name in self.parameters]
        return [*own, original[VARIANCE]] if self.has_random_effect else own

    def write(self, folder: Path):
        """Write the problem's files into a folder, and return the problem file."""
        folder.mkdir(parents=True, exist_ok=True)
        content = {
            "description": self.note,
            "parameters": {name: each.entry() for name, each in self.parameters.items()},
            "constants": self.constants,
            "derived": self.derived,
            "observe": {"y": {"error": self.error, "sd": self.sd}},
            "data": {"file": "data.csv"},
        }
        if "CENS" in self.data:
            content["data"]["censored"] = "likelihood"
        if self.has_random_effect:
            content["random"] = [{"names": [EFFECT], "omega": [[0.1]]}]
        data, equations = self.data, ""
        if self.is_black_box:
            data = self.observations.filter(["DV", "CENS"])
            content |= {"python": "model.py:predict", "vectorized": True}
            (folder / "model.py").write_text(self._source())
        else:
            equations = "equations: |\n" + "".join(f"  {line}\n" for line in self.equations)
        data.to_csv(folder / "data.csv", index=False, na_rep=".")
        plain = json.loads(json.dumps(content))  # without tuples and NumPy's numbers
        text = yaml.safe_dump(plain, sort_keys=False, default_flow_style=None)
        (folder / "problem.yaml").write_text(text + equations)
        return folder / "problem.yaml"

    def load(self, folder: Path):
        """Write and load the problem. A black box runs in this process, which is much cheaper."""
        problem = cgn.load_problem(self.write(folder))
        if not self.is_black_box:
            return problem
        box = replace(problem.model.box, isolated=False)
        return replace(problem, model=replace(problem.model, box=box))

    def _source(self):
        inputs = [f"{name} = {float(value)}" for name, value in self.constants.items()]
        inputs += [f"{name} = array({values.tolist()})" for name, values in self.columns.items()]
        return _BLACK_BOX.format(
            inputs="\n".join(inputs),
            names=", ".join(self.parameters),
            statements="\n    ".join(self.solution).replace("^", "**"),
        )
