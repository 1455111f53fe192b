"""Check that a run's best fit does not rest on the model's rounding or integration errors."""

import copy
from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.jumps import is_far, largest_jump, line_through
from cgn_core.problems.acting_scales import on_acting_scales
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.simulation.effort import EXACTING
from cgn_core.solvers.protocol import Request
from cgn_core.solvers.search.evidence import PROGRESS, unit

DOUBT = "The best fit may rest on the model's numerical errors."
_POOR = 1e-3  # a fit that is far from the data is not expected to be more exact than this


@dataclass(frozen=True)
class _Probe:
    evaluator: Evaluator

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    def evaluate(self, z: Floats) -> Evaluation:
        return self.evaluator.evaluate(Request(z, np.arange(len(z))))


def numerical_warning(evaluator: Evaluator, x: Floats, objective: float) -> str:
    """Return why the best fit `x` cannot be trusted, or "". The run's counts do not change."""
    own = copy.copy(evaluator)
    own.causes, own.messages = evaluator.causes.copy(), {}
    if own.problem.symbolic:  # a black box would have to be evaluated for it
        own.use_parameters(on_acting_scales(own.problem).parameters)
    parameters, one = own.problem.parameters, max(unit(own.problem, objective), _POOR * objective)
    z = parameters.clip(parameters.to_scaled(x[None]))
    far = is_far(parameters, z)
    with np.errstate(all="ignore"):
        line = line_through(parameters, z, far)
        if jump := largest_jump(_Probe(own), z, *line, PROGRESS * one, recurring=True).item():
            return (
                f"{DOUBT} Far out in {', '.join(np.array(parameters.names)[far[0]])}, rounding "
                f"makes its objective jump by {jump:.2g}. An analysis avoids such fits, and "
                "narrower ranges or `bounds` keep a solver from them."
            )
        if not own.problem.model.tolerance:
            return ""
        request = Request(parameters.to_scaled(x[None]), np.zeros(1, int), effort=EXACTING)
        exact = own.evaluate(request).objective.item()
    if one < exact - objective < np.inf:
        return (
            f"{DOUBT} Integrated far more exactly, its objective is {exact:.6g}, not "
            f"{objective:.6g}. Lower `rtol` and `atol` under `ode`."
        )
    return ""
