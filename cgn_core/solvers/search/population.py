"""Restarts for a population: fewer, as its evaluations are costly, and first from its twins."""

from dataclasses import replace

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.solvers.protocol import Asking
from cgn_core.solvers.search.descents import Descents
from cgn_core.solvers.search.evidence import FINDS, FITS, PROGRESS, SAME, Standing
from cgn_core.solvers.search.restarts import Restarts, RestartState
from cgn_core.solvers.search.twins import find_twins

# Descents without an improvement before a search may end: one for so many of the cluster's points,
# so that they cost about what the cluster did.
_POINTS_FOR_A_DESCENT, _LEAST_PATIENCE = 5, 12
_ARRIVED, _SLOW = 0.1, 3.0  # in -2 log L: from an optimum, and gained with the last Jacobian
_MOST_TWINS = 4
_DISTINCT = 0.05  # twins count as one within this share of their distance from the best objective


class PopulationRestarts(Restarts):
    def standing(self, state: RestartState) -> Standing:
        usual = super().standing(state)
        patience = max(_LEAST_PATIENCE, len(state.z) // _POINTS_FOR_A_DESCENT)
        under_way = np.isin(state.descents.family, state.twin_family).any()
        return replace(
            usual,
            patience=min(usual.patience, patience),
            twins_untried=bool(under_way or self._has_new_best(state)),
        )

    def take_in(self, state: RestartState) -> Asking[None]:
        """First end the descents that have slowed down at the objective of a known optimum."""
        descents, best = state.descents, state.current.objective.min()
        now, known = descents.current.objective, np.append(state.evidence.optima, best)
        arrived = (abs(now[:, None] - known) < _ARRIVED).any(axis=1) & (now > best - PROGRESS)
        descents.done |= arrived & (descents.recent[:, -1] - now < _SLOW)
        yield from super().take_in(state)

    @staticmethod
    def _has_new_best(state: RestartState) -> bool:
        return bool(state.current.objective.min() < state.twins_of - SAME)

    def _fill(
        self, state: RestartState, rng: np.random.Generator, width: int, standing: Standing
    ) -> Asking[None]:
        lacking = FINDS - standing.finds
        # A descent that is about to find the best fit needs no other beside it.
        coming = int((state.descents.current.objective < state.twins_of - SAME).sum())
        yield from self._confirm_twin(state, max(lacking - coming, 0))
        # A new best fit may be a twin, whose spare starts are needed until it is confirmed.
        if self._has_new_best(state) and (lacking <= 0 or not self._spare(state).size):
            yield from self._try_twins(state, rng)
        # No more are begun than would settle the search, as the rest would be cut short.
        waiting = max(standing.patience, standing.descents - standing.since + 1) - standing.since
        yield from super()._fill(state, rng, min(width, max(waiting, lacking)), standing)

    def _resumed(
        self, state: RestartState, rng: np.random.Generator, untried: Ints, count: int
    ) -> Ints:
        """Only enough to confirm the best fit: they end at once, and explore nothing."""
        objective = state.current.objective
        lacking = FINDS - self.standing(state).finds - np.count_nonzero(~state.descents.kicked)
        fitting = untried[objective[untried] <= objective.min() + FITS]
        return fitting[: np.clip(lacking, 0, count)]

    def _try_twins(self, state: RestartState, rng: np.random.Generator) -> Asking[None]:
        """Begin one descent at each twin of the best fit."""
        best, parameters = state.current.objective.argmin(), self._parameters
        model, z = self._problem.model.with_effort(self._effort(state)), state.z[best]
        misfits = model.typical_misfits(parameters.to_natural(z))
        found, groups = find_twins(misfits, parameters, z, rng)
        labels, first = np.unique(groups, return_index=True)
        _, current = yield from self._evaluate(np.vstack([z, found[first]]), self._effort(state))
        state.twins_of = float(state.current.objective[best])
        # Along a flat direction every draw ends elsewhere, but at the same objective.
        change = current.objective[1:] - current.objective[0]
        family = np.full(len(found), -1)
        chosen: list[int] = []
        for twin in np.flatnonzero(np.isfinite(change) & (abs(change) > PROGRESS)):
            if family[first[twin]] < 0 and len(chosen) < _MOST_TWINS:
                alike = abs(change - change[twin]) <= _DISTINCT * abs(change[twin])
                members = np.isin(groups, labels[alike]) & (family < 0)
                family[members] = state.evidence.families + len(chosen)
                chosen.append(first[twin])
        state.twin_starts, state.twin_family = found[family >= 0], family[family >= 0]
        yield from self._begin_families(state, found[chosen])

    @staticmethod
    def _spare(state: RestartState) -> Ints:
        """The starts left at a twin that has turned out to be the best fit."""
        leading = state.evidence.at_best(state.current.objective, 1.0)
        is_better = state.current.objective.min() < state.twins_of - SAME
        rows = np.flatnonzero(np.isin(state.twin_family, leading) & is_better)
        return rows[1:]  # the first was the start of its family

    def _confirm_twin(self, state: RestartState, count: int) -> Asking[None]:
        rows = self._spare(state)[:count]
        z = state.twin_starts[rows]
        state.twin_starts = np.delete(state.twin_starts, rows, axis=0)
        state.twin_family = np.delete(state.twin_family, rows)
        yield from self._begin_families(state, z)

    def _begin_families(self, state: RestartState, z: Floats) -> Asking[None]:
        if not len(z):
            return
        _, current = yield from self._evaluate(z, self._effort(state))
        family = state.evidence.families + np.arange(len(z))
        state.evidence.families += len(z)
        homeless, kicked = np.full(len(z), -1), np.ones(len(z), bool)
        state.descents = state.descents.joined(Descents.begin(z, current, homeless, family, kicked))
