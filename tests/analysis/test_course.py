"""Checkpoints, the budget, and progress."""

import itertools
import sys
import time

import numpy as np
import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.cli.main import main
from cgn_core.execution import evaluators, progress, recollection
from tests.support.places import PROBLEMS, ROOT, command

TIMES = np.arange(6.0)
DECAY = "TIME,DV\n0,3.1\n1,1.7\n2,1.2\n3,0.6\n4,0.42\n5,0.2"


@pytest.mark.slow
def test_an_analysis_killed_at_ten_moments_ends_as_an_uninterrupted_one(tmp_path):
    script = ROOT / "tests/support/crash_analysis.py"
    result = command(sys.executable, script, PROBLEMS / "theophylline.yaml", tmp_path)
    assert result.returncode == 0, result.stderr
    whole, *resumed = map(int, result.stdout.split())
    assert len(resumed) == 10
    assert min(resumed) < 0.7 * whole
    assert not list(tmp_path.iterdir())


def test_a_slow_model_is_resumed_in_the_middle_of_a_step(tmp_path, monkeypatch):
    monkeypatch.setattr(recollection, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(recollection, "_BYTES_A_SECOND", np.inf)
    calls, last = [], [np.inf]

    def model(x):
        calls.append(x)
        if len(calls) > last[0]:
            raise KeyboardInterrupt
        return x[0] * np.exp(-x[1] * TIMES)

    values = [3.1, 1.7, 1.2, 0.6, 0.42, 0.2]
    problem = cgn.Problem.from_function(model, values, {"a": (0.5, 20), "k": (0.05, 3)})
    run = cgn.fit(problem, "cgn", 10)
    calls.clear()
    whole, total = cgn.analyse(problem, run), len(calls)
    calls.clear()
    last[0] = 600
    with pytest.raises(KeyboardInterrupt):
        cgn.analyse(problem, run, checkpoint=tmp_path)
    last[0] = np.inf
    xr.testing.assert_identical(cgn.analyse(problem, run, checkpoint=tmp_path), whole)
    assert len(calls) - total < 150  # one batch, and the check that it is the same function


@pytest.fixture
def decay(problem_of):
    """Only a * b is determined. `k` has a prior, so its limits are profiled twice."""

    def make(**changes):
        sections = {
            "parameters": {
                "a": [0.5, 20],
                "b": [0.5, 20],
                "k": {"range": [0.05, 3], "prior": {"median": 0.5, "sd": 2}},
            },
            "observe": {"y": {"sd": 0.1}},
            "derived": {"half_life": "log(2) / k"},
            "scenarios": {"later": {"outputs": ["y"], "times": {"end": 9}}},
        }
        return problem_of("y = a * b * exp(-k * t)", DECAY, **sections | changes)

    return make


def test_what_a_budget_cuts_short_is_unfinished_and_a_later_call_goes_on(
    decay, tmp_path, monkeypatch
):
    problem, checkpoint = decay(), tmp_path / "checkpoint"
    run = cgn.fit(problem, "cgn", 20)
    whole = cgn.analyse(problem, run, bootstrap=10, starts=6)
    assert whole.verdict.values.tolist() == ["unidentifiable"] * 2 + ["identifiable"]

    class Clock:
        """A second for each look at it."""

        monotonic, perf_counter = staticmethod(itertools.count().__next__), time.perf_counter

    for module in (evaluators, sys.modules["cgn_core.analysis.course"]):
        monkeypatch.setattr(module, "time", Clock)
    seen = set()
    for budget in [0, *[150] * 40]:
        part = cgn.analyse(
            problem, run, checkpoint=checkpoint, budget_seconds=budget, bootstrap=10, starts=6
        )
        if not part.unfinished:
            break
        assert "time ran out" in part.summary
        seen.add(tuple(part.verdict.values))
        for name in ("verdict", "lower_cause", "upper_cause", "derived_verdict"):
            assert ((part[name] == whole[name]) | (part[name] == "unfinished")).all()
        finished = part.verdict != "unfinished"
        assert part.upper[finished].values == pytest.approx(whole.upper[finished].values, rel=1e-2)
    assert {verdicts[-1] for verdicts in seen} == {"unfinished", "identifiable"}
    xr.testing.assert_equal(part, whole)
    assert not checkpoint.exists()


def test_a_report_says_how_far_it_is(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.01)
    store, out = tmp_path / "run.zarr", tmp_path / "report"
    cgn.fit(cgn.load_problem(PROBLEMS / "ratio.yaml"), "cgn", 20, store=store)
    report = ["report", str(store), "--out", str(out)]
    assert main(report) == 0
    assert "ratio: analysing the profiles" in capsys.readouterr().err
    assert not list(out.glob(".*checkpoint"))
