"""Parameters that are logarithms or logits of the quantities that act."""

import math
import re

import numpy as np
import pytest
from scipy import optimize, special, stats

import cgn_core as cgn
from cgn_core.problems.acting_scales import on_acting_scales
from cgn_core.report import finding_tables
from cgn_core.report.pages import _templates
from tests.support.analyses import analysed, verdicts

TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8, 12])
VALUES = TIMES + 0.3 * np.random.default_rng(0).standard_normal(len(TIMES))
DATA = "TIME,DV\n" + "".join(f"{t},{y}\n" for t, y in zip(TIMES, VALUES, strict=True))
RANGE = {"range": [-3, 1], "scale": "linear"}


@pytest.mark.parametrize(
    ("equation", "scale"),
    [
        ("y = exp(p) * t", "log"),
        ("y = exp(p + 0.1 * t)", "log"),
        ("y = t / 10^p", "log"),
        ("k = -p\ny = exp(k) * t", "log"),
        ("y = t / (1 + exp(-p))", "logit"),
        ("y = expit(p) * t", "logit"),
        ("y = exp(p * t)", "linear"),
        ("y = expit(t - p)", "linear"),
        ("y = exp(p) + p * t", "linear"),
        ("y = exp(p^2) * t", "linear"),
    ],
)
def test_the_scale_is_read_from_the_equations(problem_of, equation, scale):
    problem = on_acting_scales(problem_of(equation, DATA, parameters={"p": RANGE}))
    assert problem.parameters.scales == (scale,)


@pytest.mark.parametrize("term", ["0.75 * logWT", "logWT", "0.75 * log(WT / 70)"])
def test_a_covariate_beside_a_logarithm_leaves_it_one(problem_of, term):
    data = "ID,TIME,WT,logWT,DV\n1,1,70,0,1\n2,1,77,0.095,2\n"
    problem = problem_of(f"y = exp(p + {term}) * t", data, parameters={"p": RANGE})
    assert on_acting_scales(problem).parameters.scales == ("log",)


@pytest.mark.parametrize(
    ("model", "scale"),
    [
        (lambda p: np.exp(-np.exp(p) * TIMES), "log"),
        (lambda p: TIMES / (10**p + TIMES), "log"),
        (lambda p: special.expit(p) * TIMES, "logit"),
        (lambda p: np.exp(p * TIMES), "linear"),
        (lambda p: p * TIMES, "linear"),
        (lambda p: TIMES / (20 + p + TIMES), "linear"),
    ],
)
def test_the_scale_of_a_black_box_is_read_from_its_behaviour(model, scale):
    problem = cgn.Problem.from_function(lambda x: model(x[0]), VALUES, {"p": RANGE})
    assert on_acting_scales(problem).parameters.scales == (scale,)


def highest_rate():
    """Of A (1 - exp(-k t)), without cancellation and with A in closed form."""

    def profile(k):
        shape = -np.expm1(-k * TIMES)
        return VALUES @ VALUES - (shape @ VALUES) ** 2 / (shape @ shape)

    threshold = profile(1e-30) * (1 + stats.f.ppf(0.95, 1, 7) / 7)
    return optimize.brentq(lambda k: profile(k) - threshold, 1e-6, 1)


def test_logarithms_of_an_open_plateau_are_open(problem_of):
    parameters = {"lA": {"range": [0, 5], "scale": "linear"}, "lk": RANGE}
    result = analysed(
        problem_of("y = exp(lA) * (1 - exp(-exp(lk) * t))", DATA, parameters=parameters)
    )
    assert verdicts(result) == {"lA": "bounded_below", "lk": "bounded_above"}
    rate = result.sel(parameter="lk")
    assert rate.back_transformed == "exp(lk)"
    assert [math.exp(rate.upper), rate.back_upper] == pytest.approx([highest_rate()] * 2, rel=0.01)
    assert "lA + lk" in result.combination.values


def test_so_are_those_of_a_black_box():
    problem = cgn.Problem.from_function(
        lambda x: np.exp(x[0]) * (1 - np.exp(-np.exp(x[1]) * TIMES)),
        VALUES,
        {"lA": {"range": [0, 5], "scale": "linear"}, "lk": RANGE},
    )
    result = analysed(problem)
    assert verdicts(result) == {"lA": "bounded_below", "lk": "bounded_above"}
    assert math.exp(result.upper.sel(parameter="lk")) == pytest.approx(highest_rate(), rel=0.01)


@pytest.mark.parametrize("error", ["log", "additive"])
@pytest.mark.parametrize("reach", [5, 10, 200])
def test_an_intercept_far_outside_its_range_has_the_limits_of_a_regression(
    problem_of, error, reach
):
    years = np.arange(2015.0, 2022)
    y = np.exp(2 + 0.05 * (years - 2018) + 0.06 * np.random.default_rng(1).standard_normal(7))
    problem = problem_of(
        "y = exp(lA + g * YEAR)",
        "YEAR,DV\n" + "".join(f"{year},{value}\n" for year, value in zip(years, y, strict=True)),
        parameters={"lA": {"range": [-reach, reach], "scale": "linear"}, "g": [-0.1, 0.1]},
        observe={"y": {"error": error}},
    )
    result = cgn.analyse(problem, cgn.fit(problem, points=30)).sel(parameter="lA")
    line, scale = stats.linregress(years, np.log(y)), np.log if error == "log" else np.positive

    def profile(intercept):
        def squares(level):
            fitted = np.exp(intercept + (level - intercept) * years / 2018)
            return np.square(scale(fitted) - scale(y)).sum()

        return optimize.minimize_scalar(squares, bounds=(1, 3)).fun

    best = optimize.minimize_scalar(profile, bounds=line.intercept + np.array([-50, 50]))
    threshold = best.fun * (1 + stats.f.ppf(0.95, 1, 5) / 5)
    limits = [
        optimize.brentq(lambda a: profile(a) - threshold, best.x, best.x + way)
        for way in (-300, 300)
    ]
    assert result.verdict == "identifiable"
    assert [result.lower, result.upper] == pytest.approx(limits, rel=0.01)


def test_the_report_spells_out_what_a_logarithm_stands_for(problem_of):
    results = [
        analysed(problem_of(equation, DATA, parameters=parameters))
        for equation, parameters in (
            ("y = k * t", {"k": [0.1, 10]}),
            ("y = exp(lk) * t", {"lk": RANGE}),
        )
    ]
    assert results[1].back_rse.item() == pytest.approx(results[0].rse.item(), rel=1e-3)
    page = _templates().get_template("items.html").module
    html = page.table(finding_tables.verdicts(results[1]))
    shown = re.search(r"exp\(lk\) = (\S+) \((\S+) to (\S+)\)", html).groups()
    slope = VALUES @ TIMES / (TIMES @ TIMES)
    error = math.sqrt(np.square(VALUES - slope * TIMES).sum() / 7 / (TIMES @ TIMES))
    expected = slope + stats.t.ppf(0.975, 7) * error * np.array([0, -1, 1])
    assert list(map(float, shown)) == pytest.approx(expected, abs=2e-3)


def test_an_unfinished_logarithm_is_not_called_open(problem_of):
    problem = problem_of(
        "y = exp(la) * t", "TIME,DV\n1,2.1\n2,3.9\n3,6.2", parameters={"la": [-1, 2]}
    )
    result = cgn.analyse(problem, cgn.fit(problem, "lm", 2), budget_seconds=0)
    assert (
        finding_tables.back_transformed(result.sel(parameter="la"))
        == "exp(la) = 2.036 (unfinished)"
    )
