"""Comments change nothing. There are so many that superlinear work would never end."""

import pytest

from cgn_core.errors import InputError
from cgn_core.loading.importing.conversion import draft_of
from cgn_core.loading.importing.draft import Wishes
from cgn_core.models.equations import Equations

NONMEM = """<>
$PROBLEM
$INPUT ID<>TIME DV
$DATA data.csv<>IGNORE=(ID<>.EQ.9)<>
$PRED<>
Y = THETA(1) + EPS(1)
$THETA 2<>
$SIGMA 1
$ESTIMATION<>METHOD=1
"""
NLMIXR2 = "<>\nf <- function() {ini({k <- 2<>})\nmodel({y <- k<>y ~ add(k)})}"
MRGSOLVE = "<>\n$PARAM K = 2\n$PRED<>double Y = K;\n$CAPTURE Y\n$PROB<>"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "data.csv").write_text("ID,TIME,DV\n1,1,5\n")

    def draft(text, comment):
        (tmp_path / "model.txt").write_text(text.replace("<>", f" {comment}\n"))
        chosen = (["Y"], ["K"]) if text is MRGSOLVE else ()
        return draft_of(tmp_path / "model.txt", Wishes(tmp_path / "data.csv", *chosen))

    return draft


@pytest.mark.parametrize(("text", "mark"), [(NONMEM, ";"), (NLMIXR2, "#"), (MRGSOLVE, "//")])
@pytest.mark.parametrize("piece", [" a note\n{mark}", "((([[[", "\\'\\'\\'"])
def test_many_comments_or_a_long_one(read, text, mark, piece):
    plain, long = read(text, ""), read(text, mark + piece.format(mark=mark) * 20_000)
    assert (long.data, long.outputs) == (plain.data, plain.outputs)
    assert [(v.name, v.start) for v in long.values] == [(v.name, v.start) for v in plain.values]


def test_block_comments_that_never_close(read):
    text = "$PARAM K = 2\n$PRED capture Y = K + EPS(1); ## sum\n$SIGMA 1\n$PROB <>"
    with pytest.raises(InputError, match="nothing is estimated"):
        read(text, "runs/*.csv " * 100_000)


def test_a_refusal_below_comments_has_its_line(read):
    text = (
        "$PROB\n$INPUT DV\n$DATA data.csv<>LAST20=5\n$PRED\nY=THETA(1)+EPS(1)\n$THETA 1\n$SIGMA 1"
    )
    with pytest.raises(InputError, match="line 20004: LAST20"):
        read(text, "\n; a note" * 20_000)


def test_comments_in_equations():
    equations = Equations("y = 1 + &\n" + "# a note\n" * 20_000 + "2", [], "file")
    assert equations.names == ["y"]
