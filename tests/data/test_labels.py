"""Words and IDs that name a group."""

import pytest
import yaml

import cgn_core as cgn

PER = {"k": {"range": [0.1, 10], "per": "ARM"}}
TWINS = "ID,TIME,DV\n1.1,1,1\n1.10,1,2\n2,1,3"


def arms(*labels):
    return "ARM,TIME,DV\n" + "".join(f"{label},{t},1\n" for t, label in enumerate(labels))


@pytest.mark.parametrize("drug", ["keto", "200"])
def test_none_is_an_arm_and_no_gap(problem_of, drug):
    problem = problem_of("y = k", arms("none", drug, "none"), parameters=PER)
    assert problem.parameter_names == ["k[none]", f"k[{drug}]"]
    assert problem.predict([2, 3])[0].tolist() == [2, 3, 2]


def test_a_word_that_the_equations_ask_for_is_no_gap_to_another_comparison(problem_of):
    problem = problem_of(
        'y = k * (ARM == "EU") + (ARM == "NA")', arms("EU", "NA", "None", "EU", "")
    )
    assert problem.predict([5])[0].tolist() == [5, 1, 0, 5, 5]


@pytest.mark.parametrize("spelling", ["FED", "fed.", "\uff46ed", "fed\u200b"])
@pytest.mark.parametrize(
    ("equations", "sections"),
    [
        ("y = k", {"parameters": PER}),
        ('y = k * (ARM == "fed")', {}),
        ("y = k", {"data_options": {"ignore": {"ARM": "fed"}}}),
        ("y = k", {"data_options": {"keep": {"ARM": "fed"}, "dialect": "nonmem"}}),
        ("y = k", {"leave_out": {"ARM": "fed"}}),
    ],
)
def test_another_spelling_is_pointed_out(problem_of, spelling, equations, sections):
    (warning,) = problem_of(equations, arms("fed", spelling, "fasted"), **sections).reading.warnings
    assert f"line 3: the ARM {spelling!r} is taken as different from 'fed'" in warning


def test_labels_that_differ_in_a_sign_are_not_alike(problem_of):
    assert not problem_of("y = k", arms("HER2+", "HER2-"), parameters=PER).reading.warnings


def test_ids_that_are_the_same_number_do_not_merge_unremarked(problem_of):
    per_id = {"k": {"range": [0.1, 10], "per": "ID"}}
    with pytest.raises(cgn.InputError, match=r"subjects 1\.1 and 1\.10 are the same number"):
        problem_of("y = k", TWINS, parameters=per_id)
    (warning,) = problem_of("y = k", TWINS, leave_out={"ID": 1.1}).reading.warnings
    assert "matches two subjects, 1.1 and 1.10" in warning
    reused = problem_of(
        "y = k",
        TWINS + "\n1.1,1,4",
        parameters=per_id,
        data_options={"restart": "ID", "keep": {"DV": [1, 3, 4]}},
    )
    assert "subjects with the same ID share one parameter" in reused.reading.warnings[0]


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 70", "[70]"])
def test_the_recode_that_an_error_offers_can_be_pasted(problem_of, cell):
    data = f"TIME,DV,WT\n1,1,{cell}"
    with pytest.raises(cgn.InputError) as error:
        problem_of("y = k * WT", data)
    offered = yaml.safe_load(str(error.value).split("`")[1].replace("...", "70"))
    assert problem_of("y = k * WT", data, data_options=offered).predict([2]).item() == 140


def test_a_filter_says_that_it_misses_rows_whose_arm_is_only_implied(problem_of):
    data = "ID,ARM,TIME,DV\n1,fed,1,1\n1,,2,2\n2,fasted,1,3\n2,,2,4"
    (warning,) = problem_of("y = k", data, leave_out={"ARM": "fed"}).reading.warnings
    assert "line 3: no ARM, so the filter does not take this row" in warning
    flags = data.replace("fasted", "")
    assert not problem_of("y = k", flags, leave_out={"ARM": "fed"}).reading.warnings
