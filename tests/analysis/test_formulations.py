"""Problems whose way of writing invites a wrong verdict, against independent answers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import cgn_core as cgn

pytestmark = pytest.mark.xdist_group("formulations")
CASES = Path(__file__).with_name("formulations")


@cache
def fitted(name):
    problem = cgn.load_problem(CASES / name / "problem.yaml")
    run = cgn.fit(problem)
    return run, cgn.analyse(problem, run)


@pytest.mark.parametrize("name", sorted(case.name for case in CASES.iterdir()))
def test_verdicts_limits_and_best_fit_are_the_known_ones(name):
    expected, (_, result) = json.loads((CASES / name / "expected.json").read_text()), fitted(name)
    assert result.best_objective == pytest.approx(expected["objective"], rel=2e-3)
    for variable in ("verdict", "structural", "lower", "upper"):
        wanted = expected.get(variable, {})
        found = {key: result[variable].sel(parameter=key).item() for key in wanted}
        is_limit = variable in ("lower", "upper")
        assert found == (pytest.approx(wanted, rel=0.01) if is_limit else wanted)
    assert set(expected.get("combinations", [])) <= set(result.combination.values)


def test_a_pole_splits_the_values_that_fit():
    a = fitted("pole_gap_missed")[1].sel(parameter="a").dropna("interval", subset=["interval_best"])
    assert a.interval_lower.values == pytest.approx([-np.inf, 1.2844], rel=0.01)
    assert a.interval_upper.values == pytest.approx([-4.4733, np.inf], rel=0.01)


def test_an_end_below_atol_is_numerical_and_explained():
    result = fitted("regrowth_below_atol")[1]
    assert result.upper_cause.values.tolist() == ["numerical", "numerical", "data"]
    assert any("upper limit of g" in text and "`atol`" in text for text in result.warnings)


def test_a_fit_on_rounding_errors_is_not_vouched_for():
    run, result = fitted("fit_on_rounding")
    is_real = run.best_objective > result.best_objective - 0.01
    assert is_real or ("numerical errors" in run.warning and "independent" not in run.trust)
    assert result.interval_best.count("interval").values.tolist() == [1, 1]


def test_a_ridge_that_a_sign_cuts_short_determines_no_derived_quantity(problem_of):
    """Without a plateau EC50 is open above, and only pEC50 > 0 keeps it below 1 mol/L."""
    doses = np.repeat([0, 1e-9, 3e-9, 1e-8, 3e-8, 1e-7, 3e-7], 2)
    effects = [2.6, 1.0, 4.4, 6.4, 8.9, 5.8, 5.4, 4.7, 14.5, 17.2, 30.8, 26.3, 57.6, 65.2]
    problem = problem_of(
        "y = E0 + Emax * C^n / ((10^(-pEC50))^n + C^n)",
        "C,DV\n" + "".join(f"{c},{y}\n" for c, y in zip(doses, effects, strict=True)),
        parameters={
            "E0": {"range": [0.1, 50], "scale": "linear"},
            "Emax": [10, 1000],
            "pEC50": {"range": [5, 9], "scale": "log"},
            "n": [0.3, 5],
        },
        derived={"ratio": "Emax / 10^(-pEC50)", "double": "2 * n"},
    )
    result = cgn.analyse(problem, cgn.fit(problem, points=20))
    assert result.derived_verdict.values.tolist() == ["unidentifiable", "identifiable"]
