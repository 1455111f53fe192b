"""The limits of derived quantities and predictions."""

import numpy as np
import pytest
from scipy import stats

import cgn_core as cgn
from cgn_core.analysis.functions.steps import Local
from cgn_core.analysis.predictions import exposures
from tests.support import slow_extremes
from tests.support.analyses import TIMES, analysed, noisy

LIMITS = {"statistic": ["lower", "upper"]}


@pytest.mark.parametrize("compartments", [2, 3])
def test_bands_and_derived_limits_are_scipys_constrained_extremes(tmp_path, compartments):
    problem = slow_extremes.write_problem(tmp_path, compartments)
    for name, (ours, theirs) in slow_extremes.comparisons(problem, analysed(problem), 16).items():
        assert ours == pytest.approx(theirs, rel=0.005), name


def test_the_band_of_a_straight_line_is_its_textbook_interval(problem_of):
    scenarios = {"beyond": {"outputs": ["y"], "times": {"end": 40, "count": 700}}}
    parameters = {"a": [-5, 5], "b": [-5, 5]}
    problem = problem_of(
        "y = a + b * t", noisy(2 - 0.3 * TIMES), parameters=parameters, scenarios=scenarios
    )
    result, line = analysed(problem), stats.linregress(TIMES, problem.observations.values)
    times = result.band_time.values[0]
    half = stats.t.ppf(0.975, 28) * line.stderr * np.hypot(times - TIMES.mean(), TIMES.std())
    assert result.band[0].sel(LIMITS).values - (
        line.intercept + line.slope * times
    ) == pytest.approx(np.array([-half, half]), rel=0.01)


def test_what_the_data_do_not_limit_is_open(problem_of):
    derived = {
        "slope": "a * b",
        "shifted": "a * b - 1",
        "half": "a / 2",
        "slowly": "log(a)",
        "share": "a / (1 + a)",
    }
    problem = problem_of(
        "y = a * b * t; hidden = a * t",
        noisy(TIMES),
        parameters={"a": [0.1, 10], "b": [0.1, 10]},
        derived=derived,
        scenarios={
            "both": {"outputs": ["y", "hidden"], "times": {"start": 1, "end": 2, "count": 5}}
        },
    )
    result = analysed(problem)
    assert result.derived_verdict.values.tolist() == ["identifiable"] * 2 + ["unidentifiable"] * 3
    limits = np.array([result.derived_lower, result.derived_upper])
    assert limits[:, 1] == pytest.approx(limits[:, 0] - 1, abs=1e-5)
    assert limits[0, 1] < 0 < limits[1, 1]
    assert np.isinf(limits[:, 2:4]).all()
    assert result.band[0].sel(LIMITS)[:, 0].values == pytest.approx(limits[:, 0], rel=1e-4)
    assert np.isposinf(result.band[1].sel(statistic="upper")).all()
    assert np.isposinf(result.exposure[1].sel(statistic="upper", metric=["Cmax", "AUC"])).all()


def test_a_parameter_written_as_a_derived_quantity_gets_its_own_findings(problem_of):
    names = ["Vmax", "Km"]
    problem = problem_of(
        "y = Vmax * t / (Km + t)",
        noisy(TIMES * 2000 / (2000 + TIMES)),
        parameters=dict.fromkeys(names, (0.1, 10)),
        derived={f"{name}_again": name for name in names},
    )
    result = analysed(problem)
    assert (
        result.derived_verdict.values.tolist()
        == result.verdict.values.tolist()
        == ["bounded_below"] * 2
    )
    assert result.derived_lower.values == pytest.approx(result.lower.values, rel=0.005)


@pytest.mark.parametrize(
    ("dose", "lag", "peak"),
    [({}, 0, 10), ({"DUR": 0.2}, 0, None), ({}, 0.37, 10)],
    ids=["bolus", "infusion", "lagged bolus"],
)
def test_a_peak_between_the_grids_times_is_not_missed(problem_of, dose, lag, peak):
    scenario = {
        "doses": [{"AMT": 10, "TIME": 0.3, **dose}],
        "outputs": ["y"],
        "times": {"end": 24, "count": 13},
    }
    problem = problem_of(
        f"d/dt(y) = -k * y; alag(y) = {lag}",
        f"TIME,AMT,DV\n0,1,\n{1 + lag},,0.36\n{2 + lag},,0.14\n{3 + lag},,0.05",
        scenarios={"early": scenario},
    )
    result = analysed(problem)
    k, exposure = result.best.item(), result.exposure[0].sel(statistic="best")
    assert 0.3 in result.band_time
    expected = [peak or 10 * -np.expm1(-0.2 * k) / (0.2 * k), 10 / k]
    assert exposure.sel(metric=["Cmax", "AUC"]).values == pytest.approx(expected, rel=0.01)


def test_fits_are_stored_as_curves(theophylline):
    result = analysed(theophylline)
    (ka, clearance, volume), times = result.best.values, result.fit_time.values[0]
    k = clearance / volume
    expected = 320 / volume * ka / (ka - k) * (np.exp(-k * times) - np.exp(-ka * times))
    assert len(times) > 100
    assert result.fit_value.values[0, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"k": "2 * k"}, "has this name already"),
        ({"late": "y"}, "not the time"),
        ({"x": "kk"}, "'k'"),
    ],
)
def test_a_derived_quantity_that_is_none_is_refused_with_its_place(problem_of, derived, message):
    with pytest.raises(cgn.InputError, match=f"derived.*{message}"):
        problem_of("y = k * t", derived=derived)


def test_adding_a_derived_quantity_needs_no_new_fit(problem_of):
    assert problem_of("y = k").fingerprint == problem_of("y = k", derived={"x": "k"}).fingerprint


@pytest.mark.parametrize(
    ("timing", "dose", "peak"),
    [
        ("alag(y) = w", {}, lambda w: (10, w)),
        ("dur(y) = w", {"RATE": -2}, lambda w: (5 / w * -np.expm1(-2 * w), w)),
        ("rate(y) = 10 / w", {"RATE": -1}, lambda w: (5 / w * -np.expm1(-2 * w), w)),
        ("f(y) = w", {"RATE": 10}, lambda w: (5 * -np.expm1(-2 * w), w)),
    ],
)
def test_each_fit_has_its_peak_where_its_own_doses_arrive_and_end(problem_of, timing, dose, peak):
    doses = [{"AMT": 10, "TIME": time, **dose} for time in (0, 60)]
    problem = problem_of(
        f"d/dt(y) = -k * y; {timing}",
        f"TIME,AMT,RATE,DV\n0,1,{dose.get('RATE', 0)},\n5,,,0.36\n6,,,0.14",
        parameters={"k": [0.1, 10], "w": [0.1, 10]},
        scenarios={"long": {"doses": doses, "outputs": ["y"], "times": {"end": 168}}},
    )
    x = np.array([[2, w] for w in (0.5, 0.3, 0.8, 1.5, 3)])
    with np.errstate(all="ignore"):
        highest, when, area = exposures(problem.scenarios["long"], x[:1])(x)[:, 0].T
    expected = np.array([peak(w) for w in x[:, 1]])
    assert highest == pytest.approx(expected[:, 0], rel=1e-4)
    assert when % 60 == pytest.approx(expected[:, 1], rel=1e-4)
    assert area == pytest.approx(10 * (x[:, 1] if "f(" in timing else np.ones(5)), rel=0.005)


def test_an_output_undefined_before_the_dose_fails_no_fit(problem_of):
    doses = [{"AMT": 10, "TIME": 1.003}]
    scenario = {"doses": doses, "outputs": ["y", "sqrt(t - 1)"], "times": {"end": 4, "count": 601}}
    problem = problem_of(
        "d/dt(y) = -k * y",
        "TIME,AMT,DV\n0,1,\n1,,0.36\n2,,0.14\n3,,0.05",
        scenarios={"s": scenario},
    )
    result = analysed(problem)
    assert not result.band_failures.any()
    assert result.band[0].notnull().all()


def test_a_step_leaves_a_corner_along_one_of_its_bounds():
    """The valley x = -y runs out through the corner x <= 0, y >= 0, and x + y is to fall."""
    curvature = np.array([[[1.0, 1.0], [1.0, 1.0]]])
    stiffness, axes = np.linalg.eigh(curvature)
    room = np.array([[[-5.0, 0.0], [0.0, 5.0]]])
    slope, gradient = np.array([[-1.0, -1.1]]), np.zeros((1, 2))
    local = Local(slope, gradient, curvature, np.full(1, 0.01), room, axes, stiffness)
    assert local.best_step(np.ones(1)).move[0] == pytest.approx([-0.1, 0], abs=1e-3)
