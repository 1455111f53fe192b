"""All that can be known to be wrong before any job starts."""

import contextlib

from cgn_core.analysis.thresholds import ExactFitError, choose_threshold
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.first_cluster import first_cluster
from cgn_core.execution.fitting import prepare_fit
from cgn_core.problems.predictors import Opaque
from cgn_core.problems.problem import Problem
from cgn_core.study.plan import Plan

_TRIAL_POINTS = 16


def try_problem(problem: Problem, run_user_code: bool) -> None:
    """Raise if the model fails at every one of some points."""
    if run_user_code or not isinstance(problem.model, Opaque):
        first_cluster(
            Evaluator(problem), 1 if problem.model.runs_user_code else _TRIAL_POINTS, seed=0
        )
    else:
        # One evaluation may take hours and belongs on a worker, but the code can be loaded.
        problem.model.box.load()


def check_plan(plan: Plan) -> None:
    checked = set()
    for planned in plan.problems.values():
        if planned.entry in checked:
            continue
        checked.add(planned.entry)
        # The whole file stands for each of its subjects.
        problem = planned.order.model_copy(
            update={"subject": None, "problem": planned.entry}
        ).load()
        for order in {order.label: order for order in planned.fits.values()}.values():
            prepare_fit(
                problem,
                order.solver,
                0,
                order.settings,
                plan.document,
                plan.solver_key(planned.entry, order.label),
            )
        try_problem(problem, run_user_code=False)
        if planned.order.analysis is not None:
            with contextlib.suppress(
                ExactFitError
            ):  # its runs are still of use; the report says why
                choose_threshold(problem, planned.order.analysis)
