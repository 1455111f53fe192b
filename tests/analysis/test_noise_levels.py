"""An output without `sd` beside one that has it gets an unknown noise level of its own."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import cgn_core as cgn
from cgn_core.analysis.simulated.data import residual_sd, simulated
from cgn_core.errors import InputError
from tests.support.analyses import analysed

TIMES = np.arange(1.0, 11.0)
ERRORS = np.random.default_rng(0).standard_normal((3, 10))
Y = np.round(5 * np.exp(-0.3 * TIMES) + 0.2 * ERRORS[0], 4)
Z = np.round(8 * (1 - np.exp(-0.3 * TIMES)) + 0.05 * ERRORS[1], 4)
W = 2 + 3 * ERRORS[2]
RANGES = {"A": [0.5, 50], "k": [0.01, 5], "B": [0.5, 50]}


def table(**outputs):
    rows = [f"{t},{v},{name}" for name, own in outputs.items() for t, v in enumerate(own, 1)]
    return "\n".join(["TIME,DV,DVID", *rows])


@pytest.fixture
def decay(problem_of):
    def make(unit=1.0, y_sd=0.2, z_sd=None, z=Z, **more):
        sds = {name: [0.001, 10] for name in (y_sd, z_sd) if isinstance(name, str)}
        return problem_of(
            f"y = A * exp(-k * t); z = {unit} * B * (1 - exp(-k * t))",
            table(y=Y, z=unit * z),
            parameters=RANGES | sds,
            observe={"y": {"sd": y_sd}, "z": {"sd": z_sd}},
            **more,
        )

    return make


def deviance(a, k, b):
    """-2 log L with all its constants, and the sd of z at its best."""
    misfit = b * (1 - np.exp(-k * TIMES)) - Z
    of_y = stats.norm.logpdf(Y, a * np.exp(-k * TIMES), 0.2)
    return -2 * (of_y + stats.norm.logpdf(misfit, 0, np.sqrt(np.mean(misfit**2)))).sum()


def test_the_objective_and_the_aic_are_those_of_the_profiled_likelihood(decay):
    problem = decay()
    assert problem.parameter_names == list(RANGES)
    expected = deviance(4, 0.2, 7) - 20 * np.log(2 * np.pi)
    assert problem.objective([4, 0.2, 7]) == pytest.approx([expected])
    best = optimize.minimize(lambda x: deviance(*x), [5, 0.3, 8], method="Nelder-Mead", tol=1e-9)
    result = cgn.analyse(problem, cgn.fit(problem))
    assert result.best.values == pytest.approx(best.x, rel=1e-5)
    assert result.aic == pytest.approx(best.fun + 2 * 4)
    assert np.mean(result.best_residual.values[10:] ** 2) == pytest.approx(1)


@pytest.mark.parametrize("y_sd", [0.2, "s"])
def test_its_unit_changes_nothing_and_an_estimated_sd_gives_the_same(decay, y_sd):
    explicit = analysed(decay(y_sd=y_sd, z_sd="r")).drop_sel(parameter="r")
    for unit in (1e-12, 1, 1e12):
        problem = decay(unit, y_sd)
        result = cgn.analyse(problem, cgn.fit(problem))
        assert (result.verdict == "identifiable").all()
        assert result.threshold_rule == explicit.threshold_rule
        assert result.aic - 20 * np.log(unit) == pytest.approx(explicit.aic)
        for name in ("lower", "upper"):
            assert result[name].values == pytest.approx(explicit[name].values, rel=1e-3)
        assert result.rse.values == pytest.approx(explicit.rse.values, rel=1e-2)
        assert not result.warnings


def test_each_such_output_has_its_own_t_interval_and_simulated_noise(problem_of):
    problem = problem_of(
        "y = 5 * exp(-0.3 * t); z = 1e-6 * B * (1 - exp(-0.3 * t)); w = c",
        table(y=Y, z=1e-6 * Z, w=W),
        parameters={"B": [0.5, 50], "c": [-10, 10]},
        observe={"y": {"sd": 0.2}, "z": {}, "w": {}},
    )
    result = analysed(problem)
    mean = result.sel(parameter="c")
    assert [mean.lower, mean.upper] == pytest.approx(
        stats.t.interval(0.95, 9, W.mean(), stats.sem(W)), abs=5e-3
    )
    squares = np.linalg.lstsq((1 - np.exp(-0.3 * TIMES))[:, None], Z)[1].item()
    expected = {"z": 1e-6 * np.sqrt(squares / 9), "w": W.std(ddof=1)}
    sds = residual_sd(problem, result, None)
    assert sds == pytest.approx(expected, rel=5e-3)
    rng = np.random.default_rng(0)
    values = [simulated(problem, problem.nominal, sds, rng).observations.values for _ in range(200)]
    spread = np.std(values, axis=0).reshape(3, 10).mean(axis=1)
    assert spread == pytest.approx([0.2, *expected.values()], rel=0.05)
    assert json.loads(cgn.replicates(problem, 1, result).sd_by_output) == sds


@pytest.mark.parametrize("z_sd", [None, "s"])
def test_the_bootstrap_allows_for_the_degrees_of_freedom_of_a_small_output(problem_of, z_sd):
    values = 1e-9 * W[:4]
    problem = problem_of(
        "y = 5 * exp(-0.3 * t); z = 1e-9 * (a + b * t)",
        table(y=Y, z=values),
        parameters={"a": [-9, 9], "b": [-9, 9]} | ({"s": [1e-10, 1e-8]} if z_sd else {}),
        observe={"y": {"sd": 0.2}, "z": {"sd": z_sd}},
    )
    slopes = analysed(problem, bootstrap=1000).bootstrap_x.sel(parameter="b")
    assert slopes.std().item() == pytest.approx(stats.linregress(TIMES[:4], W[:4]).stderr, rel=0.07)


def test_an_exact_fit_of_it_asks_for_a_tolerance_which_is_then_its_sd(decay):
    with pytest.raises(InputError, match=r"sum of squares of z .* or a `tolerance`"):
        analysed(decay(z=Z[:1]))
    x = [[5, 0.3, 8]]
    assert decay(z=Z[:1], tolerance=1).objective(x) == pytest.approx(
        decay(z=Z[:1], z_sd=1).objective(x) + 20 * np.log(0.2)
    )


def test_a_design_does_not_invent_the_noise_of_an_output_without_data(decay):
    problem = decay(z=Z[:0], candidates={"more": {"samples": {"z": [1, 2, 3]}}})
    with pytest.raises(InputError, match="z has neither an `sd` nor data"):
        cgn.design(problem, analysed(problem))


def test_only_such_problems_have_another_fingerprint_than_in_the_last_release(decay):
    assert decay().fingerprint != "13d22442fe41c1442b4368fa8f4a4495"
    assert decay(y_sd=None).fingerprint == "343b735aa712be9ad6ed3953df844293"
    assert decay(z_sd=0.05).fingerprint == "7ced9538650fb999ed261dc6ff42e224"
    assert decay(tolerance=0.1).fingerprint != decay().fingerprint
