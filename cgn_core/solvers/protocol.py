"""What a solver is: a state, and an iteration that asks for batches of points.

A solver knows nothing of workers, stores or progress. Its state is plain arrays and each iteration
gets a generator seeded by the run's seed and the iteration's number, so a state is a checkpoint.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, get_type_hints

import numpy as np

from cgn_core.arrays import Array, Floats, Ints
from cgn_core.files.documents import Schema
from cgn_core.models.outcomes import Simulation
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.simulation.effort import Effort

Result = TypeVar("Result")


class Request(NamedTuple):
    z: Floats  # (batch, parameters) on the solver's scale, within the bounds
    owners: Ints  # (batch,): the cluster's point on whose behalf each is evaluated
    tolerance: float | None = None  # in place of the ODEs' own
    effort: Effort | None = None  # in place of the evaluator's
    revise: Callable[[Simulation], Simulation] | None = None  # applied before it is scored
    bases: Floats | None = None  # like `z`: the points from which these are finite differences


# `evaluation = yield Request(...)`
Asking = Generator[Request, Evaluation, Result]


@dataclass
class Cluster:
    """The points that a run reports. Every solver's state extends this."""

    z: Floats  # (points, parameters)
    current: Evaluation


State = TypeVar("State", bound=Cluster)
Options = TypeVar("Options", bound=Schema)


class Solver(Generic[State, Options]):
    options_type: ClassVar[type[Schema]]
    state_type: ClassVar[type[Cluster]]
    default_iterations: ClassVar[int] = 100
    shares_evaluations: ClassVar[bool] = True  # else each point pays for its own slopes

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.parameters = problem, options, problem.parameters

    def objection(self, points: int) -> str | None:
        """Why it cannot run on this problem with so many points, if it cannot."""
        return None

    def start(self, z: Floats, current: Evaluation) -> State:
        raise NotImplementedError

    def count_first_cluster(self, state: State, evaluations: int) -> None:
        """Told once, after `start`, what the first cluster cost with its redraws."""

    def iterate(self, state: State, rng: np.random.Generator) -> Asking[None]:
        """One iteration, which changes `state` in place."""
        raise NotImplementedError

    def finished(self, state: State) -> bool:
        raise NotImplementedError

    def trace(self, state: State) -> dict[str, Labelled]:
        """Its own variables to store for every iteration."""
        return {}

    def results(self, state: State) -> dict[str, Labelled]:
        """Its own variables to store at the end."""
        return {}

    def attributes(self, state: State) -> Mapping[str, str | int]:
        """Its own words on the outcome. A `warning` is also logged and shown in the report."""
        return {}


def per_point(values: Array) -> Labelled:
    return Labelled(("point", "parameter")[: values.ndim], values)


def flatten(state: Any, prefix: str = "") -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for part in fields(state):
        value, name = getattr(state, part.name), prefix + part.name
        arrays |= flatten(value, f"{name}.") if is_dataclass(value) else {name: np.asarray(value)}
    return arrays


def restore(kind: type[Result], arrays: dict[str, Array], prefix: str = "") -> Result:
    """The inverse of `flatten`. A field with a default may be absent, as in an older checkpoint."""
    values: dict[str, Any] = {}
    optional = {
        part.name
        for part in fields(kind)  # type: ignore[arg-type]
        if part.default is not MISSING or part.default_factory is not MISSING
    }
    for name, hint in get_type_hints(kind).items():
        if isinstance(hint, type) and is_dataclass(hint):
            values[name] = restore(hint, arrays, f"{prefix}{name}.")
        elif prefix + name in arrays or name not in optional:
            array = arrays[prefix + name]
            values[name] = array.item() if array.ndim == 0 else array
    return kind(**values)
