"""What a problem's sizes say about its costs. The clock is never asked, so runs repeat exactly."""

import numpy as np

from cgn_core.data.schedule import DOSE
from cgn_core.problems.predictors import Compiled
from cgn_core.problems.problem import Problem

# Work is counted in what it takes to follow one state through one dosing interval or experiment,
# which is a microsecond or so.
_WORK_OF_A_REQUEST, _WORK_OF_AN_OBSERVATION = 10.0, 0.3
_WORK_OF_A_BLACK_BOX = 1000.0
_PRODUCTS_IN_A_UNIT = 6000.0  # of the cluster's algebra
_NEGLIGIBLE_ALGEBRA = 50.0  # a whole cluster stage then takes about a second
# A step of the cluster saves the evaluations of a Jacobian, but the cluster takes several for one.
_CLUSTER_STEPS_FOR_ONE = 5.0

# The default budget: larger finds rarer optima, and makes every hard problem wait longer.
_WORK = 7e7
_EVALUATIONS_FOR_EACH_PARAMETER = (4_000, 45_000)  # the least and the most
_BLACK_BOX_EVALUATIONS_FOR_EACH_POINT = 150

# More descents at once spread the cost of a request, but learn later from one another's results.
_WORK_OF_A_BATCH, _DESCENTS_AT_ONCE = 70_000.0, (6, 64)


def _work(problem: Problem) -> float:
    """Of one evaluation."""
    if not isinstance(problem.model, Compiled):
        return _WORK_OF_A_BLACK_BOX
    simulator = problem.model.simulator
    intervals = simulator.schedule.subjects + np.sum(simulator.schedule.records["kind"] == DOSE)
    return float(
        _WORK_OF_A_REQUEST
        + _WORK_OF_AN_OBSERVATION * len(problem.observations)
        + intervals * simulator.program.layout.states
    )


def cluster_pays(problem: Problem, searched: int, neighbours: int) -> bool:
    """Whether shared slopes cost less than the finite differences that they replace."""
    if not problem.noise.is_independent:  # a population's evaluations are the costliest
        return True
    size = len(problem.parameters)
    features = len(problem.observations) + int(problem.noise.estimated.sum())
    products = 4 * size**2 * (neighbours + features) + neighbours * size * features
    saved = _work(problem) * searched / _CLUSTER_STEPS_FOR_ONE
    return products / _PRODUCTS_IN_A_UNIT < max(saved, _NEGLIGIBLE_ALGEBRA)


def descents_at_once(problem: Problem, searched: int) -> int:
    return int(np.clip(_WORK_OF_A_BATCH / _work(problem) / searched, *_DESCENTS_AT_ONCE))


def default_budget(problem: Problem, searched: int, points: int) -> int:
    """In evaluations. It leaves the cluster stage room to end, however many points it has."""
    for_cluster = _BLACK_BOX_EVALUATIONS_FOR_EACH_POINT * points
    if not isinstance(problem.model, Compiled):
        return max(for_cluster, 1000 * searched)
    each = np.clip(_WORK / _work(problem) / searched, *_EVALUATIONS_FOR_EACH_PARAMETER)
    return max(int(each * searched), for_cluster)
