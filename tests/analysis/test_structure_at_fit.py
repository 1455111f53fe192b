"""A structural label must not overrule a closed profile on the strength of the start values."""

import numpy as np
import pytest
from scipy import stats

import cgn_core as cgn
from tests.support.analyses import analysed, verdicts

DIALYSIS = "d/dt(A) = -(CL + CLd * DIAL) / V * A\ny = A / V"
TIMES = np.array([1, 24, 96, 167, 169, 170, 172, 200, 240])
ON_DIALYSIS = (TIMES - 168).clip(0, 4)
ERRORS = 0.03 * np.random.default_rng(0).standard_normal(len(TIMES))
# With these ranges nothing is left after a week, though it is at the true values.
FAST = {"CL": [10, 100], "V": [1, 10], "CLd": [0.1, 100]}


def concentrations(clearance):
    return 500 / 40 * np.exp(-(clearance * TIMES + 7 * ON_DIALYSIS) / 40 + ERRORS)


@pytest.fixture
def dialysis(problem_of):
    def make(parameters, equations=DIALYSIS, clearance=0.2, **more):
        samples = zip(TIMES, concentrations(clearance), strict=True)
        rows = [f"{t},0,.,{int(168 < t < 172)},{value}" for t, value in samples]
        data = ["TIME,EVID,AMT,DIAL,DV", "0,1,500,0,.", *rows[:4], "168,2,.,1,.", *rows[4:]]
        observe = {"y": {"error": "log"}}
        return problem_of(
            equations, "\n".join(data), parameters=parameters, observe=observe, **more
        )

    return make


def test_a_parameter_that_acts_late_is_looked_for_across_the_ranges(dialysis):
    problem = dialysis({"CL": [0.1, 100], "V": [1, 100], "CLd": [0.1, 100]})
    assert (cgn.structure(problem).structural == "identifiable").all()


def test_one_that_acts_only_near_the_best_fit_gets_the_regressions_limits(dialysis):
    problem = dialysis(FAST, derived={"rate": "CLd / V"})
    assert cgn.structure(problem).structural.values[-1] == "unidentifiable"
    result = analysed(problem)
    assert (result.structural == "identifiable").all()
    assert (result.verdict == "identifiable").all()
    assert "disagree" not in result.summary
    columns = np.column_stack([np.ones(len(TIMES)), -TIMES, -ON_DIALYSIS])
    slopes, squares, *_ = np.linalg.lstsq(columns, np.log(concentrations(0.2)))
    error = np.sqrt(squares.item() / 6 * np.linalg.inv(columns.T @ columns)[2, 2])
    assert [result.derived_lower.item(), result.derived_upper.item()] == pytest.approx(
        stats.t.interval(0.95, 6, slopes[2], error), rel=2e-3
    )
    assert (cgn.replicates(problem, 2, result, at="best").verdict == "identifiable").all()


def test_a_true_flat_direction_beside_it_stays(dialysis):
    equations = DIALYSIS.replace("(CL +", "(CL * f +")
    result = analysed(dialysis(FAST | {"f": [0.5, 2]}, equations))
    expected = dict.fromkeys(["CL", "f"], "unidentifiable")
    expected |= dict.fromkeys(["V", "CLd"], "identifiable")
    assert verdicts(result) == result.structural.to_series().to_dict() == expected
    assert "disagree" not in result.summary


def test_an_effect_too_small_for_the_test_at_the_best_fit_too_is_a_warning(dialysis):
    result = analysed(dialysis(FAST, clearance=12))
    assert verdicts(result)["CLd"] == "unidentifiable"
    assert "The structural test and the profile disagree about CLd" in result.summary
    assert "disagree about CLd" in result.warnings[0]


def test_a_population_is_tested_with_its_subjects_own_random_effects(problem_of):
    rng = np.random.default_rng(0)
    eta, times = np.linspace(-2, 2, 12)[:, None], np.arange(4)
    values = 5 + eta + (eta - 1).clip(0) * 0.5 * times + 0.05 * rng.standard_normal((12, 4))
    rows = [f"{i + 1},{t},{value}" for (i, t), value in np.ndenumerate(values)]
    problem = problem_of(
        "y = mu + eta + b * max(eta - 1, 0) * t",
        "\n".join(["ID,TIME,DV", *rows]),
        parameters={"mu": [1, 10], "b": [0.1, 2]},
        random=[{"names": ["eta"], "omega": 1}],
        observe={"y": {"sd": 0.05}},
    )
    assert cgn.structure(problem).structural.values[1] == "unidentifiable"
    result = cgn.analyse(problem, cgn.fit(problem, points=10), starts=6)
    assert result.structural.values[1] == "unknown"
    assert verdicts(result)["b"] == "identifiable"
