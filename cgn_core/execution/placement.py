"""Choosing where a problem is evaluated."""

from typing import TYPE_CHECKING

from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.problem import Problem

if TYPE_CHECKING:
    from distributed import Client


def make_evaluator(problem: Problem, client: "Client | None") -> Evaluator:
    """Whoever hands over a client wants it used."""
    if client is None:
        return Evaluator(problem)
    from cgn_core.execution.scattering import DaskEvaluator
    from cgn_core.execution.sending import Sender

    return DaskEvaluator(problem, Sender(problem, client))
