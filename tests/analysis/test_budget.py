"""What uses up an analysis's budget, and what is in doubt when it has run out."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

import cgn_core as cgn
from cgn_core.analysis import course, stages
from cgn_core.analysis.optima import find_optima
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.run_points import Pool
from cgn_core.execution import evaluators
from cgn_core.execution.evaluators import Evaluator, OutOfTimeError


def test_the_structural_test_does_not_use_up_the_budget(problem_of, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now, perf_counter=time.perf_counter)
    judge_structure = stages.judge_structure

    def slowly(*arguments):
        clock.now += 1000
        return judge_structure(*arguments)

    monkeypatch.setattr(stages, "judge_structure", slowly)
    for module in (course, evaluators):
        monkeypatch.setattr(module, "time", clock)
    problem = problem_of("y = k * t", "TIME,DV\n1,1.1\n2,1.9\n3,3.1", derived={"d": "2 * k"})
    result = cgn.analyse(problem, cgn.fit(problem, "lm", 4), budget_seconds=10, starts=2)
    assert clock.now == 1000
    assert not result.unfinished
    assert result.derived_verdict == "identifiable"


@pytest.mark.parametrize(("misfit", "in_doubt"), [(0.0, "ab"), (0.5, "abc")])
def test_a_settled_profile_is_unfinished_if_the_last_round_found_a_fit_that_concerns_it(
    misfit, in_doubt, monkeypatch
):
    """A well at a = 7 is too narrow for any search. It is the better one if there is a `misfit`."""

    def model(x):
        outside = 1 - np.exp(-(((x[0] - 7) / 1e-4) ** 2))
        return np.array([(x[0] - 2) * outside, x[1] - 2, x[2] - 2, misfit * outside])

    ranges = dict.fromkeys("abc", (1, 10))
    problem = cgn.Problem.from_function(model, np.zeros(4), ranges, sd=0.1)
    pool = Pool.of([cgn.fit(problem, "lm", 4)])
    profiling, _ = find_optima(Evaluator(problem), pool, AnalysisOptions(starts=2))
    perform = profiling._perform

    def until_only_b_is_left(tasks, levels):
        if profiling.unsettled != {1}:
            return perform([task for task in tasks if task.parameter != 1], levels)
        profiling.polish(problem.parameters.to_scaled(np.array([[7.0, 2, 2]])))
        raise OutOfTimeError

    monkeypatch.setattr(profiling, "_perform", until_only_b_is_left)
    profiling.run()
    assert [own.unfinished for own in profiling.profiles] == [name in in_doubt for name in "abc"]
