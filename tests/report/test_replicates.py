import math

import pytest

import cgn_core as cgn
from cgn_core.report.content import Subject
from cgn_core.report.pages import write_index, write_page
from cgn_core.report.replicate_items import performance_texts


def test_replicates_that_failed_are_not_passed_off_as_undetermined(problem_of, tmp_path):
    problem = problem_of("y = k * t", "TIME\n1\n2", observe={"y": {"sd": 0.1}}, planned=True)
    replicates = cgn.replicates(problem, 2, solver="lm", points=2, budget_seconds=0)
    write_page(Subject("plan", [], [], [], replicates=replicates), tmp_path, "study")
    index = write_index(["plan"], tmp_path, "study").read_text()
    assert "2 of 2 could not be analysed" in index.partition("<section")[0]
    assert "Limits of the replicates" not in (tmp_path / "plan.html").read_text()


@pytest.mark.parametrize(
    ("truth", "bias", "error", "text"),
    [
        (100, 39.59654, 7.9e-5, "39.60 % ± 0.00"),
        (100, -0.006, 2.6, "0.0 % ± 2.6"),
        (100, -74.4, 12.3, "−74 % ± 12"),
        (100, 5.812, math.nan, "5.812 %"),
        (100, 3.3e12, 1.2e12, "3.3e+12 % ± 1.2e+12"),
        (0, 0.00312, 0.00041, "0.00312 ± 0.00041"),
    ],
)
def test_a_figure_and_its_error_end_at_the_same_digit(truth, bias, error, text):
    others = {
        f"{name}{end}": math.nan
        for name in ("identifiable", "width", "coverage")
        for end in ("", "_error")
    }
    row = {"truth": truth, "bias": bias, "bias_error": error, **others}
    assert performance_texts(row)["bias"] == text
