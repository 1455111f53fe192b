import sys

import numpy as np
import psutil
import pytest

import cgn_core as cgn
from cgn_core.models.outcomes import Cause
from tests.support.places import eventually

DATA = "DV\n2\n4\n"
MOODY = """
import ctypes, os
import numpy as np

def predict(x):
    mood = int(x[0])
    if mood == 2: raise ZeroDivisionError("no good")
    if mood == 3: return [np.nan, 1]
    if mood == 4: return [1, 2, 3]
    if mood == 5: ctypes.PyDLL(None).sleep(600)  # holds the interpreter's lock, as native code may
    if mood == 6: os._exit(9)
    if mood == 7: ctypes.string_at(0)
    if mood == 8: raise SystemExit
    print("chatter on standard output")
    return [x[0], 2 * x[0]]

def many(x):
    return np.array([predict(row) for row in x])
"""


@pytest.mark.parametrize(
    "options", [{"python": "model.py:predict"}, {"python": "model.py:many", "vectorized": True}]
)
def test_each_way_of_failing_costs_only_its_own_point(problem_of, tmp_path, options):
    (tmp_path / "model.py").write_text(MOODY)
    problem = problem_of(data=DATA, timeout=0.5, **options)
    x = np.arange(1.0, 10)[:, None]
    simulation = problem.simulate(x)
    causes = [Cause(cause).name for cause in problem.score(x, simulation).cause]
    assert causes == [
        "NONE",
        "RAISED",
        "NOT_FINITE",
        "WRONG_SHAPE",
        "TIMED_OUT",
        "CRASHED",
        "CRASHED",
        "RAISED",
        "NONE",
    ]
    assert "no good (model.py, line 7)" in simulation.messages[Cause.RAISED]
    assert simulation.prediction[[0, -1]].tolist() == [[1, 2], [9, 18]]


def test_an_sd_may_use_parameters_columns_and_the_prediction(problem_of, tmp_path):
    (tmp_path / "model.py").write_text(MOODY)
    problem = problem_of(
        data="W,DV\n1,2\n3,4\n", python="model.py:predict", observe={"y": {"sd": "W * y + k"}}
    )
    sd = np.array([1 * 1 + 1, 3 * 2 + 1])
    assert problem.objective([1.0]) == pytest.approx(
        (np.square([1, 2] / sd) + 2 * np.log(sd)).sum()
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def predcit(x): pass", "no function 'predict'. Did you mean 'predcit'"),
        ("import no_such_module", "cannot be imported.*line 1"),
        ("def f(:", "SyntaxError"),
    ],
)
def test_a_broken_file_is_one_clear_error(problem_of, tmp_path, source, message):
    (tmp_path / "model.py").write_text(source)
    with pytest.raises(cgn.InputError, match=message):
        problem_of(data=DATA, python="model.py:predict").predict([1.0])


PROGRAM = """
import csv, os, subprocess, sys, time
assert os.listdir() == ["parameters.csv"] and sys.argv[1] == "$(not a shell); *"
k = float(next(csv.DictReader(open("parameters.csv")))["k"])
if k == 2:
    sys.exit("it broke")
if k == 3:
    open(sys.argv[3], "w").write(str(subprocess.Popen(["sleep", "600"]).pid))
    time.sleep(600)
if k != 4:
    open(sys.argv[2], "w").write(f"prediction\\n{k!r}\\n{2 * k!r}\\n")
"""


def test_a_command_gets_a_scratch_directory_no_shell_and_a_time_out_for_its_children(
    problem_of, tmp_path
):
    (tmp_path / "program.py").write_text(PROGRAM)
    arguments = [
        sys.executable,
        "program.py",
        "$(not a shell); *",
        "{predictions}",
        str(tmp_path / "child"),
    ]
    simulation = problem_of(data=DATA, command=arguments, timeout=2).simulate(
        np.array([[1 / 3], [2], [3], [4]])
    )
    assert simulation.prediction[0].tolist() == [1 / 3, 2 / 3]
    assert simulation.cause.tolist() == [
        Cause.NONE,
        Cause.RAISED,
        Cause.TIMED_OUT,
        Cause.WRONG_SHAPE,
    ]
    assert "exit status 1: it broke" in simulation.messages[Cause.RAISED]
    child = int((tmp_path / "child").read_text())
    eventually(
        lambda: not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie", 5
    )


def test_a_function_problem_has_the_public_attributes():
    problem = cgn.Problem.from_function(
        lambda x: x[0] * np.arange(3) + x[1], [1, 2, 4], {"a": (0.1, 10), "b": {"range": (-1, 1)}}
    )
    assert problem.parameter_names == ["a", "b"]
    assert problem.nominal == pytest.approx([1, 0])
    assert problem.objective([[1, 1], [2, 0]]).tolist() == [1, 1]
    with pytest.raises(cgn.InputError, match=r"must be \(points, 2\)"):
        problem.predict([[1, 2, 3]])
