"""`structure`: the exact test and the numerical one, each vouching for what the other cannot see.

The exact test is not misled by weak effects, but sees a simplified experiment. The numerical one
sees the real arms and doses. A parameter is called unidentifiable only where both agree.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.structure.flatness import FlatDirections, Slopes
from cgn_core.analysis.wording import listed
from cgn_core.arrays import Array, Floats, Mask
from cgn_core.files.documents import Document
from cgn_core.problems.problem import Problem, refuse_other_than_problem

if TYPE_CHECKING:
    from cgn_core.problems.symbolic import Symbolic

IDENTIFIABLE, UNIDENTIFIABLE, UNKNOWN = "identifiable", "unidentifiable", "unknown"
_NUMERICAL_SHARE = 0.4  # of the budget
_ENOUGH_POINTS = 3  # with a clear rank
_DISAGREE = "the exact and the numerical test disagree"
_EFFECT_DRAWS, _EFFECT_SIZE = 3, 0.2


@dataclass(frozen=True)
class Structure:
    names: Sequence[str]
    labels: Array
    why_unknown: str = ""
    flat: FlatDirections | None = None  # found numerically, so perhaps also where it is unknown

    @property
    def summary(self) -> str:
        names = np.array(self.names)
        if (self.labels == IDENTIFIABLE).all():
            return "Enough data of this kind can determine every parameter, at least locally."
        parts = []
        if len(flat := names[self.labels == UNIDENTIFIABLE]):
            parts.append(f"No data of this kind can determine {listed(flat, 12)}.")
        if len(unknown := names[self.labels == UNKNOWN]):
            which = "the parameters" if len(unknown) == len(names) else listed(unknown)
            parts.append(
                f"Whether data of this kind can determine {which} is unknown: {self.why_unknown}."
            )
        if self.flat is not None:
            likely = names[np.flatnonzero(self.flat.compensated)]
            if len(likely := likely[np.isin(likely, unknown)]):
                parts.append(f"Numerically, {listed(likely, 12)} make up for one another.")
        return " ".join(parts)

    def as_dataset(self) -> xr.Dataset:
        return xr.Dataset(
            {"structural": ("parameter", self.labels.astype(str))}, {"parameter": list(self.names)}
        )


def structure(problem: Problem, *, seconds: float = 20.0) -> xr.Dataset:
    """Say which parameters no data of this kind could determine. Nothing is fitted.

    "Of this kind" means the problem's own arms, doses and outputs, measured without noise and as
    often as one likes.

    Parameters
    ----------
    problem : Problem
    seconds : float
        The budget. What is undecided by then is `unknown`.

    Returns
    -------
    xarray.Dataset
        `structural`, along `parameter`: `identifiable` (locally, so several separate values may
        still fit), `unidentifiable` or `unknown`. The attribute `summary` says it in words, with
        the reason for any `unknown`.

    Examples
    --------
    >>> cgn.structure(cgn.load_problem("config/problems/ratio.yaml")).summary
    'No data of this kind can determine theta1 and theta2.'
    """
    refuse_other_than_problem(problem, "structure")
    options = Document("structure").validate(AnalysisOptions, {"structure_seconds": seconds})
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        found = judge_structure(problem, options.structure_seconds)
    return found.as_dataset().assign_attrs(problem=problem.name, summary=found.summary)


def judge_structure(problem: Problem, seconds: float) -> Structure:
    names, symbolic = problem.parameters.names, problem.symbolic
    labels = np.full(len(names), UNKNOWN, object)
    if symbolic is None:
        return Structure(names, labels, "the model is a black box, with no equations to examine")
    if not seconds:
        return Structure(names, labels, "no time was allowed for the test")
    from cgn_core.analysis.structure.conditions import has_uncertain_switches
    from cgn_core.analysis.structure.proof import prove
    from cgn_core.analysis.structure.statement import CannotStateError, state

    problem.simulate(problem.nominal[None])  # compiling for the first time is not its work
    began, count = time.monotonic(), len(symbolic.inputs) - len(symbolic.constants)
    draws = _EFFECT_DRAWS if symbolic.effects else 1
    effects = _EFFECT_SIZE * np.random.default_rng(0).standard_normal((draws, symbolic.effects))
    may_not_fire = _has_uncertain_events(symbolic, count)
    may_not_switch = has_uncertain_switches(symbolic, count)
    deadline = began + _NUMERICAL_SHARE * seconds
    slopes = _gather(
        problem, symbolic, effects, deadline, everywhere=may_not_fire or may_not_switch
    )
    flat = FlatDirections.where_clear(slopes)
    # Such a model has one rank where an event fires and another where it does not, so a flat
    # direction, or the lack of one, at some points says nothing of the others.
    if may_not_fire and (flat is None or any(each.flat_count for each in slopes)):
        return Structure(names, labels, "it may depend on whether the model's events fire")
    if flat is not None and not flat.count:
        own, why = np.full(count, IDENTIFIABLE, object), ""
    else:
        try:
            statement = state(symbolic, count, effects)
        except CannotStateError as error:
            return Structure(names, labels, str(error), flat)
        proof = prove(statement.model, began + seconds - time.monotonic())
        if proof.failure:
            return Structure(names, labels, proof.failure, flat)
        moved = np.isin(np.arange(count), [*proof.moved, *statement.unused])
        directions = proof.directions + len(statement.unused)
        own, why = _reconcile(
            moved,
            directions,
            statement.is_part and proof.is_sound,
            statement.is_whole,
            slopes,
            flat,
        )
        if (own[statement.timing] == UNIDENTIFIABLE).any():
            # Slopes do not show a jump that moves, nor a moment after the last sample.
            own[own == UNIDENTIFIABLE], why = UNKNOWN, "the timing of a dose may tell them apart"
        if statement.is_rounded:
            # Rounding can break a symmetry, so the exact test cannot overrule the numerical one.
            suspected = np.all([each.suspected() for each in slopes], axis=0)
            if (doubted := (own == IDENTIFIABLE) & suspected & ~moved).any():
                own[doubted], why = UNKNOWN, _DISAGREE
        if flat is None and (own == UNIDENTIFIABLE).any():
            flat = FlatDirections.among(slopes, moved, directions)
    if may_not_switch:  # the rank is another where one side of the switch is never reached
        for each in slopes:
            if each.is_clear and (doubted := each.moved() & (own == IDENTIFIABLE)).any():
                own[doubted], why = UNKNOWN, "it may depend on which side of a switch is reached"
    if symbolic.effects:
        # Both tests took the effects as known, so only what they rule out holds for a population.
        own[own == IDENTIFIABLE] = UNKNOWN
        why = why or "the test cannot vouch for a model with random effects"
    labels[:count] = own
    return Structure(names, labels, why, flat)


def _has_uncertain_events(symbolic: "Symbolic", count: int) -> bool:
    """Whether a trigger or a priority depends on the states or the first `count` inputs."""
    from cgn_core.models.expressions import leaves

    system, sources = symbolic.system, symbolic.schedule.sources
    parts = [part for event in system.events for part in (event.trigger, event.priority)]
    used = leaves([part for part in parts if part is not None], system.definitions)
    uncertain = {*(state.name for state in system.states), *symbolic.inputs[:count]}
    if sources is not None:
        estimated = ((sources >= 0) & (sources < count)).any(axis=0)
        uncertain |= {symbolic.covariates[column] for column in np.flatnonzero(estimated).tolist()}
    return any(symbol.name in uncertain for symbol in used)


def _gather(
    problem: Problem, symbolic: "Symbolic", effects: Floats, deadline: float, everywhere: bool
) -> list[Slopes]:
    from cgn_core.analysis.structure.dense import dense_slopes

    found: list[Slopes] = []
    for slopes in dense_slopes(problem, symbolic, effects, deadline):
        found.append(slopes)
        clear = [each.flat_count for each in found if each.is_clear]
        if not everywhere and (0 in clear or len(clear) >= _ENOUGH_POINTS):
            break
    return found


def _reconcile(
    moved: Mask,
    directions: int,
    is_part: bool,
    is_whole: bool,
    slopes: Sequence[Slopes],
    flat: FlatDirections | None,
) -> tuple[Array, str]:
    """Labels, from the exact test's flat `directions` and the parameters that they move."""
    labels = np.full(len(moved), UNKNOWN, object)
    if flat is not None and not (flat.moved & ~moved).any() and flat.count <= directions:
        # Later doses and other arms may have closed some of them; the rest are confirmed.
        if flat.count < directions and is_whole:
            return labels, _DISAGREE
        # A direction may move a parameter too little for numbers to show, as b in a + b with a
        # tiny a. Only the exact test knows of those.
        if flat.count == directions and is_part:  # then they are the same directions
            return np.where(moved, UNIDENTIFIABLE, IDENTIFIABLE).astype(object), ""
        labels[~flat.moved], labels[flat.moved] = IDENTIFIABLE, UNIDENTIFIABLE
        if (flat.moved & ~flat.compensated).any():
            labels[moved & ~flat.moved] = UNKNOWN
        return labels, "a flat direction could not be confirmed numerically"
    if is_part:
        labels[~moved] = IDENTIFIABLE
    if not moved.any():
        return labels, "the exact test does not cover its steady states, switches or covariates"
    own = [each.among(moved) for each in slopes]
    counts = [each.flat_count for each in own if (is_whole and each.flat_count) or each.is_clear]
    if counts and min(counts) >= directions and (is_whole or min(counts) == directions):
        labels[moved] = UNIDENTIFIABLE
        return labels, "the exact test does not cover its steady states, switches or covariates"
    return labels, "a flat direction could not be confirmed numerically"
