"""The default fit of a population: restarts, twins, and its statement of trust."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.solvers.search.twins import find_twins
from tests.support.places import without_clock

CASE = Path(__file__).with_name("flip_flop")
# By a separate FOCE calculation in SciPy. The other twin, within the ranges, has -26.6001.
BEST, ESTIMATES = -167.6105, [0.0959, 2.761, 2.601, 0.0956, 0.328, 0.0828]
TIMES = np.array([0.5, 1, 2, 4, 8, 12, 24])


@pytest.fixture(scope="module")
def flip_flop():
    return cgn.load_problem(CASE / "problem.yaml")


@pytest.mark.parametrize("seed", range(3))
def test_the_better_flip_flop_twin_is_found_outside_the_ranges(flip_flop, seed):
    run, cluster = cgn.fit(flip_flop, seed=seed), cgn.fit(flip_flop, "cgn-memory", seed=seed)
    assert cluster.best_objective == pytest.approx(-26.6001, abs=1e-3)
    assert run.best_objective == pytest.approx(BEST, abs=1e-3)
    assert run.x[-1, run.objective[-1].values.argmin()].values == pytest.approx(ESTIMATES, rel=0.01)
    assert (run.stopped, run.still_improving, "warning" in run.attrs) == ("converged", 0, False)
    assert f"from {run.best_found} independent starts" in run.trust
    assert run.evaluation_count < 3 * cluster.evaluation_count


def test_the_twin_is_the_exchange_of_the_two_rates(flip_flop):
    x, parameters = np.array([1.0, 3, 30, 0.1, 0.3, 0.1]), flip_flop.parameters
    misfit, _ = flip_flop.model.typical_misfits(x)
    z, _ = find_twins([misfit], parameters, parameters.to_scaled(x), np.random.default_rng(0))
    assert parameters.to_natural(z[0]) == pytest.approx([0.1, 3, 3, *x[3:]], rel=0.01)


def test_a_cluster_that_settles_between_the_twins_is_left_behind(problem_of):
    """Only absorption varies, so on the wrong side the fit slows it to vary the terminal slope."""
    rng, rows = np.random.default_rng(6), "ID,TIME,DV\n"
    for subject in range(10):
        v, ka = [3, 0.1] * np.exp(rng.normal(0, np.sqrt([0.1, 0.3])))
        values = 100 / v * ka / (ka - 1) * (np.exp(-TIMES) - np.exp(-ka * TIMES))
        values *= np.exp(rng.normal(0, 0.1, len(TIMES)))
        rows += "".join(f"{subject},{t},{y}\n" for t, y in zip(TIMES, values, strict=True))
    problem = problem_of(
        "ka = tka * exp(a); gut(0) = 100; d/dt(gut) = -ka * gut; d/dt(c) = ka * gut - tk * c\n"
        "y = c / (tv * exp(b))",
        rows,
        parameters={"tka": [0.3, 3], "tk": [0.03, 0.3], "tv": [10, 100], "s": [0.03, 0.5]},
        observe={"y": {"error": "log", "sd": "s"}},
        random=[{"names": [name], "omega": 0.1} for name in "ab"],
    )
    from_truth = cgn.fit(problem, "bfgs", start=[0.1, 1, 3, 0.1, 0.3, 0.1]).best_objective
    assert cgn.fit(problem, "cgn-memory").best_objective > from_truth + 50
    assert cgn.fit(problem).best_objective == pytest.approx(from_truth, abs=0.01)


def test_bounds_rule_a_twin_out(tmp_path):
    text = (CASE / "problem.yaml").read_text().replace("data.csv", str(CASE / "data.csv"))
    text = text.replace("tka: [0.3, 3]", "tka: {range: [0.5, 3], bounds: [0.5, 3]}")
    (tmp_path / "problem.yaml").write_text(text)
    run = cgn.fit(cgn.load_problem(tmp_path / "problem.yaml"))
    assert run.best_objective == pytest.approx(-26.6001, abs=1e-3)


def test_a_fit_that_ends_before_its_restarts_warns(flip_flop):
    assert "A better fit may exist" in cgn.fit(flip_flop, iterations=10).warning


def test_a_store_is_continued_exactly_among_its_twins(flip_flop, tmp_path):
    whole = cgn.fit(flip_flop, points=12)
    found = int((whole.objective.min("point") < -30).values.argmax())
    for iterations in (found - 1, found, None):
        run = cgn.fit(flip_flop, points=12, iterations=iterations, store=tmp_path / "run.zarr")
    xr.testing.assert_identical(without_clock(run), without_clock(whole))


@pytest.mark.parametrize(("solver", "points"), [("cgn-memory", 60), ("search", 250)])
def test_a_store_with_earlier_defaults_and_no_twins_is_continued(
    flip_flop, tmp_path, solver, points
):
    store = tmp_path / "run.zarr"
    cgn.fit(flip_flop, solver, points, iterations=1, store=store)
    with np.load(checkpoint := store / "iteration/.checkpoint") as file:
        state = {name: array for name, array in file.items() if not name.startswith("twin")}
    with checkpoint.open("wb") as file:
        np.savez(file, **state)
    run = cgn.fit(flip_flop, iterations=2, store=store)
    assert (run.solver, run.points, run.sizes["iteration"]) == (solver, points, 3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best"), [("moxonidine", -625.431), ("warfarin", 1326.218)])
def test_the_best_known_fits_of_two_drugs_are_reached(reference, name, best):
    run = cgn.fit(cgn.load_problem(reference / f"drugs/{name}.yaml"))
    assert run.best_objective == pytest.approx(best, abs=0.002)
    assert "warning" not in run.attrs
