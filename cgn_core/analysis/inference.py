"""From profiles to verdicts, for the parameters and for functions of them, all in agreement.

Any fit within the threshold counts for every quantity, whichever search found it. So the fits that
the functions' climbs reach go back to the profiles, and to the other functions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cgn_core.analysis.derived import derived_limits, derived_values
from cgn_core.analysis.findings import Finding
from cgn_core.analysis.functions.climbing import Functions
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.optima import run_profiles
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.priors import profiled_without_priors
from cgn_core.analysis.profiles.ends import judge_profiles
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.run_points import Points
from cgn_core.analysis.structure.labels import UNIDENTIFIABLE, Structure
from cgn_core.analysis.structure.sampled import flat_in_the_data
from cgn_core.arrays import Floats

_PASSES = 3
Limited = tuple[Functions, Sequence[Finding]]
# It finds further limits in a region, and returns those that a later fit could contradict.
Further = Callable[[Region], Sequence[Limited]]


@dataclass
class Inference:
    profiling: Profiling
    structure: Structure
    options: AnalysisOptions
    findings: list[Finding] = field(default_factory=list)  # on the solver's scale
    derived: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        refiner, is_proven = self.profiling.refiner, UNIDENTIFIABLE in self.structure.labels
        self.flat = flat_in_the_data(refiner, self.profiling.best, self.structure.flat, is_proven)
        if self.flat is None and not refiner.is_rough:
            self.structure = replace(self.structure, flat=None)
        self.without_priors = profiled_without_priors(self.profiling, self.options)

    @property
    def profilings(self) -> list[Profiling]:
        return [own for own in (self.profiling, self.without_priors) if own]

    def named_findings(self) -> dict[str, Finding]:
        problem = self.profiling.refiner.problem
        names = [*problem.parameters.names, *problem.derived]
        return dict(zip(names, [*self.findings, *self.derived], strict=True))

    def settle(self, further: Further | None = None) -> None:
        """Find all limits, and again for as long as one search contradicts another's."""
        problem, summits = self.profiling.refiner.problem, [self.profiling.best[None]]
        self._judge()
        for _ in range(_PASSES if further or problem.derived else 0):
            region = Region.of(self.profiling, self.findings, summits, self.without_priors)
            self.derived = derived_limits(region, self.flat)
            limited: list[Limited] = [(partial(derived_values, problem), self.derived)]
            limited += further(region) if further else []
            z = np.vstack(summits)
            if _contradicts(z, self.findings):
                self._profile_again(z)
            elif not any(_contradicts(functions(z), own) for functions, own in limited):
                return
            if self.profiling.refiner.evaluator.is_out_of_time:
                return

    def _judge(self) -> None:
        compensated = np.zeros(len(self.structure.labels), bool)
        if self.flat is not None:
            compensated[np.flatnonzero(self.flat.compensated)] = True
        proven = self.structure.labels == UNIDENTIFIABLE
        self.findings = judge_profiles(self.profiling, self.without_priors, proven, compensated)

    def _profile_again(self, z: Floats) -> None:
        profiling = self.profiling
        z = z[np.any([own.excludes(z[:, i]) for i, own in enumerate(self.findings)], axis=0)]
        found = Points(z, profiling.refiner.evaluate(z).objective)
        profiling.visited = Points.join([profiling.visited, found])
        profiling.polish(found.within(profiling.levels.best).z)
        run_profiles(profiling, self.options)
        self._judge()


def _contradicts(values: Floats, findings: Sequence[Finding]) -> bool:
    return any(own.excludes(column).any() for own, column in zip(findings, values.T, strict=True))
