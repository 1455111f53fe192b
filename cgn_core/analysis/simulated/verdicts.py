"""An analysis cut down to its verdicts and limits, for the many data sets that are simulated."""

import time
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import numpy as np

from cgn_core.analysis.derived import derived_values
from cgn_core.analysis.findings import UNFINISHED
from cgn_core.analysis.inference import Inference
from cgn_core.analysis.optima import find_optima, run_profiles
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.profiles.curve import Profile
from cgn_core.analysis.profiles.nodes import Crossing, Task
from cgn_core.analysis.run_points import Pool
from cgn_core.analysis.structure.at_fit import structure_at_fit
from cgn_core.analysis.structure.labels import Structure
from cgn_core.arrays import Floats
from cgn_core.errors import InputError
from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.problem import Problem

FAILED, SKIPPED = "failed", "skipped"


class Outcome(TypedDict):
    """Along the parameters and then the derived quantities, on the natural scale. Plain data."""

    verdict: list[str]
    best: list[float]
    intervals: list[list[list[float]]]  # each one's: lower, upper and best
    failure: str


class _Skipped(Profile):
    """It asks for no optimisation."""

    def adopt(self, *_: Any) -> list[Task]:
        return []

    def explore(self, *_: Any) -> list[Task]:
        return []

    def challenge(self, *_: Any) -> list[Task]:
        return []

    def unchecked(self) -> list[Crossing]:
        return []

    def dips(self) -> list[Floats]:
        return []


def judged(
    problem: Problem,
    pool: Pool,
    options: AnalysisOptions,
    structure: Structure,
    skipped: Sequence[int] = (),
) -> Outcome:
    """What `analyse` would say, by the same steps. The `skipped` parameters are not profiled."""
    parameters, evaluator = problem.parameters, Evaluator(problem)
    if options.budget_seconds is not None:
        evaluator.deadline = time.monotonic() + options.budget_seconds
    profiling, _ = find_optima(evaluator, pool, options)
    profiling.profiles = [
        (_Skipped if index in skipped else Profile)(
            parameters, index, options.distance, profiling.refiner.diligence
        )
        for index in range(len(parameters))
    ]
    run_profiles(profiling, options)
    structure = structure_at_fit(structure, profiling, options.structure_seconds)
    inference = Inference(profiling, structure, options)
    inference.settle()
    findings, best = inference.findings, profiling.best
    outcome = Outcome(
        verdict=[own.verdict for own in (*findings, *inference.derived)],
        best=[
            *parameters.to_natural(best).tolist(),
            *derived_values(problem, best[None])[0].tolist(),
        ],
        intervals=[],
        failure="",
    )
    for index, finding in enumerate(findings):
        z = np.array(finding.intervals)
        x = parameters.among([index]).to_natural(z[..., None])[..., 0]
        outcome["intervals"].append(np.where(np.isinf(z), z, x).tolist())
    outcome["intervals"] += [np.array(own.intervals).tolist() for own in inference.derived]
    for index in skipped:
        outcome["verdict"][index] = SKIPPED
    if UNFINISHED in outcome["verdict"] or any(own.out_of_time for own in inference.profilings):
        raise InputError("the analysis did not end within `budget_seconds`.")
    if not all(own.complete for own in inference.profilings):
        raise InputError("some profiles did not converge.")
    return outcome


def attempted(work: Callable[[], Outcome], problem: Problem) -> Outcome:
    """One data set that cannot be simulated or analysed must not end all the others."""
    try:
        return work()
    except InputError as error:
        count = len(problem.parameters) + len(problem.derived)
        cause = str(error).removeprefix(f"{problem.place}: ")
        nothing = [[[np.nan] * 3]] * count
        return Outcome(
            verdict=[FAILED] * count, best=[np.nan] * count, intervals=nothing, failure=cause
        )


def limits_of(outcomes: Sequence[Outcome]) -> tuple[Floats, Floats]:
    """The outermost ones, each (outcomes, quantities)."""
    ends = [[(own[0][0], own[-1][1]) for own in outcome["intervals"]] for outcome in outcomes]
    lower, upper = np.moveaxis(np.array(ends), 2, 0)
    return lower, upper


def derived_at(problem: Problem, x: Floats) -> Floats:
    """(points, parameters) -> (points, derived)."""
    columns = [model.simulate(x).prediction for model in problem.derived.values()]
    return np.hstack([np.empty((len(x), 0)), *columns])
