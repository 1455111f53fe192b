import shutil
from contextlib import nullcontext

import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.execution.evaluators import Evaluator
from cgn_core.study import simulations, work
from cgn_core.study.checks import check_plan
from cgn_core.study.plan import Plan
from tests.support.places import PROBLEMS, ROOT


@pytest.fixture
def plan(tmp_path):
    def plan(text):
        (tmp_path / "study.yaml").write_text(f"study: s\n{text}")
        return Plan([tmp_path / "study.yaml"], {}, ROOT)

    return plan


def test_labels_sizes_and_batches_of_seeds(plan):
    made = plan(
        "points: 50\nseeds: 5\nseeds_per_job: 2\n"
        "solvers: {cgn: , wide: {solver: lm, difference_step: 1e-3, points: 20}}\n"
        "problems: {ratio: , wavy: {points: 9, seeds: [7], solvers: {wide: {iterations: 3}}}}"
    )
    ratio, wavy = (made.problems[name].fits for name in ("ratio", "wavy"))
    assert [order.seeds for order in ratio.values()] == [[0, 1], [2, 3], [4]] * 2
    assert (ratio["cgn", 0].settings, ratio["wide", 0].settings) == (
        {"points": 50},
        {"points": 20, "difference_step": 0.001},
    )
    assert [
        (order.solver, order.settings["points"], order.settings["iterations"])
        for order in wavy.values()
    ] == [("lm", 9, 3)]


def test_each_subject_becomes_a_problem_with_a_safe_name(plan, write_problem):
    write_problem("y = k", "ID,DV\n1,5\n../x; rm,7\n1,6")
    made = plan("solvers: [lm]\nproblems: {own: {file: problem.yaml, each_subject: true}}")
    values = {
        name: planned.order.load().observations.values.tolist()
        for name, planned in made.problems.items()
    }
    assert values == {"own-1": [5, 6], "own-.._x_rm": [7]}


def test_spread_draws_around_the_start_values(plan):
    problem = (
        plan("solvers: [bfgs]\nproblems: {theophylline: {spread: 0.99}}")
        .problems["theophylline"]
        .order.load()
    )
    relative = cgn.fit(problem, "bfgs", points=400, iterations=0).x[0].values / problem.nominal
    assert 0.01 <= relative.min() < 0.05 < 1.95 < relative.max() <= 1.99
    assert relative.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "solvers: [cng]\nproblems: [ratio]",
            "line 2: solvers.cng: unknown solver 'cng'. Did you mean 'cgn'",
        ),
        (
            "solvers: {cgn: {gama: 1}}\nproblems: [ratio]",
            "line 2: solvers.cgn.gama: .* Did you mean 'gamma'",
        ),
        ("solvers: [cgn]\nproblems: [ration]", "line 3: .* Did you mean 'ratio'"),
        (
            "solvers: [cluster-newton]\nproblems: [phenobarbital]",
            "cluster-newton cannot run on phenobarbital",
        ),
        ("solvers: [cluster-newton]\nproblems: [midazolam_like]", "cannot use estimated noise"),
        ("solvers: {'../up': {solver: cgn}}\nproblems: [ratio]", "cannot be a name"),
        ("solvers: [cgn]\nproblems: {'a;b': ratio.yaml}", "cannot be a name"),
        ("solvers: [cgn]\nproblems: [ratio]\nseeds: [1, 1]", "listed twice"),
        ("solvers: [cgn]\nproblems: [ratio]\nseed: 1", "Did you mean 'seeds'"),
        (
            "solvers: [cgn]\nproblems: [ratio]\ncluster: {partition: 'a; reboot'}",
            "cluster.partition",
        ),
        ("solvers: [cgn]\nproblems: {p: problem.yaml}", "fails at every one"),
    ],
)
def test_a_bad_study_is_refused_when_it_is_read(plan, write_problem, text, message):
    write_problem("y = log(-k)")
    with pytest.raises(cgn.InputError, match=message):
        check_plan(plan(text))


ARMS = "ID,MG,AMT,TIME,DV\n" + "".join(
    f"{name},{mg},{mg},0,\n{name},{mg},,1,{mg / 2}\n{name},{mg},,2,{mg / 5}\n"
    for name, mg in (("α", 10), ("β", 50.0), ("c", 50))
)


def test_variants_and_left_out_values_are_problems_beside_the_plain_one(plan, write_problem):
    late = {"late": {"subject": "α", "samples": {"y": [9]}}}
    write_problem(
        "d/dt(y) = -k * c * y", ARMS, parameters={"k": [1, 2], "c": [1, 2]}, candidates=late
    )
    made = plan(
        "solvers: [lm]\nproblems:\n  p:\n    file: problem.yaml\n    leave_out: [MG, ID]\n"
        "    variants: {known: {fix: {c: 1}}}"
    )
    check_plan(made)
    loaded = {name: planned.order.load() for name, planned in made.problems.items()}
    assert {name: "".join(own.observations.subject[::2]) for name, own in loaded.items()} == {
        "p": "αβc",
        "p-known": "αβc",
        "p-without_MG_10": "βc",
        "p-without_MG_50": "α",
        "p-without_ID__": "βc",
        "p-without_ID___2": "αc",
        "p-without_ID_c": "αβ",
    }
    assert loaded["p-known"].parameter_names == ["k"]
    assert [name for name, own in made.problems.items() if own.design] == ["p", "p-known"]
    assert set(made.index_order().families.values()) == {"p"}


def test_an_order_changes_with_the_content_of_a_file_and_not_with_its_date(plan, tmp_path):
    for name in ("ratio.yaml", "ratio.csv"):
        shutil.copy(PROBLEMS / name, tmp_path)
    data, text = tmp_path / "ratio.csv", f"solvers: [lm]\nproblems: {{p: {tmp_path}/ratio.yaml}}"
    first = plan(text)
    data.touch()
    assert plan(text).jobs() == first.jobs()
    data.write_text(data.read_text() + "1,6,6.2\n")
    assert all(job not in first.jobs() for job in plan(text).jobs()[:-1])
    with pytest.raises(cgn.RunError, match=r"ratio\.csv has changed since the study started"):
        first.problems["p"].order.load()


def test_a_table_without_values_is_a_planned_design_of_which_only_replicates_run(
    plan, write_problem
):
    write_problem("y = k * t", "ID,TIME\n1,1\n1,2\n2,1\n2,3", observe={"y": {"sd": 1}})
    made = plan("problems: {p: {file: problem.yaml, replicates: 1000, leave_out: ID}}")
    check_plan(made)
    sizes = {name: (len(own.fits), len(own.replicates)) for name, own in made.problems.items()}
    assert sizes == dict.fromkeys(["p", "p-without_ID_1", "p-without_ID_2"], (0, 16))
    assert made.problems["p-without_ID_1"].order.load().observations.time.tolist() == [1, 3]


def test_a_design_asked_of_a_planned_problem_is_refused(plan, write_problem):
    write_problem("y = k * t", "TIME\n1\n2", observe={"y": {"sd": 1}})
    entry = "problems: {p: {file: problem.yaml, replicates: 4%s}}"
    with pytest.raises(cgn.InputError, match=r"design.*p is planned"):
        plan(entry % ", design: true")
    assert plan("design: true\n" + entry % "").problems["p"].design is None


@pytest.mark.parametrize(
    ("named", "expected"), [("", ("search", 60)), ("solvers: [lm]\n", ("lm", 250))]
)
def test_a_planned_population_gets_the_solver_that_fit_would_choose(
    plan, write_problem, named, expected, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    sections = {"observe": {"y": {"sd": 1}}, "random": [{"names": ["eta"], "omega": [[1]]}]}
    write_problem("y = k * exp(eta) * t", "ID,TIME\n1,1\n1,2\n2,1\n2,3", **sections)
    made = plan(named + "problems: {p: {file: problem.yaml, replicates: 2}}")
    check_plan(made)
    trial = simulations._trial(made.problems["p"].replicates[0])
    assert (trial.solver, trial.settings["points"]) == expected


@pytest.mark.parametrize("solver", ["search", "cgn-memory", "cgn"])
def test_a_population_gets_the_points_that_fit_would_give_it(plan, solver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = plan(f"solvers: [{solver}]\niterations: 0\nproblems: [theophylline_population]")
    order = made.problems["theophylline_population"].fits[solver, 0]
    monkeypatch.setattr(work, "access", lambda places: nullcontext(Evaluator))  # needs no cluster
    work.fit(order)
    run = xr.open_zarr(order.places.store(order.problem, solver, 0))
    assert run.points == cgn.fit(order.load(), solver, iterations=0).points


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (
            "variants:\n      v:\n        fixx: 1",
            "line 7: problems.theophylline.variants.v.fixx: unk",
        ),
        (
            "variants:\n      v:\n        fix: {kaa: 1}",
            "line 7: .*variants.v.fix.kaa: no parameter",
        ),
        ("variants:\n      v:\n        equations: |\n          y = (", "study.yaml, line 8"),
        ("variants: {v: {data: {keep: {X: 1}}}}", "line 5: .*variants.v: .*csv: no column 'X'"),
        ("variants: {v: {data: none.csv}}", "line 5: .*variants.v: .*none.csv: no such file"),
        (
            "variants: {v: {candidates: {c: {samples: {con: [1]}}}}}",
            "line 5: .*variants.v.candidates.c.samples.con: this is no output",
        ),
        ("variants: {v: {planned: true}}", "replicates: theophylline-v is planned"),
        ("variants: {a/b: {}}", "cannot be a name"),
        ("leave_out: IDD", "line 5: problems.theophylline.leave_out: .*Did you mean 'ID'"),
        ("leave_out: ID", "line 5: .*leave_out: the samples have 1 value"),
        ("replicates: 0", "line 5: .*replicates.count: input should be greater"),
        ("replicates: {count: 5, solver: cgn}", "replicates.solver: the problem has no solver"),
        ("replicates: 5\n    analysis: false", "line 5: .*replicates: each is analysed"),
        ("design: {leader: 2}", "line 5: .*design.leader: unknown key. Did you mean 'leaders'"),
    ],
)
def test_a_bad_variant_or_question_is_refused_with_its_place(plan, entry, message):
    with pytest.raises(cgn.InputError, match=message):
        check_plan(plan(f"solvers: [lm]\nproblems:\n  theophylline:\n    {entry}"))
