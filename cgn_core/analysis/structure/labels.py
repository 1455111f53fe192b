"""`structure`: the exact test and the numerical one, each vouching for what the other cannot see.

The exact test is not misled by weak effects, but sees a simplified experiment. The numerical one
sees the real arms and doses. A parameter is called unidentifiable only where both agree. As
an effect may be too weak to see near the start values, the numerical test is repeated near fits.
"""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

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
_MOST_SUBJECTS = 6  # whose fitted random effects are tried
_WITNESSES = 2  # points near fits that must show a higher rank, so that no fluke lifts a label


class _Exact(NamedTuple):
    """The exact test's answer. `Statement` explains the last four fields."""

    moved: Mask
    directions: int
    is_part: bool
    is_whole: bool
    timing: list[int]
    is_rounded: bool


@dataclass(frozen=True)
class Structure:
    names: Sequence[str]
    labels: Array
    why_unknown: str = ""
    flat: FlatDirections | None = None  # found numerically, so perhaps also where it is unknown
    # The evidence, for `retest_structure`. Without slopes no further point can change a label.
    slopes: Sequence[Slopes] | None = None
    exact: _Exact | str = ""  # or why the exact test has no answer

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


def judge_structure(problem: Problem, seconds: float, fits: Floats | None = None) -> Structure:
    """Label each parameter from the equations, the start values, the ranges and any `fits`."""
    names, symbolic = problem.parameters.names, problem.symbolic
    unknown = np.full(len(names), UNKNOWN, object)
    if symbolic is None:
        return Structure(names, unknown, "the model is a black box, with no equations to examine")
    if not seconds:
        return Structure(names, unknown, "no time was allowed for the test")
    from cgn_core.analysis.structure.conditions import has_uncertain_switches
    from cgn_core.analysis.structure.dense import dense_slopes, points_in_range

    problem.simulate(problem.nominal[None])  # compiling for the first time is not its work
    began, count = time.monotonic(), len(symbolic.inputs) - len(symbolic.constants)
    draws = _EFFECT_DRAWS if symbolic.effects else 1
    effects = _EFFECT_SIZE * np.random.default_rng(0).standard_normal((draws, symbolic.effects))
    may_not_fire = _has_uncertain_events(symbolic, count)
    points, deadline = points_in_range(problem.parameters), began + _NUMERICAL_SHARE * seconds
    slopes = _gather(
        dense_slopes(problem, symbolic, effects, points, deadline),
        everywhere=may_not_fire or has_uncertain_switches(symbolic, count),
    )
    flat = FlatDirections.where_clear(slopes)
    # Such a model has one rank where an event fires and another where it does not, so a flat
    # direction, or the lack of one, at some points says nothing of the others.
    if may_not_fire and (flat is None or any(each.flat_count for each in slopes)):
        return Structure(names, unknown, "it may depend on whether the model's events fire")
    if flat is not None and not flat.count:
        return _labelled(problem, slopes, "")
    found = _labelled(problem, slopes, _exact_test(symbolic, count, effects, began + seconds))
    return found if fits is None else retest_structure(found, problem, fits, seconds)


def retest_structure(found: Structure, problem: Problem, fits: Floats, seconds: float) -> Structure:
    """Repeat the numerical test near `fits`, which are on the solver's scale with the best first.

    A special point can only add flat directions, so the labels change only if fewer are seen there.
    """
    symbolic, exact = problem.symbolic, found.exact
    if symbolic is None or found.slopes is None:
        return found
    # A proof for the whole experiment holds everywhere, but only for the effects that it was given.
    fewest = 0
    if isinstance(exact, _Exact) and exact.is_whole and not symbolic.effects:
        fewest = exact.directions
    before = min((each.most_flat for each in found.slopes), default=len(found.names) + 1)
    if before <= fewest:
        return found
    from cgn_core.analysis.structure.dense import dense_slopes, points_near

    effects, points = _fitted_effects(problem, fits[0]), points_near(problem.parameters, fits)
    deadline, better = time.monotonic() + _NUMERICAL_SHARE * seconds, []
    for each in dense_slopes(problem, symbolic, effects, points, deadline):
        if fewest <= each.most_flat < before:
            better.append(each)
        if sum(own.most_flat == fewest for own in better) >= _WITNESSES:
            break
    if len(better) < _WITNESSES:
        return found
    least = sorted(each.most_flat for each in better)[_WITNESSES - 1]
    better = [each for each in better if each.most_flat >= least]
    return _labelled(problem, [*found.slopes, *better], exact)


def _fitted_effects(problem: Problem, z: Floats) -> Floats:
    """Return (subjects, effects): the estimates of the subjects whose effects are most extreme."""
    details = problem.model.details(problem.parameters.to_natural(z[None]))
    if "eta" not in details:
        return np.zeros((1, 0))
    eta = np.nan_to_num(details["eta"].data[0])
    extreme = np.unique([eta.argmin(axis=0), eta.argmax(axis=0)])
    farthest = np.argsort(-abs(eta[extreme]).max(axis=1), kind="stable")
    return eta[extreme[farthest[:_MOST_SUBJECTS]]]


def _exact_test(symbolic: "Symbolic", count: int, effects: Floats, deadline: float) -> _Exact | str:
    """Return its answer, or why there is none."""
    from cgn_core.analysis.structure.proof import prove
    from cgn_core.analysis.structure.statement import CannotStateError, state

    try:
        statement = state(symbolic, count, effects)
    except CannotStateError as error:
        return str(error)
    proof = prove(statement.model, deadline - time.monotonic())
    return proof.failure or _Exact(
        moved=np.isin(np.arange(count), [*proof.moved, *statement.unused]),
        directions=proof.directions + len(statement.unused),
        is_part=statement.is_part and proof.is_sound,
        is_whole=statement.is_whole,
        timing=statement.timing,
        is_rounded=statement.is_rounded,
    )


def _labelled(problem: Problem, slopes: Sequence[Slopes], exact: _Exact | str) -> Structure:
    """Combine the two tests. The exact one is not consulted where the rank is clearly full."""
    from cgn_core.analysis.structure.conditions import has_uncertain_switches

    names, symbolic = problem.parameters.names, problem.symbolic
    assert symbolic is not None
    count, flat = len(symbolic.inputs) - len(symbolic.constants), FlatDirections.where_clear(slopes)
    labels = np.full(len(names), UNKNOWN, object)
    if flat is not None and not flat.count:
        own, why = np.full(count, IDENTIFIABLE, object), ""
    elif isinstance(exact, str):
        return Structure(names, labels, exact, flat, slopes, exact)
    else:
        own, why = _reconcile(exact, slopes, flat)
        if (own[exact.timing] == UNIDENTIFIABLE).any():
            # Slopes do not show a jump that moves, nor a moment after the last sample.
            own[own == UNIDENTIFIABLE], why = UNKNOWN, "the timing of a dose may tell them apart"
        if exact.is_rounded:
            # Rounding can break a symmetry, so the exact test cannot overrule the numerical one.
            suspected = np.all([each.suspected() for each in slopes], axis=0)
            if (doubted := (own == IDENTIFIABLE) & suspected & ~exact.moved).any():
                own[doubted], why = UNKNOWN, _DISAGREE
        if flat is None and (own == UNIDENTIFIABLE).any():
            flat = FlatDirections.among(slopes, exact.moved, exact.directions)
    if has_uncertain_switches(symbolic, count):
        for each in slopes:  # the rank is another where one side of the switch is never reached
            if each.is_clear and (doubted := each.moved() & (own == IDENTIFIABLE)).any():
                own[doubted], why = UNKNOWN, "it may depend on which side of a switch is reached"
    if symbolic.effects:
        # Both tests took the effects as known, so only what they rule out holds for a population.
        own[own == IDENTIFIABLE] = UNKNOWN
        why = why or "the test cannot vouch for a model with random effects"
    labels[:count] = own
    return Structure(names, labels, why, flat, slopes, exact)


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


def _gather(slopes: Iterable[Slopes], everywhere: bool) -> list[Slopes]:
    """Take slopes until the rank is settled. It is not while a parameter has shown no effect."""
    found: list[Slopes] = []
    for latest in slopes:
        found.append(latest)
        clear = [each.flat_count for each in found if each.is_clear]
        all_act = np.any([each.effective for each in found], axis=0).all()
        if not everywhere and (0 in clear or (len(clear) >= _ENOUGH_POINTS and all_act)):
            break
    return found


def _reconcile(
    exact: _Exact, slopes: Sequence[Slopes], flat: FlatDirections | None
) -> tuple[Array, str]:
    """Return the labels, and the reason for any that is unknown."""
    moved, directions, is_part, is_whole, *_ = exact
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
    # Even a point whose rank is not clear may show that there are fewer flat directions.
    is_refuted = not is_whole and any(each.most_flat < directions for each in own)
    is_seen = counts and min(counts) >= directions and (is_whole or min(counts) == directions)
    if is_seen and not is_refuted:
        labels[moved] = UNIDENTIFIABLE
        return labels, "the exact test does not cover its steady states, switches or covariates"
    return labels, "a flat direction could not be confirmed numerically"
