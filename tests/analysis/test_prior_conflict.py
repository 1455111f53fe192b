"""The warning of a prior that the data contradict, against the normal model's closed form."""

import numpy as np
import pytest
from scipy import stats

from tests.support.analyses import TIMES, analysed, noisy

CRITICAL = stats.norm.ppf(0.995)


def with_prior(median, sd):
    return {"range": [-10, 10], "prior": {"median": median, "sd": sd}}


@pytest.mark.parametrize("prior_sd", [1e-4, 0.1, 1])
@pytest.mark.parametrize("share", [0.95, 1.05])
def test_it_begins_where_the_two_means_differ_at_one_percent(problem_of, prior_sd, share):
    median = 2 + share * CRITICAL * np.hypot(prior_sd, 0.2 / 2)
    problem = problem_of(
        "y = k",
        "TIME,DV\n1,1.9\n2,2.1\n3,1.8\n4,2.2",
        parameters={"k": with_prior(median, prior_sd)},
        observe={"y": {"sd": 0.2}},
    )
    result = analysed(problem)
    assert ("The prior of k conflicts with the data" in result.summary) == (share > 1)
    if share > 1:
        assert f"lower by at least {(share * CRITICAL) ** 2:.3g}." in result.warnings[0]


@pytest.mark.parametrize("sd", [None, 0.05, "s"])
def test_it_names_the_prior_at_fault_even_where_the_noise_absorbs_the_misfit(problem_of, sd):
    parameters = {"a": with_prior(1, 3), "b": with_prior(0.6, 0.001)}
    parameters |= {"s": [0.01, 1]} if sd == "s" else {}
    data, observe = noisy(1 + 0.5 * TIMES), {"y": {"sd": sd}}
    result = analysed(problem_of("y = a + b * t", data, parameters=parameters, observe=observe))
    assert "The prior of b conflicts with the data" in result.summary


def test_a_prior_that_only_settles_what_the_data_leave_open_is_no_conflict(problem_of):
    parameters = {"a": with_prior(8, 0.01), "b": [-10, 10]}
    result = analysed(problem_of("y = (a + b) * t", noisy(0.5 * TIMES), parameters=parameters))
    assert "conflict" not in result.summary


def test_two_priors_that_conflict_through_a_sum_are_both_named(problem_of):
    parameters = {"a": with_prior(1, 0.1), "b": with_prior(1, 0.1)}
    result = analysed(problem_of("y = (a + b) * t", noisy(0.5 * TIMES), parameters=parameters))
    assert "The priors of a and b conflict with the data" in result.summary
