"""A population likelihood in the least-squares form, and what is built on it."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, optimize, stats

import cgn_core as cgn
from cgn_core.analysis.optima import find_optima
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.run_points import Pool
from cgn_core.cli.main import main
from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.noise import Resample
from tests.support.places import PROBLEMS, example

SUBJECTS, EACH = 30, 4
_RNG = np.random.default_rng(0)
VALUES = 5 + _RNG.normal(0, 1, (SUBJECTS, 1)) + _RNG.normal(0, 0.5, (SUBJECTS, EACH))


def rows(values):
    return "ID,TIME,DV\n" + "".join(
        f"{i},{t},{y}\n" for i, own in enumerate(values) for t, y in enumerate(own, 1)
    )


@pytest.fixture
def one_way(problem_of):
    """The balanced one-way random-effects model, whose answers are known in closed form."""
    return lambda values=VALUES: problem_of(
        "y = mean + eta",
        rows(values),
        parameters={"mean": [1, 20], "s": [0.1, 2]},
        observe={"y": {"sd": "s"}},
        random=[{"names": ["eta"], "omega": 0.5}],
    )


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("likelihood", ["fo", "foce", "focei", "laplace"])
def test_the_form_has_the_objectives_gradient_and_the_cluster_finds_its_minimum(
    problem_of, likelihood, censored
):
    values = 10 * np.exp(-0.1 * VALUES[:10] * np.arange(1, 5))
    problem = problem_of(
        "y = 10 * exp(-k * exp(eta) * t)",
        rows(values),
        parameters={"k": [0.1, 2], "s": [0.03, 1]},
        observe={"y": {"sd": "s * y"}},
        random=[{"names": ["eta"], "omega": 0.1}],
        likelihood=likelihood,
        data_options={"censored": "likelihood", "lloq": 1.5} if censored else {},
    )
    assert problem.observations.censored.any() == censored
    x = [0.4, 0.2, 0.1] * np.exp(np.vstack([np.zeros(3), 1e-4 * np.eye(3), -1e-4 * np.eye(3)]))
    found = problem.score(x, problem.simulate(x))
    slopes = found.features[1:4] - found.features[4:]
    assert 2 * slopes @ (found.weights * found.residuals)[0] == pytest.approx(
        found.objective[1:4] - found.objective[4:], rel=1e-3
    )
    best = optimize.minimize(
        lambda z: problem.objective(np.exp(z)).item(), np.log(x[0]), method="Nelder-Mead"
    )
    assert cgn.fit(problem, points=12).best_objective == pytest.approx(best.fun, abs=0.01)


@pytest.mark.parametrize("error", ["additive", "log"])
def test_fo_with_censoring_is_laplaces_approximation_of_the_linearised_model(problem_of, error):
    times, k, sd, omega, limit = np.arange(1, 5), 0.4, 0.3, 0.1, 1.5
    values = 10 * np.exp(-0.1 * VALUES[:5] * times)
    problem = problem_of(
        "y = 10 * exp(-k * exp(eta) * t)",
        rows(values),
        observe={"y": {"sd": sd, "error": error}},
        random=[{"names": ["eta"], "omega": omega}],
        likelihood="fo",
        data_options={"censored": "likelihood", "lloq": limit},
    )
    typical, scale = 10 * np.exp(-k * times), np.log if error == "log" else np.asarray
    slope = -k * times * (1 if error == "log" else typical)

    def subject(y):
        def loss(eta):
            f = scale(typical) + slope * eta
            measured = ((scale(y) - f) / sd) ** 2 + 2 * np.log(sd)
            below = -2 * stats.norm.logcdf(scale(limit), f, sd)
            return np.where(y < limit, below, measured).sum() + eta**2 / omega

        mode = optimize.minimize_scalar(loss, tol=1e-12)
        curvature = (loss(mode.x + 1e-4) - 2 * mode.fun + loss(mode.x - 1e-4)) / 1e-8
        return mode.fun + np.log(curvature / 2 * omega)

    assert problem.observations.censored.any()
    assert problem.objective([k, omega]).item() == pytest.approx(
        sum(map(subject, values)), abs=1e-4
    )


def test_estimates_errors_residuals_and_the_bootstrap_are_those_of_the_one_way_model(one_way):
    problem = one_way()
    run = cgn.fit(problem)
    result = cgn.analyse(problem, run, bootstrap=300, starts=6)
    assert (run.solver, run.points) == ("search", 60)
    means, within = VALUES.mean(axis=1), VALUES.var(axis=1, ddof=1).mean()
    between = means.var() - within / EACH
    assert result.best.values == pytest.approx([means.mean(), within**0.5, between], rel=1e-3)
    freedom = SUBJECTS * (EACH - 1)
    errors = [
        means.std() / SUBJECTS**0.5,
        (within / 2 / freedom) ** 0.5,
        (2 * means.var() ** 2 / SUBJECTS + 2 * (within / EACH) ** 2 / freedom) ** 0.5,
    ]
    assert result.standard_error.values == pytest.approx(errors, rel=0.02)
    assert result.rse.values == pytest.approx(100 * np.array(errors) / result.best.values, rel=0.02)
    assert result.bootstrap_x[:, 0].std().item() == pytest.approx(errors[0], rel=0.12)

    root = linalg.sqrtm(between + within * np.eye(EACH))
    assert result.best_cwres.values == pytest.approx(
        np.linalg.solve(root, (VALUES - means.mean()).T).T.ravel(), abs=2e-3
    )
    individual = means.mean() + (means - means.mean()) * between / means.var()
    assert result.best_iwres.values == pytest.approx(
        ((VALUES - individual[:, None]) / within**0.5).ravel(), abs=2e-3
    )

    # Each bin is one time, at which 30 values are drawn from one normal distribution.
    assert result.vpc_observed.values == pytest.approx(np.percentile(VALUES, [5, 50, 95], axis=0).T)
    spread = stats.norm.ppf(0.975) * 1.23 * ((between + within) / SUBJECTS) ** 0.5
    width = (result.vpc_upper - result.vpc_lower).sel(percentile=50)
    assert width.mean().item() == pytest.approx(2 * spread, rel=0.1)


def test_a_resample_of_subjects_has_the_objective_of_those_data(one_way):
    problem, counts = one_way(), np.arange(SUBJECTS) % 3
    x = problem.nominal[None]
    weights = counts.repeat(EACH)[None].astype(float)
    resampled = problem.score(x, problem.simulate(x), Resample(0 * weights, weights))
    assert resampled.objective == pytest.approx(one_way(VALUES.repeat(counts, axis=0)).objective(x))


def test_moxonidine_has_nonmems_optimum_and_a_better_flip_flop_outside_its_ranges(reference):
    problem = cgn.load_problem(reference / "drugs/moxonidine.yaml")
    run = cgn.fit(problem, "cgn-memory", points=12, polish=1)
    assert run.best_objective == pytest.approx(-616.124, abs=0.001)
    with np.errstate(all="ignore"):
        found, _ = find_optima(Evaluator(problem), Pool.of([run]), AnalysisOptions(starts=24))
    clearance, volume, absorption = run.x[-1, run.objective[-1].values.argmin(), :3].values
    twin = [clearance, clearance / absorption, clearance / volume]
    assert problem.parameters.to_natural(found.best)[:3] == pytest.approx(twin, rel=0.05)
    assert found.levels.best < run.best_objective - 9


def test_warfarin_has_nonmems_objective_at_its_start_values(reference):
    problem = cgn.load_problem(reference / "drugs/warfarin.yaml")
    assert problem.objective(problem.nominal).item() == pytest.approx(2027.548, abs=0.005)


def test_the_options_of_bfgs_need_no_solver_named(one_way):
    assert cgn.fit(one_way(), points=2, iterations=1, saddle_resets=0).solver == "bfgs"


def test_the_command_starts_from_the_initial_estimates(tmp_path):
    arguments = ["fit", str(PROBLEMS / "theophylline_population.yaml"), "--start"]
    assert main([*arguments, "--store", str(tmp_path / "run.zarr")]) == 0
    run = xr.open_zarr(tmp_path / "run.zarr")
    assert run.x[0].values == pytest.approx(example("theophylline_population").nominal[None])
    assert run.best_objective == pytest.approx(92.83087, abs=0.01)


@pytest.mark.parametrize("lag", [0.2, 0.4, 0.7])
def test_a_subject_gets_its_best_mode_although_no_slope_leads_there(write_problem, capsys, lag):
    """With the typical lag of 1, nothing has arrived at the only sample."""
    file = write_problem(
        "d/dt(y) = 0; alag(y) = k * exp(eta); z = y",
        f"ID,TIME,AMT,RATE,DV\n7,0,10,1,.\n7,0.9,.,.,{0.9 - lag}",
        observe={"z": {"sd": 0.05}},
        random=[{"names": ["eta"], "omega": 0.5}],
    )
    mode = optimize.minimize_scalar(
        lambda eta: ((lag - np.exp(eta)) / 0.05) ** 2 + eta**2 / 0.5, bounds=(-3, np.log(0.9))
    )
    expected = mode.fun + np.log(0.05**2 + 0.5 * np.exp(2 * mode.x))
    problem = cgn.load_problem(file)
    assert problem.objective(problem.nominal)[0] == pytest.approx(expected, abs=1e-3)
    assert main(["check", str(file)]) == 0
    assert "local mode" not in capsys.readouterr().err


@pytest.mark.parametrize(("value", "excess"), [(1.5, 6), (0.0, None)])
def test_a_subject_left_at_a_poor_mode_is_warned_of(write_problem, capsys, value, excess):
    """A residual of 3 sd makes no outlier, and the effect has no slope at 0 and no time in it."""
    file = write_problem(
        "y = k * eta^4",
        f"ID,TIME,DV\n7,1,{value}",
        observe={"y": {"sd": 0.5}},
        random=[{"names": ["eta"], "omega": 0.4}],
    )
    assert main(["check", str(file)]) == 0
    warning = re.search(r"subject 7 stop.*about (\d+) too high", capsys.readouterr().err)
    assert (warning and int(warning[1])) == excess


@pytest.mark.slow
def test_the_jumps_of_a_lag_with_a_random_effect_leave_the_limits_closed(problem_of):
    """Each subject's Hessian jumps where its lag passes a sample, which is no rounding error."""
    rng, rows = np.random.default_rng(5), "ID,TIME,AMT,DV\n"
    etas, times = np.linspace(-0.5, 0.5, 8), np.array([0.5, 1, 1.5, 2, 4])
    for subject, lag in enumerate(0.6 * np.exp(etas)):
        values = 3 * -np.expm1(-1.2 * np.maximum(times - lag, 0)) + 0.12 * rng.normal(size=5)
        rows += f"{subject},0,1,.\n"
        rows += "".join(f"{subject},{t},.,{y}\n" for t, y in zip(times, values, strict=True))
    problem = problem_of(
        "d/dt(gut) = -1.2 * gut; d/dt(c) = 1.2 * gut; alag(gut) = L * exp(eta); y = A * c",
        rows,
        parameters={"A": [1, 10], "L": [0.1, 2]},
        observe={"y": {"sd": 0.12}},
        random=[{"names": ["eta"], "omega": 0.1}],
    )
    result = cgn.analyse(problem, cgn.fit(problem, points=20))
    assert result.verdict.values.tolist() == ["identifiable"] * 3
    assert (result.lower < [3, 0.6, etas.var()]).all()
    assert (result.upper > [3, 0.6, etas.var()]).all()
    assert "The likelihood is not smooth" in result.summary


def test_an_exchange_too_fast_for_the_exact_step_is_still_integrated(problem_of):
    """As Q grows, two compartments become one of their joint volume."""
    data = "ID,TIME,AMT,DV\n1,0,100,\n1,1,,2.6\n1,8,,1.1\n1,24,,0.2\n2,0,100,\n2,2,,3.1\n2,12,,0.6"
    common = {"observe": {"y": {"sd": 0.2}}, "random": [{"names": ["eta"], "omega": 0.1}]}
    two = problem_of(
        "CL = 4 * exp(eta)\nV = 10\nVp = 20\ny = linCmt()", data, parameters={"Q": [1, 9]}, **common
    )
    one = problem_of("CL = 4 * exp(eta)\ny = linCmt()", data, parameters={"V": [1, 90]}, **common)
    limit = one.objective([30, 0.1]).item()
    assert two.objective([[1e9, 0.1], [1e11, 0.1]]) == pytest.approx(limit, abs=1e-3)
