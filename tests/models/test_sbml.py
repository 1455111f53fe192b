"""`sbml:` with an ordinary data file, against closed forms."""

import numpy as np
import pytest

from cgn_core.errors import InputError
from tests.support.sbml import sbml_text

TIMES = np.array([0.5, 1.5, 3.0])
SAMPLES = "TIME,DV\n" + "".join(f"{time},1\n" for time in TIMES)
DECAY = {
    "species": {"A": 3, "B": 0},
    "parameters": {"k": 9},
    "size": 2,
    "reactions": [("A", "B", "cell * k * A")],
}


@pytest.fixture
def sbml_problem(problem_of, tmp_path):
    def load(model, equations=None, data=SAMPLES, observe="A", **sections):
        (tmp_path / "model.xml").write_text(sbml_text(**model))
        sections = {"sbml": "model.xml", "observe": {observe: {}}, **sections}
        return problem_of(equations, data, **sections)

    return load


def predicted(problem, *point):
    return problem.predict(np.array([point]))[0]


def test_parameters_and_start_values_replace_the_models_own(sbml_problem):
    problem = sbml_problem(DECAY, observe="B", parameters={"k": [0.1, 10], "A_0": [1, 10]})
    assert predicted(problem, 0.4, 5) == pytest.approx(5 - 5 * np.exp(-0.4 * TIMES), rel=1e-5)
    assert [state.name for state in problem.symbolic.system.states] == ["A", "B"]


def test_a_dose_is_an_amount(sbml_problem):
    data = "TIME,AMT,RATE,CMT,DV\n0,8,8,B,.\n0.5,.,.,.,1\n3,.,.,.,1\n"
    problem = sbml_problem(DECAY, data=data, observe="B", constants={"A_0": 0})
    assert predicted(problem, 1) == pytest.approx([2, 4])


def test_columns_and_equations_give_values_to_ids(sbml_problem):
    problem = sbml_problem(
        DECAY,
        "k = log(2) / half_life\nsignal = 10 * A",
        "ID,TIME,A_0,DV\n1,2,4,1\n2,4,8,1\n",
        "signal",
        parameters={"half_life": [1, 10]},
    )
    assert predicted(problem, 2) == pytest.approx([20, 20], rel=1e-5)


def test_an_id_wins_over_a_built_in_name(sbml_problem):
    problem = sbml_problem({"parameters": {"k": 1, "pi": 7, "time": 20}}, observe="pi + time + t")
    assert predicted(problem, 1) == pytest.approx(27 + TIMES)


def test_the_file_is_part_of_the_fingerprint(sbml_problem):
    assert sbml_problem(DECAY).fingerprint != sbml_problem(DECAY | {"size": 3}).fingerprint


@pytest.mark.parametrize(
    ("change", "sections", "message"),
    [
        ({}, {"parameters": {"A": [1, 2]}}, "computes A. Its start value is named A_0"),
        ({"parameters": {"k": None}}, {"parameters": {"A_0": [1, 2]}}, "k has no value"),
        ({}, {"observe": "C"}, "'C' is not a parameter"),
    ],
)
def test_what_cannot_be_meant_is_refused(sbml_problem, change, sections, message):
    with pytest.raises(InputError, match=message):
        sbml_problem(DECAY | change, **sections)


@pytest.mark.parametrize(
    "resizing",
    [
        {"rates": {"A": "k", "cell": "0.5"}, "events": [("time >= 1", {"cell": "cell / 4"})]},
        {
            "rates": {"A": "k"},
            "rules": {"cell": "share * (2 + time / 2)"},
            "events": [("time >= 1", {"share": "0.25"})],
        },
    ],
)
def test_a_species_with_a_rate_rule_keeps_its_amount_when_resized(sbml_problem, resizing):
    model = {"species": {"A": 3}, "parameters": {"k": 9, "share": 1}, "size": 2, **resizing}
    expected = np.where(TIMES < 1, 3 + 2 * TIMES, 4 * 5 + 2 * (TIMES - 1))
    assert predicted(sbml_problem(model), 2) == pytest.approx(expected, rel=1e-5)


def test_a_message_names_a_dosed_species_by_its_id(sbml_problem):
    data = "TIME,AMT,CMT,DV\n0,8,A,.\n1,.,.,1\n"
    with pytest.raises(InputError, match=r"constants only, not A\. "):
        sbml_problem(DECAY, data=data, derived={"q": "k * A"})
