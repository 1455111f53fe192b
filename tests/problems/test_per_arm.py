import numpy as np
import pytest

import cgn_core as cgn
from tests.support.analyses import analysed

DATA = """ID,ARM,TIME,AMT,DV
7,fed,0,10,
7,,1,,3.1
7,,3,,1.1
2.0,fasted,0,10,
2.0,fasted,1,,5.4
2.0,fasted,3,,2.0
3,fed,0,20,
3,fed,2,,3.7
"""
MODEL = "d/dt(y) = -k * y; f(y) = F"
DOSES, TIMES = np.array([10, 10, 10, 10, 20]), np.array([1, 3, 1, 3, 2])


def per(column):
    return {"F": {"range": [0.1, 0.9], "per": column}, "k": [0.1, 2]}


@pytest.mark.parametrize(
    ("column", "names", "owner"),
    [
        ("ID", ["F[7]", "F[2]", "F[3]"], [0, 0, 1, 1, 2]),
        ("ARM", ["F[fed]", "F[fasted]"], [0, 0, 1, 1, 0]),
    ],
)
def test_each_value_of_the_column_has_a_parameter_of_its_own(problem_of, column, names, owner):
    problem, fractions = problem_of(MODEL, DATA, parameters=per(column)), np.array([0.2, 0.5, 0.8])
    assert problem.parameter_names == [*names, "k"]
    assert problem.predict([*fractions[: len(names)], 0.5])[0] == pytest.approx(
        DOSES * fractions[owner] * np.exp(-0.5 * TIMES)
    )


def test_rows_that_are_left_out_get_none(problem_of, write_problem):
    kept = problem_of(MODEL, DATA, parameters=per("ID"), data_options={"ignore": {"ID": 3}})
    alone = cgn.load_problem(write_problem(MODEL, DATA, parameters=per("ID")), subject="3")
    assert (kept.parameter_names, alone.parameter_names) == (["F[7]", "F[2]", "k"], ["F[3]", "k"])


def test_they_reach_scenarios_derived_quantities_and_the_structure(problem_of):
    scenario = {
        "doses": [{"AMT": 1}],
        "outputs": ["c"],
        "times": {"end": 1},
        "set": {"ARM": "fasted"},
    }
    problem = problem_of(
        f"{MODEL}; c = y / V",
        DATA,
        parameters=per("ARM") | {"V": [0.1, 10]},
        observe={"c": {"sd": 0.05}},
        derived={"food": "F[fed] / F[fasted]", "peak": "F[fasted] / V"},
        scenarios={"one": scenario},
    )
    result = analysed(problem)
    assert (result.structural == "unidentifiable").values.tolist() == [True, True, False, True]
    assert result.derived_best[0].item() == pytest.approx(3.1 / 5.4, rel=0.02)
    assert result.derived_verdict.values.tolist() == ["identifiable"] * 2
    assert result.band.sel(statistic="upper")[0, 0].item() == pytest.approx(
        result.derived_upper[1].item(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("column", "scenarios", "message"),
    [
        ("ARN", {}, "parameters.F.per.*Did you mean 'ARM'"),
        (
            "ID",
            {"s": {"outputs": ["y"], "times": {"end": 1}, "set": {"ID": 9}}},
            "no parameter is estimated",
        ),
    ],
)
def test_an_unknown_column_or_value_is_refused_with_its_place(
    problem_of, column, scenarios, message
):
    with pytest.raises(cgn.InputError, match=message):
        problem_of(MODEL, DATA, parameters=per(column), scenarios=scenarios)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"constants": {"ARM": 5}}, "ARM is a constant"),
        ({"data_options": {"dialect": "nonmem"}}, "ARM has empty cells"),
    ],
)
def test_a_row_that_would_belong_to_no_arm_is_refused(problem_of, more, cause):
    parameters = {"a": {"range": [1, 10], "per": "ARM"}}
    with pytest.raises(cgn.InputError, match=cause):
        problem_of(
            "y = a", "ID,TIME,DV,ARM\n1,1,1,1\n1,2,1,.\n2,1,1,2", parameters=parameters, **more
        )


def test_the_zeros_among_the_amounts_are_no_dose_level(problem_of):
    problem = problem_of(
        "d/dt(y) = 0; f(y) = a",
        "ID,TIME,AMT,DV\n1,0,1,.\n1,1,0,1\n2,0,2,.\n2,1,0,1",
        parameters={"a": {"range": [1, 10], "per": "AMT"}},
    )
    assert list(problem.parameter_names) == ["a[1]", "a[2]"]
    assert problem.predict([3, 5])[0] == pytest.approx([3, 10])


def test_the_bootstrap_warns_of_an_arm_that_it_often_leaves_out(problem_of):
    rng = np.random.default_rng(0)
    rows = [f"{i},{t},{rng.normal(3, 0.3)},{int(i > 0)}" for i in range(10) for t in (1, 2)]
    parameters = {"a": {"range": [1, 10], "per": "ARM"}}
    problem = problem_of("y = a", "ID,TIME,DV,ARM\n" + "\n".join(rows), parameters=parameters)
    result = analysed(problem, bootstrap=40, resample="case")
    assert [text for text in result.warnings if "leaves a[0] unchanged" in text]


BOX = """
import numpy as np
def predict(x):
    F, k = x.T[:, ..., None]
    return np.array([10, 10, 10, 10, 20]) * F * np.exp(-k * np.array([1, 3, 1, 3, 2]))
"""


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("sd", [None, "0.1 * F * y"])
@pytest.mark.parametrize("column", ["ID", "ARM", "AMT"])
def test_your_own_code_is_called_for_each_arm(problem_of, tmp_path, column, sd, vectorized):
    (tmp_path / "box.py").write_text(BOX)
    sections = {"parameters": per(column), "observe": {"y": {"sd": sd}}}
    sections["parameters"]["k"] = {"range": [0.1, 2], "per": "ARM"}
    equations = problem_of(MODEL, DATA, **sections)
    box = problem_of(None, DATA, python="box.py:predict", vectorized=vectorized, **sections)
    assert box.parameter_names == equations.parameter_names
    x = np.random.default_rng(0).uniform(0.2, 0.8, (3, len(box.nominal)))
    assert box.predict(x) == pytest.approx(equations.predict(x))
    assert box.objective(x) == pytest.approx(equations.objective(x))
    assert box.predict(x[:0]).shape == (0, 5)


def test_a_program_is_given_its_parameters_under_their_own_names(problem_of, tmp_path):
    (tmp_path / "box.sh").write_text(
        "head -1 parameters.csv | grep -qx F,k && F=$(tail -1 parameters.csv | cut -d, -f1) &&"
        "echo $F $F $F $F $F > predictions.csv"
    )
    box = problem_of(None, DATA, command=["sh", "box.sh"], parameters=per("ARM"))
    assert box.predict([0.2, 0.7, 1])[0] == pytest.approx([0.2, 0.2, 0.7, 0.7, 0.2])


def test_what_speaks_of_an_arm_that_is_left_out_is_passed_over(write_problem):
    treatment = {"doses": [{"AMT": 1}], "set": {"ARM": "fed"}}
    file = write_problem(
        MODEL,
        DATA.replace("7,,", "7,fed,"),
        parameters=per("ARM"),
        fix={"F[fed]": 0.5},
        derived={"food": "F[fed] / F[fasted]", "twice": "2 * F[ fasted ]"},
        constraints=["F[fed] < F[fasted]", "k < 1"],
        scenarios={"one": treatment | {"outputs": ["y"], "times": {"end": 1}}},
        candidates={"more": treatment | {"samples": {"y": 1}}},
    )
    left_out = cgn.load_problem(file, variant={"leave_out": {"ARM": "fed"}})
    for problem in (left_out, cgn.load_problem(file, subject="2")):
        assert problem.parameter_names == ["F[fasted]", "k"]
        assert [*problem.derived, *problem.scenarios, *problem.candidates] == ["twice"]
        assert problem.predict([0.2, 0.5])[0] == pytest.approx(2 * np.exp([-0.5, -1.5]))
        assert np.isnan(problem.objective([0.2, 1.5])).all()
    assert sum("no row with the ARM fed" in text for text in left_out.reading.warnings) == 5


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [
        (
            MODEL,
            "F[fastd]",
            r"derived\.r: no parameter is named F\[fastd\]\. Did you mean 'F\[fasted",
        ),
        (MODEL, "F", r"derived\.r: it may depend .* Choose from: F\[fed\], F\[fasted\], k\.$"),
        (MODEL + " * zzz", "k", "'zzz' is not a parameter.* Choose from: k, y, F, ID"),
    ],
)
def test_errors_name_arms_as_users_write_them(problem_of, model, text, message):
    with pytest.raises(cgn.InputError, match=message):
        problem_of(model, DATA, parameters=per("ARM"), derived={"r": text})


def test_a_chosen_subject_takes_the_place_of_those_that_the_file_keeps(write_problem):
    file = write_problem(MODEL, DATA, parameters=per("ID"), data_options={"keep": {"ID": 7}})
    assert cgn.load_problem(file, subject="3").parameter_names == ["F[3]", "k"]


@pytest.mark.parametrize(
    ("model", "column", "cause"),
    [
        ("ARM = 3; y = F * k", "ARM", "in the equations, ARM is not the data's column"),
        ("d/dt(ARM) = k; y = F", "ARM", "in the equations, ARM is not the data's column"),
        ("y = F * k", "TIME", "TIME is the running time"),
    ],
)
def test_a_column_that_the_equations_hide_is_refused(problem_of, model, column, cause):
    with pytest.raises(cgn.InputError, match=f"parameters.F.per: {cause}"):
        problem_of(model, "ID,TIME,DV,ARM\n1,1,1,1\n2,2,1,2", parameters=per(column))


def test_a_sample_before_any_dose_has_no_dose_level(problem_of):
    data = "ID,TIME,AMT,DV\n1,0,5,.\n1,1,.,1\n2,1,.,1"
    (warning,) = problem_of("d/dt(y) = F - k * y", data, parameters=per("AMT")).reading.warnings
    assert "some samples have no AMT, so F is 0" in warning
    assert not problem_of(MODEL, data, parameters=per("AMT")).reading.warnings


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *(
            (f"k * {call}", r"not the doses, which tad\(\)")
            for call in ("tad()", "tafd", "podo(y)")
        ),
        ("k * t", r"not the time\."),
        ("F", r"not ARM\."),
        ("F[fed] F[fasted]", r"unexpected 'F\[fasted\]' in 'F\[fed\] F\[fasted\]'"),
    ],
)
@pytest.mark.parametrize("section", ["derived", "constraints"])
def test_messages_about_formulas_use_the_users_names(problem_of, section, formula, message):
    entries = {"q": formula} if section == "derived" else [formula]
    with pytest.raises(cgn.InputError, match=message):
        problem_of(MODEL, DATA, parameters=per("ARM"), **{section: entries})
