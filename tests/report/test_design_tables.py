import cgn_core as cgn
from cgn_core.report.design_tables import chances, limits


def test_what_the_structure_rules_out_has_no_monte_carlo_error_in_any_table(problem_of):
    problem = problem_of(
        "y = a * b * t",
        "TIME,DV\n1,2.1\n2,3.9",
        parameters={"a": [0.1, 10], "b": [0.1, 10]},
        observe={"y": {"sd": 0.1}},
        candidates={"later": {"samples": {"y": [9]}}},
    )
    analysis = cgn.analyse(problem, cgn.fit(problem, "lm", 4), starts=2)
    design = cgn.design(problem, analysis, outcomes=1)
    assert chances(design).texts[0][1:3] == ["ruled out"] * 2
    assert [row[2:4] for row in limits(design).texts] == [["ruled out", "–"]] * 2
