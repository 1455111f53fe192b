"""Rounding errors far along an asymptote must not pass for a better fit."""

import numpy as np
import pytest
from scipy import optimize, stats

import cgn_core as cgn
from tests.support.analyses import verdicts

TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8, 12])
RISE = "y = A * (1 - exp(-k * t))"
RANGES = {"A": [1, 100], "k": [0.01, 1]}


def measured(values, seed, sd=0.3):
    return values + sd * np.random.default_rng(seed).standard_normal(len(TIMES))


def as_data(values):
    return "TIME,DV\n" + "".join(f"{t},{y}\n" for t, y in zip(TIMES, values, strict=True))


def analysed(problem):
    return cgn.analyse(problem, cgn.fit(problem), threshold="f", structure_seconds=0)


def rise_profile(k, values):
    """Without cancellation, and with `A` in closed form."""
    shape = -np.expm1(-k * TIMES)
    return values @ values - (shape @ values) ** 2 / (shape @ shape)


def assert_only_the_slope_is_known(result, values):
    best = rise_profile(1e-30, values)
    threshold = best * (1 + stats.f.ppf(0.95, 1, 6) / 6)
    highest = optimize.brentq(lambda k: rise_profile(k, values) - threshold, 1e-6, 1)
    assert result.best_objective == pytest.approx(best, rel=1e-5)
    assert verdicts(result) == {"A": "bounded_below", "k": "bounded_above"}
    assert result.upper.sel(parameter="k") == pytest.approx(highest, rel=0.01)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_straight_line_does_not_determine_a_plateau(problem_of, seed):
    values = measured(TIMES, seed)
    result = analysed(problem_of(RISE, as_data(values), parameters=RANGES))
    assert_only_the_slope_is_known(result, values)


def test_nor_does_it_when_the_model_is_a_function():
    values = measured(TIMES, 0)
    problem = cgn.Problem.from_function(
        lambda x: x[0] * (1 - np.exp(-x[1] * TIMES)), values, RANGES
    )
    result = cgn.analyse(problem, cgn.fit(problem, "cgn-memory", points=40), threshold="f")
    assert_only_the_slope_is_known(result, values)


@pytest.mark.parametrize("seed", [0, 4])
def test_a_run_that_found_the_rounding_errors_is_not_believed(problem_of, seed):
    values = measured(TIMES, seed)
    wide = {"A": [0.01, 1e16], "k": [1e-16, 100]}
    problem = problem_of(RISE, as_data(values), parameters=wide)
    run = cgn.fit(problem)
    assert run.objective.min() < 0.99 * rise_profile(1e-30, values)
    result = cgn.analyse(problem, run, threshold="f", structure_seconds=0)
    assert_only_the_slope_is_known(result, values)
    assert any("owed to the model's numerical errors" in text for text in result.warnings)


@pytest.mark.parametrize("seed", [3, 4])
def test_exponential_growth_does_not_determine_a_gompertz_rate(problem_of, seed):
    logs = measured(np.log(3) + 0.2 * TIMES, seed, sd=0.1)
    problem = problem_of(
        "y = y0 * exp(a / b * (1 - exp(-b * t)))",
        as_data(np.exp(logs)),
        parameters={"a": [0.01, 1], "b": [0.01, 1], "y0": [1, 10]},
        observe={"y": {"error": "log"}},
        derived={"gain": "a / b"},
    )
    result = analysed(problem)
    assert result.best_objective == pytest.approx(np.polyfit(TIMES, logs, 1, full=True)[1][0], 1e-5)
    assert verdicts(result) == {"a": "identifiable", "b": "bounded_above", "y0": "identifiable"}
    assert result.derived_verdict.item() == "bounded_below"


@pytest.mark.parametrize("seed", [1, 2])
def test_the_first_slope_is_determined_though_its_limit_lies_on_the_asymptote(problem_of, seed):
    values = measured(TIMES, seed)
    result = analysed(problem_of(RISE, as_data(values), parameters=RANGES))
    room = rise_profile(1e-30, values) * stats.f.ppf(0.95, 1, 6) / 6
    lowest = (TIMES @ values) / (TIMES @ TIMES) - np.sqrt(room / (TIMES @ TIMES))
    assert result.combination.item() == "A * k"
    assert result.combination_lower.item() == pytest.approx(lowest, rel=1e-3)


def test_a_sharp_optimum_far_outside_the_range_is_kept(problem_of):
    values = measured(10 * np.sin(2 * TIMES), 0)
    parameters = {"A": [1, 100], "w": {"range": [1, 10], "start": 2e9}}
    result = analysed(
        problem_of("y = A * sin(1e-9 * w * t)", as_data(values), parameters=parameters)
    )
    _, squares = optimize.leastsq(
        lambda x: x[0] * np.sin(x[1] * TIMES) - values, [10, 2], full_output=True
    )[1:3]
    assert result.best_objective == pytest.approx(squares["fvec"] @ squares["fvec"], rel=1e-5)


@pytest.mark.parametrize(("ode", "warns"), [({}, True), ({"atol": 1e-21}, False)])
def test_a_state_far_below_the_tolerance_is_pointed_out(problem_of, ode, warns):
    values = measured(1 / (1 + 2 * TIMES), 0, sd=0.001)
    equations = "big(0) = 100\nd/dt(big) = -0.01 * big\nx(0) = 1e-12\nd/dt(x) = -1e12 * k * x^2"
    problem = problem_of(f"{equations}\ny = 1e12 * x + 0 * big", as_data(values), ode=ode)
    result = analysed(problem)
    assert ("not integrated exactly enough" in result.summary) == warns
    if not warns:
        (k,), _ = optimize.curve_fit(lambda t, k: 1 / (1 + k * t), TIMES, values)
        assert result.best.item() == pytest.approx(k, rel=1e-4)
