"""The invariance suite itself: each rewriting is the same problem, and its judges can fail."""

import math

import numpy as np
import pytest

from tests.support.invariance.comparison import (
    Conclusion,
    agree,
    differences,
    doubt_about,
    status_of,
)
from tests.support.invariance.families import FAMILIES
from tests.support.invariance.formulation import evaluate
from tests.support.invariance.generator import family_of, generate, kind_of
from tests.support.invariance.reference import Reference
from tests.support.invariance.rewritings import rewritings_of

POPULATION = next(seed for seed in range(100) if kind_of(seed) == "random effect")
SEEDS = [*range(len(FAMILIES)), POPULATION]


def points_near_the_truth(case):
    rng = np.random.default_rng(0)
    return [
        {name: value * rng.uniform(0.85, 1.1) for name, value in case.truth.items()}
        for _ in range(4)
    ]


def objective_differences(formulation, points, folder):
    objective = formulation.load(folder).objective([formulation.point(each) for each in points])
    return np.diff(objective) / formulation.objective_factor


def identifiable(lower, upper, margin=3.84, doubt=""):
    return Conclusion("identifiable", (lower, upper), ("data", "data"), 0.0, margin, doubt)


@pytest.mark.parametrize("seed", SEEDS, ids=lambda s: f"{family_of(s).name}, {kind_of(s)}")
def test_every_rewriting_and_the_reference_have_the_original_objective(seed, tmp_path):
    case = generate(seed)
    points = points_near_the_truth(case)
    expected = objective_differences(case.original, points, tmp_path)
    same = pytest.approx(expected, abs=1e-4 * abs(expected).max())
    for name, formulation in rewritings_of(case).items():
        assert objective_differences(formulation, points, tmp_path / name) == same, name
    if not case.original.has_random_effect:
        assert np.diff([Reference(case).objective(point) for point in points]) == same


@pytest.mark.parametrize("seed", SEEDS)
def test_every_quantity_maps_back_and_new_ranges_hold_the_old(seed):
    case = generate(seed)

    def quantities(formulation, point):
        own = dict(zip(formulation.parameters, formulation.point(point), strict=False))
        known = {**formulation.constants, **own}
        return own | {name: evaluate(text, known) for name, text in formulation.derived.items()}

    for end, inward in ((0, 1e-9), (1, -1e-9)):
        corner = case.truth | {
            name: each.range[end] + inward * np.ptp(each.range)
            for name, each in case.original.parameters.items()
        }
        for formulation in rewritings_of(case).values():
            found = quantities(formulation, corner)
            for quantity, value in quantities(case.original, corner).items():
                name, back = formulation.counterpart(quantity)
                assert back(found[name]) == pytest.approx(value, rel=1e-6)
            for name, each in formulation.parameters.items():
                assert each.range[0] <= found[name] <= each.range[1]


def test_limits_agree_within_two_per_cent_of_themselves_or_of_a_linear_width():
    assert agree(identifiable(1, 100), identifiable(1.015, 99), "log")
    assert not agree(identifiable(1, 100), identifiable(1.03, 100), "log")
    assert agree(identifiable(0.01, 10), identifiable(-0.1, 10), "linear")
    assert not agree(identifiable(0.01, 10), identifiable(-0.3, 10), "linear")
    assert not agree(identifiable(1, math.inf), identifiable(1, 1e300), "linear")
    assert not agree(identifiable(1, 2), identifiable(1, 2)._replace(verdict="unfinished"), "log")


def test_a_rewriting_is_flagged_only_if_each_difference_is():
    scales = {"k": "log", "V": "log"}
    original = dict.fromkeys(scales, identifiable(1, 2))
    flagged = original | {"k": identifiable(1, 3, doubt="numerical")}
    assert status_of(differences(original, original, scales)) == "agrees"
    assert status_of(differences(original, flagged, scales)) == "flagged"
    assert status_of(differences(original, flagged | {"V": identifiable(1, 3)}, scales)) == "silent"


def test_a_flag_is_about_the_quantity_or_about_numerical_errors():
    closed = ("data", "data")
    assert doubt_about("k", ("data", "numerical"), [])
    assert doubt_about("k", closed, ["The model fails next to values of k that still fit."])
    assert doubt_about("k", closed, ["The best fit rests on rounding errors."])
    assert not doubt_about("k", closed, ["The model fails next to values of ka that still fit."])
    assert not doubt_about("k", closed, ["Limits of k come from the priors of V."])


def test_the_reference_accepts_the_limits_of_a_regression_and_refutes_narrower_ones():
    seed = next(s for s in range(200) if (family_of(s).name, kind_of(s)) == ("line", "known sd"))
    case = generate(seed)
    rows = case.original.observations
    (slope, _), covariance = np.polyfit(rows["X"], rows["DV"], 1, cov="unscaled")
    half = 1.96 * case.original.sd * math.sqrt(covariance[0, 0])
    reference = Reference(case)
    assert not reference.refute("b1", identifiable(slope - half, slope + half))
    refutation = reference.refute("b1", identifiable(slope - half / 4, slope + half / 4))
    assert refutation.excess == pytest.approx(1.96**2 / 4)


def test_the_reference_refutes_limits_on_a_ridge():
    case = generate(list(FAMILIES).index("bioavailability"))
    assert Reference(case).refute("V", identifiable(10, 50))


def test_the_reference_refutes_a_limit_made_by_overflow():
    case = generate(list(FAMILIES).index("emax"))
    assert Reference(case).refute("EC50", identifiable(4.32, 2e307, margin=8.55))
