"""A stored analysis is reused, and what is added to it equals a new one."""

import json

import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.stages import run_analysis
from cgn_core.cli.analysing import ReportCache
from cgn_core.cli.main import main
from cgn_core.execution.evaluators import Evaluator

FILE = {
    "parameters": {"a": [0.5, 20], "k": [0.05, 3]},
    "equations": "y = a * exp(-k * t)",
    "data": "data.csv",
    "observe": {"y": {"sd": 0.1}},
}
OPTIONS = AnalysisOptions(starts=4, structure_seconds=0)


@pytest.fixture
def simulated(monkeypatch):
    """The number of points in each batch that the model is given."""
    batches, simulate = [], cgn.Problem.simulate

    def counting(self, x, *arguments):
        batches.append(len(x))
        return simulate(self, x, *arguments)

    monkeypatch.setattr(cgn.Problem, "simulate", counting)
    return batches


@pytest.fixture
def written(tmp_path):
    (tmp_path / "data.csv").write_text("TIME,DV\n0,3.1\n1,1.7\n2,1.2\n3,0.6\n4,0.42\n5,0.2")

    def write(**changes):
        (tmp_path / "decay.yaml").write_text(json.dumps(FILE | changes))
        return cgn.load_problem(tmp_path / "decay.yaml")

    return write


def test_a_second_report_evaluates_nothing_and_no_budget_undoes_it(written, simulated, tmp_path):
    cgn.fit(written(derived={"area": "a / k"}), "lm", 4, store=tmp_path / "run.zarr")
    out = tmp_path / "report"
    report = ["report", str(tmp_path / "run.zarr"), "--out", str(out), "--option", "starts=4"]
    assert main(report) == 0
    verdicts = (out / "decay/verdicts.csv").read_text()
    simulated.clear()
    assert main([*report, "--option", "budget_seconds=0"]) == 0
    assert simulated == []
    assert (out / "decay/verdicts.csv").read_text() == verdicts

    problem = written()
    (out / "decay/mine.csv").touch()
    assert main(report) == 0
    assert not (out / "decay/derived.csv").exists()
    assert (out / "decay/mine.csv").exists()
    for page in ("decay.html", "index.html"):
        assert all(digest in (out / page).read_text() for digest in problem.sources.values())


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"derived": {"area": "a / k"}}),
        # Equal at the best fit, where their climbs start.
        ({"derived": {"rate": "k"}}, {"derived": {"rate": "min(k, 0.55)"}}),
        ({}, {"scenarios": {"later": {"outputs": ["y"], "times": {"end": 9}}}}),
    ],
)
def test_only_what_is_new_is_computed(written, simulated, tmp_path, before, after):
    runs, cache = [cgn.fit(written(), "lm", 4)], ReportCache(tmp_path, "decay")

    def counted(analyse, changes):
        evaluator = Evaluator(written(**changes))
        simulated.clear()
        return analyse(evaluator, runs, ["lm"], OPTIONS), sum(simulated)

    _, profiles = counted(run_analysis, {})
    expected, from_nothing = counted(run_analysis, after)
    counted(cache.analysis, before)
    result, evaluations = counted(cache.analysis, after)
    assert from_nothing - evaluations > 0.75 * profiles  # the quickest checks are repeated
    xr.testing.assert_equal(result, expected)
