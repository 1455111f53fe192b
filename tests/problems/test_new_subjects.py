"""The subjects that scenarios and candidates make up."""

import numpy as np
import pytest

import cgn_core as cgn

GROWTH = "d/dt(y) = k * y; y(0) = 1"


def scenario(**entries):
    return {"s": {"outputs": ["y"], "times": {"start": 4, "end": 5, "count": 2}, **entries}}


@pytest.mark.parametrize("dialect", ["nonmem", "mrgsolve"])
@pytest.mark.parametrize("start", [0, 1])
def test_they_start_with_the_data_whatever_times_are_asked_for(problem_of, dialect, start):
    problem = problem_of(
        GROWTH,
        f"TIME,DV\n{start},1\n2,1",
        data_options={"dialect": dialect},
        scenarios=scenario(doses=[{"TIME": 3, "AMT": 2}]),
        candidates={"late": {"samples": {"y": 9}}},
    )
    found, times = problem.scenarios["s"].model.simulate(np.array([[0.3]])), np.array([4, 5])
    expected = np.exp(0.3 * (times - start)) + 2 * np.exp(0.3 * (times - 3))
    assert found.prediction[0] == pytest.approx(expected)
    late = problem.candidates["late"]
    assert late.schedule.earliest_start == start
    assert late.noise.observations.time.tolist() == [9]
    assert not problem.reading.warnings


@pytest.mark.parametrize(
    ("entries", "warning"),
    [
        ({"doses": [{"AMT": 1, "II": 24}]}, "doses.0: `II` without `ADDL` or `SS` gives one dose"),
        ({"set": {"SEX": "f"}}, "set.SEX: neither the data nor the equations have 'f'. Did you"),
    ],
)
def test_what_is_likely_a_slip_is_pointed_out(problem_of, entries, warning):
    model, data = 'd/dt(y) = -k * y * (SEX == "F")', "TIME,AMT,DV,SEX\n0,1,,F\n1,,1,F"
    (found,) = problem_of(model, data, scenarios=scenario(**entries)).reading.warnings
    assert warning in found


def test_a_sample_among_the_doses_is_refused(problem_of):
    with pytest.raises(cgn.InputError, match=r"scenarios\.s\.doses\.0: this is a sample"):
        problem_of(GROWTH, scenarios=scenario(doses=[{"TIME": 1, "DV": 3}]))
