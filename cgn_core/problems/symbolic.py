"""A model as expressions, for whatever reasons about its structure rather than its numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sympy import Expr, Symbol

from cgn_core.arrays import Floats
from cgn_core.data.schedule import Schedule
from cgn_core.models.expressions import TIME
from cgn_core.models.links import find_links
from cgn_core.models.system import System


@dataclass(frozen=True)
class Symbolic:
    """What the model's kernels were generated from, and the schedule that they follow."""

    system: System
    inputs: Sequence[str]  # the parameters, then the random effects, then the constants
    constants: Floats  # the values of the last inputs; 0 for a random effect
    covariates: Sequence[str]
    outputs: Sequence[Sequence[Expr]]  # each one's value, and its sd if any has one
    schedule: Schedule
    effects: int = 0
    # The bounds, as written, of the parameters that are on a log scale only by default.
    unscaled: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    @property
    def links(self) -> dict[int, tuple[str, float]]:
        """The scale and rate of each parameter that acts only through an exponential."""
        system = self.system
        parameters = [
            Symbol(name) for name in self.inputs[: len(self.inputs) - len(self.constants)]
        ]
        found = find_links(
            [*system.expressions(), *(part for output in self.outputs for part in output)],
            system.definitions,
            parameters,
            [TIME, *system.states, *map(Symbol, self.covariates)],
        )
        return {index: found[each] for index, each in enumerate(parameters) if each in found}
