"""A run's record, in memory: the schema of a store. docs/stores.md describes it for users."""

from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

import cgn_core
from cgn_core.arrays import Array
from cgn_core.models.outcomes import Cause
from cgn_core.problems.predictors import Labelled
from cgn_core.problems.problem import Problem

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
CAUSES = [cause.name.lower() for cause in Cause if cause]
# Stored beside the variables that they label.
COORDINATES = ("subject", "time", "output", "error", "censored", "scale")
RUNNING, FINISHED = "running", "finished"


@cache
def versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "llvmlite", "sympy")
    return {"cgn-core": cgn_core.__version__, **{name: version(name) for name in packages}}


def describe(problem: Problem) -> dict[str, Labelled]:
    """What a store says about its problem, so that it can be read without it."""
    parameters, seen = problem.parameters, problem.observations
    along_observations = {
        "observed": seen.values,
        "subject": seen.subject,
        "time": seen.time,
        "output": seen.output,
        "error": problem.noise.error,
        **({"censored": seen.censored} if seen.censored.any() else {}),
    }
    return {
        "parameter": Labelled(("parameter",), np.array(parameters.names)),
        "scale": Labelled(("parameter",), np.array(parameters.natural_scales)),
        "range": Labelled(("end", "parameter"), parameters.range),
        "bounds": Labelled(("end", "parameter"), parameters.bounds),
        **{name: Labelled(("observation",), values) for name, values in along_observations.items()},
    }


@dataclass
class Trajectory:
    attributes: dict[str, Any]
    fixed: dict[str, Labelled]
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of one row
    rows: dict[str, list[Array]] = field(default_factory=dict)  # one for each iteration
    final: dict[str, Labelled] = field(default_factory=dict)  # known only at the end

    def __len__(self) -> int:
        return len(self.rows.get("iteration", ()))

    def append(self, row: dict[str, Labelled]) -> None:
        for name, (dims, values) in {"iteration": Labelled((), np.array(len(self))), **row}.items():
            self.dims[name] = dims
            self.rows.setdefault(name, []).append(np.array(values))

    def last(self, name: str) -> Array:
        return self.rows[name][-1]

    def into_dataset(self) -> "xr.Dataset":
        """Empties the trajectory as it goes, so that a large run is never in memory twice."""
        import xarray as xr

        variables: dict[str, Any] = {
            name: tuple(entry) for name, entry in (self.fixed | self.final).items()
        }
        for name, rows in self.rows.items():
            stacked = np.empty((len(rows), *rows[0].shape), rows[0].dtype)
            while rows:
                stacked[len(rows) - 1] = rows[-1]
                rows.pop()
            variables[name] = (("iteration", *self.dims[name]), stacked)
        coordinates = {name: variables.pop(name) for name in COORDINATES if name in variables}
        return xr.Dataset(variables, coordinates, self.attributes)
