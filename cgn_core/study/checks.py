"""All that can be known to be wrong before any job starts."""

import contextlib
import time
import timeit
from collections.abc import Iterator
from functools import partial

from cgn_core.analysis.thresholds import ExactFitError, choose_threshold
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.first_cluster import first_cluster, generator
from cgn_core.execution.fitting import prepare_fit
from cgn_core.execution.site_setup import set_up
from cgn_core.files.notes import silence
from cgn_core.problems.predictors import Opaque
from cgn_core.problems.problem import Problem
from cgn_core.study.plan import Plan

_TRIAL_POINTS = 16
# Beyond the first, a default fit takes ten minutes; beyond the second, a worker may lack memory.
_SECONDS_OF_A_CHEAP_EVALUATION, _NUMBERS_OF_A_CHEAP_RUN = 2e-3, 20_000_000


def try_problem(problem: Problem, run_user_code: bool) -> None:
    """Raise if the model fails at every one of some points."""
    if run_user_code or not isinstance(problem.model, Opaque):
        first_cluster(
            Evaluator(problem), 1 if problem.model.runs_user_code else _TRIAL_POINTS, seed=0
        )
    else:
        # One evaluation may take hours and belongs on a worker, but the code can be loaded.
        problem.model.box.load()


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
    with set_up(plan.cluster.worker_setup):
        cheap = set(_cheap_entries(plan))
    return {name for name, planned in plan.problems.items() if planned.entry in cheap}


def _cheap_entries(plan: Plan) -> Iterator[str]:
    checked = set()
    for planned in plan.problems.values():
        if planned.entry in checked:
            continue
        checked.add(planned.entry)
        # The whole file stands for each of its subjects.
        problem = planned.order.model_copy(
            update={"subject": None, "problem": planned.entry}
        ).load()
        points = 1
        for order in {order.label: order for order in planned.fits.values()}.values():
            fit = prepare_fit(
                problem,
                order.solver,
                0,
                order.settings,
                plan.document,
                plan.solver_key(planned.entry, order.label),
            )
            points = max(points, fit.settings.points)
        try_problem(problem, run_user_code=False)
        if planned.order.analysis is not None:
            with contextlib.suppress(
                ExactFitError
            ):  # its runs are still of use; the report says why
                choose_threshold(problem, planned.order.analysis)
        if planned.order.subject is not None:
            with silence():
                problem = planned.order.load()
        if is_cheap(problem, points):
            yield planned.entry
