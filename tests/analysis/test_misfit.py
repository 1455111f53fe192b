"""The warning that the residuals are far larger than their `sd`."""

import numpy as np
import pytest

from tests.support.analyses import TIMES, analysed, noisy

DECAY = 10 * np.exp(-0.2 * TIMES)


def test_an_sd_that_follows_the_prediction_is_tested(problem_of):
    result = analysed(problem_of("y = k", noisy(DECAY, 0), observe={"y": {"sd": "0.05 * y"}}))
    size = np.sqrt(np.mean(((1 - DECAY / result.best.item()) / 0.05) ** 2))
    assert size > 10
    assert f"misses the data by {size:.2g} times their `sd`" in result.summary


@pytest.mark.parametrize(("highest", "warns"), [(0.1, True), (10, False)])
def test_an_estimated_sd_misfits_only_at_its_bound(problem_of, highest, warns):
    parameters = {"k": [0.1, 10], "s": {"range": [0.01, 0.1], "bounds": [0.001, highest]}}
    observe = {"y": {"sd": "s * y"}}
    result = analysed(problem_of("y = k", noisy(DECAY), parameters=parameters, observe=observe))
    assert ("misses the data" in result.summary) == warns


def test_the_right_model_is_not_warned_of(problem_of):
    data, observe = noisy(DECAY, 0.05 * DECAY), {"y": {"sd": "0.05 * y"}}
    assert not analysed(problem_of("y = 10 * exp(-k * t)", data, observe=observe)).warnings


def test_an_output_that_fits_does_not_hide_one_that_does_not(problem_of):
    values = np.random.default_rng(0).normal(3, 0.3, 200)
    rows = [f"1,{value},y" for value in values] + ["1,0.5,z", "1,1.5,z"] * 2
    problem = problem_of(
        "y = k; z = 1 + 0 * k",
        "\n".join(["TIME,DV,DVID", *rows]),
        observe={"y": {"sd": "0.1 * y"}, "z": {"sd": "0.1 * z"}},
    )
    assert "misses the data of z by 5 times their `sd`" in analysed(problem).summary


def test_a_prediction_far_above_a_censored_value_counts(problem_of):
    data = "TIME,DV\n" + "1,5\n" * 3 + "2,<1\n"
    options = {"observe": {"y": {"sd": 0.1}}, "data_options": {"censored": "likelihood"}}
    result = analysed(problem_of("y = ifelse(t < 2, k, 3)", data, **options))
    assert "misses the data by 10 times their `sd`" in result.summary
