"""The `scenarios` section: experiments that were not done, written out as tables of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cgn_core import limits
from cgn_core.data.columns import Table
from cgn_core.data.events import read_events
from cgn_core.data.options import DataOptions
from cgn_core.data.schedule import DOSE, Schedule
from cgn_core.files.documents import Document
from cgn_core.loading.problem_file.compiler import Compiler
from cgn_core.loading.problem_file.needs import vocabulary
from cgn_core.loading.problem_file.new_subjects import NewSubject
from cgn_core.loading.problem_file.schema import ScenarioSpec
from cgn_core.models.equations import Equations
from cgn_core.models.expressions import ZERO
from cgn_core.models.system import Dosing, System
from cgn_core.problems.scenarios import Scenario


@dataclass(frozen=True)
class Scenarios:
    document: Document
    equations: Equations
    compiler: Compiler
    data: Table
    options: DataOptions
    start: float  # when the data's earliest subject starts
    leading: Sequence[str]  # the names of a whole point

    def build(self, name: str, spec: ScenarioSpec) -> Scenario:
        key, constants = ("scenarios", name), self.compiler.constants
        samples = len(spec.outputs) * spec.times.count
        limits.check(self.document.address(*key), "outputs x times", samples, limits.NEW_SAMPLES)
        place = self.document.place(*key, "outputs")
        outputs = [[self.equations.expression(text, place)] for text in spec.outputs]
        named = dict(zip(spec.outputs, outputs, strict=True))
        model = vocabulary(self.equations, named, self.data, black_box=False)
        subject = NewSubject(self.document, key, spec, model, self.data, self.options, self.start)
        subject.check_keys(constants)
        times = np.linspace(spec.times.start, spec.times.end, spec.times.count)
        table, options = subject.table(dict.fromkeys(spec.outputs, times.tolist()))
        schedule = read_events(table, model, options).schedule
        changed = {name: float(spec.set.get(name, value)) for name, value in constants.items()}
        system = self.equations.system
        timed = _timed_states(system, schedule)
        observed = [*named.values(), *([part] for each in timed.values() for part in each)]
        compiled = replace(self.compiler, constants=changed).compile(
            system, observed, schedule, model.covariates, self.leading
        )
        return Scenario.of(compiled, tuple(spec.outputs), times, tuple(timed))


def _timed_states(system: System, schedule: Schedule) -> dict[int, Dosing]:
    """Those, by position, whose doses may arrive or end at other times than are written."""
    doses = schedule.records[schedule.records["kind"] == DOSE]
    return {
        index: dosing
        for index, state in enumerate(system.states)
        if (dosing := system.dosing.get(state)) and (own := doses["target"] == index).any()
        if dosing.lag is not ZERO or doses["rate"][own].any()
    }
