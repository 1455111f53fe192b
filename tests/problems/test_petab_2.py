"""PEtab's format 2, beyond its test suite: against closed forms and SciPy's densities."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy import stats

import cgn_core as cgn
from tests.support.sbml import sbml_text

T = np.array([1, 2, 4])
DECAY = {
    "species": {"A": 1},
    "parameters": {"k": 9, "on": 1},
    "size": 2,
    "reactions": [("A", None, "cell * on * k * A")],
}
HEADERS = {
    "parameter": "parameterId lowerBound upperBound nominalValue estimate priorDistribution "
    "priorParameters",
    "observable": "observableId observableFormula noiseFormula noiseDistribution "
    "observablePlaceholders",
    "measurement": "observableId experimentId time measurement observableParameters",
    "condition": "conditionId targetId targetValue",
    "experiment": "experimentId time conditionId",
    "mapping": "petabEntityId modelEntityId",
}


@pytest.fixture
def load(tmp_path):
    """Rows have spaces between their cells, and `_` for an empty one. `periods` are those of e."""

    def load(periods=None, model=None, formula="A", times=T, index=None, **tables):
        periods = {0: {}} if periods is None else periods
        tables = {
            "parameter": ["k 0.01 10 0.5 true"],
            "observable": [f"y {formula} 0.5"],
            "measurement": [f"y e {time} 0.7" for time in times],
            "condition": [
                f"c{i} {target} {value}"
                for i, changes in enumerate(periods.values())
                for target, value in changes.items()
            ],
            "experiment": [
                f"e {time} {f'c{i}' if periods[time] else '_'}" for i, time in enumerate(periods)
            ],
            **tables,
        }
        for kind, rows in tables.items():
            lines = [["" if c == "_" else c for c in row.split()] for row in [HEADERS[kind], *rows]]
            (tmp_path / f"{kind}.tsv").write_text("\n".join(map("\t".join, lines)))
        (tmp_path / "model.xml").write_text(sbml_text(**DECAY | (model or {})))
        content = {
            "format_version": "2.0.0",
            "model_files": {"m": {"language": "sbml", "location": "model.xml"}},
            **{f"{kind}_files": [f"{kind}.tsv"] for kind in tables},
            **(index or {}),
        }
        (tmp_path / "problem.yaml").write_text(yaml.safe_dump(content))
        return cgn.load_problem(tmp_path / "problem.yaml")

    return load


def predicts(problem, expected):
    return problem.predict(problem.nominal)[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("periods", "expected"),
    [
        ({0: {}, 2: {"A": "A+1"}}, np.exp(-T / 2) + np.array([0, 1, np.exp(-1)])),
        ({0: {}, 1.5: {"on": 0}, 3: {"on": "4*k"}}, np.exp([-0.5, -0.75, -1.75])),
        ({0: {"on": 0}, 2: {"on": 2, "A": "on+time"}}, [1, 2, 2 * np.exp(-2)]),
        ({0: {"on": 0}, 1: {"on": "on+1"}, 2: {"on": "on+1"}}, np.exp([0, -0.5, -2.5])),
        ({-3: {"A": "-time"}}, 3 * np.exp(-(T + 3) / 2)),
        ({0: {}, 1.5: {"cell": 8}}, np.exp(-T / 2)),
        ({0: {}, 1.5: {"cell": "4*cell"}}, np.exp(-T / 2)),
        ({"-inf": {"on": 0, "A": 3}, 1: {"on": 1}, 2: {"A": 1}}, [3, 1, np.exp(-1)]),
    ],
)
def test_periods_change_states_and_constants(load, periods, expected):
    assert predicts(load(periods), expected)


def test_a_constant_that_only_gets_numbers_keeps_the_exact_path(load):
    program = load({0: {}, 1.5: {"on": 0}}).model.simulator.program
    assert (program.layout.states, program.is_linear) == (1, True)


def test_experiments_do_not_see_one_anothers_conditions(load):
    problem = load(
        condition=["off on 0", "more A A+k", "twice A 2*A", "three A 3"],
        experiment=["a 0 off", "a 0 three", "a 1 twice", "b 1 more", "b 0 off"],
        measurement=["y a 2 1", "y _ 2 1", "y b 2 1", "y a 0 1"],
    )
    assert predicts(problem, [6, np.exp(-1), 1.5, 3])


def test_a_steady_state_measurement_follows_the_last_period(load):
    model = {"reactions": [("A", None, "cell * k * (A - on)")]}
    assert predicts(load({0: {}, 50: {"on": 4}}, model, times=["inf", 1]), [4, 1])


def test_a_condition_comes_before_the_events_of_its_time_and_may_trigger_one(load):
    events = [("time >= 2", {"A": "2 * A"}), ("A > 5", {"on": "0"})]
    assert predicts(load({0: {}, 2: {"A": 3}}, {"events": events}), [np.exp(-0.5), 6, 6])


def test_a_trigger_that_stays_true_fires_only_in_the_pre_equilibration(load):
    model = {"events": [("time >= 0", {"on": "on + 1"})]}
    assert predicts(load({"-inf": {}, 0: {}}, model, "on"), [2, 2, 2])


def test_a_condition_may_set_what_only_an_observable_has(load):
    problem = load({0: {"offset": "k"}, 2: {"offset": "-A"}}, formula="A+offset")
    assert predicts(problem, np.exp(-T / 2) + np.array([0.5, -np.exp(-1), -np.exp(-1)]))


def test_an_alias_stands_for_its_id_in_every_table(load):
    problem = load(
        {0: {"drug": 2}},
        formula="drug*rate",
        mapping=["drug A", "rate k"],
        parameter=["rate 0.01 10 0.5 true"],
    )
    assert predicts(problem, np.exp(-T / 2))


@pytest.mark.parametrize(
    ("formula", "value"), [("true||false&&false", 0), ("!0+2", 3), ("-2^2", -4), ("log(8,2)", 3)]
)
def test_formulas_have_petabs_precedence(load, formula, value):
    assert predicts(load(formula=formula), [value] * 3)


def test_log_laplace_noise_has_its_full_density(load):
    problem = load(observable=["y A 0.5 log-laplace"])
    density = stats.loglaplace.logpdf(0.7, 2, scale=np.exp(-T / 2))
    assert problem.objective([0.5]) == pytest.approx(-2 * density.sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [
        ("normal 1;0.3", stats.norm(1, 0.3)),
        ("laplace 1;0.3", stats.laplace(1, 0.3)),
        ("cauchy 1;0.3", stats.cauchy(1, 0.3)),
        ("log-normal 0.2;0.3", stats.lognorm(0.3, scale=np.exp(0.2))),
        ("log-laplace 0.2;0.3", stats.loglaplace(1 / 0.3, scale=np.exp(0.2))),
        ("log-uniform 0.04;6", stats.loguniform(0.04, 6)),
        ("gamma 3;0.4", stats.gamma(3, scale=0.4)),
        ("gamma 0.5;0.4", stats.gamma(0.5, scale=0.4)),
        ("chisquare 4", stats.chi2(4)),
        ("exponential 0.3", stats.expon(scale=0.3)),
        ("rayleigh 0.7", stats.rayleigh(scale=0.7)),
    ],
)
def test_a_prior_adds_its_log_density_and_solvers_feel_it(load, prior, distribution):
    problem = load(parameter=[f"k 0.01 10 0.5 true {prior}"])
    k = np.geomspace(0.04, 5, 400)[:, None]
    added = problem.objective(k) - replace(problem, priors={}).objective(k)
    assert np.ptp(added + 2 * distribution.logpdf(k[:, 0])) < 1e-9
    assert cgn.fit(problem, "lm", points=4).objective.min() <= problem.objective(k).min() + 1e-4


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [
        ("cauchy 1;0.3", stats.cauchy(1, 0.3)),
        ("gamma 3;0.4", stats.gamma(3, scale=0.4)),
        ("rayleigh 0.7", stats.rayleigh(scale=0.7)),
    ],
)
def test_without_bounds_the_first_cluster_is_drawn_from_the_prior(load, prior, distribution):
    parameters = load(parameter=[f"k -inf inf 0.5 true {prior}"]).parameters
    first = parameters.to_natural(parameters.draw(np.random.default_rng(0), 200))
    assert stats.kstest(first[:, 0], distribution.cdf).pvalue > 0.01


def test_a_change_on_the_way_can_make_a_parameter_identifiable(load):
    """Scale and start value make up for one another until a known amount is added."""
    tables = {"formula": "s*A", "parameter": [f"{name} 0.1 10 1 true" for name in "ksa"]}
    labels = [
        cgn.structure(load({0: {"A": "a"}, 2: {"A": change}}, **tables)).structural.values.tolist()
        for change in ("2*A", "A+1")
    ]
    assert labels == [["identifiable", *["unidentifiable"] * 2], ["identifiable"] * 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"periods": {0: {"A": "A+1"}}}, "condition.tsv, line 2.*first period.*'A'"),
        ({"periods": {0: {"k": 1}}}, "k is in the parameter table"),
        ({"periods": {0: {"onn": 1}}}, "has onn. Did you mean 'on'"),
        ({"periods": {0: {"on": 1}}, "model": {"rules": {"on": "2"}}}, "the model computes on"),
        ({"periods": {1.5: {}}}, "measurement.tsv, line 2.*before.*1.5"),
        ({"periods": {0: {}, 3: {"b": 1}}, "formula": "A+b"}, "line 2: no condition has given b"),
        ({"condition": ["c A 1", "d A 2"], "experiment": ["e 0 c", "e 0 d"]}, "sets A twice"),
        ({"experiment": ["e 0 nope"]}, "no condition 'nope'"),
        ({"experiment": ["f 0 _"]}, "no experiment 'e'"),
        ({"formula": "B"}, "observable.tsv, line 2.*'B' is not in the model"),
        ({"observable": ["y s*A 1 _ s"]}, "takes 1 observableParameters, not 0"),
        ({"observable": ["y A 1 log10-normal"]}, "'log10-normal' is not supported"),
        ({"parameter": ["kk 0.01 10 0.5 true"]}, "uses kk. Did you mean 'k'"),
        ({"parameter": ["k 0.01 10 0.5 1"]}, "true or false"),
        ({"parameter": ["k 0 1 1 true", "on _ _ _ false"]}, "line 3: nominalValue"),
        ({"parameter": ["k 0 1 1 true beta 1;2"]}, "'beta' is not supported"),
        ({"parameter": ["k 0 1 1 true normal 1;0"]}, "a normal prior cannot have"),
        ({"parameter": ["k 0 1 1 true chisquare 1"]}, "infinite at 0"),
        ({"index": {"model_files": {"a": {}, "b": {}}}}, "several models"),
        ({"index": {"model_files": {"a": {"language": "pysb"}}}}, "language pysb"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, arguments, message):
    with pytest.raises(cgn.InputError, match=message):
        load(**arguments)
