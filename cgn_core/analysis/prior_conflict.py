"""Prior-data conflict: a likelihood-ratio test of whether the priors and the data can both hold.

The statistic is how far the objective falls when priors are dropped. For a linear model it is
chi-squared, with a degree of freedom for each normal prior, or fewer.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from cgn_core.analysis.cautions import Caution
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.wording import listed
from cgn_core.arrays import Floats
from cgn_core.problems.problem import Problem

_BY_CHANCE = 0.01
_NAMED = 0.3  # of the largest statistic, where priors conflict only together
_HIGHEST_LEVERAGE = 1 - 1e-6  # beyond it, the best fit's own inexactness would be magnified


def about_priors(profiling: Profiling, alone: Profiling | None, level: float) -> Iterator[Caution]:
    """Warn of the priors that the data contradict. `alone` is the analysis without any."""
    problem = profiling.refiner.problem
    if not problem.priors or profiling.out_of_time:
        return
    to_natural, priors = problem.parameters.to_natural, list(problem.priors.values())
    best = to_natural(profiling.best)
    each = _penalties(problem, best)
    together = float(each.sum())
    if alone is not None:
        together += max(_deviance(problem, best) - _deviance(problem, to_natural(alone.best)), 0)
        each = np.minimum(each + _strain_on_the_rest(profiling), together)
    # The threshold's allowance for estimated noise holds for this likelihood ratio too.
    unit = profiling.levels.margin / stats.chi2.ppf(level, 1)
    freedom = np.array([1 if prior.family == "normal" else 2 for prior in priors])
    conflicts = stats.chi2.sf(each / unit, freedom) < _BY_CHANCE / len(priors)
    if not conflicts.any():
        if not stats.chi2.sf(together / unit, freedom.sum()) < _BY_CHANCE:
            return
        conflicts = each >= _NAMED * each.max()
    names = [problem.parameters.names[index] for index in np.array(list(problem.priors))[conflicts]]
    subject = f"prior of {names[0]} conflicts"
    if len(names) > 1:
        subject = f"priors of {listed(names)} conflict"
    yield Caution(
        f"The {subject} with the data: without priors, -2 log L is lower by at least "
        f"{together:.3g}. The best fit and its limits are a compromise that neither may support. "
        "Check the priors, their units and the model.",
        f"The {subject} with the data, so these limits may be wrong.",
    )


def _deviance(problem: Problem, x: Floats) -> float:
    return float(problem.data_terms(problem.simulate(x[None])).objective[0])


def _penalties(problem: Problem, x: Floats) -> Floats:
    """Return each prior's penalty at `x`, less the least that the parameter's bounds allow."""
    parameters = problem.parameters
    bounds, found = parameters.to_natural(parameters.scaled_bounds), []
    for index, prior in problem.priors.items():
        nearest = np.clip(0, *np.nan_to_num(prior.distance(bounds[:, index]), nan=-np.inf))
        own, least = prior.penalty(np.array([prior.distance(x[index]), nearest]))
        found.append(own - least)
    return np.array(found)


def _strain_on_the_rest(profiling: Profiling) -> Floats:
    """Return for each prior what the other terms would gain without it, in the linearised model."""
    refiner, z = profiling.refiner, profiling.best[None]
    count, current = len(refiner.problem.priors), refiner.evaluate(z)
    jacobian = refiner.quadratic_model(z, current).jacobian[0]
    jacobian = jacobian[:, ~refiner.problem.parameters.at_bound(z[0], 1e-6)]
    lengths = np.linalg.norm(jacobian, axis=0)
    left, values, _ = np.linalg.svd(jacobian / np.where(lengths, lengths, 1), full_matrices=False)
    left = left[-count:, values > 10 * refiner.difference_step]  # the priors are the last features
    leverage = np.square(left).sum(axis=1).clip(max=_HIGHEST_LEVERAGE)
    return np.square(current.residuals[0, -count:]) * leverage / (1 - leverage)
