"""`cgn simulate`."""

import math
import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np

from cgn_core.cli.choosing import chosen_problem
from cgn_core.errors import InputError, suggest
from cgn_core.files.spreadsheets import rows_of, write_csv
from cgn_core.problems.problem import Problem


def _values(assignments: list[tuple[str, str]], problem: Problem) -> dict[str, float]:
    values = {}
    for name, text in assignments:
        if name not in (known := [*problem.parameter_names, *problem.constants]):
            raise InputError(
                f"--set {name}: not a parameter or constant of {problem.place}. "
                f"{suggest(name, known)}"
            )
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise InputError(f"--set {name}: {text!r} is not a number.")
    return values


def run(arguments: Namespace) -> None:
    problem = chosen_problem(arguments.problem, arguments)
    values = _values(arguments.set, problem)
    x = np.array(
        [
            [
                values.get(*entry)
                for entry in zip(problem.parameter_names, problem.nominal, strict=True)
            ]
        ]
    )
    # The named constants are the last of a model's inputs.
    changed = {
        index - len(problem.constants): values[name]
        for index, name in enumerate(problem.constants)
        if name in values
    }
    if arguments.scenario is None:
        seen = problem.observations
        simulation = replace(
            problem, model=problem.model.with_constants(changed), constraints=None
        ).simulate(x)
        columns = {
            "subject": seen.subject,
            "time": seen.time,
            "output": seen.output,
            "observed": np.full(len(seen), np.nan) if problem.planned else seen.values,
        }
    elif scenario := problem.scenarios.get(arguments.scenario):
        simulation = scenario.model.with_constants(changed).simulate(x)
        columns = {
            "time": np.tile(scenario.times, len(scenario.outputs)),
            "output": np.repeat(scenario.outputs, len(scenario.times)),
        }
    else:
        raise InputError(
            f"--scenario {arguments.scenario}: {problem.place} has none of that name. "
            f"{suggest(arguments.scenario, problem.scenarios)}"
        )
    if simulation.cause.any():
        raise InputError(
            f"{problem.place}: the model fails at this point: "
            f"{problem.explain_failure(simulation, simulation.cause)}."
        )
    write_csv(
        sys.stdout,
        [[*columns, "prediction"], *rows_of(*columns.values(), simulation.prediction[0])],
    )
