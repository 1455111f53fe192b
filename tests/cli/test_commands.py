import csv
import os
import pty
import subprocess
import sys
import termios

import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.cli.main import main
from tests.support.places import BIN, PROBLEMS, ROOT, command, environment, without_clock

THEOPHYLLINE = str(PROBLEMS / "theophylline.yaml")


def test_the_public_names_are_these():
    assert cgn.__all__ == [
        "InputError",
        "Problem",
        "RunError",
        "analyse",
        "design",
        "fit",
        "load_problem",
        "open_study",
        "replicates",
        "structure",
    ]
    assert all(callable(getattr(cgn, name)) for name in cgn.__all__)


def test_help_imports_nothing_heavy():
    script = (
        "import sys, cgn_core.cli.main as m; m.parser().format_help(); print('numpy' in "
        "sys.modules)"
    )
    assert command(sys.executable, "-c", script).stdout == "False\n"


@pytest.mark.parametrize(
    "file",
    [
        THEOPHYLLINE,
        PROBLEMS / "theophylline.csv",
        ROOT / "config/config.yaml",
        *sorted(ROOT.glob("config/studies/*.yaml")),
    ],
    ids=os.path.basename,
)
def test_check_accepts_what_ships(file, capsys):
    assert main(["check", str(file)]) == 0
    assert capsys.readouterr().out.startswith(str(file))


def test_check_shows_what_was_understood(write_problem, capsys):
    path = write_problem(
        "d/dt(gut) = -gut\nd/dt(y) = gut - k * WT * y\nz = 2 * y",
        """
        Subject,TIME,AMT,RATE,II,ADDL,CMT,DV,WT,AGE
        a,0,10,0,12,2,1,.,1,50
        a,30,.,.,.,.,2,<0.1,1,50
        b,0,20,5,.,.,2,.,2,60
        b,1,.,.,.,.,2,3,2,60
        c,1,.,.,.,.,2,4,2,60
        d,0,1,.,.,.,2,.,2,99
        """,
        observe={"y": {"sd": 1}},
        data_options={
            "columns": {"ID": "Subject"},
            "censored": "likelihood",
            "keep": {"AGE": "<70"},
        },
    )
    assert main(["check", str(path)]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[2:-1] == [
        "Subjects: 3; 1 without doses",
        "Doses into gut (CMT 1): 3 bolus(es) of 10 (2 by ADDL)",
        "Doses into y (CMT 2): 1 infusion(s) of 20 lasting 4",
        "Observations of y: 3 at times 1, 30; values 3, 4; 1 censored below 0.1",
        "Columns used: Subject as ID, TIME, AMT, RATE, II, ADDL, CMT, DV, WT as covariate, "
        "AGE as filter",
        "Left out by filters: 1 row(s), with 1 dose(s)",
    ]
    assert err == ""


def test_check_names_the_row_that_fails_at_the_start_values_alone(write_problem, capsys):
    path = write_problem("y = k - t", "TIME,DV\n0.5,1\n2,1", observe={"y": {"error": "log"}})
    assert main(["check", str(path)]) == 0
    assert "data.csv, line 3 (y, subject 1, time 2)" in capsys.readouterr().err


def test_simulate_takes_parameters_and_constants(write_problem, capsys):
    path = write_problem(
        "y = k * c * t", "ID,TIME,DV\n=cmd,2,1", constants={"b": 1, "c": 1, "d": 1}
    )
    assert main(["simulate", str(path), "--set", "k=3", "--set", "c=1e-1"]) == 0
    (row,) = csv.DictReader(capsys.readouterr().out.splitlines())
    assert (row["subject"], float(row["prediction"])) == ("'=cmd", pytest.approx(0.6))
    assert main(["simulate", THEOPHYLLINE, "--scenario", "twice daily"]) == 0
    assert "0.0,gut,320.0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["check", str(PROBLEMS / "theophyline.yaml")],
            "no such file. Did you mean 'theophylline.yaml'",
        ),
        (["simulate", THEOPHYLLINE, "--set", "cl=1"], "Did you mean 'CL'"),
        (["simulate", THEOPHYLLINE, "--set", "CL=fast"], "'fast' is not a number"),
        (["fit", THEOPHYLLINE, "--solver", "lmm"], "Did you mean 'lm'"),
        (["fit", THEOPHYLLINE, "--option", "memory=0"], "memory: input should be greater"),
        (["fit", THEOPHYLLINE, "--workers", "-1"], "--workers"),
        (["report", str(PROBLEMS), "--out", "unused"], "no store here"),
        (["status", str(PROBLEMS)], "no runs here"),
        (["init", str(ROOT)], "nothing is overwritten"),
    ],
)
def test_bad_input_is_one_message_and_status_2(arguments, message, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_fit_with_workers_gives_the_librarys_result_in_plain_lines(theophylline, tmp_path):
    result = command(
        BIN / "cgn",
        "fit",
        THEOPHYLLINE,
        "--points=20",
        "--seed=4",
        "--iterations=5",
        "--workers=1",
        "--store=run.zarr",
        cwd=tmp_path,
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.startswith("theophylline, search: iteration 0 of 5")
    expected = cgn.fit(theophylline, points=20, seed=4, iterations=5)
    xr.testing.assert_identical(
        without_clock(xr.open_zarr(tmp_path / "run.zarr")), without_clock(expected)
    )
    row = command(BIN / "cgn", "status", "run.zarr", cwd=tmp_path).stdout.splitlines()[1].split()
    assert row[1:3] == ["finished", "5"]
    assert float(row[4]) == pytest.approx(expected.best_objective, rel=1e-5)


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    subprocess.run(
        [BIN / "cgn", "fit", THEOPHYLLINE, "--iterations=2"],
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        check=True,
    )
    assert b"0%|" in os.read(ours, 10_000)


def test_a_name_outside_the_terminals_code_page_is_printed_escaped(write_problem):
    file = write_problem("y = k", "ID,TIME,DV\n\u03b1,1,1")
    result = command("cgn", "simulate", file, env=environment(PYTHONIOENCODING="cp1252"))
    assert (result.returncode, result.stdout.splitlines()[1]) == (0, "\\u03b1,1.0,y,1.0,1.0")


def test_fit_prints_the_threshold_of_the_analysis(problem_of, capsys):
    """Two parameters use up one degree of freedom here, as only their product acts."""
    data = "TIME,DV\n1,2.2\n2,3.7\n3,6.4\n4,7.8\n"
    problem = problem_of("y = a * b * t", data, parameters={"a": [0.1, 10], "b": [0.1, 10]})
    assert main(["fit", str(problem.path), "--points=20"]) == 0
    printed = capsys.readouterr().out.partition("objective up to ")[2].partition(")")[0]
    threshold = cgn.analyse(problem, cgn.fit(problem, points=20)).threshold
    assert float(printed) == pytest.approx(threshold, rel=1e-5)
