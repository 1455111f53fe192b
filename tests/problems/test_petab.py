from dataclasses import replace

import libsbml
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import cgn_core as cgn
from cgn_core.models.outcomes import Cause
from cgn_core.problems.fingerprints import fingerprint

BENCHMARKS = {
    "Boehm": -138.22200,
    "Crauste": -190.96522,
    "Bruno": 46.68818,
    "Fujita": 53.08378,
    "Brannmark": -141.88911,
    "Bachmann": 418.40573,
}


def benchmark(reference, name):
    return cgn.load_problem(next(reference.glob(f"petab_benchmarks/{name}*/*.yaml")))


@pytest.mark.parametrize(("suite", "count"), [("petab_suite", 15), ("petab_suite_2", 25)])
def test_every_case_of_the_test_suite(reference, suite, count):
    cases = sorted(reference.glob(f"{suite}/*/_????.yaml"))
    assert len(cases) >= count
    for case in cases:
        solution = yaml.safe_load(case.with_name(f"{case.stem}_solution.yaml").read_text())
        simulated = pd.read_csv(case.with_name(solution["simulation_files"][0]), sep="\t")[
            "simulation"
        ]
        problem = replace(cgn.load_problem(case), priors={})
        assert -problem.objective(problem.nominal)[0] / 2 == pytest.approx(
            solution["llh"], abs=solution["tol_llh"]
        ), case
        assert problem.predict(problem.nominal)[0] == pytest.approx(
            simulated, abs=solution["tol_simulations"]
        ), case


@pytest.mark.parametrize("name", BENCHMARKS)
def test_the_benchmarks_have_their_published_likelihood(reference, name):
    problem = benchmark(reference, name)
    assert -problem.objective(problem.nominal)[0] / 2 == pytest.approx(BENCHMARKS[name], rel=1e-3)


def test_the_default_solver_reaches_boehms_best_fit(reference):
    assert cgn.fit(benchmark(reference, "Boehm")).objective.min() / 2 <= 138.23


class Builder:
    """A decaying species A in a compartment of size 2, to which each test adds one feature."""

    def __init__(self, directory):
        self.directory, self.document = directory, libsbml.SBMLDocument(3, 1)
        self.model = self.document.createModel()
        self.new("Compartment", Id="cell", Size=2, Constant=False, SpatialDimensions=3)
        self.new(
            "Species",
            Id="A",
            Compartment="cell",
            InitialConcentration=1,
            Constant=False,
            BoundaryCondition=False,
            HasOnlySubstanceUnits=False,
        )
        self.new("Parameter", Id="k", Value=9, Constant=True)
        self.reaction = self.new("Reaction", Id="decay", Reversible=False, Fast=False)
        self.new("Reactant", self.reaction, Species="A", Stoichiometry=1, Constant=True)
        self.law = self.new("KineticLaw", self.reaction, Math="k * A * cell")
        self.tables = {
            "parameters": [
                {
                    "parameterId": "k",
                    "parameterScale": "log10",
                    "lowerBound": 0.01,
                    "upperBound": 10,
                    "nominalValue": 0.5,
                    "estimate": 1,
                }
            ],
            "conditions": [{"conditionId": "c"}],
            "observables": [{"observableId": "y", "observableFormula": "A", "noiseFormula": 0.5}],
            "measurements": [
                {"observableId": "y", "simulationConditionId": "c", "time": t, "measurement": 0.7}
                for t in (1, 2, 4)
            ],
        }

    def new(self, kind, parent=None, **attributes):
        element = getattr(parent or self.model, f"create{kind}")()
        self.set(element, **attributes)
        return element

    def set(self, element, **attributes):
        for name, value in attributes.items():
            getattr(element, f"set{name}")(
                libsbml.parseL3Formula(value) if name == "Math" else value
            )

    def event(self, trigger, variable, value, initially=True):
        event = self.new("Event", Id=f"e{self.model.getNumEvents()}", UseValuesFromTriggerTime=True)
        self.new("Trigger", event, Math=trigger, InitialValue=initially, Persistent=True)
        self.new("EventAssignment", event, Variable=variable, Math=value)
        return event

    def load(self, version=1):
        libsbml.writeSBMLToFile(self.document, str(self.directory / "model.xml"))
        for name, rows in self.tables.items():
            pd.DataFrame(rows).to_csv(self.directory / f"{name}.tsv", sep="\t", index=False)
        files = {
            f"{kind}_files": [f"{kind}s.tsv"] for kind in ("condition", "observable", "measurement")
        }
        index = {
            "format_version": version,
            "parameter_file": "parameters.tsv",
            "problems": [{"sbml_files": ["model.xml"], **files}],
        }
        (self.directory / "problem.yaml").write_text(yaml.safe_dump(index))
        return cgn.load_problem(self.directory / "problem.yaml")

    def predicts(self, expected):
        return self.load().predict([0.5])[0] == pytest.approx(expected, rel=1e-5)


T = np.array([1, 2, 4])
DECAY = np.exp(-0.5 * T)


@pytest.fixture
def petab(tmp_path):
    return Builder(tmp_path)


@pytest.mark.parametrize(
    ("trigger", "initially", "added"),
    [
        ("time >= 2", True, [0, 1, np.exp(-1)]),
        ("time > 2", True, [0, 0, np.exp(-1)]),
        ("time == 3 * k", True, [0, np.exp(-0.25), np.exp(-1.25)]),
        ("time >= 0", True, [0, 0, 0]),
        ("time >= 0", False, DECAY),
        ("time > 0", True, DECAY),
    ],
)
def test_time_triggered_events(petab, trigger, initially, added):
    petab.event(trigger, "A", "A + 1", initially)
    assert petab.predicts(DECAY + added)


def test_an_event_may_change_a_parameter_or_a_compartment(petab):
    petab.new("Parameter", Id="on", Value=1, Constant=False)
    petab.set(petab.law, Math="on * k * A * cell")
    petab.event("time >= 1.5", "on", "0")
    petab.event("time >= 3", "cell", "8")
    assert petab.predicts([DECAY[0], np.exp(-0.75), np.exp(-0.75) / 4])


def test_a_growing_compartment_dilutes(petab):
    petab.new("RateRule", Variable="cell", Math="1")
    assert petab.predicts(DECAY * 2 / (2 + T))


def test_functions_local_parameters_stoichiometry_and_piecewise_inputs(petab):
    petab.new("FunctionDefinition", Id="product", Math="lambda(k, x, k * x)")
    petab.new("LocalParameter", petab.law, Id="half", Value=0.5)
    petab.set(petab.reaction.getReactant(0), Stoichiometry=2)
    petab.set(
        petab.law,
        Math="product(half, A) * k * cell * piecewise(1, time < 3, 0) * log(2, 2) * root(3, 1)",
    )
    assert petab.predicts(np.exp(-0.5 * np.minimum(T, 3)))


def test_initial_assignments_see_start_values_and_amounts_are_amounts(petab):
    petab.set(petab.model.getSpecies("A"), HasOnlySubstanceUnits=True)
    petab.new("Parameter", Id="first", Constant=True)
    petab.new("InitialAssignment", Symbol="first", Math="A + time")
    petab.tables["observables"][0]["observableFormula"] = "A + first"
    assert petab.predicts(2 * DECAY**2 + 2)


def test_steady_state_measurements_and_pre_equilibration_with_a_kept_state(petab):
    petab.new("Parameter", Id="level", Value=0, Constant=True)
    petab.set(petab.law, Math="k * (A - level) * cell")
    petab.tables["conditions"] = [
        {"conditionId": "before", "level": 3, "A": 9},
        {"conditionId": "c", "level": "k", "A": np.nan},
    ]
    for row in petab.tables["measurements"]:
        row["preequilibrationConditionId"] = "before"
    petab.tables["measurements"][1]["time"] = np.inf
    assert petab.predicts(0.5 + 2.5 * DECAY * [1, 0, 1])


@pytest.mark.parametrize(
    ("transformation", "distribution", "density"),
    [
        ("lin", "laplace", stats.laplace.logpdf(0.7, DECAY, 0.5)),
        ("log", "normal", stats.lognorm.logpdf(0.7, 0.5, scale=DECAY)),
        ("log10", "normal", stats.lognorm.logpdf(0.7, 0.5 * np.log(10), scale=DECAY)),
        ("log", "laplace", stats.loglaplace.logpdf(0.7, 1 / 0.5, scale=DECAY)),
    ],
)
def test_noise_distributions_have_their_full_density(petab, transformation, distribution, density):
    petab.tables["observables"][0] |= {
        "observableTransformation": transformation,
        "noiseDistribution": distribution,
    }
    assert petab.load().objective([0.5]) == pytest.approx(-2 * density.sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "log_density"),
    [
        ("normal", lambda k: stats.norm.logpdf(k, 0.2, 0.3)),
        ("laplace", lambda k: stats.laplace.logpdf(k, 0.2, 0.3)),
        ("logNormal", lambda k: stats.lognorm.logpdf(k, 0.3, scale=np.exp(0.2))),
        ("logLaplace", lambda k: stats.loglaplace.logpdf(k, 1 / 0.3, scale=np.exp(0.2))),
        ("parameterScaleNormal", lambda k: stats.norm.logpdf(np.log10(k), 0.2, 0.3)),
        ("parameterScaleLaplace", lambda k: stats.laplace.logpdf(np.log10(k), 0.2, 0.3)),
    ],
)
def test_a_prior_adds_its_log_density_up_to_a_constant_and_solvers_feel_it(
    petab, kind, log_density
):
    k = np.geomspace(0.05, 5, 400)
    without = petab.load().objective(k[:, None])
    petab.tables["parameters"][0] |= {
        "objectivePriorType": kind,
        "objectivePriorParameters": "0.2;0.3",
    }
    problem = petab.load()
    assert np.ptp(problem.objective(k[:, None]) - without + 2 * log_density(k)) < 1e-9
    assert (
        cgn.fit(problem, "lm", points=4).objective.min()
        <= problem.objective(k[:, None]).min() + 1e-4
    )


def test_an_initialisation_prior_shapes_the_first_cluster(petab):
    petab.tables["parameters"][0] |= {
        "initializationPriorType": "normal",
        "initializationPriorParameters": "3;0.1",
    }
    first = cgn.fit(petab.load(), "cgn", iterations=0).x[0, :, 0]
    assert stats.kstest(first, "norm", (3, 0.1)).pvalue > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.new("AlgebraicRule", Math="cell - 2"), "algebraic rules are not supported"),
        (lambda p: p.set(p.reaction, Fast=True), "fast reactions"),
        (lambda p: p.set(p.law, Math="delay(A, 1)"), "'delay' is not supported"),
        (lambda p: p.new("Delay", p.event("time > 1", "A", "1"), Math="2"), "event delays"),
        (lambda p: p.event("A == 0.5", "A", "1"), "model.xml: event 'e0'.*equality"),
        (
            lambda p: p.tables["measurements"][0].update(simulationConditionId="nope"),
            "not a valid PEtab problem.*nope",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(petab, change, message):
    change(petab)
    with pytest.raises(cgn.InputError, match=message):
        petab.load()


@pytest.mark.parametrize(
    ("version", "message"), [("3.0.0", r"format 3\.0\.0 is not"), ("2.0.0", "format 2 lists its")]
)
def test_another_formats_number_is_refused(petab, version, message):
    with pytest.raises(cgn.InputError, match=message):
        petab.load(version)


@pytest.mark.parametrize(
    ("trigger", "initially", "count"),
    [
        ("A > 2", False, [1, 1, 1]),  # true ever since the pre-equilibration
        ("A < 0.5", True, [0, 0, 1]),
        ("A * level < 1", True, [1, 1, 1]),
        ("time < 5", True, [0, 0, 0]),
        ("time >= 1.5", True, [1, 2, 2]),
    ],
)
def test_triggers_through_a_pre_equilibration(petab, trigger, initially, count):
    """A rises from 1 to 3 before time 0, and then decays."""
    petab.new("Parameter", Id="level", Value=0, Constant=True)
    petab.new("Parameter", Id="count", Value=0, Constant=False)
    petab.set(petab.law, Math="k * (A - level) * cell")
    petab.event(trigger, "count", "count + 1", initially)
    petab.tables["observables"][0]["observableFormula"] = "count"
    petab.tables["conditions"] = [{"conditionId": "before", "level": 3}, {"conditionId": "c"}]
    for row in petab.tables["measurements"]:
        row["preequilibrationConditionId"] = "before"
    assert petab.predicts(count)


def test_a_sawtooth_is_no_steady_state(petab):
    """Its period divides every horizon at which the states are compared."""
    petab.set(petab.law, Math="cell / 100")
    petab.event("A < 0.5", "A", "1")
    petab.tables["measurements"][2]["time"] = np.inf
    assert petab.load().simulate(np.array([[0.5]])).cause[0] == Cause.NO_STEADY_STATE


def test_liu_matches_its_simulated_data(reference):
    problem = benchmark(reference, "Liu")
    simulated = pd.read_csv(next(problem.path.parent.glob("simulatedData*")), sep="\t")
    expected = simulated.groupby(["simulationConditionId", "time"])["simulation"].first()
    seen = problem.observations
    assert problem.predict(problem.nominal)[0] == pytest.approx(
        expected[list(zip(seen.subject, seen.time, strict=True))].to_numpy(), rel=1e-5
    )


def test_only_a_problem_that_the_first_release_got_wrong_has_a_new_fingerprint(petab):
    def is_that_of_its_files():
        digest = petab.load().fingerprint
        names = ["parameters.tsv", "model.xml", "conditions.tsv", "observables.tsv"]
        texts = [(petab.directory / name).read_text() for name in (*names, "measurements.tsv")]
        return digest == fingerprint(texts)

    petab.event("time >= 3", "cell", "8")
    assert is_that_of_its_files()
    petab.model.removeReaction(0)
    petab.new("RateRule", Variable="A", Math="-k * A")
    assert not is_that_of_its_files()


def test_a_constant_species_keeps_its_pre_equilibration_value(petab):
    petab.set(petab.model.getSpecies("A"), Constant=True, BoundaryCondition=True)
    petab.tables["conditions"] = [{"conditionId": "before", "A": 7}, {"conditionId": "c"}]
    for row in petab.tables["measurements"]:
        row["preequilibrationConditionId"] = "before"
    assert petab.predicts([7, 7, 7])


def test_a_steady_state_waits_for_a_late_switch(petab):
    petab.set(petab.law, Math="k * (A - piecewise(0, time < 2e5, 3)) * cell")
    petab.tables["measurements"][2]["time"] = np.inf
    assert petab.predicts([*DECAY[:2], 3])


@pytest.mark.parametrize(
    ("table", "cells", "message"),
    [
        ("measurements", {"time": "0,5"}, "0,5"),
        ("parameters", {"nominalValue": "0,5"}, "0,5"),
        (
            "parameters",
            {"objectivePriorType": "normal", "objectivePriorParameters": "1;0"},
            "k: objectivePriorParameters",
        ),
    ],
)
def test_a_cell_that_is_no_fit_number_is_named(petab, table, cells, message):
    petab.tables[table][0] |= cells
    with pytest.raises(cgn.InputError, match=message):
        petab.load()


@pytest.mark.parametrize("column", ["observableFormula", "noiseFormula"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        pytest.param("(" * 10_000 + "A" + ")" * 10_000, "y: too many levels", id="deep"),
        pytest.param("A+" * 10_000 + "A", "y: too many terms", id="long"),
        pytest.param("A+" * 1_100_000 + "A", "y: too many characters", id="huge"),
        pytest.param("A+" * 1_000 + "A", "too long for the `petab` library", id="longish"),
        ("A + 9^9^9^9^9", "y: .* is no finite number"),
    ],
)
def test_a_formula_beyond_a_limit_is_refused(petab, column, formula, message):
    petab.tables["observables"][0][column] = formula
    with pytest.raises(cgn.InputError, match=rf"observables\.tsv: .*{message}"):
        petab.load()


def test_a_long_chain_of_rules_is_not_written_out(petab):
    for index in range(300):
        before = f"r{index - 1}" if index else "A"
        petab.new("Parameter", Id=f"r{index}", Constant=False)
        petab.new("AssignmentRule", Variable=f"r{index}", Math=f"({before} + abs({before})) / 2")
    petab.tables["observables"][0]["observableFormula"] = "r299"
    assert petab.predicts(DECAY)
