"""Events that states trigger, and several events at once, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cgn_core as cgn
from cgn_core.models.outcomes import Cause
from tests.support.sbml import sbml_text

TIMES = np.array([0.7, 1.9, 3.1, 6.3])
K = np.random.default_rng(0).uniform(0.3, 3, (21, 1))
TIGHT = {"rtol": 1e-10, "atol": 1e-13}
REFILLED = {
    "parameters": {"k": 1, "y": 1},
    "rates": {"y": "-k * y"},
    "events": [("y < 0.25", {"y": "1"})],
}
BALL = {
    "parameters": {"k": 1, "y": 1, "v": 0},
    "rates": {"y": "v", "v": "-2 * k"},
    "events": [("y < 0", {"v": "-v / 2"})],
}


@pytest.fixture
def model_of(problem_of, tmp_path):
    def load(model, times=TIMES, observe="y", data=None, **sections):
        (tmp_path / "model.xml").write_text(sbml_text(**model))
        data = data or "TIME,DV\n" + "".join(f"{time},1\n" for time in times)
        sections = {"ode": TIGHT, "observe": {observe: {}}, **sections}
        return problem_of(None, data, sbml="model.xml", **sections)

    return load


def refilled(k, times=TIMES):
    return np.exp(-(k * times % np.log(4)))


def test_each_lane_finds_its_own_crossings_although_the_model_is_linear(model_of):
    assert model_of(REFILLED).predict(K) == pytest.approx(refilled(K), rel=1e-8)


def test_a_points_result_does_not_depend_on_its_neighbours(model_of):
    problem = model_of(BALL, [0.5, 1.2, 1.6], ode={})
    k = np.vstack([K[:9], [[np.nan], [50]], K[9:]])
    together = problem.predict(k)
    assert np.isnan(together[:, 0]).sum() == 2
    np.testing.assert_array_equal(problem.predict(k[::-1])[::-1], together)
    np.testing.assert_array_equal(np.vstack([problem.predict(point) for point in k]), together)


def test_finite_differences_see_the_event_move(model_of):
    problem, step = model_of(REFILLED, ode={}), 1e-7
    slopes = (problem.predict(K + step) - problem.predict(K - step)) / (2 * step)
    assert slopes == pytest.approx(-TIMES * refilled(K), rel=1e-3)


def test_a_ball_bounces_until_its_bounces_pile_up_and_never_falls_through(model_of):
    """It lands at 1, 2, 2.5 and so on, which end at 3."""
    times = 3 - 3 * 0.5 ** np.array([1, 2, 8, 16])
    tops = 0.25 ** np.array([1, 2, 8, 16])
    assert model_of(BALL, times).predict([1])[0] == pytest.approx(tops, rel=1e-3, abs=0)
    assert model_of(BALL, [3.5]).simulate(np.ones((1, 1))).cause[0] == Cause.INVALID_VALUE


def test_a_rate_that_stops_where_the_trigger_turns_does_not_blur_the_event(model_of):
    model = {
        "parameters": {"k": 1, "y": 0},
        "rates": {"y": "piecewise(k * (1 + y), y <= 5, 0)"},
        "events": [("y >= 5", {"y": "y + 10"})],
    }
    assert model_of(model, [9], ode={}).predict(K) == pytest.approx(15, rel=1e-11)


def test_a_stiff_oscillator_with_resets_agrees_with_scipy(model_of):
    model = {
        "parameters": {"k": 1, "y": 0, "w": 0},
        "rates": {"y": "k + y^2 - w", "w": "1000 * (y / 5 - w)"},
        "events": [("exp(y) >= 20 + w", {"y": "-w", "w": "w + 1"})],
    }

    def spike(_, x):
        return np.exp(x[0]) - 20 - x[1]

    spike.terminal, spike.direction = True, 1
    start, x, expected = 0, [0, 0], []
    while len(expected) < len(TIMES):
        found = solve_ivp(
            lambda _, x: [2 + x[0] ** 2 - x[1], 1000 * (x[0] / 5 - x[1])],
            (start, TIMES[-1]),
            x,
            "LSODA",
            TIMES[len(expected) :],
            events=spike,
            **TIGHT,
        )
        expected += list(found.y[0]) if len(found.t) else []
        if found.status == 1:
            start, w = found.t_events[0][0], found.y_events[0][0][1]
            x = [-w, w + 1]
    assert model_of(model).predict([2])[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("trigger", "count"),
    [
        ("x * (2 - x) > 0.999", lambda x: 1 * (x > 1 - np.sqrt(0.001))),
        ("x > 1 && x < 1.000001", lambda x: 1 * (x > 1)),
        ("sin(9 * k * time) > 0.99", lambda x: (9 * x - np.arcsin(0.99)) // (2 * np.pi) + 1),
        ("floor(x) == 2", lambda x: 1 * (x > 2)),
        ("x > 0", lambda x: 1 + 0 * x),
        ("310 + x / 1e6 > 310.000001", lambda x: 1 * (x > 1)),
        ("x > piecewise(100, time < 2, 1)", lambda x: 1 * (x > 1) * (TIMES > 2)),
        ("k * time / 3 == 1", lambda x: 1 * (x > 3)),
        ("k * time == y + 1", np.floor),
    ],
)
def test_brief_slow_and_stepping_triggers_fire_once_each_time(model_of, trigger, count):
    model = {
        "parameters": {"k": 1, "x": 0, "y": 0},
        "rates": {"x": "k"},
        "events": [(trigger, {"y": "y + 1"})],
    }
    assert model_of(model, ode={}).predict(K) == pytest.approx(count(K * TIMES))


@pytest.mark.parametrize(("initially", "fired"), [(True, 0), (False, 1)])
def test_a_trigger_that_is_true_at_the_start(model_of, initially, fired):
    model = {
        "parameters": {"k": 1, "x": 2, "y": 0},
        "rates": {"x": "k"},
        "events": [("x > 1", {"y": "y + 1"}, {"initially": initially})],
    }
    assert model_of(model, [0, 1]).predict([1])[0] == pytest.approx([fired, fired])


def digit(value, trigger="x > 1", also=None, **options):
    """An event that appends a digit to y, which so tells their order."""
    return trigger, {"y": f"10 * y + {value}", **(also or {})}, {"kept": False, **options}


@pytest.mark.parametrize(
    ("events", "order"),
    [
        ([digit(1), digit(2)], 12),
        ([digit(1, priority="1"), digit(2, "3 * x > 3", priority="2")], 21),
        ([digit(1, priority="3"), digit(2, priority="2"), digit(3, priority="1 + 5 * y")], 132),
        ([digit(1, also={"x": "-99"}), digit(2)], 12),
        ([digit(1, also={"x": "-99"}), digit(2, persistent=False)], 1),
        ([digit(1), digit(2, kept=True)], 2),
        ([digit(1, priority="2"), digit(2, priority="1"), digit(3, "y > 0", priority="5")], 132),
    ],
)
def test_events_at_one_instant_follow_sbmls_order(model_of, events, order):
    model = {"parameters": {"k": 1, "x": 0, "y": 0}, "rates": {"x": "k"}, "events": events}
    assert model_of(model, [6]).predict(K) == pytest.approx(order)


def test_a_dose_triggers_an_event_at_once_and_an_infusion_on_the_way(model_of):
    model = {"species": {"y": 0}, "parameters": {"k": 1}, "events": [("y > 5", {"y": "k"})]}
    data = "TIME,AMT,RATE,DV\n1,6,0,.\n1,.,.,1\n2,8,4,.\n4,.,.,1\n"
    assert model_of(model, data=data).predict([0.4])[0] == pytest.approx([0.4, 3.8])


def test_a_steady_state_of_doses_includes_its_events(model_of):
    model = {
        "species": {"y": 0},
        "parameters": {"k": 1},
        "reactions": [("y", None, "k * y")],
        "events": [("y < 1", {"y": "0"})],
    }
    problem = model_of(model, data="TIME,AMT,SS,II,DV\n0,2,1,1,.\n0.5,.,.,.,1\n")
    expected = [2 * np.exp(-0.1) / (1 - np.exp(-0.2)), 2 * np.exp(-0.6)]
    assert problem.predict([[0.2], [1.2]])[:, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "events",
    [
        [("x > 1", {"y": "-1"}), ("x < 1", {"y": "1"})],
        [("x > 1 && y > 0", {"y": "-1"}), ("y < 0", {"y": "1"})],
        [digit(1, priority="1"), digit(2, priority="k")],
    ],
    ids=["chatter", "endless cascade", "tie"],
)
def test_events_without_one_answer_fail_their_point_alone(model_of, events):
    model = {"parameters": {"k": 1, "x": 0, "y": 1}, "rates": {"x": "k * y"}, "events": events}
    assert model_of(model, [2]).simulate(np.array([[0.1], [1.0]])).cause.tolist() == [
        Cause.NONE,
        Cause.INVALID_VALUE,
    ]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([digit(1, "x == 1")], "model.xml: event 'event0'.*equality"),
        ([digit(1, priority="1"), digit(2, priority="1")], "'event0' and 'event1'.*random order"),
    ],
)
def test_what_has_no_exact_answer_is_refused_by_name(model_of, events, message):
    with pytest.raises(cgn.InputError, match=message):
        model_of({"parameters": {"k": 1, "x": 0, "y": 0}, "rates": {"x": "k"}, "events": events})


def with_level(model_of, level, end=3):
    """The data have k = 1 and a level of 0.25, which is first reached at 1.39."""
    model = REFILLED | {"events": [("y < level", {"y": "1"})]}
    model["parameters"] = {"k": 1, "y": 1, "level": 1}
    times = np.linspace(0.2, end, 15)
    values = refilled(1, times) + 0.01 * np.random.default_rng(0).standard_normal(len(times))
    data = "TIME,DV\n" + "".join(f"{t},{y}\n" for t, y in zip(times, values, strict=True))
    return model_of(model, data=data, parameters={"k": [0.8, 1.3], "level": level}, ode={})


@pytest.mark.parametrize(
    ("level", "label"),
    [([0.2, 0.3], "identifiable"), ([1e-4, 0.3], "unknown"), ([1e-6, 1e-5], "unknown")],
)
def test_the_structure_is_unknown_where_an_event_may_not_fire(model_of, level, label):
    assert cgn.structure(with_level(model_of, level)).structural.values.tolist() == [label] * 2


@pytest.mark.slow
def test_a_threshold_is_identifiable_only_if_the_data_saw_it_crossed(model_of):
    crossed = with_level(model_of, [0.05, 0.5])
    found = cgn.analyse(crossed, cgn.fit(crossed, points=30))
    assert found.verdict.values.tolist() == ["identifiable"] * 2
    assert (found.lower < [1, 0.25]).all()
    assert (found.upper > [1, 0.25]).all()

    unseen = with_level(model_of, [0.05, 0.9], end=1)
    verdicts = cgn.analyse(unseen, cgn.fit(unseen, points=30)).verdict.values
    assert verdicts[0] == "identifiable" != verdicts[1]
