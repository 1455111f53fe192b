"""How far other parameters' population predictions are from a fit's predictions."""

from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.population.jobs import Jobs, Subjects
from cgn_core.problems.predictors import Compiled

# Predictions have no noise, so a few subjects determine the parameters: at least so many, with so
# many observations for each parameter.
_SUBJECTS, _ROWS = 6, 8
_POOLED_SUBJECTS = 12  # more, for their random effects to average out


@dataclass(frozen=True)
class TypicalMisfit:
    """Called with (points, parameters), it gives residuals in sds of a new subject's observations.

    It simulates a few subjects once, at eta = 0, and so costs a small part of an evaluation.
    """

    compiled: Compiled
    thetas: int
    subjects: Ints
    target: Floats
    spread: Floats  # inf for a prediction that says nothing

    def __call__(self, x: Floats) -> Floats:
        results, _ = self.compiled.simulator.simulate_jobs(
            self.compiled.inputs(x[:, : self.thetas]),
            np.arange(len(x)).repeat(len(self.subjects)),
            np.tile(self.subjects, len(x)),
        )
        with np.errstate(all="ignore"):
            found = results[:, 0].reshape(len(x), len(self.target)) / self.spread
            target = self.target / self.spread
            # The plain residual nearby, and logarithmic for predictions that are decades off.
            return (np.arcsinh(found) - np.arcsinh(target)) * np.hypot(1, target)


def typical_misfits(population: Subjects, x: Floats) -> list[TypicalMisfit]:
    """Against the population predictions at `x`, and against the individual predictions there.

    The first is 0 at a twin of `x`. The second is that of a naive pooled fit, whose optima do not
    depend on where the random effects have pulled the population predictions.
    """
    with np.errstate(all="ignore"):
        jobs = Jobs(population, x[None])
        typical, individual = jobs.at_first, jobs.run(jobs.all, jobs.search().u)[0]
        between = np.linalg.norm(typical[:, 2::2] @ jobs.factors[0], axis=1)
        spread = np.hypot(typical[:, 1] / jobs.stretch(typical), between)
    spread, counts = np.where(spread > 0, spread, np.inf), np.diff(population.data.starts)

    def against(target: Floats, fewest: int) -> TypicalMisfit:
        wanted = max(fewest, int(_ROWS * jobs.thetas / counts.mean()))
        chosen = _varied_subjects(target, counts, wanted)
        rows = np.isin(jobs.all, chosen).repeat(counts)
        return TypicalMisfit(population.compiled, jobs.thetas, chosen, target[rows], spread[rows])

    return [against(typical[:, 0], _SUBJECTS), against(individual[:, 0], _POOLED_SUBJECTS)]


def _varied_subjects(prediction: Floats, counts: Ints, wanted: int) -> Ints:
    """From low to high predictions, to cover doses and covariates; well sampled ones first."""
    level = np.bincount(np.arange(len(counts)).repeat(counts), prediction, len(counts))
    ranked = np.argsort(level / counts.clip(1), kind="stable")
    parts = np.array_split(ranked, min(wanted, len(counts)))
    return np.sort([part[counts[part].argmax()] for part in parts])
