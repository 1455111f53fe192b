"""Control streams at NONMEM's final estimates, against its objective and its table of PRED."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import cgn_core as cgn
from benchmarks.common import table
from cgn_core.files.documents import read_document
from cgn_core.loading.importing.conversion import draft_of
from cgn_core.loading.importing.draft import Draft, Wishes
from cgn_core.loading.importing.writing import problem_text
from cgn_core.loading.problem_file.assembly import Assembly
from cgn_core.population.missed_modes import missed_modes

REPOSITORIES = ("nonmem2rx", "pharmpy")
_OBJECTIVE, _PREDICTION = 0.05, 1e-4
_FINAL = -1_000_000_000  # the "iteration" of the final estimates
# Runs that fit nothing or were made to fail, and a tool's many copies of one model.
_LEFT_OUT = re.compile(
    r"design|bayes|nuts|errors/|simeval|frem_dir1/m1|cdd_(?!1\.)\d|crossval.*model(?!1\.)\d"
)
_STOCHASTIC = re.compile(r"Stochastic|Importance|Objective Function Evaluation")


class Comparison(NamedTuple):
    name: str
    difference: float  # of the objectives
    error: float  # of PRED; NaN if there is no table
    excuse: str  # why NONMEM's objective cannot be compared, if it cannot

    @property
    def agrees(self) -> bool:
        return abs(self.difference) <= _OBJECTIVE


def _streams(checkouts: Path) -> Iterator[tuple[Path, Path]]:
    """Those with estimates, each with its repository."""
    for root in (checkouts / "nonmem2rx/inst", checkouts / "pharmpy/tests"):
        for file in sorted(root.rglob("*")):
            is_run = file.suffix in (".mod", ".ctl", ".nmctl") and file.with_suffix(".ext").exists()
            if is_run and not _LEFT_OUT.search(file.relative_to(root).as_posix()):
                yield file, root


def _numbers(text: str) -> pd.DataFrame:
    cells = re.sub(r",(?!\d+\))", " ", re.sub(r"(?m)^TABLE.*\n", "", text))
    frame = pd.read_csv(io.StringIO(cells), sep=r"\s+")
    return frame.apply(pd.to_numeric, errors="coerce").dropna()


def _final_estimates(stream: Path) -> tuple[str, pd.Series]:
    """Of the first problem's last method, after that method's title. The objective is last."""
    parts = re.findall(r"(?ms)^(TABLE NO[^\n]*)\n(.*?)(?=^TABLE|\Z)", _text(stream, ".ext"))
    title, text = [part for part in parts if not re.search(r"roblem=([2-9]|1\d)", part[0])][-1]
    return title, _numbers(text).set_index("ITERATION").loc[_FINAL]


def _text(stream: Path, suffix: str) -> str:
    file = stream.with_suffix(suffix)
    return file.read_text(errors="replace") if file.exists() else ""


def _start_at(draft: Draft, final: pd.Series) -> None:
    def sigma(row: str, column: str) -> float:
        return final[f"SIGMA({row},{column})"]

    for value in draft.values:
        if value.alias:
            value.start = float(final[value.alias])
        elif found := re.fullmatch(r"SIGMA(\d+)(?:_(\d+))?_*", value.name):
            i, j = found.groups()
            start = sigma(i, j) / np.sqrt(sigma(i, i) * sigma(j, j)) if j else sigma(i, i)
            value.start = float(start)
    for block in draft.blocks:
        numbers = [int(re.sub(r"\D", "", name)) for name in block.names]
        block.matrix = np.array(
            [[final[f"OMEGA({max(i, j)},{min(i, j)})"] for i in numbers] for j in numbers]
        )


def _prediction_error(stream: Path, problem: cgn.Problem) -> float:
    """Relative to the value, or to a thousandth of the largest."""
    lines = Assembly(problem.path, read_document(problem.path), None).table.lines
    code = re.sub(";.*", "", _text(stream, stream.suffix))
    for file in (stream.parent / name for name in re.findall(r"(?i)FILE\s*=\s*(\S+)", code)):
        text = _text(file, file.suffix)
        if not text.startswith("TABLE") or "PRED" not in re.findall(r"\w+", text.splitlines()[1]):
            continue
        if len(rows := _numbers(text)) == len(lines):
            theirs = rows["PRED"].to_numpy()[np.isin(lines, problem.reading.rows)]
            size = np.maximum(abs(theirs), 1e-3 * abs(theirs).max())
            errors = abs(problem.predict(problem.nominal)[0] - theirs) / size
            return errors[problem.observations.censored == 0].max()
    return np.nan


def _excuse(stream: Path, title: str, has_more_thetas: bool, problem: cgn.Problem) -> str:
    counted = re.search(r"TOT\. NO\. OF OBS RECS:\s*(\d+)", _text(stream, ".lst"))
    if _STOCHASTIC.search(title):
        return "NONMEM's is that of SAEM or importance sampling"
    if re.search(r"(?im)^\s*\$SIM", _text(stream, stream.suffix)):
        return "NONMEM fitted data that it simulated"
    if counted and int(counted[1]) != len(problem.observations):
        return f"NONMEM read {counted[1]} observations; the file has {len(problem.observations)}"
    if has_more_thetas:
        return "the output is another model's, with more thetas"
    if any("fewer cells than columns" in warning for warning in problem.reading.warnings):
        return "the stored data lack a column that NONMEM read"
    if missed_modes(problem, problem.nominal):
        return "a subject's search stops at a local mode, and `cgn check` warns of it"
    return ""


def compare(checkouts: Path, scratch: Path) -> tuple[list[Comparison], Counter[str]]:
    """Runs with the same final objective count once. Also counts those that are not compared."""
    found: dict[float, Comparison] = {}
    others: Counter[str] = Counter()
    for stream, root in _streams(checkouts):
        try:
            draft = draft_of(stream, Wishes())
            files = [draft.data_file, *sorted(root.rglob(draft.data_file.name))]
            if not (data := next((file for file in files if file.exists()), None)):
                others["no data"] += 1
                continue
            title, final = _final_estimates(stream)
            if (key := round(final.iloc[-1], 3)) in found:
                continue
            _start_at(draft, final)
            (scratch / "run.yaml").write_text(problem_text(draft, stream.name, str(data))[0])
            problem = cgn.load_problem(scratch / "run.yaml")
        except cgn.InputError:
            others["refused"] += 1
            continue
        thetas = final.index.str.startswith("THETA").sum()
        found[key] = Comparison(
            f"{stream.parent.name}/{stream.name}",
            problem.objective(problem.nominal)[0] - final.iloc[-1],
            _prediction_error(stream, problem),
            _excuse(
                stream, title, thetas > sum(bool(value.alias) for value in draft.values), problem
            ),
        )
    return list(found.values()), others


def measure(checkouts: Path, scratch: Path) -> str:
    runs, others = compare(checkouts, scratch)
    errors = np.array([run.error for run in runs])
    agreeing = np.array([run.agrees for run in runs])
    summary = (
        f"Of {len(runs)} runs, **{(agreeing | (errors <= _PREDICTION)).sum()}** give NONMEM's "
        f"objective within {_OBJECTIVE} or its population predictions within 1e-4. "
        f"{agreeing.sum()} give the objective.\n{np.isfinite(errors).sum()} have a table of "
        f"`PRED`, and {(errors <= _PREDICTION).sum()} of those give it. {others['refused']} more "
        f"streams are refused by name, and {others['no data']} lack their data."
    )
    rows = [
        [f"`{run.name}`", f"{run.difference:+.2f}", run.excuse] for run in runs if not run.agrees
    ]
    return f"{summary}\n\n{table(['other runs', 'ours - theirs', 'why not comparable'], rows)}"
