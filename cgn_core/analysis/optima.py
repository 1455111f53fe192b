"""The best fit and its rivals, from the runs' points and from starts of the analysis's own."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.far_starts import mirror_images, wide_draws
from cgn_core.analysis.freedom import count_freedom
from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.rounding.retreats import runs_without_rounding
from cgn_core.analysis.run_points import Points, Pool, spread_out
from cgn_core.analysis.thresholds import (
    choose_threshold,
    refuse_exact_fit,
    refuse_vanishing_sd,
)
from cgn_core.arrays import Floats
from cgn_core.errors import InputError
from cgn_core.execution.evaluators import Evaluator, OutOfTimeError
from cgn_core.problems.acting_scales import on_acting_scales
from cgn_core.problems.problem import Problem

_LEADERS = 8  # of the runs' points, evaluated again
# Gains at which a polish ends, as shares of the threshold's margin.
_ROUGHLY, _EXACTLY = 1e-3, 1e-7


class StartValues(NamedTuple):
    """The objective at the user's own values, and after polishing them."""

    given: float
    polished: float


def find_optima(
    evaluator: Evaluator, pool: Pool, options: AnalysisOptions
) -> tuple[Profiling, StartValues]:
    """Polish a spread of the final points, and some first ones in case the runs lost a mode."""
    problem, parameters = evaluator.problem, evaluator.problem.parameters
    ranked = pool.final.take(
        np.argsort(pool.final.objective)[: np.isfinite(pool.final.objective).sum()]
    )
    # A run on a linear scale may have gone beyond the room that the acting scale gives.
    ranked = ranked._replace(z=parameters.clip(ranked.z))
    refiner = Refiner(problem, evaluator)
    best = _confirmed_best(refiner, ranked)
    threshold = choose_threshold(problem, options)
    margin = threshold.margin(float(best.objective[0]))
    inside = abs(parameters.clip(pool.visited.z) - pool.visited.z) <= 1e-9 * parameters.width
    visited = pool.visited.take(inside.all(axis=1))
    with suppress(OutOfTimeError):  # every later step will run out of time too
        best, visited = runs_without_rounding(refiner, best, visited, margin)
    refiner.calibrate(best.z[0])
    profiling = Profiling(refiner, threshold, best, visited, options.distance)
    good = ranked.z[: max(1, 4 * len(ranked.z) // 5)]
    count = int(options.starts * refiner.diligence.share_of_starts)
    fresh = pool.first.z[: count * refiner.diligence.fresh_starts]
    start = parameters.clip(np.nan_to_num(parameters.to_scaled(parameters.nominal)))[None]
    given = float(refiner.evaluate(start).objective[0])
    starts = np.vstack([start, good[spread_out(good, max(count, 1), parameters.width)], fresh])
    polished = float(profiling.polish(starts, _ROUGHLY).objective[0])
    far = mirror_images(refiner, profiling.best, count // 3)
    draws = math.ceil(options.starts * refiner.diligence.share_far_out)
    far = np.vstack([far, wide_draws(parameters, np.random.default_rng(0), draws)])
    profiling.polish(far, _ROUGHLY)
    if best.objective[0] > profiling.levels.threshold:  # the model may behave otherwise there
        refiner.calibrate(profiling.best)
    profiling.polish(profiling.best[None], _EXACTLY)
    settle_threshold(profiling, options)
    if refiner.is_rough:
        profiling.allow_for_roughness()
    return profiling, StartValues(given, polished)


def run_profiles(profiling: Profiling, options: AnalysisOptions) -> None:
    profiling.run()
    if settle_threshold(profiling, options):  # the profiles found a best fit of another kind
        profiling.run()


def settle_threshold(profiling: Profiling, options: AnalysisOptions) -> bool:
    """Set it for the present best fit. True if that changed it."""
    problem, before = profiling.refiner.problem, profiling.levels
    refuse_vanishing_sd(problem, problem.parameters.to_natural(profiling.best))
    if options.threshold == "auto":
        freedom = count_freedom(profiling.refiner, profiling.best)
        found = choose_threshold(problem, options, freedom)
        profiling.threshold = replace(found, extra=profiling.threshold.extra)
    refuse_exact_fit(problem, profiling.threshold, before.best)
    return abs(profiling.levels.threshold - before.threshold) > 0.01 * before.margin


def default_threshold(problem: Problem, x: Floats, objective: float) -> float:
    """Return the threshold that an analysis with default options gives the best fit `x`."""
    problem = on_acting_scales(problem)
    refiner = Refiner(problem, Evaluator(problem))
    z = problem.parameters.clip(problem.parameters.to_scaled(x))
    with np.errstate(all="ignore"):
        refiner.calibrate(z)
        threshold = choose_threshold(problem, AnalysisOptions(), count_freedom(refiner, z))
    refuse_exact_fit(problem, threshold, objective)
    return threshold(objective)


def _confirmed_best(refiner: Refiner, ranked: Points) -> Points:
    """Evaluated again: a solver may have left it at a looser tolerance, or on a numerical fluke."""
    places = np.unique(np.geomspace(1, len(ranked.z), _LEADERS).astype(int)) - 1
    leaders, stored = ranked.take(places)
    if refiner.problem.model.runs_user_code:
        _refuse_another_function(refiner, leaders, stored)
    again = Points(
        leaders, np.maximum(refiner.evaluate(leaders).objective, refiner.second_opinion(leaders))
    )
    best = again.take([again.objective.argmin()])
    if not np.isfinite(best.objective).all():
        raise InputError(
            f"{refiner.problem.place}: the model fails at the run's best point. "
            "Is it the same model?"
        )
    return best


def _refuse_another_function(refiner: Refiner, z: Floats, stored: Floats) -> None:
    """No fingerprint sees all that a function depends on. A random one cannot be told apart."""
    journal, refiner.evaluator.journal = refiner.evaluator.journal, None  # it must be asked anew
    first, second = refiner.evaluate(z).objective, refiner.evaluate(z).objective
    refiner.evaluator.journal = journal
    differs = ~np.isclose(first, stored, rtol=1e-3, atol=1e-9 * abs(stored).max())
    if differs.mean() > 0.5 and np.array_equal(first, second) and np.isfinite(first).any():
        raise InputError(
            f"{refiner.problem.place}: the model no longer gives the run's objectives. Fit again."
        )
