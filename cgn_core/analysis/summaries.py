"""Findings as xarray: verdicts, modes, pairs of parameters and ranges for the next run."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from cgn_core.analysis.combinations.choice import Combination
from cgn_core.analysis.findings import VERDICTS, Finding, Interval
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats
from cgn_core.problems.acting_scales import Link, links_of

_PAIRED_PARAMETERS, _BINS = 6, 30


def _padded(rows: Sequence[Sequence[float]]) -> Floats:
    """Ragged rows as columns of one array, with NaN below the shorter ones."""
    table = np.full((max(map(len, rows), default=0), len(rows)), np.nan)
    for column, row in enumerate(rows):
        table[: len(row), column] = row
    return table


def findings_table(
    kind: str, names: Sequence[str], best: Any, findings: Sequence[Finding]
) -> xr.Dataset:
    """Along `kind`, which also begins the variables' names unless it is `parameter`."""
    prefix = "" if kind == "parameter" else f"{kind}_"
    columns = {
        "verdict": np.array([finding.verdict for finding in findings], str),
        "best": np.array(best, float),
    }
    for side, name in enumerate(("lower", "upper")):
        ends = [finding.ends[side] for finding in findings]
        columns[name] = np.array([getattr(finding, name) for finding in findings], float)
        columns[f"{name}_cause"] = np.array([end.cause for end in ends], str)
        columns[f"{name}_from"] = np.array([", ".join(end.holders) for end in ends], str)
    variables: dict[str, Any] = {prefix + name: (kind, values) for name, values in columns.items()}
    for part in Interval._fields:
        table = _padded([[getattr(each, part) for each in own.intervals] for own in findings])
        variables[f"{prefix}interval_{part}"] = ((f"{prefix}interval", kind), table)
    return xr.Dataset(variables, {kind: np.array(names, str)})


def with_back_transformed(table: xr.Dataset, kind: str, links: Sequence[Link | None]) -> xr.Dataset:
    """Add what each logarithm or logit stands for, with its best value and limits.

    An open end stays infinite. A quantity that is neither has an empty name, and NaN.
    """
    prefix, names = "" if kind == "parameter" else f"{kind}_", table[kind].values.tolist()
    links = [link if link and link.is_exact else None for link in links]
    parts = ("best", "lower", "upper")
    values = np.full((len(parts), len(links)), np.nan)
    for index, link in enumerate(links):
        if link:
            own = np.array([table[prefix + part].values[index] for part in parts])
            own = np.where(np.isinf(own), own * np.sign(link.rate), link.applied(own))
            values[:, index] = own[0], *np.sort(own[1:])
    formulas = [link.formula(name) if link else "" for link, name in zip(links, names, strict=True)]
    return table.assign(
        {f"{prefix}back_transformed": (kind, np.array(formulas, str))}
        | {f"{prefix}back_{part}": (kind, own) for part, own in zip(parts, values, strict=True)}
    )


def verdicts(profiling: Profiling, findings: Sequence[Finding]) -> xr.Dataset:
    parameters, profiles = profiling.refiner.problem.parameters, profiling.profiles
    table = findings_table("parameter", parameters.names, profiling.best, findings)
    limits = np.array([table["lower"], table["upper"]])
    table["suggested_range"] = (("end", "parameter"), _suggested_range(profiling, limits))
    table["profile_value"] = (
        ("node", "parameter"),
        _padded([[n.value for n in p.nodes] for p in profiles]),
    )
    for variable in table.data_vars.values():
        if variable.dtype == float:
            z = variable.values
            z[:] = np.where(np.isinf(z), z, parameters.to_natural(z))
    objectives = _padded([[node.objective for node in profile.nodes] for profile in profiles])
    thresholds = [profiling.threshold(profiling.levels.best, profile.index) for profile in profiles]
    return (
        with_back_transformed(table, "parameter", links_of(parameters))
        .assign(
            profile_objective=(("node", "parameter"), objectives),
            profile_threshold=("parameter", thresholds),
        )
        .assign_coords(scale=("parameter", list(parameters.natural_scales)))
    )


def _suggested_range(profiling: Profiling, limits: Floats) -> Floats:
    """The limits with half their distance added; an open side keeps at least the present width."""
    parameters = profiling.refiner.problem.parameters
    (lower, upper), (low, high) = limits, parameters.scaled_range
    start = np.where(np.isfinite(lower), lower, np.minimum(low, upper - parameters.width))
    end = np.where(np.isfinite(upper), upper, np.maximum(high, lower + parameters.width))
    margin = (end - start) / 4
    return parameters.clip(
        np.array([start - margin * np.isfinite(lower), end + margin * np.isfinite(upper)])
    )


def modes(profiling: Profiling, accepted: Points) -> xr.Dataset:
    """Two fits are in different modes if some profile rises above the threshold between them."""
    parameters, known = profiling.refiner.problem.parameters, profiling.accepted()
    known = known.take(np.argsort(known.objective, kind="stable"))
    numbers = profiling.modes_of(np.vstack([known.z, accepted.z]))
    labels, first = np.unique(numbers[: len(known.z)], return_index=True)
    belongs = numbers[len(known.z) :, None] == labels
    return xr.Dataset(
        {
            "mode_x": (("mode", "parameter"), parameters.to_natural(known.z[first])),
            "mode_objective": ("mode", known.objective[first]),
            "mode_points": ("mode", belongs.sum(axis=0)),
            "accepted_x": (("accepted", "parameter"), parameters.to_natural(accepted.z)),
            "accepted_objective": ("accepted", accepted.objective),
            "accepted_mode": (
                "accepted",
                np.where(belongs.any(axis=1), belongs.argmax(axis=1), -1),
            ),
        }
    )


def combination_table(found: Sequence[Combination], accepted_z: Floats) -> xr.Dataset:
    """`combination_share` checks each: the part of the accepted set within its limits."""
    table = findings_table(
        "combination",
        [entry.formula for entry in found],
        [entry.best for entry in found],
        [entry.finding for entry in found],
    )
    shares, exponents = np.empty(len(found)), np.zeros((len(found), accepted_z.shape[1]), np.int64)
    for index, entry in enumerate(found):
        values = entry.values(accepted_z)
        shares[index] = ((values >= entry.finding.lower) & (values <= entry.finding.upper)).mean()
        if entry.form.signs.size == 1 and not entry.link:
            exponents[index] = entry.form.powers[0, 0]
    uses = np.array([entry.form.uses for entry in found], bool)
    return with_back_transformed(table, "combination", [entry.link for entry in found]).assign(
        combination_share=("combination", shares),
        combination_uses=(("combination", "parameter"), uses.reshape(exponents.shape)),
        combination_exponents=(("combination", "parameter"), exponents),
    )


def pair_profiles(
    profiling: Profiling, findings: Sequence[Finding], found: Sequence[Combination]
) -> xr.Dataset:
    """The lowest objective evaluated in each cell: an upper bound on the two-parameter profile."""
    parameters = profiling.refiner.problem.parameters
    if len(parameters) < 2:
        return xr.Dataset()
    related = [int(index) for entry in found for index in np.flatnonzero(entry.form.uses)]
    order = ("multimodal", *VERDICTS)
    ranked = sorted(range(len(parameters)), key=lambda i: order.index(findings[i].verdict))
    pairs = list(
        combinations(sorted(list(dict.fromkeys(related + ranked))[:_PAIRED_PARAMETERS]), 2)
    )
    points = Points.join([profiling.optimised, profiling.visited])
    window = np.array([profile.window for profile in profiling.profiles]).T
    fitting = profiling.accepted().z.clip(*window)
    margin = np.maximum(np.ptp(fitting, axis=0) / 3, 1e-9 * parameters.width)
    low, high = parameters.clip(
        np.array([fitting.min(axis=0) - margin, fitting.max(axis=0) + margin])
    )
    edges = np.linspace(low, high, _BINS + 1)
    cell = np.floor((points.z - edges[0]) / (edges[1] - edges[0]) * (1 - 1e-12))
    lowest = np.full((len(pairs), _BINS, _BINS), np.inf)
    for grid, pair in zip(lowest, pairs, strict=True):
        inside = ((cell[:, pair] >= 0) & (cell[:, pair] < _BINS)).all(axis=1)
        np.minimum.at(grid, tuple(cell[inside][:, pair].astype(int).T), points.objective[inside])
    names = np.array(parameters.names)[np.array(pairs)]
    return xr.Dataset(
        {
            "pair_objective": (
                ("pair", "first_bin", "second_bin"),
                np.where(np.isinf(lowest), np.nan, lowest),
            ),
            "bin_edges": (("edge", "parameter"), parameters.to_natural(edges)),
        },
        {"first": ("pair", names[:, 0]), "second": ("pair", names[:, 1])},
    )
