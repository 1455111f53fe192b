"""Variants, replicates and designs through real Snakemake and Dask."""

import json
import re
import shutil

import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.cli.main import main
from tests.support.analyses import EMAX
from tests.support.places import ROOT
from tests.support.studies import configure, new_study, snakemake

SMALL = {"solvers": ["lm"], "points": 4, "analysis": {"starts": 2}}
EMAX_FILE = {
    "parameters": {"Emax": [5, 20], "EC50": [1, 300]},
    "equations": "y = Emax * C / (EC50 + C)",
    "data": "emax.csv",
    "observe": {"y": {"sd": 0.5}},
    "candidates": {"high": {"set": {"C": 1000}, "samples": {"y": [0]}}},
}


def with_emax(directory):
    (directory / "config/problems/emax.csv").write_text(EMAX)
    (directory / "config/problems/plan.csv").write_text("C,DV\n1,\n10,\n100,\n1000,")
    (directory / "config/problems/emax.yaml").write_text(json.dumps(EMAX_FILE))
    return directory


def due(directory):
    output = snakemake(directory, "--dry-run")
    pattern = r"rule (\w+):(?:\n    .*)*?\n    wildcards: problem=([^,\n]+)"
    return set(re.findall(pattern, output.stdout + output.stderr))


@pytest.mark.slow
def test_a_study_compares_variants_and_keeps_the_replicates_that_it_has(tmp_path, capsys):
    emax = {"variants": {"known": {"fix": {"Emax": 11}}}, "design": {"outcomes": 2}}
    problems = {"emax": emax, "plan": {"replicates": 5}}
    study = with_emax(new_study(tmp_path / "study", problems=problems, **SMALL))
    (study / "config/problems/plan.yaml").write_text(json.dumps(EMAX_FILE | {"data": "plan.csv"}))
    result = snakemake(study)
    assert result.returncode == 0, result.stderr
    results = cgn.open_study(study / "results/mini")
    assert results.problems == ["emax", "emax-known", "plan"]
    assert results.design("emax").closed.values.tolist() == [[1, 1]]
    planned = cgn.load_problem(study / "config/problems/plan.yaml", variant={"planned": True})
    expected = cgn.replicates(planned, 7, solver="lm", points=4, starts=2)
    xr.testing.assert_equal(results.replicates("plan").lower, expected.lower[:5])
    index = (study / "reports/mini/index.html").read_text()
    assert all(words in index for words in ("5 simulated data sets", "“high” has the best", "ΔAIC"))
    assert not due(study)

    emax["variants"]["known"]["fix"]["Emax"] = 12
    problems["plan"]["replicates"] = 7
    configure(study, problems=problems, **SMALL)
    assert due(study) == {
        *((rule, "emax-known") for rule in ("fit", "analyse", "design", "page")),
        *((rule, "plan") for rule in ("replicate", "gather", "page")),
    }
    assert snakemake(study, "--until", "gather").returncode == 0
    xr.testing.assert_equal(results.replicates("plan").lower, expected.lower)
    kept = study.glob("results/mini/plan/replicates.outcomes/*/*")
    assert sum(len(file.read_text().strip().splitlines()) for file in kept) == 7
    assert main(["status", str(study / "results")]) == 0
    assert "plan: 7 replicate(s) done" in capsys.readouterr().out


@pytest.mark.slow
def test_replicates_that_cannot_be_made_are_named_in_the_report(tmp_path):
    study = new_study(tmp_path / "study", problems={"exact": {"replicates": 2}}, **SMALL)
    (study / "config/problems/exact.csv").write_text("TIME,DV\n1,2\n2,4\n3,6")
    exact = {"parameters": {"k": [1, 9]}, "equations": "y = k * t", "observe": {"y": {}}}
    (study / "config/problems/exact.yaml").write_text(json.dumps(exact | {"data": "exact.csv"}))
    assert snakemake(study).returncode == 1
    assert "noise from its analysis" in (study / "reports/mini/index.html").read_text()


@pytest.mark.slow
def test_a_directory_of_the_first_release_runs_variants_and_says_how_to_get_the_rest(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/release-1.zip", tmp_path)
    entry = {"variants": {"known": {"fix": {"Emax": 11}}}}
    configure(with_emax(tmp_path), problems={"emax": entry}, **SMALL)
    result = snakemake(tmp_path)
    assert result.returncode == 0, result.stderr
    assert "its candidates are not tried" in result.stderr
    assert "<polyline" in (tmp_path / "reports/mini/index.html").read_text()
    configure(tmp_path, problems={"emax": entry | {"replicates": 2}}, **SMALL)
    result = snakemake(tmp_path)
    assert result.returncode == 2
    assert re.search("problems.emax.replicates: .* To upgrade, run `cgn init`", result.stderr)


def test_the_stores_of_a_design_and_of_replicates_keep_opening(tmp_path):
    """The fixture is never regenerated."""
    shutil.unpack_archive(ROOT / "tests/fixtures/simulations-1.zip", tmp_path)
    study = cgn.open_study(tmp_path)
    assert study.design("emax").closed.sel(candidate="high", parameter="EC50") == 1
    assert study.replicates("plan").verdict.dims == ("replicate", "parameter")
    assert main(["report", str(tmp_path), "--out", str(tmp_path / "out"), "--no-analysis"]) == 0
    assert "How the replicates did" in (tmp_path / "out/plan.html").read_text()
    with pytest.raises(cgn.InputError, match="'emax' has no replicates here"):
        study.replicates("emax")


@pytest.mark.slow
def test_an_analysis_that_its_budget_cut_short_is_due_again_with_its_design(tmp_path):
    problems = {"emax": {"analysis": {"budget_seconds": 0}}, "ratio": None}
    study = with_emax(new_study(tmp_path / "study", problems=problems, **SMALL))
    assert snakemake(study).returncode == 0
    assert "design: it needs a finished analysis" in (study / "reports/mini/emax.html").read_text()
    assert due(study) == {(rule, "emax") for rule in ("analyse", "design", "page")}
