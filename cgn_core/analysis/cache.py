"""Keep an analysis on disk, and compute only what a later call adds.

An unchanged request is answered from the store. After a change, the checkpoint still answers every
step whose inputs are the same, so a further derived quantity or scenario reuses the profiles.
"""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.stages import run_analysis
from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.problem import Problem
from cgn_core.storage.completeness import whole_metadata
from cgn_core.storage.reading import open_store
from cgn_core.storage.trajectory import versions

log = logging.getLogger(__name__)


def cached_analysis(
    evaluator: Evaluator,
    runs: Sequence[xr.Dataset],
    labels: Sequence[str],
    options: AnalysisOptions,
    stores: Sequence[Path],
    checkpoint: Path,
) -> xr.Dataset:
    """Return the finished analysis of the same inputs in one of the `stores`, or else make it."""
    problem = evaluator.problem
    digest = _digest(problem, runs, labels, options)
    for store in stores:
        attributes = (whole_metadata(store) or {}).get(".zattrs", {})
        if attributes.get("digest") == digest and not attributes["unfinished"]:
            log.info("%s: nothing has changed, so the stored analysis is used.", problem.name)
            used = json.loads(attributes["options"]) | {"budget_seconds": options.budget_seconds}
            result = open_store(store).load()
            return result.assign_attrs(problem=problem.name, options=json.dumps(used))
    return run_analysis(evaluator, runs, labels, options, checkpoint).assign_attrs(digest=digest)


def _digest(
    problem: Problem, runs: Sequence[xr.Dataset], labels: Sequence[str], options: AnalysisOptions
) -> str:
    """Digest all that decides a finished analysis, which its budget does not."""
    of_runs = [
        (
            run.sizes["iteration"],
            sorted(item for item in run.attrs.items() if item[0] != "problem_file"),
        )
        for run in runs
    ]
    return fingerprint(
        (problem.fingerprint, problem.sources, problem.subject, problem.variant),
        (problem.parameters, problem.tolerance, problem.derived, problem.scenarios),
        (of_runs, list(labels), options.model_dump(exclude={"budget_seconds"}), versions()),
    )
