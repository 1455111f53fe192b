"""PEtab's parameter table: estimated parameters and their priors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.errors import InputError
from cgn_core.files.documents import Document
from cgn_core.loading.petab.files import Line, Row, cell, number_in
from cgn_core.loading.petab.priors import read_prior
from cgn_core.problems.parameters import Parameters, ParameterSpec
from cgn_core.problems.priors import Prior

_ENDS = ("lowerBound", "upperBound")


class Listed(NamedTuple):
    """A row of the table. Without `bounds` it is fixed at its nominal value."""

    name: str
    nominal: float
    bounds: Floats | None = None
    linear: bool = True
    prior: Prior | None = None
    first_cluster: Prior | None = None


def _prior(row: Row, use: str, place: str) -> Prior | None:
    """None for the default, which is uniform between the bounds on the parameter's scale."""
    kind, written = (
        cell(row, f"{use}PriorType", "parameterScaleUniform"),
        cell(row, f"{use}PriorParameters"),
    )
    if not written:
        return None
    place = f"{place}: {use}PriorParameters"
    first, second = (number_in(part, place) for part in written.partition(";")[::2])
    scale = "linear" if row["parameterScale"] == "lin" else row["parameterScale"]
    axis: Any = (
        scale
        if kind.startswith("parameterScale")
        else "log"
        if kind.startswith("log")
        else "linear"
    )
    family: Any = kind.removeprefix("parameterScale").removeprefix("log").lower()
    if not second > (first if family == "uniform" else 0):
        raise InputError(f"{place} is {written!r}, which leaves a {kind} prior no width.")
    return Prior(family, first, second, axis, density_of_value=kind.startswith("log"))


def listed_in_format_1(name: str, row: Row, place: str) -> Listed:
    nominal = number_in(cell(row, "nominalValue", "nan"), f"{place}: nominalValue")
    if not int(row["estimate"]):
        return Listed(name, nominal)
    bounds = np.array([number_in(cell(row, end), f"{place}: {end}") for end in _ENDS])
    if bounds[0] == bounds[1]:
        return Listed(name, bounds[0])
    if (prior := _prior(row, "objective", place)) and prior.family == "uniform":
        bounds = prior.from_axis(np.array([prior.first, prior.second])).clip(*bounds)
        prior = None
    linear = row["parameterScale"] == "lin"
    return Listed(name, nominal, bounds, linear, prior, _prior(row, "initialization", place))


def listed_in_format_2(name: str, line: Line) -> Listed:
    """It has no scales, so a parameter that cannot be 0 or less is searched on the log scale."""
    estimate = cell(line, "estimate").lower()
    if estimate not in ("true", "false"):
        raise line.error(f"estimate is {estimate!r}, but must be true or false.")
    if cell(line, "objectivePriorType"):
        raise line.error("format 2 has no objectivePriorType. Use priorDistribution.")
    if estimate == "false":
        return Listed(name, line.number("nominalValue"))
    bounds = np.array([line.number(end) for end in _ENDS])
    if bounds[0] == bounds[1]:
        return Listed(name, bounds[0])
    if bounds[0] > bounds[1]:
        raise line.error("lowerBound is above upperBound.")
    prior, bounds = read_prior(line, bounds)
    with np.errstate(all="ignore"):
        shuns_zero = bounds[0] == 0 and prior and not np.isfinite(prior.distance(np.zeros(1)))
    # Where a bound is open, the prior says more of the range than the nominal value does.
    first_cluster = None if np.isfinite(bounds).all() else prior
    linear = not (bounds[0] > 0 or shuns_zero)
    return Listed(name, line.number("nominalValue", "nan"), bounds, linear, prior, first_cluster)


def read_parameters(
    table: Sequence[Listed], place: str
) -> tuple[Parameters, dict[int, Prior], dict[str, float]]:
    """The estimated parameters, the priors in the objective, and the fixed parameters' values."""
    specs: dict[str, ParameterSpec] = {}
    first_cluster, priors, fixed, written = {}, {}, {}, []
    for row in table:
        if row.bounds is None:
            fixed[row.name] = row.nominal
            continue
        if row.prior:
            priors[len(specs)] = row.prior
        if row.first_cluster:
            first_cluster[len(specs)] = row.first_cluster
        entry = {
            "range": _finite_range(row.bounds, row.nominal, row.linear),
            "bounds": tuple(row.bounds),
            "scale": "linear" if row.linear else "log",
        }
        specs[row.name] = Document(place).validate(ParameterSpec, entry, (row.name,))
        written.append(row.nominal)
    if not specs:
        raise InputError(f"{place}: no parameter is estimated.")
    parameters = Parameters.from_specs(specs)
    # A nominal value stands as written, even a rounding error outside its bounds.
    nominal_values = np.where(np.isnan(written), parameters.nominal, written)
    return replace(parameters, nominal=nominal_values, first_cluster=first_cluster), priors, fixed


def _finite_range(bounds: Any, nominal: float, linear: bool) -> tuple[float, float]:
    """The bounds, with an open end replaced by one a thousandfold from the nominal value."""
    low, high = bounds
    size = abs(nominal) if nominal and math.isfinite(nominal) else 1.0
    if not math.isfinite(high):
        high = 1e3 * max(size, low)
    if not math.isfinite(low) or (low == 0 and not linear):
        low = -1e3 * max(size, -high) if linear else 1e-3 * min(size, high)
    return low, high
