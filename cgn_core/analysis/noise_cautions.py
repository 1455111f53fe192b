"""Cautions about the error model: too few observations, unequal noise and a poor fit."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats

from cgn_core.analysis.cautions import Caution
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.thresholds import few_observations_warning, is_doubtful
from cgn_core.problems.problem import Problem

_UNEQUAL_NOISE = 3  # between two outputs' residuals
# A misfit is pointed out if chance would almost never give it, and it narrows limits by a third.
_BY_CHANCE, _MISFIT = 1e-4, 1.5


def about_noise(
    result: xr.Dataset, profiling: Profiling, options: AnalysisOptions
) -> Iterator[Caution]:
    problem = profiling.refiner.problem
    if text := few_observations_warning(problem, options, profiling.threshold):
        from_residuals = not profiling.threshold.absolute or problem.estimates_noise
        doubtful = from_residuals and is_doubtful(problem, options)
        yield Caution(text, "So few observations make these limits far too narrow." * doubtful)
    outputs, residual = problem.observations.output, result["best_residual"].values
    sizes = {
        str(name): np.sqrt(np.mean(residual[rows] ** 2))
        for name in np.unique(outputs)
        if (rows := outputs == name).sum() > 2 and not problem.noise.has_sd.any()
    }
    if sizes and max(sizes.values()) > _UNEQUAL_NOISE * min(sizes.values()):
        yield Caution(
            f"The residuals of {max(sizes, key=sizes.__getitem__)} are far larger than those of "
            f"{min(sizes, key=sizes.__getitem__)}, but all outputs share one noise level, so the "
            "limits and verdicts may be wrong. Give each output an `sd`.",
            "These verdicts may be wrong, as the outputs differ in noise and have no `sd`.",
        )
    yield from _about_misfit(problem, residual)


def _about_misfit(problem: Problem, residual: np.ndarray) -> Iterator[Caution]:
    noise = problem.noise
    stated = noise.has_sd & ~noise.estimated & ~noise.laplace & (noise.observations.censored == 0)
    if not stated.any():
        return
    size = float(np.sqrt(np.mean(residual[stated] ** 2)))
    if size > _MISFIT and stats.chi2.sf(size**2 * stated.sum(), stated.sum()) < _BY_CHANCE:
        yield Caution(
            f"The residuals are {size:.2g} times the stated `sd`. The model is wrong, the best fit "
            "was missed, or the `sd` is too small; in each case the limits are too narrow.",
            f"The best fit misses the data by {size:.2g} times their `sd`, so the limits are too "
            "narrow.",
        )
