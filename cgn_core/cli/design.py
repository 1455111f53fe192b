"""`cgn design`."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import xarray as xr

from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.design.stages import run_design
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.simulated.data import refuse_unsimulable
from cgn_core.analysis.stages import run_analysis
from cgn_core.cli.analysing import ReportCache
from cgn_core.cli.choosing import chosen_problem, chosen_variant
from cgn_core.cli.fit import workers
from cgn_core.cli.stored import opened, problem_of
from cgn_core.errors import InputError
from cgn_core.execution.fitting import fit
from cgn_core.execution.placement import make_evaluator
from cgn_core.files.documents import Document, scalar
from cgn_core.problems.problem import Problem
from cgn_core.report.content import Subject, Table
from cgn_core.report.design_tables import chances, limits
from cgn_core.report.pages import write_index, write_page
from cgn_core.storage.archives import ZIP
from cgn_core.study.checks import try_problem
from cgn_core.study.config import file_name


class _Options(DesignOptions, AnalysisOptions):
    """`--option` takes those of both."""


def run(arguments: Namespace) -> None:
    given = Document("--option").validate(_Options, {k: scalar(v) for k, v in arguments.option})
    wanted = DesignOptions(**given.model_dump(include=set(DesignOptions.model_fields)))
    options = AnalysisOptions(**given.model_dump(include=set(AnalysisOptions.model_fields)))
    problem, runs = _problem_and_runs(arguments)
    refuse_unsimulable(problem)
    try_problem(problem, run_user_code=False)
    name, out = file_name(problem.name), arguments.out
    cache = ReportCache(out, name) if out else None
    with ExitStack() as stack:
        client = workers(arguments.workers, stack)
        runs = runs or [fit(problem, client=client)]
        labels = [str(each.attrs["solver"]) for each in runs]
        shown = problem if out else replace(problem, scenarios={})
        analyse = cache.analysis if cache else run_analysis
        analysis = analyse(make_evaluator(shown, client), runs, labels, options)
        print(f"Now: {analysis.attrs['summary']}", flush=True)
        design = run_design(problem, analysis, wanted, cache.outcomes if cache else None, client)
    print(f"\n{design.attrs['summary']}")
    for table in (chances(design), limits(design)):
        _print(table)
    if out:
        subject = Subject(name, runs, labels, list(dict.fromkeys(labels)), analysis, design=design)
        write_page(subject, out, out.resolve().name)
        print(f"\nReport: {write_index([name], out, out.resolve().name).absolute()}")


def _problem_and_runs(arguments: Namespace) -> tuple[Problem, list[xr.Dataset]]:
    paths: list[Path] = arguments.paths
    files = [path for path in paths if not path.is_dir() and path.suffix not in (".zarr", ZIP)]
    groups = list(opened(path for path in paths if path not in files).values())
    if len(files) > 1 or len(groups) > 1:
        raise InputError("cgn design: name one problem file, stores of one problem, or both.")
    runs = [stored for group in groups for _, stored in group]
    if files:
        return chosen_problem(files[0], arguments), runs
    if chosen_variant(arguments).changes or arguments.subject:
        raise InputError("cgn design: to change the problem, name its file too.")
    problem = problem_of(runs[0], groups[0][0][0].path, [])
    if isinstance(problem, str):
        raise InputError(f"{paths[0]}: {problem} Name the problem file too.")
    return problem, runs


def _print(table: Table) -> None:
    if not table.rows:
        return
    lines = [table.columns, *table.texts]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{table.title}")
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
