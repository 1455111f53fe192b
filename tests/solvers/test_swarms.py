import numpy as np
import pytest

import cgn_core as cgn
from tests.support.places import example


def best_of(run):
    return run.x[-1, int(run.objective[-1].argmin("point"))].values


def test_lpso_recovers_the_identifiable_case_sooner_than_pso():
    local, plain = (
        cgn.fit(example("mm_identifiable"), solver, points=25) for solver in ("lpso", "pso")
    )
    for run in (local, plain):
        assert best_of(run) == pytest.approx([0, -2.3026], abs=5e-4)
        assert run.swarm_verdict == "identifiable"
    assert local.sizes["iteration"] < plain.sizes["iteration"] / 5


def test_lpso_finds_only_the_ratio_in_the_unidentifiable_case():
    run = cgn.fit(example("mm_unidentifiable"), "lpso", points=50)
    assert np.diff(best_of(run)) == pytest.approx(15, abs=0.01)
    assert run.swarm_verdict == "not identifiable"


def test_the_six_measures_are_the_papers():
    run = cgn.fit(example("mm_identifiable"), "pso", points=30, iterations=14)
    x, objective = run.x.values, run.objective.values
    eigenvalues = np.linalg.eigvalsh(np.corrcoef(x[-1].T))
    leaders = x[np.arange(15), objective.argmin(axis=1)]
    expected = {
        "d": np.ptp(np.quantile(x[-1], [0.25, 0.75], axis=0), axis=0).max(),
        "rho": eigenvalues[0] / eigenvalues[-1],
        "sd_best": leaders[-10:].std(axis=0, ddof=1).max(),
        "sd_objective": objective.min(axis=1)[-10:].std(ddof=1),
        "sd_d": run.d.values[-10:].std(ddof=1),
        "sd_rho": run.rho.values[-10:].std(ddof=1),
    }
    assert {name: float(run[name][-1]) for name in expected} == pytest.approx(expected)
    assert np.isnan(run.sd_rho[:9]).all()


@pytest.mark.parametrize("solver", ["pso", "lpso"])
def test_swarms_fit_an_estimated_variance_and_a_population(problem_of, solver):
    # In a balanced one-way layout the estimates have a closed form.
    data = "ID,DV\n1,1\n1,2\n2,4\n2,6\n3,8\n3,9"
    random = [{"names": ["eta"], "omega": [[3]]}]
    problem = problem_of(
        "y = k + eta",
        data,
        parameters={"k": [1, 9], "v": [0.1, 9]},
        observe={"y": {"sd": "sqrt(v)"}},
        random=random,
    )
    run = cgn.fit(problem, solver, points=12, iterations=3 if solver == "lpso" else 400, alpha=0)
    assert best_of(run) == pytest.approx([5, 1, 24.5 / 3 - 0.5], rel=1e-2)


def test_a_swarm_held_by_a_bound_is_not_called_identifiable():
    bounded = {"a": {"range": (1, 2), "bounds": (1, 2)}}
    problem = cgn.Problem.from_function(lambda x: x, [0.5], bounded)
    assert cgn.fit(problem, "lpso", points=8).swarm_verdict == "at a bound"
