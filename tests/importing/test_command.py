"""`cgn import`."""

import math
from argparse import ArgumentParser

import pytest

import cgn_core as cgn
from cgn_core.cli import importing
from cgn_core.cli.main import main
from cgn_core.errors import InputError
from cgn_core.loading.importing import conversion
from tests.support.disks import full_disk

MODEL = """$PROBLEM a: "b" # \u00b5g \x85 c
$INPUT ID TIME AMT DV
$DATA 'my data.csv'
$SUBROUTINES ADVAN1
$PK
K = THETA(1) ; rate \u2028 K = 9
S1 = THETA(2)
$ERROR
Y = F + EPS(1)
$THETA (0, 0.2) ; null
$THETA 3 ; volume [L]: {central}
$SIGMA 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.mod").write_text(MODEL, "utf-16", newline="\r\n")
    (tmp_path / "My Data.csv").write_text("1,0,100,.\n1,1,.,5\n")
    parser = ArgumentParser()
    importing.add_arguments(parser)
    return lambda *words: importing.run(parser.parse_args(["run.mod", *words]))


def test_users_text_stays_text(run, tmp_path, monkeypatch, capsys):
    run("--out", "problems/p.yaml", "--estimate", "THETA1,THETA2")
    assert "What was assumed" in capsys.readouterr().out
    monkeypatch.chdir("/")
    problem = cgn.load_problem(tmp_path / "problems/p.yaml")
    assert problem.description == 'a: "b" # \u00b5g c'
    assert list(problem.parameter_names) == ["null", "THETA2"]
    assert problem.predict(problem.nominal[None])[0] == pytest.approx(
        math.exp(-0.2) * 100 / 3, 1e-5
    )


def test_nothing_is_overwritten_unasked(run, tmp_path):
    (tmp_path / "p.yaml").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        run("--out", "p.yaml")
    assert (tmp_path / "p.yaml").read_text() == "mine"
    for name in ("run.mod", "My Data.csv"):
        with pytest.raises(InputError, match="is an input"):
            run("--out", name, "--force")
    run("--out", "p.yaml", "--force")
    assert "equations" in (tmp_path / "p.yaml").read_text("utf-8")


def test_a_stream_without_its_data_is_written_with_a_warning(run, tmp_path, caplog):
    (tmp_path / "My Data.csv").unlink()
    run("--out", "p.yaml")
    assert "is missing, so the problem was not tried out" in caplog.text


@pytest.mark.usefixtures("run")
def test_it_is_a_command_of_cgn():
    assert main(["import", "run.mod", "--out", "p.yaml", "--estimate", "THETA1,THETA2"]) == 0
    assert cgn.load_problem("p.yaml").predict([0.2, 3])[0] == pytest.approx(
        100 / 3 * math.exp(-0.2)
    )


def test_data_that_need_an_option_leave_a_file_to_add_it_to(imported, tmp_path):
    model = "$PARAM K = 1\n$CMT X\n$ODE dxdt_X = -K * X;"
    data = "ID,TIME,AMT,CMT,DV\n1,0,100,oral,.\n1,1,.,.,5\n"
    with pytest.raises(cgn.InputError, match=r"(?s)CMT is 'oral'.*p.yaml was written all the same"):
        imported(model, data, ["X"], ["K"])
    file = tmp_path / "out/p.yaml"
    file.write_text(file.read_text().replace("data:\n", "data:\n  recode: {CMT: {oral: X}}\n"))
    problem = cgn.load_problem(file)
    assert problem.predict(problem.nominal)[0] == pytest.approx(100 / math.e)


@pytest.mark.parametrize("before", [None, "mine"])
def test_a_full_disk_leaves_what_was_there(run, tmp_path, monkeypatch, before):
    monkeypatch.setattr(conversion, "_try_out", lambda *_: None)  # it writes to another disk
    out, flags = tmp_path / "p.yaml", ["--force"] * bool(before)
    if before:
        out.write_text(before)
    files = set(tmp_path.iterdir())
    with pytest.raises(OSError, match=r"p\.yaml"), full_disk(10):
        run("--out", "p.yaml", *flags)
    assert set(tmp_path.iterdir()) == files
    assert not before or out.read_text() == before
    run("--out", "p.yaml", *flags)
    assert "equations" in out.read_text("utf-8")
