"""A problem's ODEs handed to libRoadRunner, pydiffsol and SciPy.

Each peer gets the right side with constants written in, and is timed on integrating alone.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from sympy import Expr, Symbol

import cgn_core as cgn
from cgn_core.arrays import Floats
from cgn_core.data.schedule import DOSE, OBSERVE
from cgn_core.files.documents import read_document
from cgn_core.loading.formats import is_petab
from cgn_core.loading.petab.translation import translated
from cgn_core.loading.problem_file.assembly import Assembly
from cgn_core.models.expressions import TIME, ZERO, Call, as_float, operands, postorder
from cgn_core.models.system import Dosing

# (parameters, first states, inflow, times) -> (times, states), starting at time 0
Integrator = Callable[[Floats, Floats, float, Floats], Floats]


@dataclass
class Leg:
    """One integration. It starts from `states`, or else where the one before ended."""

    states: Floats | None
    inflow: float
    times: Floats
    is_observed: bool = True


class Case:
    """Covers what the benchmark problems use: one dose at time 0, and no covariates in the ODEs."""

    def __init__(self, path: Path) -> None:
        self.problem, document = cgn.load_problem(path), read_document(path)
        source = (
            translated(path, document) if is_petab(document) else Assembly(path, document, None)
        )
        self.system, suffix = source.system, "@table" * is_petab(document)
        self._names = {TIME: "t"} | {state: f"x{i}" for i, state in enumerate(self.system.states)}
        self._names |= {
            Symbol(name + suffix): f"p{i}" for i, name in enumerate(self.problem.parameter_names)
        }
        constants = zip(self.problem.constants, self.problem.model.constants.tolist(), strict=True)
        self._names |= {Symbol(name + suffix): f"({value!r})" for name, value in constants}
        self.schedule = self.problem.model.simulator.schedule
        doses = self.schedule.records[self.schedule.records["kind"] == DOSE]
        self.dosed = int(doses["target"][0]) if len(doses) else 0
        self.rates = [self.text(rate) for rate in self.system.rates.values()]
        self.rates[self.dosed] += " + inflow"
        self.parameters = [f"p{i}" for i in range(len(self.problem.parameter_names))]
        self.states = [f"x{i}" for i in range(len(self.rates))]
        dosing = self.system.dosing.get(self.system.states[self.dosed], Dosing())
        self._start = self.function(
            [self.text(self.system.initial.get(x, ZERO)) for x in self.system.states]
        )
        self._dosing = self.function(
            [self.text(dosing.bioavailability), self.text(dosing.duration)]
        )
        self._outputs = self.function([self.text(output[0]) for output in source.outputs])

    def text(self, expression: Expr) -> str:
        """In a notation that Python, SBML and DiffSL share."""
        texts, definitions = dict(self._names), self.system.definitions
        for node in postorder([expression], lambda node: operands(node, definitions), self._names):
            parts = [texts[part] for part in operands(node, definitions)]
            if (value := as_float(node)) is not None:
                texts[node] = f"({value!r})"
            elif isinstance(node, Call):
                texts[node] = f"{node.name}({', '.join(parts)})"
            elif node.is_Pow:
                product = " * ".join([parts[0]] * abs(int(node.exp)))
                texts[node] = f"({product})" if node.exp > 0 else f"(1.0 / ({product}))"
            else:
                texts[node] = f"({(' + ' if node.is_Add else ' * ').join(parts)})"
        return texts[expression]

    def function(self, texts: list[str]) -> Callable[..., list[float]]:
        source = (
            f"def f(t, x, p, inflow=0.0):\n {', '.join(self.states)}, = x\n "
            f"{', '.join(self.parameters)}, = p\n return [{', '.join(texts)}]"
        )
        scope = dict(vars(math))
        exec(source, scope)
        return scope["f"]

    def legs(self, x: Floats) -> list[Leg]:
        legs, nothing = [], np.zeros(len(self.states))
        share, duration = self._dosing(0, nothing, x)
        for records in np.split(self.schedule.records, self.schedule.starts[1:-1]):
            states = np.array(self._start(0, nothing, x))
            amount, times = (
                share * records["amount"].sum(),
                np.unique(records["time"][records["kind"] == OBSERVE]),
            )
            if duration:
                legs += [
                    Leg(states, amount / duration, np.array([duration]), False),
                    Leg(None, 0.0, times - duration),
                ]
            else:
                states[self.dosed] += amount
                legs.append(Leg(states, 0.0, times))
        return legs

    def integrate(self, integrator: Integrator, x: Floats, legs: list[Leg]) -> list[Floats] | None:
        """Each subject's states at its times; None if the peer fails."""
        courses: list[Floats] = []
        try:
            for leg in legs:
                courses.append(
                    integrator(
                        x,
                        courses[-1][-1] if leg.states is None else leg.states,
                        leg.inflow,
                        leg.times,
                    )
                )
        except (RuntimeError, ArithmeticError, ValueError):
            return None
        return [course for course, leg in zip(courses, legs, strict=True) if leg.is_observed]

    def observe(self, x: Floats, courses: list[Floats] | None) -> Floats:
        predictions = np.full(len(self.problem.observations), np.nan)
        for course, records in zip(
            courses or [], np.split(self.schedule.records, self.schedule.starts[1:-1]), strict=False
        ):
            seen = records[records["kind"] == OBSERVE]
            times, position = np.unique(seen["time"], return_inverse=True)
            outputs = np.array(
                [self._outputs(t, states, x) for t, states in zip(times, course, strict=True)]
            )
            predictions[seen["observation"]] = outputs[position, seen["target"]]
        return predictions


def road_runner(case: Case) -> Callable[[float, float], Integrator]:
    import libsbml
    import roadrunner

    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    for name in [*case.parameters, "inflow", *case.states]:
        parameter = model.createParameter()
        (
            parameter.setId(name),
            parameter.setValue(1.0),
            parameter.setConstant(name not in case.states),
        )
    for name, rate in zip(case.states, case.rates, strict=True):
        rule = model.createRateRule()
        rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(re.sub(r"\bt\b", "time", rate)))
    roadrunner.Logger.disableLogging()
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.timeCourseSelections = case.states
    known = runner.model.getGlobalParameterIds()
    slots = np.array(
        [known.index(name) for name in [*case.parameters, "inflow", *case.states]], np.int32
    )

    def integrate(x: Floats, states: Floats, inflow: float, times: Floats) -> Floats:
        runner.model.setGlobalParameterValues(slots, np.concatenate([x, [inflow], states]))
        from_zero = times if times[0] == 0 else np.append(0, times)
        return np.asarray(runner.simulate(times=from_zero.tolist()))[-len(times) :]

    def configured(rtol: float, atol: float) -> Integrator:
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
        return integrate

    return configured


def diffsol(case: Case) -> Callable[[float, float], Integrator]:
    import pydiffsol

    inputs = [*case.parameters, "inflow", *(f"first{name}" for name in case.states)]
    ode = pydiffsol.Ode(
        f"in_i {{ {', '.join(f'{name} = 1.0' for name in inputs)} }}\n"
        f"u_i {{ {', '.join(f'{name} = first{name}' for name in case.states)} }}\n"
        f"F_i {{ {', '.join(case.rates)} }}",
        matrix_type=pydiffsol.nalgebra_dense,
    )

    def configured(rtol: float, atol: float) -> Integrator:
        ode.rtol, ode.atol = rtol, atol
        return lambda x, states, inflow, times: (
            ode.solve_dense(np.concatenate([x, [inflow], states]), times).ys.T
        )

    return configured


def scipy_lsoda(case: Case) -> Callable[[float, float], Integrator]:
    rates = case.function(case.rates)

    def integrate(
        rtol: float, atol: float, x: Floats, states: Floats, inflow: float, times: Floats
    ) -> Floats:
        p = x.tolist()
        solution = solve_ivp(
            lambda t, y: rates(t, y.tolist(), p, inflow),
            (0, times[-1]),
            states,
            "LSODA",
            times,
            rtol=rtol,
            atol=atol,
        )
        if not solution.success:
            raise RuntimeError(solution.message)
        return solution.y.T

    return lambda rtol, atol: partial(integrate, rtol, atol)
