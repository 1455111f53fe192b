"""Differences and sums of variances as combinations, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

from tests.support.analyses import TIMES, analysed, noisy

QUANTILE = stats.chi2.ppf(0.95, 1)


def limits(result, name):
    own = result.sel(combination=name)
    return [own.combination_lower.item(), own.combination_upper.item()]


@pytest.mark.parametrize(
    ("model", "name", "slope"),
    [
        ("(kg - kd) * t", "kg - kd", 0.0),
        ("(kg - kd - ke) * t", "kg - kd - ke", 0.2),
        # No direction is exactly flat here.
        ("(kg - kd) * t + 1e-5 * kd / (1 + kd)", "kg - kd", 0.0),
    ],
)
def test_a_difference_has_the_limits_of_a_slope(problem_of, model, name, slope):
    data = noisy(slope * TIMES)
    parameters = {each: [0.01, 1] for each in name.split(" - ")}
    problem = problem_of(f"y = {model}", data, parameters=parameters, observe={"y": {"sd": 0.05}})
    best = TIMES @ problem.observations.values / (TIMES @ TIMES)
    half = 0.05 * np.sqrt(QUANTILE / (TIMES @ TIMES))
    result = analysed(problem)
    assert result.combination.values.tolist() == [name]
    assert limits(result, name) == pytest.approx([best - half, best + half], abs=0.01 * half)


@pytest.mark.parametrize(
    ("model", "effects", "sd", "name"),
    [
        ("m + a + b", "ab", 0.1, "var(a) + var(b)"),
        ("m + a", "a", "s", "s^2 + var(a)"),
        ("m + a", "a", "sqrt(s)", "s + var(a)"),
    ],
)
def test_a_sum_of_variances_has_the_limits_of_a_normal_sample(problem_of, model, effects, sd, name):
    values = np.random.default_rng(0).normal(5, 0.5, 16)
    data = "ID,TIME,DV\n" + "".join(f"{i},1,{value}\n" for i, value in enumerate(values))
    problem = problem_of(
        f"y = {model}",
        data,
        parameters={"m": [1, 10]} | ({"s": [0.05, 1]} if isinstance(sd, str) else {}),
        random=[{"names": [effect], "omega": [[0.1]]} for effect in effects],
        observe={"y": {"sd": sd}},
    )

    def excess(ratio):
        return len(values) * (1 / ratio + np.log(ratio) - 1) - QUANTILE

    ratios = np.array([optimize.brentq(excess, 1, end) for end in (0.01, 100)])
    known = 0 if isinstance(sd, str) else sd**2
    result = analysed(problem)
    assert result.combination.values.tolist() == [name]
    assert limits(result, name) == pytest.approx(ratios * values.var() - known, rel=0.01)
