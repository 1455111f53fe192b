"""Which limits a prior makes: those that move when the analysis is repeated without any."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cgn_core.analysis.findings import (
    BOUND,
    DATA,
    NUMERICAL,
    OPEN,
    PRIOR,
    UNCREDITED,
    UNFINISHED,
    End,
    Finding,
    Interval,
)
from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.optima import run_profiles, settle_threshold
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.run_points import Points, spread_out
from cgn_core.analysis.thresholds import choose_threshold
from cgn_core.arrays import Floats
from cgn_core.errors import InputError
from cgn_core.problems.problem import Problem

# How far an end would move without an assumption: so far that this makes it, or enough to mention.
TWOFOLD, NOTICEABLE = math.log(2), 0.01
UNLIMITED = Finding([Interval(-math.inf, math.inf, math.nan)], (End(OPEN), End(OPEN)))
_STARTS = 8
_STRAINED = 0.3  # of the prior that is strained most


def profiled_without_priors(profiling: Profiling, options: AnalysisOptions) -> Profiling | None:
    """None if there are no priors, or if the data alone can be fitted exactly and limit nothing."""
    if not profiling.refiner.problem.priors:
        return None
    evaluator = profiling.refiner.evaluator.without_priors()
    problem = evaluator.problem
    refiner = Refiner(problem, evaluator, profiling.refiner.difference_step)
    known = profiling.accepted().z
    z = np.vstack([profiling.best, known[spread_out(known, _STARTS, problem.parameters.width)]])
    starts = Points(z, refiner.evaluate(z).objective)
    try:
        threshold = replace(choose_threshold(problem, options), extra=profiling.threshold.extra)
        alone = Profiling(refiner, threshold, starts, starts, options.distance)
        alone.polish(z, 1e-6)
        settle_threshold(alone, options)
        run_profiles(alone, options)
    except InputError:
        return None
    return alone


def credited(
    found: Finding, alone: Finding, moved: Sequence[float], priors: Sequence[tuple[str, ...]]
) -> Finding:
    """For each side: how far the end `moved` outward without priors, and the `priors` at work."""

    def end(own: End, without: End, distance: float, holders: tuple[str, ...]) -> End:
        if own.cause in (OPEN, NUMERICAL, BOUND, PRIOR, UNFINISHED) or not distance > NOTICEABLE:
            return own
        if without.cause == UNFINISHED:  # so the data or a prior may make it
            return without
        if distance > TWOFOLD or (own.cause == DATA and without.cause != DATA):
            return End(PRIOR, holders, UNCREDITED * bool(without.doubt))
        return own._replace(holders=own.holders + holders) if own.cause == DATA else own

    lower, upper = map(end, found.ends, alone.ends, moved, priors)
    return replace(found, ends=(lower, upper))


def moved_outward(before: Finding, after: Finding) -> list[float]:
    """Each end outward: as the logarithm of a ratio, or in widths if the limits enclose zero."""
    old, new = (np.array([each.lower, each.upper]) for each in (before, after))
    outward = (new - old) * [-1, 1]
    if np.sign(old[0]) != np.sign(old[1]) and before.is_closed:
        return list(outward / np.ptp(old))
    return list(np.sign(outward) * np.where(new * old > 0, abs(np.log(new / old)), np.inf))


def strained_priors(problem: Problem, z: Floats, best: Floats) -> tuple[str, ...]:
    """The parameters whose priors tell this fit from the best."""
    x = problem.parameters.to_natural(np.array([z, best]))
    strains = {i: np.ptp(prior.distance(x[:, i])) for i, prior in problem.priors.items()}
    least = _STRAINED * max(strains.values(), default=0)
    return tuple(problem.parameters.names[i] for i, size in strains.items() if size >= least)
