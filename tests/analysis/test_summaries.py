import numpy as np
import pytest
from scipy import stats

import cgn_core as cgn
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.thresholds import accepted_points, without_outliers

TIMES = np.linspace(0.5, 12, 40)
LINE = "TIME,DV\n" + "".join(
    f"{t},{2 * t + e}\n"
    for t, e in zip(TIMES, np.random.default_rng(1).normal(0, 0.5, 40), strict=True)
)


@pytest.mark.parametrize("resample", ["residual", "case"])
def test_the_bootstrap_recovers_the_standard_error_of_a_slope(problem_of, resample):
    problem = problem_of("y = k * t", LINE)
    result = cgn.analyse(problem, cgn.fit(problem, points=10), bootstrap=1000, resample=resample)
    residuals = result.best_residual.values
    errors = {
        "residual": residuals.std(ddof=1) / np.linalg.norm(TIMES),
        "case": np.linalg.norm(TIMES * residuals) / (TIMES @ TIMES),
    }
    assert result.bootstrap_x.std().item() == pytest.approx(errors[resample], rel=0.08)
    assert result.bootstrap_x.mean().item() == pytest.approx(
        result.best.item(), abs=0.15 * errors[resample]
    )


def test_a_scenario_has_the_exposure_of_its_closed_form(problem_of):
    scenario = {
        "doses": [{"AMT": 10, "TIME": 1}],
        "outputs": ["y"],
        "times": {"end": 200, "count": 4001},
        "set": {"ka": 2, "W": 4},
    }
    data = "TIME,AMT,W,DV\n0,1,1,.\n1,.,1,0.53\n2,.,2,0.29\n4,.,1,0.37\n8,.,1,0.15"
    equations = "d/dt(gut) = -ka * gut\nd/dt(x) = ka * gut - k * x\ny = x / W"
    problem = problem_of(equations, data, constants={"ka": 1}, scenarios={"more": scenario})
    result = cgn.analyse(problem, cgn.fit(problem, points=10))
    exposure, k = result.exposure.isel(curve=0), result.best.item()
    peak = np.log(2 / k) / (2 - k)
    assert exposure.sel(statistic="best").values == pytest.approx(
        [2.5 * np.exp(-k * peak), 1 + peak, 2.5 / k], rel=0.01
    )
    assert exposure.sel(metric="AUC", statistic=["lower", "upper"]).values == pytest.approx(
        [2.5 / result.upper.item(), 2.5 / result.lower.item()], rel=0.01
    )


def test_the_other_ways_to_choose_the_accepted_set():
    objective = np.concatenate([1 + np.linspace(0, 0.01, 60), np.geomspace(3, 1e6, 40)])

    def count(**options):
        return accepted_points(objective, 1.005, AnalysisOptions(**options)).sum()

    assert [
        count(),
        count(accept="elbow"),
        count(accept="top", top=7),
        count(accept="absolute", cutoff=3.1),
    ] == [30, 60, 7, 61]


def test_grubbs_test_rejects_at_the_tabulated_value():
    # For ten values the one-sided 5 % point is 2.176.
    for top in (4.0, 4.3):
        values = np.append(np.linspace(-1.5, 1.5, 9), top - 0.7)
        assert (len(without_outliers(values)) == 9) == (stats.zscore(values, ddof=1)[-1] > 2.176)
    assert len(without_outliers(np.append(np.linspace(-1.5, 1.5, 9), 9))) == 9


def test_seeds_are_pooled_compared_and_their_shrinkage_is_on_each_parameters_scale(problem_of):
    problem = problem_of(
        "y = k * t + 0 * idle", LINE, parameters={"k": [0.01, 100], "idle": [1e-3, 1e3]}
    )
    runs = [
        cgn.fit(problem, solver, 64, seed) for solver in ("cgn-memory", "lm") for seed in (0, 1)
    ]
    result = cgn.analyse(problem, runs)
    assert result.shrinkage.values == pytest.approx([1, 0], abs=0.05)
    assert result.run_solutions.values.tolist() == [
        int((run.objective[-1] <= result.threshold).sum()) for run in runs
    ]
    assert result.sizes["accepted"] == result.run_solutions.sum()
    assert (result.run_evaluations_to_reach < result.run_evaluations).all()
    low, high = result.suggested_range.values.T[0]
    assert 1.9 < low < result.lower[0] < result.upper[0] < high < 2.1
    assert np.nanmin(result.pair_objective) == result.best_objective


def test_an_unconverged_run_and_fits_at_a_bound_are_warned_of(problem_of):
    problem = problem_of(
        "y = k * t", LINE, parameters={"k": {"range": [0.1, 1.5], "bounds": [0, 1.5]}}
    )
    result = cgn.analyse(
        problem, [cgn.fit(problem, points=20), cgn.fit(problem, "cgn", points=20, iterations=0)]
    )
    text = " ".join(result.warnings)
    assert "pile up at a bound of k" in text
    assert "Not converged at the last iteration: cgn seed 0" in text
    assert result.verdict.item() == "bounded_below"
