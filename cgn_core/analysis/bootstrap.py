"""Bootstrap refits, all replicates advanced as one cluster."""

import numpy as np

from cgn_core.analysis.freedom import count_freedom
from cgn_core.analysis.local_fits import Aim, Refiner
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.arrays import Floats, Mask
from cgn_core.problems.noise import Resample
from cgn_core.problems.problem import Problem

_FEWEST_SUBJECTS = 8  # to resample whole subjects rather than observations


def kind_of(problem: Problem, options: AnalysisOptions) -> str:
    """A subject's residuals hang together, so a population is always resampled by cases."""
    return options.resample if problem.noise.is_independent else "case"


def objection(problem: Problem, options: AnalysisOptions) -> str | None:
    if (
        not problem.noise.is_independent
        and len(set(problem.observations.subject)) < _FEWEST_SUBJECTS
    ):
        return f"it resamples a population's subjects, and needs at least {_FEWEST_SUBJECTS}"
    if kind_of(problem, options) == "residual" and problem.observations.censored.any():
        return "censored values have no residuals; use `resample: case`"
    if len(problem.observations) <= len(problem.parameters):
        return "it needs more observations than parameters"
    return None


def residual_resample(
    refiner: Refiner, z: Floats, count: int, rng: np.random.Generator
) -> Resample:
    """New data are the best fit plus its own residuals, drawn within each output."""
    problem = refiner.problem
    noise, simulation = problem.noise, problem.simulate(problem.parameters.to_natural(z[None]))
    misfit = noise.on_error_scale(simulation.prediction[0]) - noise.target
    sd = np.ones_like(misfit) if simulation.sd is None else simulation.sd[0]
    # Fitting shrinks residuals, by the degrees of freedom that it uses.
    shrunk = np.full(len(misfit), (len(misfit) - len(z)) / len(misfit))
    for group in count_freedom(refiner, z) if noise.has_sd.any() else ():
        shrunk[group.rows] = max(group.left_over, 1) / group.observations
    errors = -misfit / sd / np.sqrt(shrunk)
    drawn = np.empty((count, len(misfit)))
    for output in np.unique(problem.observations.output):
        columns = np.flatnonzero(problem.observations.output == output)
        drawn[:, columns] = rng.choice(
            errors[columns] - errors[columns].mean(), (count, len(columns))
        )
    return Resample(misfit + drawn * sd, np.ones_like(drawn))


def case_resample(problem: Problem, count: int, rng: np.random.Generator) -> Resample:
    _, case = np.unique(problem.observations.subject, return_inverse=True)
    if case.max() + 1 < _FEWEST_SUBJECTS:
        case = np.arange(len(case))
    cases = case.max() + 1
    counts = rng.multinomial(cases, np.full(cases, 1 / cases), count)[:, case].astype(float)
    return Resample(np.zeros_like(counts), counts)


def bootstrap(
    profiling: Profiling, starts: Floats, options: AnalysisOptions
) -> tuple[Floats, Mask]:
    """(replicates, parameters) on the natural scale. Each starts from a random one of `starts`.

    Also the parameters that many replicates leave unmoved, as of an arm with few subjects.
    """
    problem, rng = profiling.refiner.problem, np.random.default_rng([options.seed, 1])
    problem.check_size(options.bootstrap)
    if kind_of(problem, options) == "residual":
        data = residual_resample(profiling.refiner, profiling.best, options.bootstrap, rng)
    else:
        data = case_resample(problem, options.bootstrap, rng)
    aim = Aim(1e-4 * (profiling.levels.threshold - profiling.levels.best))
    began = starts[rng.integers(len(starts), size=options.bootstrap)]
    ends = profiling.refiner.refine(
        began,
        aim,
        resample=lambda owners: Resample(data.shift[owners], data.counts[owners]),
    )
    parameters = problem.parameters
    idle = (abs(ends.z - began) < 1e-6 * parameters.width) & ~parameters.at_bound(began)
    return parameters.to_natural(ends.z), idle.mean(axis=0) > 1 - options.level
