import numpy as np
import pytest
from scipy import stats

import cgn_core as cgn
from cgn_core.analysis.design.truths import Present, draw_truths
from cgn_core.analysis.information import information_criteria
from cgn_core.analysis.simulated.data import best_of, refiner_at
from tests.support.analyses import analysed
from tests.support.places import example

LINE = "TIME,DV\n1,0.3\n2,-0.2\n3,0.4"


def truths_of(problem, count):
    analysis = analysed(problem)
    present = Present(refiner_at(problem, best_of(problem, analysis)), analysis)
    z = draw_truths(present, count, np.random.default_rng(0))
    return problem.parameters.to_natural(z), analysis


def test_truths_fill_the_ellipse_of_a_linear_model_evenly(problem_of):
    parameters = {"a": [-9, 9], "b": [-9, 9]}
    problem = problem_of("y = a + b * t", LINE, parameters=parameters, observe={"y": {"sd": 1}})
    x, analysis = truths_of(problem, 400)
    heights = (problem.objective(x) - analysis.best_objective) / stats.chi2.ppf(0.95, 1)
    assert heights.max() <= 1
    assert stats.kstest(heights, "uniform").pvalue > 1e-3  # as the area grows with the height


def test_truths_come_from_every_mode_and_all_along_a_ridge(problem_of):
    parameters = {"a": [-3, 3], "b": [0.01, 100], "c": [0.01, 100]}
    data, observe = "TIME,DV\n0,4\n1,5\n2,6", {"y": {"sd": 0.05}}
    problem = problem_of("y = a^2 + b * c * t", data, parameters=parameters, observe=observe)
    x, _ = truths_of(problem, 200)
    assert (x[:, 0] > 0).mean() == 0.5
    assert stats.kstest(np.log10(x[:, 1]), "uniform", (-2, 4)).pvalue > 1e-3


def test_the_chance_is_the_power_of_the_test_that_a_slope_is_positive(problem_of):
    """A positive slope is identifiable once it is 1.96 standard errors above 0."""
    candidates = {"later": {"samples": {"y": [12]}}}
    sections = {"parameters": {"k": [0.05, 10]}, "observe": {"y": {"sd": 1}}}
    problem = problem_of("y = k * t", LINE, candidates=candidates, **sections)
    result = cgn.design(problem, analysed(problem, starts=1), outcomes=64)
    k = np.geomspace(0.05, (1.1 + 1.96 * np.sqrt(14)) / 14, 1000)
    power = stats.norm.cdf((1.1 + 144 * k - 1.96 * np.sqrt(14 + 144)) / 12).mean()
    assert 0.3 < power < 0.7
    assert result.closed.item() == pytest.approx(power, abs=0.15)
    assert result.closed_error.item() == pytest.approx(0.06, abs=0.005)


def test_an_intravenous_dose_closes_what_no_oral_sample_can(tmp_path):
    problem = example("bioavailability")
    analysis = analysed(problem)
    result = cgn.design(problem, analysis, outcomes=2, leaders=1, store=tmp_path)
    assert result.candidate[0] == "intravenous dose"
    assert result.closed.sel(parameter="CL").values.tolist() == [1, 0, 0]
    assert result.derived_closed.values[:, 0].tolist() == [1, 0, 0]
    assert result.ruled_out.sel(parameter="F").values.tolist() == [False, True, True]
    remedies = set(zip(result.remedy_kind.values, result.remedy_state.values, strict=True))
    assert remedies == {("dose", "central"), ("measure", "central"), ("measure", "gut")}
    assert len((tmp_path / "part-0.jsonl").read_text().strip().splitlines()) == 6


def test_the_screen_finds_the_single_sample_that_shows_a_plateau(problem_of):
    rows = "".join(f"{t},{t + 0.01 * (-1) ** t}\n" for t in range(1, 9))
    parameters = {"rate": [0.1, 10], "k": [1e-3, 1]}
    equation, observe = "y = rate * t / (1 + k * t)", {"y": {"sd": 0.1}}
    problem = problem_of(equation, f"TIME,DV\n{rows}", parameters=parameters, observe=observe)
    result = cgn.design(problem, analysed(problem, starts=2), outcomes=8, leaders=1)
    assert (result.candidate.item(), result.verdict[1]) == ("y at 32", "bounded_above")
    assert result.screened > 15
    assert result.closed.sel(parameter="k") > 0.5


def test_a_black_box_is_told_which_observation_to_repeat():
    times = np.array([1.0, 10, 2])
    problem = cgn.Problem.from_function(lambda x: x * times, times, {"k": (-9, 9)}, sd=1)
    result = cgn.design(problem, analysed(problem, starts=1), leaders=1)
    assert result.candidate.item() == "observation 2 again"
    assert (result.upper - result.lower).item() == pytest.approx(2 * 1.96 / np.sqrt(205), rel=1e-3)


def test_an_analysis_of_other_data_is_refused(problem_of, theophylline):
    other = analysed(problem_of("y = k * t", LINE, parameters={"k": [-1, 1]}), starts=1)
    with pytest.raises(cgn.InputError, match="the analysis is of another model or other data"):
        cgn.design(theophylline, other)


@pytest.mark.parametrize("error", ["additive", "log", "log10", "relative"])
@pytest.mark.parametrize("sd", [None, 0.4, "k / 5"])
def test_aic_is_that_of_the_values_own_density(problem_of, error, sd):
    y = np.array([1.5, 2.2, 2.9])
    problem = problem_of("y = k", "DV\n1.5\n2.2\n2.9", observe={"y": {"error": error, "sd": sd}})
    residuals = {"additive": y - 2, "log": np.log(y / 2), "log10": np.log10(y / 2)}.get(
        error, 2 / y - 1
    )
    size = 0.4 if sd else np.sqrt(np.mean(residuals**2))
    shape = size * (np.log(10) if error == "log10" else 1)
    density = stats.norm(2, size) if error == "additive" else stats.lognorm(shape, scale=2)
    heights = density.pdf(y)
    if error == "relative":  # the slope of y's distribution function
        above, below = (stats.norm.sf(2 / (y + h) - 1, scale=size) for h in (1e-6, -1e-6))
        heights = (above - below) / 2e-6
    expected = -2 * np.log(heights).sum() + 2 * (1 if sd else 2)
    assert information_criteria(problem, np.array([2.0]))["aic"] == pytest.approx(expected)


def test_there_is_no_aic_where_the_sd_uses_the_values(problem_of):
    problem = problem_of("y = k", "DV\n1\n2\n3", observe={"y": {"sd": "DV / 9"}})
    assert information_criteria(problem, np.array([2.0])) == {}


@pytest.mark.slow
def test_a_petab_problem_gets_single_samples_and_replicates(reference):
    problem = cgn.load_problem(next(reference.glob("petab_benchmarks/Boehm*/*.yaml")))
    fix = [name for name in problem.parameter_names if name not in ("k_phos", "k_exp_homo")]
    problem = cgn.load_problem(problem.path, variant={"fix": fix})
    analysis = analysed(problem, starts=2)
    result = cgn.design(problem, analysis, outcomes=4, leaders=1)
    assert result.closed.values.tolist() == [[1, 1]]
    assert result.width[0].values == pytest.approx(
        ((analysis.upper - analysis.lower) / analysis.best).values, rel=0.3
    )
    replicates = cgn.replicates(problem, 3, solver="lm", points=4, starts=2)
    assert (abs(replicates.best / replicates.truth - 1) < 0.5).all()


@pytest.mark.slow
def test_new_subjects_determine_a_variance_that_more_samples_cannot(problem_of):
    candidates = {
        "more samples": {"subject": 1, "samples": {"y": [3, 4, 5]}},
        "more subjects": {"subjects": 30, "samples": {"y": [1, 2]}},
    }
    problem = problem_of(
        "y = k + eta + 0 * t",
        "ID,TIME,DV\n1,1,2\n1,2,2.2\n2,1,2.1\n2,2,2.1",
        parameters={"k": [-9, 9]},
        random=[{"names": ["eta"], "omega": 0.1}],
        observe={"y": {"sd": 0.1}},
        candidates=candidates,
    )
    result = cgn.design(problem, analysed(problem), outcomes=8).sel(parameter="var(eta)")
    assert result.candidate.values.tolist() == ["more subjects", "more samples"]
    assert result.closed[0] > 0.7 > result.closed[1]
