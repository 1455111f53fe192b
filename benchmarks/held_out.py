"""`cgn-memory` against `cgn`, at the latter's number of evaluations."""

import tempfile
from pathlib import Path

import numpy as np

import cgn_core as cgn
from benchmarks.common import REFERENCE, example, petab_file, solutions, table
from tests.support.nist import nist_problem

# Its constants were chosen on these, with other seeds.
_TUNED_ON = {
    "pbpk_single_dose",
    "pbpk_multidose_rounded",
    "theophylline",
    "wavy",
    "Boehm",
    "MGH09",
    "Gauss2",
    "Hahn1",
    "Lanczos3",
}
_EXAMPLES = (
    "pbpk_iv_oral",
    "pbpk_interaction",
    "irinotecan",
    "midazolam_like",
    "mm_identifiable",
    "rough_circle",
)


def _counts(problem: cgn.Problem) -> tuple[int, int]:
    published, ours = (
        cgn.fit(problem, solver, predictions="final") for solver in ("cgn", "cgn-memory")
    )
    best = min(published.best_objective, ours.best_objective)
    threshold = best + 3.84
    if problem.is_sum_of_squares:
        threshold = best + max(
            best * np.expm1(3.84 / len(problem.observations)),
            3.84 * (problem.tolerance or 0) ** 2,
            1e-12,
        )
    return solutions(published, threshold), solutions(ours, threshold, published.evaluation_count)


def _spread(solver: str) -> float:
    """Along the exactly flat direction of `ratio`."""
    return float(np.log10(cgn.fit(example("ratio"), solver).x[-1].values).sum(axis=1).std())


def measure() -> str:
    problems = {
        name: example(name)
        for name in (
            *_EXAMPLES,
            "pbpk_single_dose",
            "pbpk_multidose_rounded",
            "theophylline",
            "wavy",
        )
    }
    problems |= {
        name: cgn.load_problem(path)
        for name in ("Boehm", "Bruno", "Fujita")
        if (path := petab_file(name))
    }
    with tempfile.TemporaryDirectory() as directory:
        for file in sorted(REFERENCE.glob("nist/*.dat")):
            problems[file.stem] = cgn.load_problem(nist_problem(file, Path(directory))[0])
    counts = {name: _counts(problem) for name, problem in problems.items()}
    easy = [name for name, pair in counts.items() if min(pair) >= 235]
    rows = [
        [name, "yes" * (name in _TUNED_ON), *pair]
        for name, pair in counts.items()
        if name not in easy
    ]
    rows.append(
        [
            f"{len(easy)} easy problems, on average",
            "some",
            *np.mean([counts[name] for name in easy], axis=0),
        ]
    )
    spread = _spread("cgn-memory") / _spread("cgn")
    return (
        table(["problem", "tuned on", "`cgn`", "`cgn-memory`"], rows)
        + "\n\nAlong the flat direction of `ratio`, "
        + f"`cgn-memory` keeps {spread:.2f} times the spread of `cgn`."
    )
