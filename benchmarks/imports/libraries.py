"""What the two model libraries share: one dose, five samples, and SciPy's answer to compare with.

That answer comes from the model's own text, turned into Python by a few replacements. It owes
nothing to the importer, and it cannot read every model.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.integrate import solve_ivp

import cgn_core as cgn
from benchmarks.common import table
from cgn_core.arrays import Floats

AGREES, DIFFERS = (
    "simulates, and agrees with SciPy within 1e-5",
    "simulates, but DIFFERS from SciPy",
)
UNCOMPARED = "simulates; not compared"
FAILS, FAILS_ALONE = "fails at its initial values, as in SciPy", "fails at its initial values"
_TIMES, _DOSE = (0.5, 1, 3, 8, 20), 100
_MOST_CALLS = 20_000
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "pi")},
    "pow": np.power,
    "expit": special.expit,
    "logit": special.logit,
    "__builtins__": {},
}


class Plain(NamedTuple):
    """A model as Python. Its code sets `dxdt_x`, and may set `x_0` and `F_x`, for each state x."""

    code: str
    states: Sequence[str]
    values: Mapping[str, object]
    output: str

    def _run(self, time: float, amounts: Floats) -> dict[str, float]:
        scope = {**FUNCTIONS, **self.values, "t": time, "time": time}
        scope |= zip(self.states, amounts, strict=True)
        exec(self.code, scope)
        return scope

    def predict(self) -> Floats:
        """After a dose into the first state; NaN if it cannot be integrated."""
        first = self._run(0, np.ones(len(self.states)))
        amounts, calls = np.empty((len(_TIMES), 0)), iter(range(_MOST_CALLS))

        def rates(time: float, amounts: Floats) -> list[float]:
            scope = self._run(time, amounts)
            if next(calls, None) is None:
                raise FloatingPointError
            return [scope[f"dxdt_{state}"] for state in self.states]

        if self.states:
            start = np.array([first.get(f"{state}_0", 0) for state in self.states], float)
            start[0] += _DOSE * first.get(f"F_{self.states[0]}", 1)
            try:
                found = solve_ivp(
                    rates, (0, _TIMES[-1]), start, "LSODA", _TIMES, rtol=1e-9, atol=1e-12
                )
            except (FloatingPointError, ValueError):
                return np.full(len(_TIMES), np.nan)
            if not found.success:
                return np.full(len(_TIMES), np.nan)
            amounts = found.y.T
        return np.array([self._run(*at)[self.output] for at in zip(_TIMES, amounts, strict=True)])


def write_data(file: Path, covariates: Mapping[str, float]) -> Path:
    rows = [["ID", "TIME", "AMT", "DV", "DVID", *covariates]]
    rows += [[1, 0, _DOSE, ".", ".", *covariates.values()]]
    rows += [[1, time, ".", 1, 1, *covariates.values()] for time in _TIMES]
    file.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return file


def predictions(file: Path) -> Floats:
    problem = cgn.load_problem(file)
    return problem.predict(problem.nominal)[0]


def verdict(ours: Floats, plain: Callable[[], Plain]) -> str:
    simulates = np.isfinite(ours).all()
    try:
        with np.errstate(all="ignore"):
            theirs = plain().predict()
    except (SyntaxError, NameError, KeyError, TypeError):
        return UNCOMPARED if simulates else FAILS_ALONE
    if not simulates:
        return FAILS_ALONE if np.isfinite(theirs).all() else FAILS
    return AGREES if np.allclose(ours, theirs, 1e-5, 1e-9 * abs(theirs).max()) else DIFFERS


def refusal(error: cgn.InputError) -> str:
    return f"refused: {str(error).splitlines()[0].partition(': ')[2]}"


def report(outcomes: Mapping[str, str]) -> str:
    groups = defaultdict(list)
    for name, outcome in outcomes.items():
        groups[outcome].append(f"`{name}`")
    simulating = sum(outcome.startswith("simulates") for outcome in outcomes.values())
    rows = [
        [outcome, len(names), "" if outcome == AGREES else ", ".join(names)]
        for outcome, names in sorted(groups.items(), key=lambda group: -len(group[1]))
    ]
    summary = f"Of {len(outcomes)} models, **{simulating}** import and simulate."
    return f"{summary}\n\n{table(['outcome', 'models', 'which'], rows)}"
