"""Generated problems give the same verdicts and limits however they are written."""

import pytest

from tests.support.invariance.comparison import AGREES, FLAGGED, SILENT
from tests.support.invariance.suite import run_seed

# What makes each one hard: its seed, and the rewriting that shows it.
HARD = {
    "a flat direction that only saturated start values show": (27, "origin"),
    "a flat direction that only early times show": (98, "origin"),
    "a gap between two modes that are both accepted": (83, "derived"),
    "a gap that is narrower than a limit's precision": (57, "derived"),
    "a climb that stalls far out": (116, "derived"),
    "a climb with a parameter that has lost its slope": (75, "derived"),
    "a climb that only its radius limits": (156, "derived"),
    "a climb along a long curved valley": (88, "derived"),
    "a borderline degree of freedom": (135, "derived"),
    "a profile that ends where a square underflows": (193, "units"),
    "a logit in a black box": (84, "black_box_in_logarithms"),
    "a better valley on the way back from a numerical bound": (122, "order"),
}


def faults(outcomes, allowed):
    wrong = [each for each in outcomes if each.false_identifiable or each.status not in allowed]
    return [line for each in wrong for line in each.lines()]


@pytest.mark.parametrize("seed", [0, 2, 6])
def test_every_rewriting_agrees(seed):
    outcomes = run_seed(seed)
    assert len(outcomes) >= 6
    assert faults(outcomes, [AGREES]) == []


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "rewriting"), HARD.values(), ids=HARD)
def test_a_hard_rewriting_agrees(seed, rewriting):
    original, rewritten = run_seed(seed, [rewriting])
    assert faults([original, rewritten], [AGREES]) == []


@pytest.mark.slow
def test_an_intercept_follows_an_open_amplitude_for_120_decades():
    """On some processors the search for the derived log-odds stalls there, and says so."""
    original, rewritten = run_seed(9, ["origin"])
    assert {each.quantity for each in rewritten.differences} <= {"log_odds"}
    assert faults([original, rewritten], [AGREES, FLAGGED]) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "rewriting"), [(73, "units"), (16, "derived"), (41, "origin"), (181, "derived")]
)
def test_what_the_arithmetic_changes_is_flagged(seed, rewriting):
    original, rewritten = run_seed(seed, [rewriting])
    assert rewritten.status != SILENT, rewritten.lines()
    assert not original.false_identifiable
    assert not rewritten.false_identifiable
