"""The docs' examples, run as they are written."""

import re
import sys

import pytest
import yaml

import cgn_core as cgn
from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.cli.main import parser
from cgn_core.loading.problem_file.schema import OutputSpec, ProblemSpec, ScenarioSpec, Times
from cgn_core.models.expressions import FUNCTIONS
from cgn_core.population.options import RandomBlock
from cgn_core.problems.parameters import ParameterSpec
from cgn_core.simulation.options import OdeOptions
from cgn_core.solvers.registry import SOLVERS, solver_type
from cgn_core.study.config import ProblemEntry, ReplicatesEntry
from tests.support.places import ROOT, command

PROBLEM_FILE = (ProblemSpec, ParameterSpec, OutputSpec, ScenarioSpec, Times, OdeOptions)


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
        ("problems.md", [name for section in PROBLEM_FILE for name in section.model_fields]),
        ("population.md", RandomBlock.model_fields),
        ("interface.md", cgn.__all__),
        ("design.md", DesignOptions.model_fields),
        ("replicates.md", ReplicatesEntry.model_fields),
        ("studies.md", ProblemEntry.model_fields),
    ],
)
def test_every_option_and_function_is_documented(page, names):
    assert set(names) <= set(re.findall(r"\w+", (ROOT / "docs" / page).read_text()))


def test_every_flag_is_documented(capsys):
    page = (ROOT / "docs/interface.md").read_text()
    for name in re.findall(r"^    (\w+) ", parser().format_help(), re.M):
        with pytest.raises(SystemExit):
            parser().parse_args([name, "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    assert "--leave-out" in flags
    assert flags <= set(re.findall(r"--[a-z-]+", page))


def test_the_variants_of_the_manual_load(monkeypatch):
    monkeypatch.chdir(ROOT)
    example = yaml.safe_load(blocks("variants.md", "yaml"))
    ((name, entry),) = example["problems"].items()
    file = f"config/problems/{name}.yaml"
    variants = [None, *entry["variants"].values(), {"leave_out": example["leave_out"]}]
    assert len({cgn.load_problem(file, variant=each).fingerprint for each in variants}) == 4


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
