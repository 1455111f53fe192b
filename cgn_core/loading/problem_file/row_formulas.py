"""What is computed for each row around a black box: its sd, and the box's arguments."""

from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Expr, Symbol

from cgn_core.arrays import Ints
from cgn_core.data.schedule import OBSERVE, Schedule
from cgn_core.files.documents import Document
from cgn_core.loading.problem_file.compiler import Compiler
from cgn_core.loading.problem_file.needs import names_in
from cgn_core.models.expressions import substitute
from cgn_core.models.system import System
from cgn_core.problems.predictors import Calls, Compiled

_PREDICTION = "<prediction>"


class RowFormulas:
    def __init__(
        self,
        compiler: Compiler,
        system: System,
        schedule: Schedule,
        covariates: Sequence[str],
        parameters: Sequence[str],
    ) -> None:
        self._compiler, self._system = compiler, System({}, system.definitions)
        self._covariates, self._parameters = covariates, parameters
        seen = schedule.records[schedule.records["kind"] == OBSERVE]
        seen = seen[np.argsort(schedule.observation_order)]
        self._rows = Schedule.separate(
            seen["time"], seen["target"], schedule.covariates[seen["row"]]
        )

    def sds(self, outputs: Mapping[str, Sequence[Expr]], document: Document) -> Compiled:
        sds = [[substitute(sd, {value: Symbol(_PREDICTION)})] for value, sd in outputs.values()]
        if others := names_in([sd for (sd,) in sds], self._system) & set(outputs):
            raise document.error(("observe",), f"another output's sd cannot use {others.pop()}.")
        return self._compiled(sds, [_PREDICTION, *self._parameters])

    def calls(self, arguments: list[Expr], outputs: int, columns: Ints) -> Calls:
        """With its position as each parameter's value, an argument says which one it is."""
        model = self._compiled([arguments] * outputs, self._parameters)
        count = len(self._parameters) + len(model.constants)
        positions, _ = model.simulator.simulate(np.arange(count, dtype=float)[None])
        arms, arm = np.unique(positions[0].astype(np.int64), axis=0, return_inverse=True)
        return Calls(arms, arm.ravel(), model.constants, columns)

    def _compiled(self, outputs: list[list[Expr]], leading: Sequence[str]) -> Compiled:
        return self._compiler.compile(self._system, outputs, self._rows, self._covariates, leading)
