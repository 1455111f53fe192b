"""Models among the other code of an R script."""

import numpy as np
import pytest

from cgn_core.errors import InputError

DATA = "ID,TIME,AMT,DV\n1,0,100,.\n1,1,.,5\n"
SCRIPT = """library(mrgsolve)  # it's loaded
code <- '$PARAM k = 0.1
$ODE dxdt_x = -k * x; // Euler\\'s
$CMT x'
mod <- mcode("decay", code)
fast <- function() {
  ini({k <- 0.2; label("a } brace")})
  model({d/dt(x) <- -k * x})
}
run <- function(data) {
  fast = function() {ini({k <- 0.3}); model({d/dt(x) <- -k * x})}
  other <- mrgsolve::mcode("other", "
    [PARAM] k = 0.4
    [CMT] x
    [ODE] dxdt_x = -k * x;")
}
"""
MARKDOWN = f"A model's text.\n```{{r setup}}\n{SCRIPT}```\nIt's done.\n"


@pytest.mark.parametrize(
    ("text", "chosen", "rate"),
    [
        (SCRIPT, "code", 0.1),
        (SCRIPT, "6", 0.2),
        (MARKDOWN, "13", 0.3),
        (MARKDOWN, "other", 0.4),
        (SCRIPT.partition("fast")[0], "", 0.1),
    ],
)
def test_a_model_is_chosen_by_its_name_or_line(imported, text, chosen, rate):
    problem = imported(text, DATA, ["x"], ["k"], chosen)
    assert problem.predict(problem.nominal)[0] == pytest.approx(100 * np.exp(-rate))
    assert "# - Of the script, only" in problem.path.read_text()


@pytest.mark.parametrize(
    ("text", "chosen", "message"),
    [
        (SCRIPT, "", r"4 models .* code \(line 2\), fast \(line 6\), fast \(line 11\)"),
        (SCRIPT, "fast", r"--model fast: 2 models .* line: fast \(line 6\)"),
        (SCRIPT, "slow", "--model slow: no models"),
        (MARKDOWN.replace("-k * x;", "-k ^ x;"), "code", "line 5: .*bitwise"),
    ],
)
def test_a_refusal_names_the_scripts_own_lines(imported, text, chosen, message):
    with pytest.raises(InputError, match=message):
        imported(text, DATA, ["x"], ["k"], chosen)
