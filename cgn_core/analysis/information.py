"""Akaike's criterion, with every constant of the likelihood, so that error models compare too."""

import math

import numpy as np

from cgn_core.analysis.thresholds import noise_is_unknown
from cgn_core.arrays import Floats
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.problem import Problem


def information_criteria(problem: Problem, best: Floats) -> dict[str, float | int | str]:
    """An analysis's attributes. Two with the same `data_fingerprint` can be compared.

    There are none under priors, as the best fit is then not the likelihood's; nor where the noise
    is unknown and a fit could use up every observation.
    """
    seen, unknown = problem.observations, noise_is_unknown(problem)
    count = len(problem.parameters) + unknown + len(problem.noise.own_levels)
    # The values' density is then not that of the residuals times a known factor.
    is_relative = not problem.noise.is_independent and (problem.noise.error == "relative").any()
    if problem.uses_values or is_relative:
        return {}
    if problem.priors or (unknown and len(seen) < count):
        return {}
    deviance = _deviance(problem, best)
    if not math.isfinite(deviance):
        return {}
    order = np.lexsort((seen.censored, seen.values))
    data = fingerprint(seen.values[order], seen.censored[order], seen.limit[order])
    return {"aic": deviance + 2 * count, "aic_parameters": count, "data_fingerprint": data}


def _deviance(problem: Problem, best: Floats) -> float:
    """-2 log of the density of the values as they were observed."""
    noise, seen, simulation = problem.noise, problem.observations, problem.simulate(best[None])
    objective = float(problem.score(best[None], simulation).objective[0])
    if noise.normalised:
        return objective
    measured = seen.censored == 0
    count, scaled = int(measured.sum()), measured & (noise.error != "additive")
    stretch = np.log(abs(seen.values[scaled])).sum()
    relative = measured & (noise.error == "relative")  # (f - y) / y has the slope f / y^2
    stretch += np.log(abs(seen.values / simulation.prediction[0])[relative]).sum()
    stretch += (scaled & (noise.error == "log10")).sum() * math.log(math.log(10))
    if simulation.sd is not None and not problem.estimates_noise:
        stretch += np.log(simulation.sd[0, measured]).sum()
    if noise_is_unknown(problem):
        variance = max(objective / count, (problem.tolerance or 0.0) ** 2, 1e-300)
        objective = objective / variance + count * math.log(variance)
    return objective + count * math.log(2 * math.pi) + 2 * float(stretch)
