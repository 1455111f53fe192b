"""Nonlinear mixed-effects likelihoods: FO, FOCE, FOCEI and Laplace, as NONMEM defines them.

With l(u) a subject's function (see `individuals`) and H half its Hessian, the subject adds
l + ln det H at the minimum of l. The methods differ in what they take for l and H:

    fo       the model linearised at eta = 0, with the sds there; H expected
    foce     the sds of eta = 0; H expected
    focei    the sds follow eta; H expected
    laplace  the sds follow eta; H observed
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.models.outcomes import Simulation
from cgn_core.population import diagnostics
from cgn_core.population.covariance import Covariance
from cgn_core.population.individuals import ERROR_CODES, Data
from cgn_core.population.jobs import Jobs, Subjects
from cgn_core.population.options import Likelihood
from cgn_core.population.typical import TypicalMisfit, typical_misfits
from cgn_core.problems.noise import Noise, Resample, Terms
from cgn_core.problems.predictors import Compiled, Labelled, Predictor
from cgn_core.simulation.effort import Effort

_ROWS_AT_ONCE = 30_000  # points x observations; few enough to stay in the cache
_EXACTING_RTOL = 1e-8
_SEARCH_STEPS = 8  # that a subject's mode usually takes


@dataclass(frozen=True)
class Population(Predictor):
    """Predictions are the population's, at eta = 0. The searches for modes start at places that
    follow from the point, except in finite differences, so the objective depends on it alone.
    """

    subjects: Subjects
    gains_from_bases = True

    @property
    def compiled(self) -> Compiled:
        return self.subjects.compiled

    @property
    def tolerance(self) -> float:
        return self.compiled.tolerance

    @property
    def has_jumps(self) -> bool:
        """A subject's Hessian does, when an effect moves an event past one of its samples."""
        return bool(self.subjects.timing) and self.subjects.likelihood != "fo"

    @property
    def exacting_tolerance(self) -> float:
        return min(self.tolerance, _EXACTING_RTOL) or _EXACTING_RTOL / 100

    def observing(self, compiled: Compiled, noise: Noise) -> tuple["Population", "PopulationNoise"]:
        own, names = self.subjects, self.subjects.names
        names += tuple(f"new {i}" for i in range(len(names), compiled.simulator.schedule.subjects))
        return population_of(compiled, own.covariance, own.likelihood, noise, names, own.timing)

    def with_constants(self, changes: Mapping[int, float]) -> "Population":
        return self._with(self.compiled.with_constants(changes))

    def with_effort(self, effort: Effort) -> "Population":
        return self._with(self.compiled.with_effort(effort))

    def simulate(self, x: Floats, tolerance: float | None = None) -> Simulation:
        """Its `modes` hold the fields of `Modes`, side by side."""
        with np.errstate(all="ignore"):
            return Simulation.join(
                [_simulation(Jobs(self.subjects, part, tolerance)) for part in self._split(x)]
            )

    def simulate_near(self, x: Floats, bases: Floats, tolerance: float | None) -> Simulation:
        """From each base's modes a search takes a third of the steps, and stays in their valley."""
        if self.subjects.likelihood == "fo" or not len(x):
            return self.simulate(x, tolerance)
        parts = []
        with np.errstate(all="ignore"):
            distinct, which = np.unique(bases, axis=0, return_inverse=True)
            found = [
                Jobs(self.subjects, part, tolerance).search() for part in self._split(distinct)
            ]
            u, correction = (
                np.concatenate([getattr(search, name) for search in found])
                for name in ("u", "correction")
            )
            count = len(self.subjects.names)
            for rows in self._split(np.arange(len(x))):
                jobs = (which[rows, None] * count + np.arange(count)).ravel()
                parts.append(
                    _simulation(
                        Jobs(self.subjects, x[rows], tolerance, (u[jobs], correction[jobs]))
                    )
                )
        return Simulation.join(parts)

    def details(self, x: Floats) -> dict[str, Labelled]:
        with np.errstate(all="ignore"):
            return diagnostics.details([Jobs(self.subjects, part) for part in self._split(x)])

    def typical_misfits(self, x: Floats) -> list[TypicalMisfit]:
        return typical_misfits(self.subjects, x)

    def draw_individuals(
        self, x: Floats, rng: np.random.Generator, given: "Population | None" = None
    ) -> tuple[Floats, Floats]:
        """Predictions and sds for subjects with newly drawn random effects, at each point.

        `given` has the same subjects, and what is known of them. Their effects are then drawn
        around its modes, as widely as its information leaves open.
        """
        drawn = []
        for points in self._split(np.atleast_2d(x)):
            jobs = Jobs(self.subjects, points)
            u = rng.standard_normal(jobs.zero.shape)
            if given is not None:
                search = Jobs(given.subjects, points).search()
                values, axes = np.linalg.eigh(np.nan_to_num(search.at_u.information))
                u = search.u + np.einsum("jab,jb->ja", axes, u / np.sqrt(np.maximum(values, 1)))
            results, _ = jobs.run(jobs.all, u)
            drawn.append([jobs.in_file_order(results[:, column]) for column in (0, 1)])
        prediction, sd = np.concatenate(drawn, axis=1).reshape(2, *x.shape[:-1], -1)
        return prediction, sd

    def _with(self, compiled: Compiled) -> "Population":
        return Population(replace(self.subjects, compiled=compiled))

    def _split(self, x: Floats) -> list[Floats]:
        size = max(1, _ROWS_AT_ONCE // len(self.subjects.data.values))
        return [x[start : start + size] for start in range(0, max(len(x), 1), size)]


def population_of(
    model: Compiled,
    covariance: Covariance,
    likelihood: Likelihood,
    noise: Noise,
    names: tuple[str, ...],
    timing: tuple[int, ...] = (),
) -> tuple[Population, "PopulationNoise"]:
    """`noise` is the residual one."""
    schedule, censored = model.simulator.schedule, noise.observations.censored != 0
    order = schedule.observation_order
    data = Data(
        schedule.observation_starts,
        noise.observations.values[order],
        noise.target[order],
        np.array([ERROR_CODES[error] for error in noise.error[order]], np.int64),
        *(np.where(censored, end, np.nan)[order] for end in noise.interval),
    )
    subjects = Subjects(model, covariance, likelihood, data, names, timing)
    return Population(subjects), PopulationNoise(
        *(getattr(noise, part.name) for part in fields(Noise)),
        order=order,
        starts=schedule.observation_starts,
        effects=len(covariance.names),
    )


def _simulation(jobs: Jobs) -> Simulation:
    cause = jobs.outcomes.reshape(jobs.points, len(jobs.population.names)).max(axis=1)
    return Simulation(jobs.in_file_order(jobs.at_first[:, 0]), cause, modes=np.hstack(jobs.modes()))


@dataclass(frozen=True, kw_only=True)
class PopulationNoise(Noise):
    """The likelihood in the least-squares form: squares, and logarithms with a residual of 1.

    That is its exact gradient and nearly Fisher's information, so every solver applies.
    """

    order: Ints  # the file position of each observation as it is simulated
    starts: Ints  # (subjects + 1,) in that order
    effects: int

    @property
    def is_sum_of_squares(self) -> bool:
        return False

    @property
    def is_independent(self) -> bool:
        return False

    @property
    def work(self) -> int:
        return super().work * (1 + self.effects) * _SEARCH_STEPS

    @cached_property
    def _groups(self) -> tuple[Ints, Ints, Ints]:
        """Each subject's observations of each output: in order, where they begin, and whose.

        Their ln sds move much alike, so the mean stands for them, which halves the features.
        """
        subject = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        output = np.unique(self.observations.output, return_inverse=True)[1][self.order]
        rows = np.lexsort((output, subject))
        first = np.flatnonzero(np.diff((subject * (output.max() + 1) + output)[rows], prepend=-1))
        return rows, first, subject

    def score(self, simulation: Simulation, resample: Resample | None = None) -> Terms:
        """A `resample` must count whole subjects."""
        assert simulation.modes is not None
        rows, first, subject = self._groups
        count, sizes = len(rows), np.diff(first, append=len(rows))
        residuals, log_sds, rest = np.split(simulation.modes, [count, 2 * count], axis=1)
        u, log_factor = np.split(rest, 2, axis=1)
        mean_log_sd = np.add.reduceat(log_sds[:, rows], first, axis=1) / sizes
        squared, logs = np.hstack([residuals, u]), np.hstack([mean_log_sd, log_factor])
        times = np.ones((len(u), squared.shape[1] + logs.shape[1]))
        times[:, squared.shape[1] :][:, : len(sizes)] = sizes
        if resample is not None:
            each = np.repeat(np.arange(len(self.starts) - 1), self.effects)
            owners = np.concatenate([subject, each, subject[rows[first]], each])
            times *= resample.counts[:, self.order[self.starts[owners].clip(max=count - 1)]]
        weights = np.sqrt(times)
        objective = (times * np.hstack([squared**2, 2 * logs])).sum(axis=1)
        return Terms(
            objective,
            np.hstack([squared, logs]),
            weights,
            weights * np.hstack([squared, np.ones_like(logs)]),
        )
