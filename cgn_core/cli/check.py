"""`cgn check`."""

import math
from argparse import Namespace
from pathlib import Path

from cgn_core.analysis.structure.labels import structure
from cgn_core.cli.choosing import chosen_problem, chosen_variant
from cgn_core.data.options import DataOptions
from cgn_core.data.table import read_table
from cgn_core.errors import InputError
from cgn_core.files.documents import read_document
from cgn_core.files.notes import warn
from cgn_core.loading.formats import is_petab, load_problem
from cgn_core.population.missed_modes import missed_modes
from cgn_core.problems.description import describe
from cgn_core.problems.problem import Problem
from cgn_core.study.checks import check_plan, try_problem
from cgn_core.study.plan import Plan


def run(arguments: Namespace) -> None:
    file: Path = arguments.file
    is_changed = chosen_variant(arguments).changes or arguments.subject is not None
    if is_changed:
        _check_problem(chosen_problem(file, arguments), file)
        return
    if file.suffix.lower() in (".csv", ".tsv", ".txt", ".dat", ".dta", ".xlsx"):
        table = read_table(file, DataOptions(file=file.name))
        print(f"{file}: {len(table)} rows; columns {', '.join(table.names)}.")
        print("Check the problem that uses it to have its doses and observations checked too.")
        return
    document = read_document(file)
    if {"study", "problems"} & set(document.content) and not is_petab(document):
        plan = Plan([file], {}, file.parent.parent)
        check_plan(plan)
        batches = [own.replicates[0] for own in plan.problems.values() if own.replicates]
        replicates = sum(batch.replicates.count for batch in batches)
        print(
            f"{file}: OK. The study {plan.config.study} has {len(plan.problems)} problem(s) "
            f"and {plan.runs} run(s){f', with {replicates} replicate(s)' * bool(replicates)}."
        )
        return
    _check_problem(load_problem(file), file)


def _check_problem(problem: Problem, file: Path) -> None:
    reading = describe(problem)
    for text in reading.warnings[len(problem.reading.warnings) :]:  # loading gave the others
        warn(text)
    try:
        try_problem(problem, run_user_code=True)
    except InputError:
        print(*reading.lines, sep="\n")  # the cause is often to be seen there
        raise
    seen, start = problem.observations, problem.nominal[None]
    print(
        f"{file}: OK. {len(problem.parameters)} parameter(s) and {len(seen)} observation(s) of "
        f"{len(set(seen.output))} output(s) in {len(set(seen.subject))} subject(s)."
    )
    failure = ""
    if problem.planned:
        print("A planned design, whose values are to be simulated.")
    else:
        at_start = problem.score(start, simulation := problem.simulate(start))
        objective = math.nan if at_start.cause[0] else at_start.objective[0]
        print(f"Objective at the start values: {objective:.8g}")
        failure = problem.explain_failure(simulation, at_start.cause) if at_start.cause[0] else ""
        failure = failure or missed_modes(problem, start[0]).removesuffix(".")
    print(*reading.lines, sep="\n")
    for name, experiment in problem.candidates.items():
        print(f"Candidate {name}: {experiment.fresh.sum()} further sample(s)")
    print(f"Structure: {structure(problem).summary}")
    if failure:
        warn(f"{file}: at the start values {failure}.")
    if count := len(reading.warnings) + bool(failure):
        print(f"Warnings: {count}, on standard error")
