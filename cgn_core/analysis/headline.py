"""The answer in a few sentences."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import BOUND, NUMERICAL, POSITIVITY, PRIOR, UNFINISHED
from cgn_core.analysis.wording import justified, listed

_MOST_NAMED, _MOST_SPELLED_OUT = 6, 3
_NUMBERS = {2: "two", 3: "three", 4: "four"}
_MAKERS = {BOUND: "the bounds of {}", POSITIVITY: "{} being positive", PRIOR: "the priors of {}"}


def summary(result: xr.Dataset, cautions: Sequence[str]) -> str:
    """`cautions` are those that change the conclusion."""
    return " ".join([*_about_parameters(result), *_about_functions(result), *cautions])


def _named(names: Sequence[str]) -> str:
    return listed(names) if len(names) <= _MOST_NAMED else f"{len(names)} parameters"


def _about_parameters(result: xr.Dataset) -> Iterator[str]:
    names, verdict = result["parameter"].values, result["verdict"].values
    fixed = names[verdict == "identifiable"]
    if len(fixed) == len(names):
        yield "The data determine every parameter."
    elif len(fixed):
        yield f"The data determine {len(fixed)} of {len(names)} parameters ({listed(fixed)})."
    elif UNFINISHED not in verdict:
        yield "The data determine no parameter on its own."
    yield from _several_values(result, "parameter", "")
    never = result["structural"].values == "unidentifiable"
    for chosen, sentence in (
        (
            np.isin(verdict, ("bounded_below", "bounded_above")) & ~never,
            "The data limit {} on one side only.",
        ),
        ((verdict == "unidentifiable") & ~never, "The data leave {} undetermined."),
        ((verdict == UNFINISHED) & ~never, "The analysis of {} is unfinished."),
        (never, "No data of this kind can determine {}."),
    ):
        if chosen.any():
            yield sentence.format(_named(names[chosen].tolist()))
    for cause, maker in _MAKERS.items():
        limited, holders = borrowed_limits(result, cause)
        if limited:
            yield f"Limits of {_named(limited)} come only from {maker.format(_named(holders))}."
    causes = np.array([result["lower_cause"].values, result["upper_cause"].values])
    if (unconfirmed := (causes == NUMERICAL).any(axis=0)).any():
        named = _named(names[unconfirmed].tolist())
        yield f"For numerical reasons a limit of {named} could not be confirmed, and is left open."


def borrowed_limits(result: xr.Dataset, cause: str) -> tuple[list[str], list[str]]:
    """The parameters with a finite limit that has this cause, and those that it comes from."""
    names, found = result["parameter"].values.tolist(), defaultdict(set)
    for side in ("lower", "upper"):
        finite = np.isfinite(result[side].values)
        held = result[f"{side}_from"].values != ""
        for i in np.flatnonzero((result[f"{side}_cause"].values == cause) & finite & held):
            found["limited"].add(names[i])
            found["holders"].update(result[f"{side}_from"].values[i].split(", "))
    limited, holders = ([n for n in names if n in found[key]] for key in ("limited", "holders"))
    return limited, holders


def _about_functions(result: xr.Dataset) -> Iterator[str]:
    # A combination of multimodal parameters alone is left to its table.
    undetermined = ~np.isin(result["verdict"].values, ("identifiable", "multimodal"))
    result = result.isel(combination=result["combination_uses"].values @ undetermined)
    single = [
        name
        for kind in ("derived", "combination")
        for name in result[kind].values[result[f"{kind}_verdict"].values == "identifiable"]
    ]
    if single:
        also = "also" if (result["verdict"] == "identifiable").any() else "do"
        yield f"The data {also} determine {listed(single)}."
    for kind in ("derived", "combination"):
        yield from _several_values(result, kind, f"{kind}_")
    for verdicts, sentence in (
        (("bounded_below", "bounded_above"), "The data limit {} on one side only."),
        (("unidentifiable",), "The data do not determine {}."),
    ):
        if (chosen := np.isin(result["derived_verdict"].values, verdicts)).any():
            yield sentence.format(listed(result["derived"].values[chosen]))


def _several_values(result: xr.Dataset, kind: str, prefix: str) -> Iterator[str]:
    which = np.flatnonzero(result[f"{prefix}verdict"].values == "multimodal")
    if len(which) > _MOST_SPELLED_OUT:
        yield f"{listed(result[kind].values[which])} each have several values that fit."
        return
    for index in which:
        best, lower, upper = (
            result[f"{prefix}interval_{part}"].values[:, index]
            for part in ("best", "lower", "upper")
        )
        # Two digits, or more if it takes them to tell the values apart.
        values = best[~np.isnan(best)]
        apart = 10 * np.nanmin(lower[1:] - upper[:-1])
        count = _NUMBERS.get(len(values), len(values))
        spelled = listed(justified(value, apart) for value in values)
        yield f"{result[kind].values[index]} has {count} values that fit, {spelled}."
