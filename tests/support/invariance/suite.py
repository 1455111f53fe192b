"""Analyse one generated problem in all its formulations, and judge the results."""

import tempfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import cgn_core as cgn
from tests.support.invariance.comparison import (
    SILENT,
    Difference,
    conclusion_of,
    differences,
    status_of,
)
from tests.support.invariance.families import FAMILIES
from tests.support.invariance.generator import generate
from tests.support.invariance.reference import Reference
from tests.support.invariance.rewritings import rewritings_of

ORIGINAL = "original"
_POINTS = 50  # of the fit, which only supplies the analysis with starts
# The exact structural test runs out of any time on a sigmoid in calendar years.
_STRUCTURE_SECONDS = 4


@dataclass(frozen=True)
class Outcome:
    """How the analysis of one formulation compares with the original's and with the reference."""

    seed: int
    rewriting: str
    label: str  # the seed, family, kind and rewriting
    differences: Sequence[Difference] = ()
    false_identifiable: Sequence[str] = ()  # each quantity, with the fit that refutes its verdict
    checked: int = 0  # verdicts `identifiable` that the reference tested
    evaluations: int = 0  # of the analysis, without the fit
    error: str = ""  # why this formulation or the original has no result

    @property
    def status(self):
        """`agrees`, `flagged` or `silent`. A refusal or a crash counts as the worst of them."""
        return SILENT if self.error else status_of(self.differences)

    def lines(self):
        """Describe each disagreement in a line."""
        lines = [f"{status_of([each])} {self.label}: {each}" for each in self.differences]
        lines += [f"FALSE IDENTIFIABLE {self.label}: {each}" for each in self.false_identifiable]
        return lines + [f"ERROR {self.label}: {self.error}"] * bool(self.error)


def run_seed(seed, rewritings: Collection[str] = (), keep: Path | None = None):
    """Return the outcome of a seed's original problem, and then of each rewriting that applies.

    `rewritings` chooses some by name. By default, seeds take turns at the two kinds of black box.
    With `keep`, each formulation's files and result stay in `keep/SEED/REWRITING`.
    """
    case = generate(seed)
    formulations = {ORIGINAL: case.original} | _chosen(case, rewritings)
    reference = None if case.original.has_random_effect else Reference(case)
    outcomes, conclusions = [], {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, formulation in formulations.items():
            label = f"seed {seed} {case.family.name} ({case.kind}) {name}"
            label += f" ({formulation.note})" * bool(formulation.note)
            folder = Path(keep or scratch, str(seed), name)
            try:
                result = _analyse(formulation.load(folder))
            except Exception as error:  # one failure must not end a long benchmark
                outcomes.append(Outcome(seed, name, label, error=repr(error)))
                continue
            own = {each: conclusion_of(result, formulation, each) for each in case.scales}
            conclusions[name] = own
            if keep:
                _save(result, own, folder / "result.txt")
            claims = {n: c for n, c in own.items() if reference and c.verdict == "identifiable"}
            outcomes.append(
                Outcome(
                    seed,
                    name,
                    label,
                    differences=differences(conclusions.get(ORIGINAL, own), own, case.scales),
                    false_identifiable=list(_refuted(claims, reference)),
                    checked=len(claims),
                    evaluations=int(result.attrs["evaluation_count"]),
                    error="" if ORIGINAL in conclusions else "the original has no result",
                )
            )
    return outcomes


def _chosen(case, names):
    found = rewritings_of(case)
    if names:
        return {name: each for name, each in found.items() if name in names}
    if "black_box_in_logarithms" in found:
        turn = sum(divmod(case.seed, len(FAMILIES))) % 2
        del found["black_box" if turn == 0 else "black_box_in_logarithms"]
    return found


def _analyse(problem):
    run = cgn.fit(problem, points=_POINTS)
    return cgn.analyse(problem, run, structure_seconds=_STRUCTURE_SECONDS)


def _refuted(claims, reference):
    for quantity, conclusion in claims.items():
        if fit := reference.refute(quantity, conclusion):
            yield f"{quantity}: {conclusion}, but {fit.value:.5g} fits at best + {fit.excess:.4g}"


def _save(result, conclusions, file):
    lines = [result.attrs["summary"], *result.attrs["warnings"], "", "In the original's terms:"]
    lines += [f"{quantity}: {conclusion}" for quantity, conclusion in conclusions.items()]
    file.write_text("\n".join(lines) + "\n")
