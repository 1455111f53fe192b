"""`cgn report`."""

from argparse import Namespace
from collections.abc import Container
from pathlib import Path

import xarray as xr

from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.stages import run_analysis
from cgn_core.analysis.thresholds import ExactFitError
from cgn_core.errors import InputError
from cgn_core.execution.evaluators import Evaluator
from cgn_core.files.documents import Document, read_document, scalar
from cgn_core.loading.formats import load_problem
from cgn_core.problems.problem import Problem
from cgn_core.report.content import Subject
from cgn_core.report.pages import write_index, write_page
from cgn_core.storage.journal import discard_journal
from cgn_core.storage.reading import Run, runs_at
from cgn_core.storage.writer import read_metadata
from cgn_core.study.config import file_name

Opened = list[tuple[Run, xr.Dataset]]


def run(arguments: Namespace) -> None:
    options = Document("--option").validate(
        AnalysisOptions, {name: scalar(value) for name, value in arguments.option}
    )
    groups: dict[tuple[str, str], Opened] = {}
    for path in dict.fromkeys(arguments.stores):
        found = [each for each in runs_at(path) if read_metadata(each.path)]
        if not found:
            raise InputError(f"{path}: there is no store here.")
        for each in found:
            stored = each.open()
            groups.setdefault((each.problem, stored.attrs["fingerprint"]), []).append(
                (each, stored)
            )
    labels = {key: _labels(group) for key, group in groups.items()}
    solvers = list(dict.fromkeys(label for own in labels.values() for label in own))
    names: list[str] = []
    spent: list[Path] = []  # kept to the end, or a second call would analyse those problems again
    title = arguments.out.resolve().name
    for key, group in groups.items():
        names.append(_unused(file_name(key[0]), names))
        subject = Subject(
            names[-1],
            [stored for _, stored in group],
            labels[key],
            solvers,
            no_analysis="none were asked for.",
        )
        if not arguments.no_analysis:
            checkpoint = arguments.out / f".{subject.name}.checkpoint"
            _analyse(subject, group[0][0].path, arguments.problem, options, checkpoint)
            if subject.analysis is None or not subject.analysis.attrs["unfinished"]:
                spent.append(checkpoint)
        write_page(subject, arguments.out, title)
        print(f"{subject.name}: {subject.answer}")
    print(f"Report: {write_index(names, arguments.out, title).absolute()}")
    for checkpoint in spent:
        discard_journal(checkpoint)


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


def _analyse(
    subject: Subject, store: Path, given: list[Path], options: AnalysisOptions, checkpoint: Path
) -> None:
    problem = _problem_of(subject.runs[0], store, given)
    if isinstance(problem, str):
        subject.no_analysis = f"{problem} Name it with `cgn report --problem FILE`."
        return
    try:
        subject.analysis = run_analysis(
            Evaluator(problem), subject.runs, subject.labels, options, checkpoint
        )
    except ExactFitError as error:
        subject.no_analysis = str(error)


def _problem_of(stored: xr.Dataset, store: Path, given: list[Path]) -> Problem | str:
    """The problem, or why it is not to be had."""
    attributes = stored.attrs
    for file in given:
        problem = load_problem(file, subject=attributes.get("problem_subject"))
        if problem.fingerprint == attributes["fingerprint"]:
            return problem
    if "problem_file" not in attributes:
        return "the store does not say which problem file it came from."
    file = (store.resolve() / attributes["problem_file"]).resolve()
    try:
        # A store may come from someone else, so it does not get to choose code to run.
        if {"python", "command"} & set(read_document(file).content):
            return (
                f"its problem, {file.name}, runs your own code, which a report does only when "
                "told to."
            )
        problem = load_problem(file, subject=attributes.get("problem_subject"))
    except InputError:
        return f"its problem, {file.name}, has moved or can no longer be read."
    return (
        problem
        if problem.fingerprint == attributes["fingerprint"]
        else f"its problem, {file.name}, has changed since."
    )
