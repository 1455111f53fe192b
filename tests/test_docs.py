"""The docs' examples, run as they are written."""

import re
import sys

import pytest

import cgn_core as cgn
from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.models.expressions import FUNCTIONS
from cgn_core.solvers.registry import SOLVERS, solver_type
from cgn_core.study.config import ProblemEntry, ReplicatesEntry
from tests.support.places import ROOT, command


def blocks(page, language):
    return "\n".join(
        re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    )


@pytest.mark.slow
def test_the_tutorial_leads_to_the_verdict_that_it_quotes(tmp_path):
    result = command("bash", "-e", "-c", blocks("tutorial.md", "sh"), cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    verdict, *advice = blocks("tutorial.md", "text").replace("\n\n", "\n").splitlines()
    assert len(advice) == 2
    assert all(sentence in result.stdout for sentence in advice)
    design = cgn.open_study(tmp_path / "study/results/first").design("mine")
    assert design.closed.sel(candidate="intravenous arm").min() > 0.9
    assert design.closed.sel(candidate="late oral samples", parameter="F") == 0
    for report in ("mine", "first"):
        page = (tmp_path / "study/reports" / report / "mine.html").read_text()
        assert verdict in page
        assert all(words in page for words in ("CL / F", "V / F", "ka has two values that fit"))


def test_the_xarray_examples_run(tmp_path):
    (tmp_path / "config").symlink_to(ROOT / "config")
    result = command(sys.executable, "-c", blocks("stores.md", "python"), cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("page", "names"),
    [
        (
            "solvers.md",
            [name for solver in SOLVERS for name in solver_type(solver).options_type.model_fields],
        ),
        ("results.md", AnalysisOptions.model_fields),
        ("problems.md", FUNCTIONS),
        ("design.md", DesignOptions.model_fields),
        ("replicates.md", ReplicatesEntry.model_fields),
        ("studies.md", ProblemEntry.model_fields),
    ],
)
def test_every_option_and_function_is_documented(page, names):
    assert set(names) <= set(re.findall(r"\w+", (ROOT / "docs" / page).read_text()))


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
