"""A variant must be the problem that editing the file would give."""

import json
import pickle
import shutil

import numpy as np
import pytest

import cgn_core as cgn
from tests.support.places import PROBLEMS, example

ARMS = "ID,ARM,TIME,DV\n1,a,1,2\n1,a,2,1\n2,b,1,4\n2,b,2,3\n3,<b,1,5\n"


def varied(name, **variant):
    return cgn.load_problem(PROBLEMS / f"{name}.yaml", variant=variant)


def test_keys_are_merged_replaced_and_removed(write_problem, tmp_path):
    file = write_problem(
        "y = c * exp(-k * t)",
        ARMS,
        constants={"c": 3},
        derived={"twice": "2 * k"},
        data_options={"ignore": {"ID": 3}},
    )
    (tmp_path / "other.csv").write_text("ID,TIME,DV\n3,1,9\n4,1,8\n4,2,7")
    changes = {"parameters": {"k": {"start": 2}, "c": (1, 9)}, "derived": None, "data": "other.csv"}
    problem = cgn.load_problem(file, variant=changes)
    assert problem.parameter_names == ["k", "c"]
    assert problem.nominal.tolist() == pytest.approx([2, 3])
    assert problem.parameters.range[:, 0].tolist() == [0.1, 10]
    assert problem.observations.values.tolist() == [8, 7]
    assert not problem.derived


def test_leaving_out_adds_to_what_the_file_ignores(write_problem):
    file = write_problem("y = k", ARMS, data_options={"ignore": {"ID": 1}})
    for left_out, values in (({"ID": 2}, [5]), ({"ARM": "<b"}, [4, 3])):
        problem = cgn.load_problem(file, variant={"leave_out": left_out})
        assert problem.observations.values.tolist() == values


def test_candidates_change_no_fingerprint_and_a_fixed_value_does(theophylline):
    candidates = {"late": {"subject": 1, "samples": {"conc": 48}}}
    assert varied("theophylline", candidates=candidates).fingerprint == theophylline.fingerprint
    digests = {varied("theophylline", fix={"ka": value}).fingerprint for value in (1, 2)}
    assert len(digests | {theophylline.fingerprint}) == 3
    pickle.dumps(varied("theophylline", candidates=candidates))


@pytest.mark.parametrize(
    ("name", "fix"),
    [
        ("theophylline", {"CL": 1.7}),
        ("theophylline_population", {"V_pop": 33, "var(eta_V)": 0.03, "corr(eta_ka,eta_k)": 0}),
    ],
)
def test_a_fixed_parameter_gives_the_objective_at_its_value(name, fix):
    whole, part = example(name), varied(name, fix=fix)
    values = dict(zip(whole.parameter_names, 1.1 * whole.nominal, strict=True)) | fix
    assert part.parameter_names == [each for each in values if each not in fix]
    assert part.objective([values[each] for each in part.parameter_names]) == pytest.approx(
        whole.objective(list(values.values()))
    )


@pytest.mark.parametrize("own_code", [False, True])
def test_one_arm_or_all_can_be_fixed_also_for_a_black_box(write_problem, tmp_path, own_code):
    (tmp_path / "model.py").write_text("def f(x): return [x[0] * x[1] * t for t in (1,2,1,2,1)]")
    parameters = {"F": {"range": [0.1, 9], "per": "ID", "start": 4}, "k": [0.1, 10]}
    model = {"python": "model.py:f"} if own_code else {"equations": "y = F * k * t"}
    file = write_problem(data=ARMS, parameters=parameters, **model)
    for fix, x, expected in (
        ({"F[2]": 7}, [1, 3, 2], [2, 4, 14, 28, 6]),
        ({"F[2]": 7, "F": 1}, [2], [2, 4, 14, 28, 2]),
        (["F"], [2], [8, 16, 8, 16, 8]),
        ({"k": 1}, [1, 2, 3], [1, 2, 2, 4, 3]),
    ):
        assert cgn.load_problem(file, variant={"fix": fix}).predict(x)[0].tolist() == expected
    assert cgn.load_problem(file, variant={"leave_out": {"ID": 1}}).predict([2, 3, 5]).tolist() == [
        [10, 20, 15]
    ]


def test_a_petab_variant_is_the_problem_with_edited_tables(reference, tmp_path):
    folder = shutil.copytree(next(reference.glob("petab_benchmarks/Boehm*")), tmp_path / "copy")
    file = next(folder.glob("*.yaml"))
    fix = {"k_phos": 15000.0, "sd_pSTAT5A_rel": 4.0}
    variant = cgn.load_problem(file, variant={"fix": fix, "leave_out": {"time": [0, 240]}})
    for path in folder.glob("*.tsv"):
        path.chmod(0o644)
        header, *rows = (line.split("\t") for line in path.read_text().splitlines() if line)
        rows = [dict(zip(header, row, strict=False)) for row in rows]
        for row in rows:
            if row.get("parameterId") in fix:
                row |= {"estimate": "0", "nominalValue": str(fix[row["parameterId"]])}
        rows = [row.values() for row in rows if float(row.get("time", 1)) not in (0, 240)]
        path.write_text("".join("\t".join(row) + "\n" for row in [header, *rows]))
    edited = cgn.load_problem(file)
    assert variant.parameter_names == edited.parameter_names
    x = 1.1 * edited.nominal
    assert variant.objective(x) == pytest.approx(edited.objective(x), rel=1e-6)
    with pytest.raises(cgn.InputError, match=r"leave_out\.time: no sample has the value '7'"):
        cgn.load_problem(file, variant={"leave_out": {"time": [5, 7]}})
    with pytest.raises(cgn.InputError, match="variant: observe: a PEtab problem takes `fix`"):
        cgn.load_problem(file, variant={"observe": {}})


@pytest.mark.parametrize(
    ("variant", "message"),
    [
        ({"fixx": {}}, "variant: fixx: unknown key. Did you mean 'fix'"),
        ({"fix": {"kaa": 1}}, "variant: fix.kaa: no parameter .* Did you mean 'ka'"),
        ({"fix": {"ka": "high"}}, "variant: fix.ka: expected a finite number"),
        ({"fix": ["ka", "CL", "V"]}, "variant: fix: it leaves nothing"),
        ({"parameters": {"kaa": {"start": 1}}}, "variant: parameters.kaa: .* Did you mean 'ka'"),
        ({"parameters": {"kaa": [1, 2]}}, "variant: parameters.kaa: .* nothing uses it"),
        ({"constants": {"Vv": 30}}, "variant: constants.Vv: .* Did you mean 'V'"),
        ({"data": {"ignor": {}}}, "variant: data.ignor: unknown key. Did you mean 'ignore'"),
        ({"leave_out": {"DOSE": 1}}, "variant: .*theophylline.csv: no column 'DOSE'"),
        ({"leave_out": "ID"}, "variant: leave_out: give a column and its value"),
        ({"parameters": {"ka": {"start": -1}}}, "variant: .*theophylline.yaml, line 5: param"),
        ({"random": None}, "variant: random: `null` removes a key, and the problem file has none"),
        ({"fix": {"ka": object()}}, "variant: it must map"),
    ],
)
def test_a_bad_variant_is_refused_with_its_place(variant, message):
    with pytest.raises(cgn.InputError, match=f"^{message}"):
        varied("theophylline", **variant)


@pytest.mark.parametrize(
    "data",
    [
        "TIME,AMT,DVID\n0,5,\n1,,y\n1,,z\n2,,y\n2,,z",
        "TIME,AMT,DVID,DV\n0,5,,.\n1,,y,.\n1,,z,0\n2,,y,\n2,,z,",
        "TIME,AMT,y,z\n0,5,,\n1,,,\n2,,,",
    ],
)
def test_a_planned_design_predicts_but_is_not_fitted(problem_of, data, caplog):
    equations, observe = "d/dt(y) = -k * y\nz = 2 * y", {"y": {"error": "log"}, "z": {}}
    problem = problem_of(equations, data, observe=observe, planned=True)
    assert problem.predict([1])[0] == pytest.approx(np.outer(5 / np.exp([1, 2]), [1, 2]).ravel())
    assert "Observations of z: 2 at times 1, 2; planned" in json.dumps(problem.reading.lines)
    assert not caplog.text
    with pytest.raises(cgn.InputError, match="a planned design has no values to fit"):
        cgn.fit(problem)


@pytest.mark.parametrize("dialect", [None, "nonmem"])
def test_leaving_out_takes_samples_and_spares_the_doses_of_those_that_stay(write_problem, dialect):
    data = "ID,TIME,AMT,EVID,DV\n1,0,8,1,0\n1,1,0,0,3\n1,1,8,1,0\n1,2,0,0,4\n2,0,8,1,0\n2,1,0,0,3"
    file = write_problem("d/dt(y) = -k * y", data, data_options={"dialect": dialect})
    problem = cgn.load_problem(file, variant={"leave_out": {"TIME": 1}})
    assert problem.predict([1])[0] == pytest.approx([8 * np.exp(-2) + 8 * np.exp(-1)])
    assert not problem.reading.warnings
    with pytest.raises(
        cgn.InputError, match=r"variant: leave_out\.ID: no sample has the value '7'"
    ):
        cgn.load_problem(file, variant={"leave_out": {"ID": [1, 7]}})


def test_what_a_file_fixes_is_replaced_freed_and_fingerprinted(write_problem):
    file = write_problem("y = a * k", parameters={"a": [1, 4], "k": [1, 4]}, fix=["a"])
    for variant, names in (
        ({"fix": []}, ["a", "k"]),
        ({"fix": ["k"]}, ["a"]),
        ({"parameters": {"a": [1, 9]}}, ["a", "k"]),
    ):
        assert cgn.load_problem(file, variant=variant).parameter_names == names
    moved = cgn.load_problem(file, variant={"parameters": {"a": {"start": 3}}, "fix": ["a"]})
    assert moved.predict([1]).item() == 3
    assert moved.fingerprint != cgn.load_problem(file).fingerprint


@pytest.mark.parametrize("dialect", [None, "nonmem"])
@pytest.mark.parametrize(
    ("variant", "message"),
    [
        ({"data": {"ignore": {"ID": 7}}}, "data.ignore.ID: no row has the ID '7'. Choose from: 1,"),
        ({"data": {"ignore": {"ARM": ["a", "B"]}}}, "data.ignore.ARM: no row .* mean 'b'"),
        ({"data": {"keep": {"TIME": [1, "> 2h"]}}}, "data.keep.TIME: no row has the TIME '> 2h'"),
        ({"data": {"keep": {"TIME": "< 9"}}}, "data.keep: it leaves the same rows as the plain"),
        ({"data": {"ignore": {"DV": 5}}}, "data.ignore.DV: it leaves the same rows as the plain"),
        ({"leave_out": {"ID": [1, 2]}}, "leave_out: it leaves no samples"),
    ],
)
def test_a_filter_that_a_variant_adds_must_do_something(write_problem, dialect, variant, message):
    file = write_problem("y = k", ARMS, data_options={"dialect": dialect, "ignore": {"ID": 3}})
    with pytest.raises(cgn.InputError, match=f"^variant: {message}"):
        cgn.load_problem(file, variant=variant)


@pytest.mark.parametrize("dialect", [None, "nonmem"])
def test_a_variant_may_repeat_or_lift_the_files_own_filters(write_problem, dialect):
    file = write_problem("y = k", ARMS, data_options={"dialect": dialect, "ignore": {"ID": [3, 9]}})
    assert "no row has the ID 9 given under `ignore`" in cgn.load_problem(file).reading.warnings[0]
    for ignored, subject, values in (
        ([1, 3, 9], None, [4, 3]),
        ([3, 9], None, [2, 1, 4, 3]),
        ([1, 3], "2", [4, 3]),
        (None, None, [2, 1, 4, 3, 5]),
    ):
        variant = {"data": {"ignore": {"ID": ignored}}}
        problem = cgn.load_problem(file, subject=subject, variant=variant)
        assert problem.observations.values.tolist() == values


def test_a_value_fixed_outside_the_domain_is_pointed_out(write_problem):
    parameters = {"F": {"range": [0.1, 0.9], "scale": "logit"}, "a": [1, 2], "k": [1, 2]}
    parameters["V"] = {"range": [1, 2], "bounds": [None, 5]}
    file = write_problem("y = F * k * a / V", parameters=parameters)
    for fix, domains in (
        ({"F": 1, "k": 0, "V": 5}, []),
        ({"F": 70, "k": -1, "V": 6}, ["0 to 1.", "0 to inf.", "0 to 5."]),
    ):
        warnings = cgn.load_problem(file, variant={"fix": fix}).reading.warnings
        assert [text.partition("domain, ")[2] for text in warnings] == domains


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        ("TIME,DV,W\n08:00,9,1\n09:00,1,1\n10:00,2,1", {"time": "clock"}, [1, 2]),
        ("TIME,DV,W\n0,9,1\n1,1,1\n2,2,1", {"dialect": "nonmem"}, [1, 2]),
        ("TIME,DV,W\n0,1,1\n1,9,5\n2,2,5", {}, [0, 6]),
        ("TIME,DV,W\n0,9,3\n1,1,\n2,2,", {}, [3, 6]),
    ],
)
def test_leaving_out_a_sample_changes_no_other_prediction(write_problem, data, options, expected):
    file = write_problem("d/dt(y) = k * W", data, data_options=options)
    problem = cgn.load_problem(file, variant={"leave_out": {"DV": 9}})
    assert problem.observations.values.tolist() == [1, 2]
    assert problem.predict([1])[0] == pytest.approx(expected)


def test_leaving_out_adds_to_what_the_file_leaves_out_also_under_our_name(write_problem):
    options = {"columns": {"GROUP": "ARM"}}
    file = write_problem("y = k", ARMS, leave_out={"GROUP": "a"}, data_options=options)
    problem = cgn.load_problem(file, variant={"leave_out": {"GROUP": "b"}})
    assert problem.observations.values.tolist() == [5]
