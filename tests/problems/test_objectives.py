import numpy as np
import pytest
from scipy import stats

import cgn_core as cgn
from tests.support.places import PROBLEMS, example

DATA = "TIME,DV\n1,1.5\n2,5\n"
F, Y = np.array([2.0, 4.0]), np.array([1.5, 5])


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ({}, np.square(F - Y).sum()),
        ({"error": "log"}, np.square(np.log(F / Y)).sum()),
        ({"error": "log10"}, np.square(np.log10(F / Y)).sum()),
        ({"error": "relative", "sd": 0.5}, np.square((F - Y) / Y / 0.5).sum()),
        ({"sd": "0.1 * DV"}, np.square((F - Y) / (0.1 * Y)).sum()),
        ({"sd": "0.1 * y"}, -2 * stats.norm.logpdf(Y, F, 0.1 * F).sum() - 2 * np.log(2 * np.pi)),
    ],
)
def test_the_objective_is_as_documented(problem_of, output, expected):
    assert problem_of("y = k * t", DATA, observe={"y": output}).objective([2.0]) == pytest.approx(
        expected
    )


def test_censored_values_enter_by_their_probability(problem_of):
    data = "TIME,DV,CENS,LIMIT\n1,1.5,0,.\n1,<1,.,.\n1,BLQ,.,.\n1,3,-1,.\n1,1.8,1,1.2\n30,<1,.,."
    problem = problem_of(
        "y = k * t",
        data,
        observe={"y": {"sd": 0.5}},
        data_options={"censored": "likelihood", "lloq": 0.7},
    )
    error = stats.norm(2, 0.5)
    logs = [
        error.logcdf(1),
        error.logcdf(0.7),
        error.logsf(3),
        np.log(error.cdf(1.8) - error.cdf(1.2)),
        stats.norm.logcdf(1, 60, 0.5),
    ]
    assert problem.objective([2.0]) == pytest.approx(1 - 2 * sum(logs))


@pytest.mark.parametrize("solver", ["cgn", "cgn-memory", "lm"])
def test_least_squares_solvers_find_the_maximum_likelihood_with_estimated_noise_and_censoring(
    problem_of, solver
):
    sample = np.random.default_rng(0).normal(3, 2, 60)
    data = "DV\n" + "\n".join("<2" if value < 2 else str(value) for value in sample)
    parameters = {"mean": [-10, 10], "sigma": [0.01, 100]}
    problem = problem_of(
        "y = mean",
        data,
        parameters=parameters,
        observe={"y": {"sd": "sigma"}},
        data_options={"censored": "likelihood"},
    )
    run = cgn.fit(problem, solver, points=30)
    expected = stats.norm.fit(stats.CensoredData.left_censored(np.maximum(sample, 2), sample < 2))
    assert np.median(run.x[-1], axis=0) == pytest.approx(expected, rel=1e-3)


def test_ranges_scales_bounds_and_starts(problem_of):
    parameters = {
        "a": [0.01, 100],
        "on": {"range": [0.1, 100], "bounds": [0, 90]},
        "NO": [-1, 3],
        "p": {"range": [0.1, 0.9], "scale": "logit", "start": 0.2},
    }
    problem = problem_of("y = a + on + NO + p", parameters=parameters)
    assert problem.nominal == pytest.approx([1, 10**0.5, 1, 0.2])
    first = cgn.fit(problem, "cgn", points=512, iterations=0).x[0].values
    assert stats.kstest(np.log10(first[:, 0]), "uniform", (-2, 4)).pvalue > 0.5
    assert 80 < first[:, 1].max() <= 90


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (
            {"parameters": {"k": [10, 1]}},
            r"line 1: parameters.k: the range is reversed. Write \[1, 10\]",
        ),
        ({"parameters": {"k": {"range": [-1, 1], "scale": "log"}}}, "scale: linear"),
        (
            {"parameters": {"k": {"rnage": [1, 2]}}},
            "parameters.k.rnage: unknown key. Did you mean 'range'",
        ),
        ({"parameters": {"k": {"range": [1, 2], "bounds": [3, 4]}}}, "outside the bounds"),
        ({"constant": {}}, "Did you mean 'constants'"),
        ({"constants": {"k": 1}}, "already taken"),
        ({"observe": {"yy": {}}}, "line 2: 'yy' is not .* Did you mean 'y'"),
        ({"observe": {"y": {"error": "prop"}}}, "'additive', 'log'"),
        ({"observe": {"y": {"sd": 0}}}, "must be positive"),
        ({"python": "a.py:f"}, "exactly one of"),
        ({"constraints": ["t > 1"]}, "parameters and constants only"),
        ({"random": [{"names": ["a", "b"], "omega": [[1], [2, 1]]}]}, "not positive definite"),
        ({"random": [{"names": ["a"], "omega": [[1]]}]}, "needs the residual `sd`"),
        (
            {"scenarios": {"s": {"outputs": ["y"], "times": {"end": 1}, "set": {"k": 1}}}},
            "not a constant or a covariate",
        ),
    ],
)
def test_a_bad_problem_file_is_named_with_place_and_cause(problem_of, sections, message):
    with pytest.raises(cgn.InputError, match=message):
        problem_of("y = k", **sections)


def test_a_model_that_fails_everywhere_says_where(problem_of):
    problem = problem_of("y = k * t", "TIME,DV\n1,1\n0,1", observe={"y": {"error": "log"}})
    with pytest.raises(
        cgn.InputError, match=r"fails at every one .* observation 2 .* time 0.* prediction is 0"
    ):
        cgn.fit(problem)


def test_the_fingerprint_follows_the_numbers_and_not_the_layout(problem_of):
    def fingerprint(equations="y = k * t", data=DATA, **sections):
        return problem_of(equations, data, **sections).fingerprint

    assert fingerprint() == fingerprint(
        "y <- k*t  # a line", "time;dv\r\n1;1,5\r\n2;5", description="new"
    )
    others = [
        fingerprint("y = k + t"),
        fingerprint(data=DATA.replace("5\n", "6\n")),
        fingerprint(ode={"rtol": 1e-7}),
        fingerprint(parameters={"k": [1, 2]}),
    ]
    assert len({fingerprint(), *others}) == 5


@pytest.mark.parametrize("name", [path.stem for path in sorted(PROBLEMS.glob("*.yaml"))])
def test_every_example_loads_and_says_where_its_data_come_from(name):
    assert any(
        words in example(name).description.lower()
        for words in ("real data", "simulated", "no data")
    )


@pytest.mark.parametrize("x", [{"ka": 1}, "ka", [[1, 2, 3], [1]]])
def test_points_that_are_no_rows_of_numbers_are_refused(theophylline, x):
    with pytest.raises(cgn.InputError, match="rows of numbers, in the order ka, CL, V"):
        theophylline.predict(x)
