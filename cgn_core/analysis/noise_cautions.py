"""Cautions about the error model: too few observations, unequal noise and a poor fit."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats

from cgn_core.analysis.cautions import Caution
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.thresholds import few_observations_warning, is_doubtful
from cgn_core.arrays import Floats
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


def _about_misfit(problem: Problem, residual: Floats) -> Iterator[Caution]:
    """Test the standardised residuals against chi-squared, all together and by output.

    An sd that holds parameters is tested too. One that is free to fit the residuals passes by
    itself, but one that only follows the prediction, or is at a bound, need not.
    """
    noise, seen = problem.noise, problem.observations
    tested = noise.has_sd & np.isfinite(residual)
    # A censored value is missed by at least the prediction's distance beyond its limit.
    residual = np.where(seen.censored == 0, residual, (residual * seen.censored).clip(min=0))
    outputs = np.unique(seen.output[tested]).tolist()
    by_output = [(f" of {name}", tested & (seen.output == name)) for name in outputs]
    for which, rows in [("", tested), *by_output, ("", tested & ~noise.estimated)]:
        if not rows.any():
            continue
        # Twice the size of a standard Laplace error is chi-squared with two degrees of freedom.
        own, laplace = residual[rows], noise.laplace[rows]
        chance = stats.chi2.sf(np.where(laplace, 2 * abs(own), own**2).sum(), (1 + laplace).sum())
        size = float(np.sqrt(np.mean(own**2 / (1 + laplace))))
        if size > _MISFIT and chance < _BY_CHANCE / (len(outputs) if which else 1):
            yield Caution(
                f"The residuals{which} are {size:.2g} times the stated `sd`. The model is wrong, "
                "the best fit was missed, or the `sd` is too small; in each case the limits are "
                "too narrow.",
                f"The best fit misses the data{which} by {size:.2g} times their `sd`, so the "
                "limits are too narrow.",
            )
            return
