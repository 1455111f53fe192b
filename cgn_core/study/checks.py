"""All that can be known to be wrong before any job starts."""

import contextlib
import time
import timeit
from dataclasses import replace
from functools import partial
from pathlib import Path

from cgn_core.analysis.design.candidates import given_candidates
from cgn_core.analysis.simulated.data import refuse_hopeless, refuse_unsimulable
from cgn_core.analysis.simulated.replicates import needs_analysis, refuse_undefined
from cgn_core.analysis.thresholds import ExactFitError, choose_threshold
from cgn_core.errors import InputError
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.first_cluster import first_cluster, generator
from cgn_core.execution.fitting import prepare_fit, with_defaults
from cgn_core.execution.site_setup import set_up
from cgn_core.files.notes import silence
from cgn_core.loading.formats import load_variant
from cgn_core.problems.description import probes
from cgn_core.problems.predictors import Opaque
from cgn_core.problems.problem import Problem
from cgn_core.study.orders import FitOrder, ReplicateOrder
from cgn_core.study.plan import Plan, PlannedProblem

_TRIAL_POINTS = 16
# Beyond the first, a default fit takes ten minutes; beyond the second, a worker may lack memory.
_SECONDS_OF_A_CHEAP_EVALUATION, _NUMBERS_OF_A_CHEAP_RUN = 2e-3, 20_000_000


def try_problem(problem: Problem, run_user_code: bool) -> None:
    """Raise if the model fails at every one of some points, or a candidate does."""
    if isinstance(problem.model, Opaque) and not run_user_code:
        # One evaluation may take hours and belongs on a worker, but the code can be loaded.
        problem.model.box.load()
    elif problem.planned:
        refuse_hopeless(problem, problem.nominal[None])
    else:
        first_cluster(
            Evaluator(problem), 1 if problem.model.runs_user_code else _TRIAL_POINTS, seed=0
        )
        given_candidates(problem, probes(problem.parameters, 4))


def is_cheap(problem: Problem, points: int) -> bool:
    """Whether its jobs are better run whole on one worker than scattered over several."""
    size = len(problem.parameters) * len(problem.observations)
    if problem.model.runs_user_code or problem.is_costly or points * size > _NUMBERS_OF_A_CHEAP_RUN:
        return False
    z = problem.parameters.draw(generator(0, 0), _TRIAL_POINTS)
    simulate = partial(problem.simulate, problem.parameters.to_natural(z))
    seconds = min(timeit.repeat(simulate, timer=time.thread_time, repeat=2, number=1))
    return seconds < _TRIAL_POINTS * _SECONDS_OF_A_CHEAP_EVALUATION


def check_plan(plan: Plan) -> set[str]:
    """Gives the problems that are cheap."""
    is_found_cheap: dict[tuple[str, str], bool] = {}
    cheap = set()
    with set_up(plan.cluster.worker_setup):
        for name, planned in plan.problems.items():
            # The whole file stands for each of its subjects, and one value left out for the others.
            member = planned.member
            own, alike = (
                (planned.entry, k) for k in (repr(member.variant.changes), member.left_out)
            )
            if (found := is_found_cheap.get(own, is_found_cheap.get(alike))) is None:
                problem = load_variant(Path(planned.order.file), None, member.variant)
                with member.variant.blamed():
                    found = _check(plan, planned, replace(problem, name=planned.entry))
                has_arms = any("[" in parameter for parameter in problem.parameter_names)
                is_found_cheap[alike if member.left_out and not has_arms else own] = found
            cheap |= {name} if found else set()
    return cheap


def _check(plan: Plan, planned: PlannedProblem, problem: Problem) -> bool:
    """Gives whether it is cheap."""
    orders: list[FitOrder | ReplicateOrder] = [*planned.fits.values(), *planned.replicates]
    points = 1
    for label, order in {order.label: order for order in orders}.items():
        key = plan.solver_key(planned.entry, label)
        solver, settings = with_defaults(problem, order.solver, order.settings, None)
        fit = prepare_fit(problem, solver, 0, settings, plan.document, key)
        points = max(points, fit.settings.points)
    try_problem(problem, run_user_code=False)
    if planned.order.analysis is not None and not problem.planned:
        with contextlib.suppress(ExactFitError):  # its runs are still of use; the report says why
            choose_threshold(problem, planned.order.analysis)
    _check_simulations(plan, planned, problem)
    if planned.order.subject is not None:
        with silence():
            problem = planned.order.load()
    return is_cheap(problem, points)


def _check_simulations(plan: Plan, planned: PlannedProblem, problem: Problem) -> None:
    key = ("problems", planned.entry, "replicates" if planned.replicates else "design")
    try:
        if planned.design:
            refuse_unsimulable(problem)
        for batch in planned.replicates[:1]:
            needs_analysis(problem, batch.replicates, batch.analysis)
            if batch.replicates.at == "start":
                refuse_undefined(problem, problem.nominal)
            if batch.replicates.at == "start" and not problem.model.runs_user_code:
                refuse_hopeless(problem, problem.nominal[None])
    except InputError as error:
        raise plan.document.error(key, str(error)) from None
