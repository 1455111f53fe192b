import json

import numpy as np
import pytest

import cgn_core as cgn
from cgn_core.analysis.structure.arms import representative_arms
from cgn_core.cli.main import main
from tests.support.analyses import CASES, ORAL
from tests.support.places import PROBLEMS, example

WITH_F = ORAL + "\nf(gut) = F"
SAMPLES = "".join(f"1,{t},,,,1\n" for t in (1, 4, 30, 47))


def unidentifiable(problem):
    labels = cgn.structure(problem).structural.to_series()
    assert "unknown" not in labels.values
    return set(labels.index[labels == "unidentifiable"])


def labels_of(problem):
    return cgn.structure(problem).structural.to_series().to_dict()


def ranges(*names):
    return dict.fromkeys(names, (0.1, 3))


@pytest.mark.parametrize("case", sorted(CASES.iterdir()), ids=lambda case: case.name)
def test_textbook_models_get_their_known_labels(case):
    known = json.loads((case / "expected.json").read_text())["structural"]
    expected = {name for name, label in known.items() if label == "non"}
    assert unidentifiable(cgn.load_problem(case / "problem.yaml")) == expected


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,0,100,gut,,\n1,12,50,gut,,\n", {"F", "CL", "V"}),
        ("1,0,100,gut,20,\n", set()),
        ("1,0,100,gut,,\n1,24,50,central,,\n", set()),
        ("1,0,100,gut,,\n2,0,50,central,,\n2,1,,,,1\n", set()),
        ("1,0,100,gut,,\n2,0,50,central,,\n", {"F", "CL", "V"}),
        ("1,0,100,central,,\n", {"F", "ka"}),
    ],
    ids=[
        "two oral doses",
        "an input whose length F sets",
        "an intravenous dose later",
        "an intravenous arm",
        "one that is never observed",
        "no oral dose",
    ],
)
def test_the_real_arms_and_doses_are_judged(problem_of, rows, expected):
    data = f"ID,TIME,AMT,CMT,RATE,DV\n{rows}{SAMPLES}"
    parameters = ranges("ka", "CL", "V") | {"F": [0.2, 0.9]}
    assert unidentifiable(problem_of(WITH_F, data, parameters=parameters)) == expected


def test_a_lag_and_a_steady_state_hide_no_flat_direction(problem_of):
    data = "TIME,AMT,SS,II,DV\n0,100,1,12,\n1,,,,1\n11,,,,1"
    problem = problem_of(
        WITH_F + "\nalag(gut) = lag", data, parameters=ranges("ka", "CL", "V", "F", "lag")
    )
    assert unidentifiable(problem) == {"F", "CL", "V"}


@pytest.mark.parametrize(("weights", "expected"), [((70, 70), {"k", "power"}), ((50, 70), set())])
def test_a_covariates_effect_needs_two_values_of_it(problem_of, weights, expected):
    data = "ID,TIME,WT,DV\n" + "".join(f"{i},2,{w},1\n" for i, w in enumerate(weights))
    equations = "d/dt(y) = -k * (WT / 60)^power * y; y(0) = 1"
    assert unidentifiable(problem_of(equations, data, parameters=ranges("k", "power"))) == expected


def test_only_the_outputs_with_rows_count_and_an_sd_is_observed_too(problem_of):
    problem = problem_of(
        "y = a * b * exp(-k * t); z = a",
        "TIME,DV,DVID\n1,1,y\n2,1,y",
        parameters=ranges("a", "b", "k", "s"),
        observe={"y": {"sd": "s * y"}, "z": {"sd": 1}},
    )
    assert unidentifiable(problem) == {"a", "b"}


def test_an_effect_too_weak_for_numbers_is_still_proven(problem_of):
    parameters = {"Vmax": [1e11, 1e12], "Km": [1e11, 1e12]}
    equations = "d/dt(y) = -Vmax * y / (Km + y); y(0) = 1"
    labels = cgn.structure(problem_of(equations, "TIME,DV\n3,1", parameters=parameters)).structural
    assert labels.values.tolist() == ["identifiable"] * 2


def test_the_side_of_a_switch_that_no_arm_reaches_is_not_vouched_for(problem_of):
    equations = "d/dt(y) = -ifelse(y > 50, fast, k) * y; y(0) = 1"
    result = cgn.structure(problem_of(equations, "TIME,DV\n3,1", parameters=ranges("k", "fast")))
    assert result.structural.sel(parameter="fast") != "identifiable"


def test_what_cannot_be_judged_is_unknown_and_says_why():
    function = cgn.Problem.from_function(np.square, [1.0], {"a": (0.1, 10)})
    for problem, seconds, reason in (
        (function, 20, "black box"),
        (example("phenobarbital"), 20, "random effects"),
        (example("rough_circle"), 0.2, "ran out of time"),
    ):
        result = cgn.structure(problem, seconds=seconds)
        assert set(result.structural.values) == {"unknown"}
        assert reason in result.summary
    with pytest.raises(cgn.InputError, match="seconds"):
        cgn.structure(function, seconds=-1)


def test_check_says_it_before_anything_is_fitted(capsys):
    assert main(["check", str(PROBLEMS / "ratio.yaml")]) == 0
    assert "No data of this kind can determine theta1 and theta2." in capsys.readouterr().out


def test_arms_that_differ_only_in_when_a_covariate_changes_are_both_kept(problem_of):
    rows = [f"{i},0,1,,0\n{i},{switch},,0.5,1\n{i},5,,0.1,1" for i, switch in ((1, 1), (2, 3))]
    problem = problem_of("d/dt(y) = -k * (1 + ON) * y", "ID,TIME,AMT,DV,ON\n" + "\n".join(rows))
    arms, complete = representative_arms(problem.symbolic, 5)
    assert (len(arms), complete) == (2, True)


@pytest.mark.parametrize("covariates", ["previous", "next"])
def test_a_period_without_drug_says_nothing_of_that_periods_slope(problem_of, covariates):
    problem = problem_of(
        "d/dt(x) = -k * x; y = base + slope * x",
        "TIME,AMT,DV,P\n0,,1,1\n5,,1,1\n10,100,,2\n11,,1,2\n15,,1,2",
        parameters=ranges("k", "base") | {"slope": {"range": [0.1, 3], "per": "P"}},
        data_options={"covariates": covariates},
    )
    assert labels_of(problem)["slope[1]"] != "identifiable"


def test_rows_that_take_turns_at_each_time_are_read_in_between(problem_of):
    equations = "d/dt(x) = -k * x; y = ifelse(FLAG == 1, a + b * x + c * x^2, x)"
    data = "TIME,AMT,DV,FLAG\n0,1,,0\n1,,1,1\n1,,1,2\n3,,1,1\n3,,1,2"
    assert not unidentifiable(problem_of(equations, data, parameters=ranges("k", "a", "b", "c")))


def test_a_sample_just_before_the_dose_counts(problem_of):
    equations, data = "d/dt(x) = -k * x; x(0) = x0; y = x / V", "TIME,AMT,DV\n0,,1\n0,10,\n3,,1"
    assert not unidentifiable(problem_of(equations, data, parameters=ranges("k", "x0", "V")))


def test_one_group_among_many_is_an_arm_of_its_own(problem_of):
    data = "ID,TIME,AMT,DV,G\n" + "".join(f"{i},0,1,,{i}\n{i},2,,1,{i}\n" for i in range(1, 21))
    equations = "d/dt(x) = -ifelse(G == 2, k2, k) * x; y = x / ifelse(G == 2, V2, V)"
    assert not unidentifiable(problem_of(equations, data, parameters=ranges("k", "k2", "V", "V2")))


def test_hundreds_of_doses_are_still_sampled_closely(problem_of):
    equations = "d/dt(x) = -k * x; dur(x) = length; y = x / V"
    data = "TIME,AMT,ADDL,II,DV\n0,100,200,200,\n40100,,,,1"
    assert not unidentifiable(problem_of(equations, data, parameters=ranges("k", "V", "length")))


def test_rounding_a_logarithm_does_not_make_collinear_terms_identifiable(problem_of):
    data = "C,DV\n1,1\n3,1\n7,1\n11,1\n13,1"
    problem = problem_of("y = a * log10(C) + b * log(2 * C) + c", data, parameters=ranges(*"abc"))
    assert "identifiable" not in labels_of(problem).values()


def test_a_sum_does_not_determine_its_larger_term(problem_of):
    parameters = {"a": [1e-10, 1e-9], "b": [0.1, 3]}
    assert unidentifiable(problem_of("y = (a + b) * t", parameters=parameters)) == {"a", "b"}


def test_an_infusion_of_which_nothing_arrives_determines_nothing(problem_of):
    data = "TIME,AMT,RATE,DV,ACTIVE\n0,100,10,,0\n3,,,1,0"
    problem = problem_of("d/dt(y) = -k * y; f(y) = ACTIVE", data)
    assert unidentifiable(problem) == {"k"}


@pytest.mark.parametrize(("rate", "lag"), [(0, "; alag(x) = lag"), (1, "")])
def test_a_doses_arrival_or_end_is_not_ruled_out_unseen(problem_of, rate, lag):
    """A bolus's jump shows its lag, and the end of an infusion of given rate shows F."""
    problem = problem_of(
        f"d/dt(x) = -k * x; f(x) = F; y = x / V{lag}",
        f"TIME,AMT,RATE,DV\n0,100,{rate},\n4,,,1",
        parameters=ranges("k", "F", "V", *["lag"] * bool(lag)),
    )
    assert labels_of(problem)["lag" if lag else "F"] != "unidentifiable"


def test_as_many_flat_directions_need_not_be_the_same_ones(problem_of):
    """The exact test sees k + b at the first instant, but from then on the rate is k."""
    data = "TIME,DV,Z\n0,1,1\n0,1,0\n2,1,0"
    problem = problem_of("d/dt(y) = -(k + b * Z) * y; y(0) = 1", data, parameters=ranges("k", "b"))
    assert labels_of(problem)["k"] != "unidentifiable"


@pytest.mark.parametrize(("highest", "label"), [(0.6, "identifiable"), (30, "unknown")])
def test_a_threshold_that_may_never_be_crossed_is_unknown(problem_of, highest, label):
    equations = "d/dt(y) = -ifelse(y > level, fast, k) * y; y(0) = 1"
    parameters = {"k": [0.2, 0.3], "fast": [0.5, 1]}
    parameters["level"] = {"range": [0.4, highest], "start": 0.5}
    labels = labels_of(problem_of(equations, "TIME,DV\n10,1", parameters=parameters))
    assert labels == {"k": "identifiable", "fast": label, "level": label}
