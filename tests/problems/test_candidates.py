"""A problem with a candidate must be the problem whose data file has those rows too."""

import numpy as np
import pytest

import cgn_core as cgn
from cgn_core.analysis.design.candidates import given_candidates, single_samples
from cgn_core.analysis.simulated.data import simulated

DECAY = "d/dt(a) = -k * c * WT * a\ny = a\nz = 2 * a"
SECTIONS = {"constants": {"c": 1}, "observe": {"y": {}, "z": {"error": "log"}}}
DATA = "ID,TIME,AMT,II,ADDL,WT,DVID,DV\nx,0,8,2,2,1,,\nx,1,,,,1,y,3\nw,0,4,,,2,,\nw,1,,,,2,z,1\n"


def fresh_predictions(problem, x):
    found = {}
    for candidate in given_candidates(problem, np.array([x], float)):
        extended, fresh = candidate.experiment
        predicted = extended.predict(x)[0]
        assert sorted(predicted[~fresh]) == pytest.approx(sorted(problem.predict(x)[0]))
        found[candidate.name] = predicted[fresh].tolist()
    return found


def test_new_arms_and_further_samples_are_predicted_with_their_doses(problem_of):
    arm = {"doses": [{"AMT": 5}], "samples": {"z": [1], "y": 2}, "set": {"WT": 3}}
    candidates = {
        "arm": arm,
        "two, faster": arm | {"subjects": 2, "set": {"WT": 1, "c": 2}},
        "after later doses": {"subject": "x", "samples": {"z": [5, 0.5]}},
        "dosed again": {"subject": "w", "doses": [{"TIME": 2, "AMT": 1}], "samples": {"y": [3]}},
    }
    found = fresh_predictions(problem_of(DECAY, DATA, candidates=candidates, **SECTIONS), [0.1])
    e = np.exp
    assert found["arm"] == pytest.approx([10 * e(-0.3), 5 * e(-0.6)])
    assert found["two, faster"] == pytest.approx([10 * e(-0.2), 5 * e(-0.4)] * 2)
    assert found["after later doses"] == pytest.approx(
        [16 * (e(-0.5) + e(-0.3) + e(-0.1)), 16 * e(-0.05)]
    )
    assert found["dosed again"] == pytest.approx([4 * e(-0.6) + e(-0.2)])


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        ("TIME;AMT;WT;DV\n8:00;8;1;\n9:30;;1;3,5", {"time": "clock"}, 8 * np.exp(-0.25)),
        ("T,AMT,WT,DV\n0,8,1,\n1,,1,3\n2,0,3,\n4,,5,1", {}, 8 * np.exp(-0.35)),
        ("T,AMT,WT,DV\n0,8,1,\n1,,1,3\n4,,5,1", {"covariates": "next"}, 8 * np.exp(-0.85)),
        ("TIME,AMT,OCC,WT,DV\n0,8,1,1,\n3,,1,1,3\n0,2,2,1,\n1,,2,1,1", {}, 2 * np.exp(-0.25)),
        ("ID,TIME,AMT,EVID,WT,DV\n1,1,8,1,1,0\n1,2,0,0,1,3", {"dialect": "nonmem"}, 6.885664),
    ],
)
def test_a_further_sample_follows_the_tables_own_rules(problem_of, data, options, expected):
    candidates = {"more": {"subject": 1, "samples": {"y": [2.5]}}}
    equations = "d/dt(y) = -k * WT * y"
    problem = problem_of(equations, data, candidates=candidates, data_options=options)
    assert fresh_predictions(problem, [0.1])["more"] == pytest.approx([expected])


def test_a_new_subject_takes_the_parameter_of_the_arm_that_it_is_set_to(problem_of):
    parameters = {"k": {"range": [0.1, 10], "per": "ID"}}
    candidates = {"as 2": {"set": {"ID": 2}, "samples": {"y": [3]}}}
    data = "ID,TIME,DV\n1,1,1\n2,1,2"
    problem = problem_of("y = k * t", data, parameters=parameters, candidates=candidates)
    assert fresh_predictions(problem, [5, 7]) == {"as 2": [21]}


def test_a_known_subject_keeps_its_random_effect_and_a_new_one_draws_its_own(problem_of):
    """The conjugate normal posterior: mean 4 * 2 / 5 and variance 1 / 5, plus the residual's 1."""
    candidates = {
        "old": {"subject": 1, "samples": {"y": [5]}},
        "new": {"samples": {"y": [5]}},
    }
    problem = problem_of(
        "y = k + eta + 0 * t",
        "ID,TIME,DV\n1,1,3\n1,2,3\n1,3,3\n1,4,3\n2,1,0",
        random=[{"names": ["eta"], "omega": 1, "fixed": True}],
        observe={"y": {"sd": 1}},
        candidates=candidates,
    )
    rng, x = np.random.default_rng(0), np.ones(1)
    expected = [(2.6, 1.2), (1, 2)]
    for own, moments in zip(given_candidates(problem, x[None]), expected, strict=True):
        whole, fresh = own.experiment
        values = [simulated(whole, x, 1, rng, fresh).observations.values[-1] for _ in range(400)]
        assert (np.mean(values), np.var(values)) == pytest.approx(moments, rel=0.2)


def test_a_covariate_that_only_the_table_knows_allows_no_new_times(problem_of):
    problem = problem_of("y = exp(-k * TAD) + 0 * t", "TIME,TAD,DV\n1,1,3\n13,1,3\n14,2,2")
    samples = single_samples(problem)
    assert [own.name for own in samples] == ["y at 1 again", "y at 13 again", "y at 14 again"]
    assert samples[2].experiment[0].predict([1])[0] == pytest.approx(np.exp([-1, -1, -2, -2]))


@pytest.mark.parametrize(
    ("candidate", "message"),
    [
        ({"samples": {"yy": [1]}}, r"samples.yy: this is no output under `observe`. Did you"),
        ({"samples": {"y": []}}, "samples.y: .*at least 1"),
        ({"sample": {"y": [1]}}, "sample: unknown key. Did you mean 'samples'"),
        ({"samples": {"y": [1]}}, ": WT varies in the data"),
        ({"samples": {"y": [1]}, "set": {"W": 1}}, "set.W: not a constant or a covariate"),
        ({"samples": {"y": [1]}, "subject": "v"}, "subject: no subject 'v' has samples"),
        ({"samples": {"y": [1]}, "subject": "x", "set": {"c": 2}}, "set.c: .*for a new subject"),
        ({"samples": {"y": [2]}, "subject": "x", "doses": [{"AMT": 1}]}, "doses: .*needs a TIME"),
        (
            {"samples": {"y": [2]}, "subject": "x", "doses": [{"AMT": 9, "TIME": 0.5}]},
            ": it would change the predictions of the samples that subject x already has",
        ),
        ({"samples": {"z": [1]}, "set": {"WT": 1}}, ": no value of z can be simulated"),
    ],
)
def test_a_bad_candidate_is_refused_with_its_place(problem_of, candidate, message):
    with pytest.raises(cgn.InputError, match=rf"problem.yaml, line \d: candidates.c\.?{message}"):
        fresh_predictions(problem_of(DECAY, DATA, candidates={"c": candidate}, **SECTIONS), [0.1])


def test_a_black_box_cannot_have_candidates(problem_of):
    with pytest.raises(cgn.InputError, match="`candidates` cannot be used with `python`"):
        problem_of(python="model.py:f", candidates={"c": {"samples": {"y": [1]}}})


def test_a_repeated_trough_comes_before_the_dose_at_its_time(problem_of):
    problem = problem_of("d/dt(y) = -k * y", "TIME,AMT,DV\n0,8,\n2,,1\n2,8,\n4,,1")
    whole, fresh = next(c for c in single_samples(problem) if c.name == "y at 2 again").experiment
    assert whole.predict([1])[0, fresh] == pytest.approx([8 * np.exp(-2)])


@pytest.mark.parametrize(
    ("data", "options", "output", "expected"),
    [
        ("1,1,y,9,\n2,1,y,9,", {"censored": "likelihood", "lloq": {"z": 50}}, "z", [50, 50]),
        ("1,1,y,9,1\n1,2,y,9,1\n1,3,y,9,1\n2,1,y,9,4", {"censored": "likelihood"}, "y", [1, 4]),
        ("1,1,y,9,\n1,2,y,<3,\n2,1,y,9,", {"censored": "drop"}, "y", [3, 3]),
    ],
)
def test_a_new_sample_has_its_own_limit_of_quantification(
    problem_of, data, options, output, expected
):
    new = {"samples": {output: [5]}}
    problem = problem_of(
        "y = k * t\nz = 2 * y",
        f"ID,TIME,DVID,DV,LLOQ\n{data}",
        observe={"y": {"sd": 1}, "z": {"sd": 1}},
        candidates={"new": new, "old": new | {"subject": 2}},
        data_options=options,
    )
    assert [own.noise.assay[own.fresh, 0].item() for own in problem.candidates.values()] == expected


MANY_DOSES = {"doses": [{"AMT": 1, "II": 1, "ADDL": 299}], "samples": {"y": [400]}}


@pytest.mark.parametrize(
    ("candidates", "message"),
    [
        (
            {"a": MANY_DOSES | {"doses": [{"AMT": 1, "II": 0.01, "ADDL": 30_000}]}},
            r"candidates\.a: too many doses.*300,010,000",
        ),
        ({"a": MANY_DOSES, "b": MANY_DOSES}, r"candidates\.b: too many doses.*6,000,000"),
        ({"a": {"samples": {"y": list(range(501))}}}, r"candidates\.a: too many samples"),
    ],
)
def test_the_limits_count_all_subjects_of_all_candidates(problem_of, candidates, message):
    crowds = {
        name: own | {"subjects": 10_000, "set": {"WT": 1}} for name, own in candidates.items()
    }
    with pytest.raises(cgn.InputError, match=message):
        problem_of(DECAY, DATA, candidates=crowds, **SECTIONS)


def test_a_scenario_has_the_same_limit_on_its_samples(problem_of):
    outputs = [f"{number} * y" for number in range(51)]
    scenario = {"outputs": outputs, "times": {"end": 1, "count": 100_000}}
    with pytest.raises(cgn.InputError, match=r"scenarios\.s: too many outputs x times"):
        problem_of(DECAY, DATA, scenarios={"s": scenario}, **SECTIONS)
