"""How replicates did, each figure with its Monte Carlo error."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import VERDICTS
from cgn_core.analysis.simulated.verdicts import FAILED, Outcome, limits_of
from cgn_core.analysis.wording import listed
from cgn_core.arrays import Array, Floats
from cgn_core.problems.problem import Problem

_NEARLY_ALWAYS, _HARDLY_EVER = 0.95, 0.05
_MOST_NAMED = 6
_MISSED = 3  # Monte Carlo errors by which coverage may fall short of the level


def performance(
    problem: Problem, truth: Floats, outcomes: Mapping[int, Outcome], level: float
) -> xr.Dataset:
    """`truth` has the parameters and then the derived quantities."""
    own = list(outcomes.values())
    verdict, (lower, upper) = np.array([each["verdict"] for each in own]), limits_of(own)
    nearest = np.array([list(map(_nearest, each["intervals"], truth)) for each in own])
    covered = (nearest[..., 0] <= truth) & (truth <= nearest[..., 1])
    single = np.array([[len(found) == 1 for found in each["intervals"]] for each in own])
    best = np.array([each["best"] for each in own])
    closed = np.isin(verdict, VERDICTS[:2])
    errors = np.where(single, best, nearest[..., 2]) - truth
    widths, analysed = nearest[..., 1] - nearest[..., 0], verdict != FAILED
    along: dict[str, Array] = {"truth": truth, "determined": closed.sum(axis=0)}
    for name, measure, values, rows in (
        ("identifiable", _share, verdict == "identifiable", np.ones_like(closed)),
        ("coverage", _share, covered, analysed),
        ("bias", _mean, errors, closed),
        ("width", _median, widths, closed),
    ):
        found = [measure(column[used]) for column, used in zip(values.T, rows.T, strict=True)]
        along[name], along[f"{name}_error"] = np.transpose(found)
    each_one = {
        "verdict": verdict,
        "best": best,
        "lower": lower,
        "upper": upper,
        "covered": covered,
    }
    result = by_kind(problem, each_one, "replicate").merge(
        by_kind(problem, along), compat="override", join="exact"
    )
    failures = np.array([each["failure"] for each in own])
    result = result.assign(failure=("replicate", failures)).assign_coords(replicate=list(outcomes))
    names = [*problem.parameter_names, *problem.derived]
    return result.assign_attrs(summary=_summary(names, verdict, along, failures, level))


def by_kind(problem: Problem, arrays: Mapping[str, Array], *leading: str) -> xr.Dataset:
    """Their last axis has the parameters and then the derived quantities."""
    count = len(problem.parameters)
    variables: dict[str, Any] = {}
    for name, values in arrays.items():
        variables[name] = ((*leading, "parameter"), values[..., :count])
        if problem.derived:
            variables[f"derived_{name}"] = ((*leading, "derived"), values[..., count:])
    derived = {"derived": list(problem.derived)} if problem.derived else {}
    coordinates = {"parameter": problem.parameter_names, **derived}
    return xr.Dataset(
        variables, coordinates | {"scale": ("parameter", [*problem.parameters.natural_scales])}
    )


def _nearest(intervals: Sequence[Sequence[float]], truth: float) -> Sequence[float]:
    """Which of two equally good modes a fit calls the best is chance."""
    return min(intervals, key=lambda own: max(own[0] - truth, truth - own[1]))


def _share(hits: Array) -> tuple[float, float]:
    if not len(hits):
        return math.nan, math.nan
    share = float(hits.mean())
    return share, float(error_of_share(share, len(hits)))


def error_of_share(share: Floats | float, count: int) -> Floats:
    """The sd of the chance's posterior, which unlike the usual error is never 0."""
    mean = (share * count + 1) / (count + 2)
    return np.sqrt(mean * (1 - mean) / (count + 3))


def _mean(values: Floats) -> tuple[float, float]:
    if len(values) < 2:
        return float(values[0]) if len(values) else math.nan, math.nan
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))


def _median(values: Floats) -> tuple[float, float]:
    """Its error is half the way between the quantiles one binomial sd to either side."""
    if len(values) < 2:
        return _mean(values)
    reach = 0.5 / math.sqrt(len(values))
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return float(middle), float(high - low) / 2


def percent(share: float) -> str:
    """Never rounded to none or all."""
    rounded = round(100 * share)
    return f"{min(max(rounded, 1), 99) if 0 < share < 1 else rounded} %"


def _summary(
    names: Sequence[str], verdict: Array, along: Mapping[str, Array], failures: Array, level: float
) -> str:
    shares, labels, count = along["identifiable"], np.array(names), len(verdict)
    several = (verdict == "multimodal").mean(axis=0) >= _NEARLY_ALWAYS
    sometimes = (shares > _HARDLY_EVER) & (shares < _NEARLY_ALWAYS)
    parts = [f"{count:,} simulated data set{'s were' if count > 1 else ' was'} analysed."]
    for chosen, sentence in (
        (shares >= _NEARLY_ALWAYS, "Nearly all determine {}."),
        (several, "Nearly all leave several values of {}."),
        ((shares <= _HARDLY_EVER) & ~several & (failures == "").any(), "Hardly any determine {}."),
    ):
        if chosen.any():
            parts.append(sentence.format(listed(labels[chosen], _MOST_NAMED)))
    if sometimes.any():
        each = [
            f"{name} ({percent(s)})"
            for name, s in zip(labels[sometimes], shares[sometimes], strict=True)
        ]
        parts.append(f"Only some determine {listed(each, _MOST_NAMED)}.")
    allowed = _MISSED * math.sqrt(level * (1 - level) / count)
    if (short := along["coverage"] < level - allowed).any():
        parts.append(f"The limits of {listed(labels[short])} miss the truth too often.")
    if failed := Counter(filter(None, failures.tolist())):
        parts.append(f"{failed.total()} of them failed, as: {failed.most_common(1)[0][0]}")
    return " ".join(parts)
