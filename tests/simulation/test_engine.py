from itertools import pairwise

import llvmlite.binding as llvm
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cgn_core as cgn
from cgn_core.execution.evaluators import Evaluator
from cgn_core.models.outcomes import Cause
from cgn_core.simulation import codegen, machine_code, simulator
from cgn_core.simulation.effort import THOROUGH, at_most
from cgn_core.solvers.protocol import Request
from tests.support.places import example


def observed_at(times):
    return "TIME,DV\n" + "".join(f"{time},1\n" for time in times)


def test_the_reference_predictions_at_default_tolerances(reference):
    table = np.loadtxt(reference / "pbpk_multidose/predictions.csv", delimiter=",", skiprows=1)
    predicted = cgn.load_problem(reference / "pbpk_multidose/problem.yaml").predict(table[:, :9])
    assert (abs(predicted - table[:, 9:]) <= 1e-4 * (abs(table[:, 9:]) + 0.001)).all()


def test_irinotecan_at_its_typical_values():
    problem = example("irinotecan")
    excreted = [
        1532.3653,
        14.785348,
        196.97157,
        7.8545979,
        127.20479,
        1961.0570,
        157.64006,
        298.51170,
        78.633293,
        484.97637,
    ]
    assert problem.predict(problem.nominal)[0] == pytest.approx(excreted, rel=1e-5)
    blood = problem.scenarios["blood"]
    at_90 = blood.model.simulate(problem.nominal[None]).prediction.reshape(2, -1)[
        :, blood.times == 90
    ]
    assert at_90.ravel() == pytest.approx([2.2272085, 0.0486285], rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_random_stiff_compartments_and_schedules_agree_with_scipy(problem_of, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 8))
    flows = 10 ** rng.uniform(-2, 4, (size, size)) * (rng.random((size, size)) < 0.4)
    matrix = flows - np.diag(flows.sum(axis=0) + 0.02)
    lag, k = rng.uniform(0, 2), rng.uniform(0.5, 5)
    doses = [
        (rng.uniform(0, 10), rng.uniform(1, 9), int(rng.integers(size)), rng.choice([0, 0.7, 4]))
        for _ in range(4)
    ]
    times = np.sort(rng.uniform(0, 24, 8))
    lines = [
        f"d/dt(x{i}) = " + " + ".join(f"{float(a)!r} * x{j}" for j, a in enumerate(row))
        for i, row in enumerate(matrix)
    ]
    lines[0] += " - k * x0 / (0.3 + x0)"
    lines += [
        f"alag(x0) = {lag!r} * k / {k!r}",
        "y = " + " + ".join(f"{i + 1} * x{i}" for i in range(size)),
    ]
    rows = [f"{t},{amount},{state + 1},{duration},." for t, amount, state, duration in doses] + [
        f"{t},.,.,.,1" for t in times
    ]
    predicted = problem_of("\n".join(lines), "\n".join(["TIME,AMT,CMT,DUR,DV", *rows])).predict(
        [k]
    )[0]

    doses = [
        (t + lag * (state == 0), amount, state, duration) for t, amount, state, duration in doses
    ]
    stops = sorted(
        {0, *times, *(t for t, *_ in doses), *(t + duration for t, *_, duration in doses)}
    )
    x, expected = np.zeros(size), {}
    for start, end in pairwise(stops):
        inflow = np.zeros(size)
        for t, amount, state, duration in doses:
            x[state] += amount * (t == start and not duration)
            inflow[state] += amount / duration if t <= start < t + duration else 0

        def rates(_, x, inflow=inflow):
            return matrix @ x + inflow - np.eye(size)[0] * k * x[0] / (0.3 + x[0])

        x = solve_ivp(rates, (start, end), x, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
        expected[end] = x @ np.arange(1, size + 1)
    assert predicted == pytest.approx([expected[t] for t in times], rel=1e-4, abs=1e-7)


T = np.array([0.5, 3, 10.2, 50])


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("ifelse(t < k, 1, 0)", lambda k: np.minimum(T, k)),
        ("1e6 * (t > k & t <= k + 1e-6)", lambda k: 1.0 * (k < T)),
        ("2 * (k - t) / 3 >= 0", lambda k: np.minimum(T, k)),
        ("max(t - k, 0)", lambda k: np.maximum(T - k, 0) ** 2 / 2),
        ("abs(t - k)", lambda k: (k * k + (T - k) * abs(T - k)) / 2),
        ("t %% k < 0.01", lambda k: 0.01 * np.floor(T / k) + np.minimum(T % k, 0.01)),
        ("ceil(t / k) == 2", lambda k: np.clip(T - k, 0, k)),
    ],
)
def test_conditions_on_time_are_hit_exactly_in_every_lane(problem_of, rate, integral):
    k = np.random.default_rng(0).uniform(0.2, 9, (40, 1))
    assert problem_of(f"d/dt(y) = {rate}", observed_at(T)).predict(k) == pytest.approx(
        integral(k), rel=1e-8, abs=1e-10
    )


@pytest.mark.parametrize(
    ("equations", "solution"),
    [
        ("d/dt(y) = cos(k * t)", lambda k: np.sin(k * T) / k),
        ("d/dt(y) = -1e5 * (y - sin(k * t)) + k * cos(k * t)", lambda k: np.sin(k * T)),
        ("d/dt(y) = exp(-(t - 20 - k)^2) / sqrt(pi)", lambda k: 1.0 * (T > 30) + 0 * k),
        ("d/dt(y) = ifelse(y < 1, k, k / 10)", lambda k: np.minimum(k * T, 1 + (k * T - 1) / 10)),
        ("d/dt(y) = -k * sqrt(y); y(0) = 4", lambda k: np.maximum(2 - k * T / 2, 0) ** 2),
        ("d/dt(x) = k; d/dt(y) = x^0.5 / k^0.5", lambda k: T**1.5 / 1.5 + 0 * k),
        ("d/dt(x) = -k * x / 9; x(0) = 1e-60; y = 1e60 * x", lambda k: np.exp(-k * T / 9)),
        ("d/dt(x) = 1e-60 - k * x; y = 1e60 * x", lambda k: -np.expm1(-k * T) / k),
        (
            "d/dt(x) = k; x(0) = 1; d/dt(y) = k * (log(x) + x^1.5 - 1.5 * exp(-x))",
            lambda k: (
                (u := 1 + k * T) * np.log(u)
                - u
                + u**2.5 / 2.5
                + 1.5 * np.exp(-u)
                + 0.6
                - 1.5 / np.e
            ),
        ),
    ],
)
def test_awkward_equations_match_their_solutions(problem_of, equations, solution):
    k = np.array([[0.3], [1.0], [2.7]])
    assert problem_of(equations, observed_at(T)).predict(k) == pytest.approx(
        solution(k), rel=1e-4, abs=1e-4
    )


def test_the_vector_functions_are_as_accurate_as_the_c_library(problem_of):
    """One step of a constant rate returns that rate, as the vector kernel computed it."""
    k = np.concatenate([10 ** np.linspace(-8, 2.2, 200), [1.0]])[:, None]
    for text, exact in (
        ("exp(x)", np.exp(k)),
        ("exp(-x)", np.exp(-k)),
        ("log(x)", np.log(k)),
        ("x^2.3", k**2.3),
        ("(-x)^(3 * (k > 0))", -(k**3)),
    ):
        problem = problem_of(f"d/dt(x) = 0; x(0) = k; d/dt(y) = {text}")
        assert problem.predict(k) == pytest.approx(exact, rel=1e-12, abs=1e-300)


def test_a_densely_coupled_model_matches_the_matrix_exponential(problem_of):
    size = 30
    matrix = np.random.default_rng(1).random((size, size)) - size * np.eye(size) * 0.6
    lines = [
        f"d/dt(x{i}) = k * (" + " + ".join(f"{float(a)!r} * x{j}" for j, a in enumerate(row)) + ")"
        for i, row in enumerate(matrix)
    ]
    problem = problem_of("\n".join([*lines, "x0(0) = 1", "y = x7"]))
    assert problem.predict([0.5])[0, 0] == pytest.approx(expm(0.5 * matrix)[7, 0], rel=1e-5)


def test_a_points_result_does_not_depend_on_its_neighbours(pbpk):
    x = pbpk.parameters.to_natural(pbpk.parameters.draw(np.random.default_rng(0), 50))
    x[7] = np.nan
    x[9, 5] = -1
    together = pbpk.predict(x)
    np.testing.assert_array_equal(pbpk.predict(x[::-1])[::-1], together)
    np.testing.assert_array_equal(np.vstack([pbpk.predict(point) for point in x]), together)


def test_a_points_result_does_not_depend_on_the_number_of_lanes(pbpk, monkeypatch):
    x = pbpk.parameters.to_natural(pbpk.parameters.draw(np.random.default_rng(0), 20))
    other = {8: 16, 16: 8}[pbpk.model.simulator.program.layout.lanes]
    monkeypatch.setattr(codegen, "lane_count", lambda slots: other)
    again = cgn.load_problem(pbpk.path)
    assert again.model.simulator.program.layout.lanes == other
    np.testing.assert_array_equal(again.predict(x), pbpk.predict(x))


def _evaluated(problem, k, tolerance=None, effort=None):
    z = problem.parameters.to_scaled(np.array(k, float)[:, None])
    return Evaluator(problem).evaluate(Request(z, np.arange(len(z)), tolerance, effort))


def test_a_point_held_up_by_its_tolerance_gets_a_second_attempt_with_its_doses(problem_of):
    """The ripple is too fast to follow and too small to matter, as rounding errors are."""
    equations = "d/dt(y) = -k * y + 1.2e-5 * sin(floor(1e12 * y))\nalag(y) = 1"
    problem = problem_of(equations, "TIME,AMT,DV\n0,2,.\n3,.,1", ode={"rtol": 1e-9, "atol": 1e-12})
    assert problem.predict([0.5])[0, 0] == pytest.approx(2 * np.exp(-1), rel=3e-5)
    assert _evaluated(problem, [0.5], effort=at_most(np.inf)).cause[0] == Cause.INTEGRATION
    assert _evaluated(problem, [0.5], tolerance=1e-9).cause[0] == Cause.INTEGRATION


def test_effort_decides_how_long_a_solution_may_be(problem_of):
    equations = "d/dt(x) = k * y\nd/dt(y) = -k * x\ny(0) = 1"
    problem = problem_of(equations, observed_at([1, 2, 3, 4]), ode={"max_steps": 100})
    k = [0.1, 10, 100]
    assert _evaluated(problem, k, effort=at_most(60)).cause.tolist() == [0, 1, 1]
    assert _evaluated(problem, k).cause.tolist() == [0, 0, 1]
    thorough = _evaluated(problem, k, effort=THOROUGH)
    assert thorough.prediction == pytest.approx(np.cos(np.outer(k, [1, 2, 3, 4])), abs=1e-3)


def test_a_point_fails_for_its_first_failing_subject_whatever_its_neighbours(problem_of):
    rows = "".join(f"{i},1,1,{i}\n" for i in range(1, 41))
    equations = "d/dt(y) = k * y^2\ny(0) = sqrt(1 - 2 * (k * W > 80))"
    problem = problem_of(equations, "ID,TIME,DV,W\n" + rows)
    k = [0.1, 5, 0.5, 100, 5]
    together = _evaluated(problem, k)
    assert together.cause.tolist() == [0, Cause.INTEGRATION, 0, Cause.INVALID_VALUE, 1]
    assert together.prediction[2] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    "rate",
    [
        "k * y^2",
        "log(1 - k) * y",
        "-k * 1e9 * sign(y - 0.5) * (k > 1)",
        "y * (floor(t * k^40) %% 2)",
    ],
)
def test_a_hopeless_point_fails_alone_and_does_not_hang(problem_of, rate):
    problem = problem_of(f"d/dt(y) = {rate}\ny(0) = 1", observed_at([1, 2]))
    assert np.isnan(problem.predict([[0.1], [5.0]])).tolist() == [[False, False], [True, True]]


def test_the_step_limit_ends_a_long_integration(problem_of):
    equations = "d/dt(x) = k * 1000 * y\nd/dt(y) = -k * 1000 * x\ny(0) = 1"
    assert np.isnan(problem_of(equations, ode={"max_steps": 100}).predict([1.0])).all()


@pytest.mark.skipif(
    not llvm.get_host_cpu_features().get("avx2"), reason="the processor has no AVX2"
)
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "")])
def test_narrower_vector_units_give_the_same_answer(pbpk, monkeypatch, cpu, features):
    native = pbpk.predict(pbpk.nominal)
    monkeypatch.setattr(machine_code.config, "CPU_NAME", cpu)
    monkeypatch.setattr(machine_code.config, "CPU_FEATURES", features)
    kept = []  # the machine code must outlive the call
    monkeypatch.setattr(
        simulator,
        "compile_kernels",
        lambda *a: kept.append(machine_code.compile_kernels.__wrapped__(*a)) or kept[-1],
    )
    assert pbpk.predict(pbpk.nominal) == pytest.approx(native, rel=1e-6)


def test_the_kernels_compile_to_neon(problem_of):
    source = problem_of("d/dt(y) = -k * exp(y) + y^1.5 + sin(t)").model.simulator.program.source
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    assert "fmla\tv" in machine.emit_assembly(llvm.parse_assembly(source))
