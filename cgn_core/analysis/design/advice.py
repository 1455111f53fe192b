"""A design's answer in a few sentences."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cgn_core.analysis.design.remedies import DOSE_INTO, MEASURE
from cgn_core.analysis.simulated.performance import percent
from cgn_core.analysis.wording import listed
from cgn_core.arrays import Array

_WORTH_NAMING = 0.1  # a chance
_REMEDIES = {MEASURE: "measuring {}", DOSE_INTO: "a dose into {}"}
_MOST_REMEDIES = 2  # sentences


def of_both_kinds(result: xr.Dataset, name: str) -> Array:
    """A variable of the parameters, with that of the derived quantities after it."""
    other = "derived" if name == "parameter" else f"derived_{name}"
    return np.concatenate([result[key].values for key in (name, other) if key in result], axis=-1)


def advice(result: xr.Dataset) -> str:
    return " ".join([*_about_candidates(result), *_about_structure(result), *_cautions(result)])


def _about_candidates(result: xr.Dataset) -> Iterator[str]:
    names, candidates = of_both_kinds(result, "parameter"), result["candidate"].values
    is_open, closed = (
        of_both_kinds(result, "verdict") != "identifiable",
        of_both_kinds(result, "closed"),
    )
    if not is_open.any():
        yield f"Everything is determined already. “{candidates[0]}” narrows the limits most."
        return
    helped = is_open & (closed.max(axis=0) >= _WORTH_NAMING)
    # The candidates are in order, and a later one is named only where it is clearly better.
    best = (
        closed >= closed.max(axis=0) - of_both_kinds(result, "closed_error").max(axis=0)
    ).argmax(axis=0)
    for index in np.unique(best[helped]):
        own = np.flatnonzero(helped & (best == index))
        chances = listed(f"{names[i]} ({percent(closed[index, i])})" for i in own)
        yield f"“{candidates[index]}” has the best chance to determine {chances}."
    if (left := is_open & ~helped).any():
        which = "single further sample" if result.attrs["single_samples"] else "candidate"
        yield f"No {which} is likely to determine {listed(names[left])}."


def _about_structure(result: xr.Dataset) -> Iterator[str]:
    names, never = result["parameter"].values, result["ruled_out"].values.all(axis=0)
    if not never.any():
        return
    yield f"The structure rules out {listed(names[never])}, whatever the number of such samples."
    lifts = result["lifts"].values[:, never]
    patterns = list(dict.fromkeys(tuple(row) for row in lifts if row.any()))
    for pattern in patterns[:_MOST_REMEDIES]:
        alike = (lifts == pattern).all(axis=1)
        ways = [
            words.format(listed(states, 4).replace(" and ", " or "))
            for kind, words in _REMEDIES.items()
            if len(
                states := result["remedy_state"].values[
                    alike & (result["remedy_kind"].values == kind)
                ]
            )
        ]
        which = "it" if all(pattern) else f"it for {listed(names[never][list(pattern)])}"
        yield f"What would lift {which}: {', or '.join(ways)}."
    if untried := result.attrs["remedies_untried"]:
        yield f"{untried} further outputs and doses were not tried within `structure_seconds`."
    elif not patterns:
        yield "No single further state, measured or dosed, was shown to lift it. Fix a parameter."


def _cautions(result: xr.Dataset) -> Iterator[str]:
    failures = result["failures"].values
    if len(names := result["candidate"].values[failures > 0]):
        yield (
            f"{failures.sum()} simulated outcome(s) of {listed(names)} "
            f"could not be analysed, and count as determining nothing: {result.attrs['failure']}"
        )
