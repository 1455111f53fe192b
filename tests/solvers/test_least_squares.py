import numpy as np
import pytest

import cgn_core as cgn
from tests.support.nist import nist_problem
from tests.support.places import example

SOLVED = 0.0364  # on the reference problem


def solutions(run, threshold, evaluations=np.inf):
    return int((run.objective[run.evaluations <= evaluations][-1] <= threshold).sum())


def test_a_step_of_cgn_is_the_papers(theophylline):
    run = cgn.fit(theophylline, "cgn", points=20, iterations=1, gamma=1.5, initial_damping=0.3)
    z, y, width = np.log10(run.x[0].values), run.prediction[0].values, theophylline.parameters.width
    for i in np.flatnonzero(run.accepted[1]):
        others = np.arange(20) != i
        weights = np.square((z[others] - z[i]) / width).sum(axis=1, keepdims=True) ** -1.5
        slopes = np.linalg.lstsq(weights * (z[others] - z[i]), weights * (y[others] - y[i]))[0].T
        step = np.linalg.solve(
            slopes.T @ slopes + 0.3 * np.eye(3), slopes.T @ (run.observed.values - y[i])
        )
        assert np.log10(run.x[1, i].values) == pytest.approx(z[i] + step, abs=1e-8)
    assert run.damping[1].values == pytest.approx(np.where(run.accepted[1], 0.03, 3))
    assert run.accepted[1].sum() > 5


@pytest.mark.parametrize(
    ("solver", "evaluations", "least"), [("cgn", 10_000, 185), ("cgn-memory", 5_000, 235)]
)
def test_solutions_on_the_reference_problem(pbpk, solver, evaluations, least):
    assert (
        np.median(
            [solutions(cgn.fit(pbpk, solver, seed=seed), SOLVED, evaluations) for seed in range(5)]
        )
        >= least
    )


def test_lm_does_at_least_as_well_as_scipy_on_the_reference_problem(pbpk):
    # SciPy's least_squares finds at most 124 of 250, in 98,000 evaluations or more.
    run = cgn.fit(pbpk, "lm", points=100)
    assert solutions(run, SOLVED) >= 124 * 0.4
    assert run.evaluations[-1] <= 98_000 * 0.4


@pytest.mark.parametrize("solver", ["cgn", "cgn-memory", "lm"])
def test_both_modes_of_theophylline_are_found(theophylline, solver):
    final = cgn.fit(theophylline, solver).x[-1].values
    for mode in ([1.777414, 1.585949, 29.39417], [0.0539546, 1.585949, 0.892279]):
        assert np.isclose(final, mode, rtol=1e-3).all(axis=1).sum() > 50


def test_cgn_fits_rounded_predictions_and_lm_does_not():
    problem = example("pbpk_multidose_rounded")
    assert solutions(cgn.fit(problem, "cgn", iterations=30), 0.06) > 100
    assert solutions(cgn.fit(problem, "lm", points=50), 0.06) == 0


def test_cgn_memory_keeps_its_points_distinct_and_spread_along_a_flat_direction():
    ours, published = (
        np.log(cgn.fit(example("ratio"), solver).x[-1].values).sum(axis=1)
        for solver in ("cgn-memory", "cgn")
    )
    assert ours.std() > 0.8 * published.std()
    assert len(np.unique(ours.round(6))) == 250


def test_cgn_memory_gets_past_the_local_minima_of_wavy():
    assert solutions(cgn.fit(example("wavy"), points=100), 1e-3) >= 90


@pytest.mark.parametrize("points", [1, 3, 900])
def test_cgn_memory_works_with_fewer_points_than_parameters_and_with_several_cells(points):
    matrix = np.random.default_rng(0).standard_normal((12, 6))
    problem = cgn.Problem.from_function(
        lambda x: x @ matrix.T,
        matrix.sum(axis=1),
        dict.fromkeys("abcdef", (-3, 3)),
        vectorized=True,
    )
    assert cgn.fit(problem, points=points, polish=0).x[-1].values == pytest.approx(1, abs=1e-4)


def test_nists_certified_values_are_reached(reference, tmp_path):
    files = sorted(reference.glob("nist/*.dat"))
    assert files
    for file in files:
        path, certified = nist_problem(file, tmp_path)
        problem = cgn.load_problem(path)
        polished = cgn.fit(problem, "lm", start=cgn.fit(problem, "cgn", points=60))
        for run in (polished, cgn.fit(problem, "lm", points=60)):
            assert run.objective.min() == pytest.approx(certified, rel=1e-6, abs=1e-20), file.name
