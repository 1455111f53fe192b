"""`cgn report`."""

from argparse import Namespace
from collections.abc import Container
from pathlib import Path

from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.design.stages import run_design
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.stages import without_folders
from cgn_core.analysis.thresholds import ExactFitError
from cgn_core.cli.analysing import ReportCache
from cgn_core.cli.stored import Opened, file_of, opened, problem_of
from cgn_core.errors import InputError
from cgn_core.execution.evaluators import Evaluator
from cgn_core.files.documents import Document, scalar
from cgn_core.report.content import Subject
from cgn_core.report.pages import write_index, write_page
from cgn_core.storage.reading import ANALYSIS, DESIGN, open_store, replicates_at, runs_at
from cgn_core.study.config import file_name


def run(arguments: Namespace) -> None:
    options = Document("--option").validate(
        AnalysisOptions, {name: scalar(value) for name, value in arguments.option}
    )
    replicated = {path.parent.name: path for own in arguments.stores for path in replicates_at(own)}
    groups = opened(path for path in arguments.stores if runs_at(path) or not replicates_at(path))
    labels = {key: _labels(group) for key, group in groups.items()}
    solvers = list(dict.fromkeys(label for own in labels.values() for label in own))
    out, title = arguments.out, arguments.out.resolve().name
    names: list[str] = []
    by_file: dict[object, list[str]] = {}

    def publish(subject: Subject) -> None:
        names.append(subject.name)
        write_page(subject, out, title)
        print(f"{subject.name}: {subject.answer}")

    for key, group in groups.items():
        name, runs = _unused(file_name(key[0]), names), [stored for _, stored in group]
        subject = Subject(name, runs, labels[key], solvers, no_analysis="none were asked for.")
        if not arguments.no_analysis:
            _analyse(subject, group[0][0].path, options, arguments)
        if key[0] in replicated:
            subject.replicates = open_store(replicated.pop(key[0])).load()
        by_file.setdefault(file_of(runs[0], group[0][0].path) or name, []).append(name)
        publish(subject)
    for name, path in replicated.items():
        publish(Subject(_unused(name, names), [], [], [], replicates=open_store(path).load()))
    families = {name: min(own, key=len) for own in by_file.values() for name in own}
    print(f"Report: {write_index(names, out, title, families).absolute()}")


def _unused(name: str, taken: Container[str]) -> str:
    return next(
        option for option in (name, *(f"{name}-{n}" for n in range(2, 1000))) if option not in taken
    )


def _labels(group: Opened) -> list[str]:
    """Runs of one solver with other options get a label of their own."""
    labels: dict[tuple[str, str, int], str] = {}
    keys = [
        (each.solver, stored.attrs["solver_options"], stored.attrs["points"])
        for each, stored in group
    ]
    for key in keys:
        labels[key] = labels.get(key) or _unused(key[0], labels.values())
    return [labels[key] for key in keys]


def _analyse(subject: Subject, store: Path, options: AnalysisOptions, arguments: Namespace) -> None:
    problem = problem_of(subject.runs[0], store, arguments.problem)
    if isinstance(problem, str):
        subject.no_analysis = f"{problem} Name it with `cgn report --problem FILE`."
        return
    cache, of_a_study = ReportCache(arguments.out, subject.name), store.parent.parent / ANALYSIS
    try:
        subject.analysis = cache.analysis(
            Evaluator(problem), subject.runs, subject.labels, options, [of_a_study]
        )
    except ExactFitError as error:
        subject.no_analysis = without_folders(str(error), problem)
        return
    if problem.candidates and not arguments.no_design:
        try:
            subject.design = run_design(problem, subject.analysis, DesignOptions(), cache.outcomes)
        except InputError as error:
            subject.failed[DESIGN] = without_folders(str(error), problem)
