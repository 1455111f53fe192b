import numpy as np
import pytest
from scipy import stats

import cgn_core as cgn
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.simulated.options import ReplicateOptions
from cgn_core.analysis.simulated.replicates import Trial
from tests.support.places import PROBLEMS

QUICK = {"solver": "lm", "points": 2, "starts": 1}
LINE = {"k": {"range": [-10, 10], "start": 2}}
TIMES = np.arange(1.0, 7)
PLAN = "TIME\n" + "\n".join(map(str, TIMES))


def trial_of(problem, **wanted):
    return Trial.of(problem, ReplicateOptions(count=1, **wanted), None, "lm", {}, AnalysisOptions())


def drawn(trial, count=400):
    return [trial.data(index).observations for index in range(count)]


def test_each_replicate_of_a_line_has_the_limits_of_students_t(problem_of):
    problem = problem_of("y = k * t", PLAN, parameters=LINE, planned=True, derived={"m": "3 * k"})
    result = cgn.replicates(problem, 12, sd=0.5, level=0.6, **QUICK)
    y = np.array([seen.values for seen in drawn(trial_of(problem, sd=0.5), 12)])
    slope = y @ TIMES / (TIMES @ TIMES)
    variance = np.square(y - np.outer(slope, TIMES)).sum(axis=1) / 5
    half = stats.t.ppf(0.8, 5) * np.sqrt(variance / (TIMES @ TIMES))
    own, covered = result.sel(parameter="k", derived="m"), np.mean(abs(slope - 2) <= half)
    assert own.lower.values == pytest.approx(slope - half, abs=1e-4)
    assert own.derived_upper.values == pytest.approx(3 * (slope + half), abs=1e-3)
    assert (own.truth, own.derived_truth, own.identifiable) == (2, 6, 1)
    assert 0 < covered < 1
    assert [own.coverage, own.coverage_error] == pytest.approx(
        [covered, stats.beta.std(1 + 12 * covered, 13 - 12 * covered)]
    )
    assert own.identifiable_error == pytest.approx(stats.beta.std(13, 1))
    assert [own.bias, own.bias_error, own.width] == pytest.approx(
        [slope.mean() - 2, stats.sem(slope), np.median(2 * half)], rel=1e-3
    )


def test_a_replicate_gets_what_fit_and_analyse_give_for_its_data():
    problem = cgn.load_problem(PROBLEMS / "bioavailability.yaml")
    result = cgn.replicates(problem, 1, sd=0.7, solver="lm", points=20).isel(replicate=0)
    data = trial_of(problem, sd=0.7).data(0)
    whole = cgn.analyse(data, cgn.fit(data, "lm", 20))
    for name in ("verdict", "lower", "upper", "derived_verdict", "derived_upper"):
        assert result[name].values.tolist() == whole[name].values.tolist()


def test_the_noise_and_the_truth_can_come_from_the_best_fit(problem_of):
    y = 3 * TIMES + np.array([1, -1, 1, -1, 0, 0.5])
    data = "TIME,DV\n" + "\n".join(f"{t},{v}" for t, v in zip(TIMES, y, strict=True))
    result = cgn.replicates(problem_of("y = k * t", data, parameters=LINE), 1, at="best", **QUICK)
    (slope,), (squares,), *_ = np.linalg.lstsq(TIMES[:, None], y)
    assert result.truth.item() == pytest.approx(slope, rel=1e-5)
    assert result.sd == pytest.approx(np.sqrt(squares / 5), rel=5e-3)


def test_a_store_is_continued_and_extended_and_a_cut_line_is_done_again(problem_of, tmp_path):
    problem = problem_of("y = k * t", PLAN, parameters=LINE, planned=True, observe={"y": {"sd": 1}})
    cgn.replicates(problem, 3, store=tmp_path / "kept", **QUICK)
    (file,) = (tmp_path / "kept").glob("*/*")
    file.write_text(file.read_text()[:-20])
    longer = cgn.replicates(problem, 4, store=tmp_path / "kept", **QUICK)
    assert longer.identical(cgn.replicates(problem, 4, **QUICK))
    assert len(file.read_text().strip().splitlines()) == 5
    other = cgn.replicates(problem, 1, store=tmp_path / "kept", seed=1, **QUICK)
    assert other.best[0] != longer.best[0]


@pytest.mark.parametrize(
    ("data", "options", "output"),
    [
        ("DV\n3\n3", {"censored": "likelihood", "lloq": 1.5}, {}),
        ("DV,LLOQ\n3,1.5\n3,1.5", {"censored": "likelihood"}, {}),
        ("DV\n3\n<1.5", {"censored": "likelihood"}, {}),
        ("DV\n3\n3", {}, {"censored": "DV < 1.5", "limit": 1.5}),
    ],
)
def test_simulated_values_are_censored_at_the_assays_limit(problem_of, data, options, output):
    observe = {"y": {"sd": 1, **output}}
    problem = problem_of("y = k", data, parameters=LINE, observe=observe, data_options=options)
    seen = drawn(trial_of(problem))
    values, censored = (
        np.array([getattr(s, part) for s in seen]) for part in ("values", "censored")
    )
    assert censored.mean(axis=0) == pytest.approx([stats.norm.cdf(-0.5)] * 2, abs=0.06)
    assert (values[censored == 1] == 1.5).all()
    assert (values[censored == 0] > 1.5).all()


def test_a_sample_that_was_dropped_as_censored_is_simulated_too(problem_of):
    data, options = "DV\n3\n3\n3\n3\n3\n3\n3\n<0.5", {"censored": "drop"}
    observe = {"y": {"sd": 1}}
    problem = problem_of("y = k", data, parameters=LINE, observe=observe, data_options=options)
    counts = list(map(len, drawn(trial_of(problem))))
    assert np.mean(counts) == pytest.approx(8 * stats.norm.cdf(1.5), abs=0.1)


def test_a_populations_subjects_are_drawn_anew_and_fitted(problem_of):
    problem = problem_of(
        "y = k + eta",
        "ID,DV\n" + "".join(f"{subject},\n" * 2 for subject in range(8)),
        parameters=LINE,
        planned=True,
        random=[{"names": ["eta"], "omega": 3, "fixed": True}],
        observe={"y": {"sd": 1}},
    )
    values = np.array([seen.values for seen in drawn(trial_of(problem), 200)])
    assert np.cov(values.reshape(-1, 2).T) == pytest.approx(np.array([[4, 3], [3, 4]]), rel=0.12)
    result = cgn.replicates(problem, 1, **QUICK)
    half = 1.96 * np.sqrt((3 + 1 / 2) / 8)
    assert [result.lower.item(), result.upper.item()] == pytest.approx(
        values[0].mean() + np.array([-half, half]), abs=0.01
    )


def test_a_replicate_that_overruns_the_budget_is_no_answer(problem_of):
    problem = problem_of("y = k * t", PLAN, parameters=LINE, planned=True)
    result = cgn.replicates(problem, 2, sd=1, budget_seconds=0, **QUICK)
    assert (result.verdict == "failed").all()
    assert (result.identifiable.item(), result.coverage.isnull().item()) == (0, True)
    assert "2 of them failed" in result.summary


def test_a_planned_design_that_forgot_its_doses_says_so(problem_of):
    problem = problem_of("d/dt(y) = -k * y", PLAN, planned=True)
    (warning,) = cgn.replicates(problem, 1, sd=1, **QUICK).attrs["warnings"]
    assert "No dose comes before an observation" in warning


def test_a_black_box_with_a_prior_has_replicates():
    parameters = {"a": {"range": [-5, 5], "start": 1, "prior": {"median": 0, "sd": 9}}}
    problem = cgn.Problem.from_function(lambda x: x[0] * TIMES, TIMES, parameters, sd=0.1)
    result = cgn.replicates(problem, 2, **QUICK)
    assert result.best.values == pytest.approx(np.ones((2, 1)), abs=0.05)
    assert result.best[0] != result.best[1]
    assert result.identifiable.item() == 1


@pytest.mark.parametrize(
    ("data", "sections", "options", "message"),
    [
        (PLAN, {"planned": True}, {}, "has no residuals to show its noise"),
        (PLAN, {"planned": True}, {"sd": 1, "at": "best"}, "has no best fit"),
        (PLAN, {"planned": True}, {"sed": 1}, "sed: unknown key"),
        ("TIME,DV\n1,1", {"observe": {"y": {"sd": "DV / 9"}}}, {}, "`sd` use DV"),
        ("TIME,DV\n1,1", {"observe": {"y": {"sd": 1}}}, {"sd": 2}, "all have one"),
        ("TIME,DV\n0,1", {"observe": {"y": {"error": "log"}}}, {"sd": 1}, "y .* at time 0"),
        (
            "TIME,DV\n1,1",
            {"data_options": {"censored": "likelihood", "lloq": 0.5}},
            {"sd": 1},
            "may be censored, which needs `sd`",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused(problem_of, data, sections, options, message):
    with pytest.raises(cgn.InputError, match=message):
        cgn.replicates(problem_of("y = k * t", data, **sections), 2, **options)


@pytest.mark.parametrize(
    ("data", "options"),
    [(PLAN, {"censored": "likelihood", "lloq": 5}), ("TIME,LLOQ\n1,5\n2,5", {"censored": "drop"})],
)
def test_a_planned_design_keeps_a_high_limit_of_quantification(problem_of, data, options):
    problem = problem_of(
        "y = k * t", data, planned=True, observe={"y": {"sd": 1}}, data_options=options
    )
    assert (problem.noise.assay[:, 0] == 5).all()


def test_dropped_samples_belong_to_the_recipe_and_need_their_limit(problem_of):
    def trial(time, **options):
        data, options = f"TIME,DV\n1,3\n2,4\n{time},BLQ", {"censored": "drop", **options}
        return trial_of(problem_of("y = k * t", data, data_options=options), sd=1)

    assert trial(3, lloq=1).digest != trial(9, lloq=1).digest
    with pytest.raises(cgn.InputError, match="the limit of its dropped values is not known"):
        trial(3)


def test_a_derived_quantity_needs_a_true_value(problem_of):
    problem = problem_of("y = k * t", PLAN, planned=True, derived={"r": "log(-k)"})
    with pytest.raises(cgn.InputError, match="the derived quantity r has no true value"):
        trial_of(problem, sd=1)


def test_profiles_that_did_not_converge_are_no_verdict(problem_of, monkeypatch):
    monkeypatch.setattr("cgn_core.analysis.profiles.rounds._MOST_ROUNDS", 1)
    problem = problem_of("y = k * t", PLAN, parameters=LINE, planned=True)
    result = cgn.replicates(problem, 2, sd=0.5, **QUICK)
    assert result.verdict.values.tolist() == [["failed"]] * 2
    assert "did not converge" in result.failure.values[0]


def test_another_release_does_not_take_over_outcomes(problem_of, monkeypatch):
    problem = problem_of("y = k * t", PLAN, parameters=LINE, planned=True)
    before = trial_of(problem, sd=0.5).digest
    assert trial_of(problem, sd=0.5).digest == before
    monkeypatch.setattr("cgn_core.analysis.simulated.replicates.__version__", "99.0")
    assert trial_of(problem, sd=0.5).digest != before
