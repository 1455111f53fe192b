"""Every subject at every point, all going through the engine together."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.population import individuals
from cgn_core.population.covariance import Covariance
from cgn_core.population.further_starts import (
    OTHER_STARTS,
    TIMING_STARTS,
    is_futile,
    outliers,
    starts_along,
)
from cgn_core.population.individuals import Data, Local, Search
from cgn_core.population.options import Likelihood
from cgn_core.problems.predictors import Compiled
from cgn_core.simulation.effort import Effort
from cgn_core.simulation.simulator import Simulator

_MOST_STEPS = 100
_STEPS_A_RECORD, _CYCLES = 100, 50  # of the integrator; dosing intervals to a steady state
_BETTER = 1e-3  # in -2 log L: a smaller gain is the same mode, reached from another side
_LOGGED = [individuals.ERROR_CODES[name] for name in ("log", "log10")]
# A search ends at a shorter step, in sds of the effects. Laplace's Hessian needs the finer one,
# and a tighter tolerance of the ODEs brings a finer one still.
_FINE_STEP, _FINER_STEP, _FINEST_STEP = 1e-6, 1e-7, 1e-9


@dataclass(frozen=True)
class Subjects:
    compiled: Compiled  # its constants begin with the etas
    covariance: Covariance
    likelihood: Likelihood
    data: Data
    names: tuple[str, ...]
    timing: tuple[int, ...] = ()  # the effects that move something in time


class Modes(NamedTuple):
    """A subject adds the sum of residuals^2 + 2 log_sds + u^2 + 2 log_factor."""

    residuals: Floats  # (points, observations in the order in which they are simulated)
    log_sds: Floats
    u: Floats  # (points, subjects x effects)
    log_factor: Floats  # the diagonal of the Cholesky factor of H


def _bounded_effort(simulator: Simulator) -> Effort:
    """Limit the integrator's steps on a linear model, which it gets only if that is very stiff.

    Such a model takes few steps until rounding errors swamp its slow rates, as they do when a
    needless compartment's exchange runs off to infinity. A subject's search would then repeat a
    hopeless integration a hundred times.
    """
    effort, schedule = simulator.effort, simulator.schedule
    if not (simulator.program.is_linear and simulator.options.exact):
        return effort
    stops = np.diff(schedule.starts).max() * (_CYCLES if schedule.records["steady"].any() else 1)
    return effort._replace(steps=min(effort.steps, _STEPS_A_RECORD * float(stops)))


class Jobs:
    def __init__(
        self,
        subjects: Subjects,
        x: Floats,
        tolerance: float | None = None,
        start: tuple[Floats, Floats] | None = None,
    ) -> None:
        """`start` is a search's `u` and `correction` to go on from, in place of all others."""
        self.is_continued = start is not None
        self.population, self.points = subjects, len(x)
        self.data = Data(*(np.array(part) for part in subjects.data))  # writable, for Numba
        compiled, covariance = subjects.compiled, subjects.covariance
        simulator = compiled.simulator
        options = simulator.options.model_copy(update={"rtol": tolerance} if tolerance else {})
        self.simulator = replace(simulator, options=options, effort=_bounded_effort(simulator))
        usual = _FINER_STEP if subjects.likelihood == "laplace" else _FINE_STEP
        self.tolerance = float(np.clip(10 * options.rtol, _FINEST_STEP, usual))
        count, self.size = len(subjects.names), len(covariance.names)
        self.thetas = x.shape[1] - len(covariance.estimated)
        self.inputs = compiled.inputs(x[:, : self.thetas]).repeat(count, axis=0)
        self.factors = covariance.factors(x[:, self.thetas :]).repeat(count, axis=0)
        self.subjects = np.tile(np.arange(count), len(x))
        self.all = np.arange(len(self.subjects))
        self.zero = np.zeros((len(self.all), self.size))
        self.first_u: Floats = start[0] if start else self.zero
        self.correction: Floats = start[1] if start else np.zeros_like(self.factors)
        self.at_first, self.outcomes = self.run(self.all, self.first_u)
        self.first_row = np.append(0, np.cumsum(np.diff(self.data.starts)[self.subjects]))
        self.rows = np.full((2, self.first_row[-1], 2), np.nan)
        self.fixed_sd = np.empty(0)
        if subjects.likelihood in ("fo", "foce"):
            at_zero = self.at_first if start is None else self.run(self.all, self.zero)[0]
            self.fixed_sd = at_zero[:, 1].copy()

    def modes(self) -> Modes:
        likelihood = self.population.likelihood
        search = self.search(linearised=likelihood == "fo")
        hessian = self._hessian(search) if likelihood == "laplace" else search.at_u.information
        log_factor = individuals.log_factors(hessian)
        (residuals, log_sds), u = self.rows[0].T, search.u
        rows, effects = len(self.data.values), len(self.population.names) * self.size
        return Modes(
            *(part.reshape(self.points, rows) for part in (residuals, log_sds)),
            *(part.reshape(self.points, effects) for part in (u, log_factor)),
        )

    def stretch(self, results: Floats) -> Floats:
        """For each row, the slope of the error's scale against the prediction."""
        error, values = (np.tile(part, self.points) for part in (self.data.error, self.data.values))
        slopes = {
            "log": 1 / results[:, 0],
            "log10": 1 / results[:, 0] / np.log(10),
            "relative": 1 / values,
        }
        return np.select(
            [error == individuals.ERROR_CODES[name] for name in slopes], list(slopes.values()), 1.0
        )

    def linear_change(self, results: Floats, u: Floats) -> Floats:
        """Of each row's prediction on the error's scale, as each job's effects change by `u`."""
        eta = self.eta(self.all, u).repeat(np.diff(self.first_row), axis=0)
        return (results[:, 2::2] * eta).sum(axis=1) * self.stretch(results)

    def in_file_order(self, values: Floats) -> Floats:
        """One value for each row -> (points, observations)."""
        order = np.argsort(self.simulator.schedule.observation_order)
        return np.ascontiguousarray(values.reshape(self.points, len(order))[:, order])

    def eta(self, jobs: Ints, u: Floats) -> Floats:
        factors, eta = self.factors[jobs], np.zeros_like(u)
        # Term by term: a matrix product's rounding depends on its size.
        for column in range(self.size):
            eta += factors[:, :, column] * u[:, column, None]
        return eta

    def run(self, jobs: Ints, u: Floats) -> tuple[Floats, Ints]:
        inputs = self.inputs[jobs]
        inputs[:, self.thetas : self.thetas + self.size] = self.eta(jobs, u)
        return self.simulator.simulate_jobs(inputs, np.arange(len(jobs)), self.subjects[jobs])

    def search(self, linearised: bool = False) -> Search:
        """Each job's best mode among those reached from eta = 0 and from `further_starts`."""
        search = self._descend(linearised)
        if linearised or self.is_continued or not len(self.all):
            return search
        timing, count = self.population.timing, len(self.population.names)
        if timing:
            self._try_starts(search, self.all >= 0, timing, TIMING_STARTS)
        others = [effect for effect in range(self.size) if effect not in timing]
        outlying = outliers(search, count)
        improved = self._try_starts(search, outlying, others, OTHER_STARTS)
        has_modes = np.isin(self.all // count, improved // count)
        self._try_starts(search, has_modes & ~outlying, others, OTHER_STARTS)
        return search

    def _try_starts(
        self, search: Search, chosen: Mask, effects: Sequence[int], distances: Sequence[float]
    ) -> Ints:
        """Move the chosen jobs to any better mode found along these effects; gives those moved."""
        if not effects or not chosen.any():
            return self.all[:0]
        owners, u = starts_along(search, self.factors, chosen, effects, distances)
        others = self._again(owners, u)
        found = others._descend(False, lambda own, jobs: is_futile(own, jobs, search, owners[jobs]))
        ranked = np.argsort(found.at_u.value, kind="stable")
        jobs, first = np.unique(owners[ranked], return_index=True)
        is_better = found.at_u.value[ranked[first]] < search.at_u.value[jobs] - _BETTER
        jobs, best = jobs[is_better], ranked[first][is_better]
        for own, other in zip(
            (search.u, search.correction, search.status, *search.at_u),
            (found.u, found.correction, found.status, *found.at_u),
            strict=True,
        ):
            own[jobs] = other[best]
        self.rows[0, self._rows_of(jobs)] = others.rows[0, others._rows_of(best)]
        return jobs

    def _again(self, jobs: Ints, u: Floats) -> "Jobs":
        """These jobs, which may repeat, to be searched from `u`."""
        other = copy.copy(self)
        other.inputs, other.factors = self.inputs[jobs], self.factors[jobs]
        other.subjects, other.all = self.subjects[jobs], np.arange(len(jobs))
        other.zero, other.first_u = np.zeros_like(u), u
        other.correction = np.zeros_like(other.factors)
        other.at_first, other.outcomes = other.run(other.all, u)
        other.first_row = np.append(0, np.cumsum(np.diff(self.first_row)[jobs]))
        other.rows = np.full((2, other.first_row[-1], 2), np.nan)
        if len(self.fixed_sd):
            other.fixed_sd = self.fixed_sd[self._rows_of(jobs)]
        return other

    def _rows_of(self, jobs: Ints) -> Ints:
        counts = np.diff(self.first_row)[jobs]
        return np.arange(counts.sum()) + (self.first_row[jobs + 1] - np.cumsum(counts)).repeat(
            counts
        )

    def _descend(
        self, linearised: bool, give_up: Callable[[Search, Ints], Mask] | None = None
    ) -> Search:
        local, count = self._measure(self.at_first, self.all, self.first_u), len(self.all)
        unknown = Local(np.full(count, np.inf), self.zero.copy(), np.zeros_like(local.information))
        search = Search(
            self.first_u.copy(),
            self.zero.copy(),
            unknown,
            self.correction.copy(),
            np.zeros(count, np.int64),
            self.rows,
            self.first_row,
        )
        jobs = self.all
        for _ in range(_MOST_STEPS):
            individuals.advance(search, jobs, local, self.tolerance)
            jobs = np.flatnonzero(search.status == individuals.SEARCHING)
            if give_up:
                search.status[jobs[futile := give_up(search, jobs)]] = individuals.FAILED
                jobs = jobs[~futile]
            if not len(jobs):
                break
            u = search.u[jobs] + search.step[jobs]
            results = self._linearised(jobs, u) if linearised else self.run(jobs, u)[0]
            local = self._measure(results, jobs, u)
        return search

    def _linearised(self, jobs: Ints, u: Floats) -> Floats:
        """Like `run`, for the model that is linear in eta on the error's scale."""
        counts = np.diff(self.first_row)
        rows = np.isin(self.all, jobs).repeat(counts)
        results = self.at_first[rows]
        change = (results[:, 2::2] * self.eta(jobs, u).repeat(counts[jobs], axis=0)).sum(axis=1)
        logged = np.isin(np.tile(self.data.error, self.points)[rows], _LOGGED)
        results[~logged, 0] += change[~logged]
        logged &= results[:, 0] > 0
        results[logged, ::2] *= np.exp(change[logged] / results[logged, 0])[:, None]
        return results

    def _measure(self, results: Floats, jobs: Ints, u: Floats) -> Local:
        return individuals.measure(
            results,
            self.subjects[jobs],
            self.factors[jobs],
            u,
            self.data,
            self.fixed_sd,
            self.first_row[jobs],
            self.rows[1],
        )

    def _local(self, jobs: Ints, u: Floats) -> Local:
        return self._measure(self.run(jobs, u)[0], jobs, u)

    def _hessian(self, search: Search) -> Floats:
        """Central differences of the exact gradient, over a small part of the posterior's width."""
        share = 1e-3 if self.population.compiled.tolerance else 1e-4
        hessian = np.empty_like(search.at_u.information)
        for column in range(self.size):
            step = self.zero.copy()
            step[:, column] = share / np.sqrt(search.at_u.information[:, column, column])
            above, below = (
                self._local(self.all, search.u + sign * step).gradient for sign in (1, -1)
            )
            hessian[:, column] = (above - below) / (2 * step[:, column, None])
        return (hessian + hessian.transpose(0, 2, 1)) / 2
