"""The search proper: descents from fresh starts and from kicks, and their places in the cluster.

Every point belongs to a family, which is one independent start and all that was kicked from it.
Families never mix, so the number that reach the best fit says how easy that is to find. A result
takes the place of its own point or of the worst one, so no point that fits is lost.
"""

from dataclasses import dataclass, field

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.problems.problem import Evaluation, Problem
from cgn_core.simulation.effort import Effort, at_most
from cgn_core.solvers.protocol import Asking, Cluster, Request
from cgn_core.solvers.search import starts
from cgn_core.solvers.search.descents import Descents, advance
from cgn_core.solvers.search.evidence import FITS, PROGRESS, SAME, Evidence, Standing, unit
from cgn_core.solvers.search.reduction import Reduction

_FRESH = 0.3  # the share of descents that start a family; the others improve the best few
_ELITE = 8  # families that must exist before kicks begin, and that a new one must hope to join
_GREED = 1.5  # a family's share of the kicks falls with this power of its rank
_CANDIDATES = 4  # drawn for one start, as some cannot be evaluated
_APART = 0.05  # in widths of the range: an equally good point must be so far from all the others

# Descents integrate at this relative tolerance, unless the best fit's objective then errs by more
# than so many units of -2 log L, or that share of its squared residuals.
_ROUGH_TOLERANCE, _ROUGH_ERROR, _ROUGH_SHARE = 1e-4, 0.3, 1e-3
# A guess is given up after some multiple of the steps that the best fit needs for a subject.
_STEPS_OVER_BEST, _LEAST_STEPS, _MOST_STEPS = 5, 1000.0, 1e6
_TIGHTER = 30  # a new best fit must hold at a tolerance that is so much tighter
# Of a difference. A black box's last digits are less often sound than those of the engine.
_STEP, _BLACK_BOX_STEP = 1e-5, 1e-4


@dataclass
class RestartState(Cluster):
    evidence: Evidence
    descents: Descents
    looser: float  # the descents' relative tolerance, over the problem's
    steps: float  # their most for one subject
    # Of a population: the objective of the last fit whose twins were sought, the starts at them
    # that are left, and for each the family of the first descent from the same twin.
    twins_of: float = field(default=np.inf, kw_only=True)
    twin_starts: Floats = field(default_factory=lambda: np.empty((0, 0)), kw_only=True)
    twin_family: Ints = field(default_factory=lambda: np.arange(0), kw_only=True)


class Restarts:
    def __init__(self, problem: Problem, reduction: Reduction) -> None:
        self._problem, self._reduction = problem, reduction
        self._parameters = reduction.problem.parameters

    def start(self, z: Floats, current: Evaluation) -> RestartState:
        nobody = np.arange(0)
        descents = Descents.begin(
            z[:0, self._reduction.searched], current[nobody], nobody, nobody, nobody > 0
        )
        return RestartState(z, current, Evidence.none(len(z)), descents, 1.0, _LEAST_STEPS)

    def standing(self, state: RestartState) -> Standing:
        size = len(self._parameters)
        return Standing.of(state.evidence, state.current.objective, self._problem, size)

    def step(
        self, state: RestartState, rng: np.random.Generator, width: int, standing: Standing
    ) -> Asking[None]:
        """Bring the descents up to `width`, give each a Jacobian, and take in those that end."""
        if state.evidence.note_best(float(state.current.objective.min()), self._unit(state)):
            yield from self._calibrate(state)
        yield from self._fill(state, rng, width, standing)
        if not len(state.descents):
            return
        descents, objective = state.descents, state.current.objective
        leaders = objective[self._leaders(state)[:_ELITE]]
        admission = leaders[-1] if len(leaders) else descents.current.objective.min()
        goal = np.where(descents.kicked & (descents.home >= 0), objective[descents.home], admission)
        difference = _BLACK_BOX_STEP if self._problem.model.tolerance is None else _STEP
        asking = advance(descents, self._parameters, difference, goal, self._unit(state))
        yield from self._reduction.relay(asking, self._effort(state))
        yield from self.take_in(state)

    def take_in(self, state: RestartState) -> Asking[None]:
        """Put the descents that are done into the cluster, where they deserve a place."""
        ended, evidence = state.descents[state.descents.done], state.evidence
        state.descents = state.descents[~state.descents.done]
        for objective, home, family in zip(
            ended.current.objective, ended.home, ended.family, strict=True
        ):
            if np.isfinite(objective):
                evidence.note_end(objective, family, self._unit(state))
            if home >= 0:
                evidence.failures[home] += 1
        own = ended.home[~ended.kicked]
        evidence.refined[own[evidence.family[own] == ended.family[~ended.kicked]]] = True
        wanted = [
            self._place(state, ended, i, ended.z[i], ended.current.objective[i]) is not None
            for i in range(len(ended))
        ]
        if not len(ended := ended[np.array(wanted, bool)]):
            return
        z, current = yield from self._in_earnest(state, ended.z)
        for i in np.argsort(current.objective, kind="stable"):
            point = self._place(state, ended, i, ended.z[i], current.objective[i])
            if point is not None:
                gain = state.current.objective[ended.home[i]] - current.objective[i]
                anew = ended.home[i] < 0 or gain > SAME * self._unit(state)
                evidence.failures[point] = 0 if anew else evidence.failures[ended.home[i]]
                state.z[point], state.current[point] = z[i], current[i]
                evidence.family[point], evidence.refined[point] = ended.family[i], True
        if evidence.note_best(float(state.current.objective.min()), self._unit(state)):
            yield from self._calibrate(state)

    def _unit(self, state: RestartState) -> float:
        return unit(self._problem, float(state.current.objective.min()))

    @staticmethod
    def _effort(state: RestartState) -> Effort:
        return at_most(state.steps, state.looser)

    @staticmethod
    def _leaders(state: RestartState) -> Ints:
        """Each family's best point among those that a descent has ended at, best first."""
        ranked = np.argsort(state.current.objective, kind="stable")
        ranked = ranked[state.evidence.refined[ranked]]
        return ranked[np.sort(np.unique(state.evidence.family[ranked], return_index=True)[1])]

    def _fill(
        self, state: RestartState, rng: np.random.Generator, width: int, standing: Standing
    ) -> Asking[None]:
        if (wanted := width - len(state.descents)) > 0:
            yield from self._begin(state, rng, wanted, standing)

    def _resumed(
        self, state: RestartState, rng: np.random.Generator, untried: Ints, count: int
    ) -> Ints:
        """Which of the cluster's `untried` points, best first, to go on from, in `count` starts."""
        return untried[: rng.binomial(count, 0.5)]

    def _begin(
        self, state: RestartState, rng: np.random.Generator, count: int, standing: Standing
    ) -> Asking[None]:
        evidence, parameters, leaders = state.evidence, self._parameters, self._leaders(state)
        ready = not standing.settled and len(leaders) >= min(_ELITE, (len(state.z) + 1) // 2)
        from_leaders = rng.binomial(count, 1 - _FRESH) if ready else 0
        # Some of the others go on from the cluster's best points that no descent has tried.
        untried = ~evidence.refined & np.isfinite(state.current.objective)
        untried[state.descents.home[~state.descents.kicked]] = False
        ranked = np.argsort(state.current.objective, kind="stable")
        resumed = self._resumed(state, rng, ranked[untried[ranked]], count - from_leaders)
        new = count - from_leaders - len(resumed)

        # Once the best fit has withstood its kicks, what is lacking is that others find it too.
        there = np.isin(
            evidence.family[leaders], evidence.at_best(state.current.objective, self._unit(state))
        )
        rank = np.argsort(np.argsort(there & standing.waited, kind="stable"))
        shares = (rank + 2.0) ** -_GREED
        shares /= 1 + evidence.failures[leaders] / len(parameters)
        parents = (
            rng.choice(leaders, from_leaders, p=shares / shares.sum()) if ready else ranked[:0]
        )
        searched = self._reduction.searched
        z = np.vstack(
            [
                starts.kicked(parameters, rng, state.z[parents.repeat(_CANDIDATES)][:, searched]),
                starts.fresh(parameters, rng, new * _CANDIDATES),
                state.z[resumed][:, searched],
            ]
        )
        _, current = yield from self._evaluate(z, self._effort(state))
        drawn = from_leaders + new
        merit = current.objective[: drawn * _CANDIDATES].reshape(drawn, _CANDIDATES).copy()
        # The best of several kicks would be the one that changed least.
        merit[:from_leaders] = np.isinf(merit[:from_leaders])
        chosen = np.append(
            np.arange(drawn) * _CANDIDATES + merit.argmin(axis=1),
            np.arange(drawn * _CANDIDATES, len(z)),
        )
        home = np.concatenate([parents, np.full(new, -1), resumed])
        family = evidence.family[home]
        family[home < 0] = evidence.families + np.arange(new)
        evidence.families += new
        state.descents = state.descents.joined(
            Descents.begin(z[chosen], current[chosen], home, family, np.arange(count) < drawn)
        )

    def _evaluate(self, z: Floats, effort: Effort | None) -> Asking[tuple[Floats, Evaluation]]:
        return (yield from self._reduction.evaluate(Request(z, np.arange(len(z)), effort=effort)))

    def _in_earnest(
        self, state: RestartState, searched: Floats
    ) -> Asking[tuple[Floats, Evaluation]]:
        """All parameters, and the problem's own evaluation; inf for a numerical fluke."""
        z, current = yield from self._evaluate(searched, None)
        owners = np.arange(len(z))
        if z.shape != searched.shape:
            current = yield Request(z, owners)
        gain, one = state.current.objective.min() - current.objective, self._unit(state)
        records = np.flatnonzero(gain > PROGRESS * one)
        if len(records) and (tolerance := self._problem.model.tolerance):
            tight = yield Request(z[records], owners[records], max(tolerance / _TIGHTER, 1e-13))
            lost = np.nan_to_num(tight.objective, posinf=-np.inf) - current.objective[records]
            current.objective[records[lost > np.maximum(one, gain[records] / 2)]] = np.inf
        return z, current

    def _place(
        self, state: RestartState, ended: Descents, i: int, z: Floats, value: float
    ) -> int | None:
        """The point that the end of descent `i` should replace, if any."""
        objective, one, home = state.current.objective, self._unit(state), int(ended.home[i])
        best, worst = objective.min(), int(objective.argmax())
        limit = min(best, value) + FITS * one
        at_home = home >= 0 and state.evidence.family[home] == ended.family[i]
        if at_home and not ended.kicked[i]:
            return home if value < objective[home] else None
        if at_home and objective[home] > limit:
            return home if value < objective[home] else None
        if objective[worst] <= limit:
            return (home if at_home else worst) if value < best - PROGRESS * one else None
        if not at_home or value < objective[home] - PROGRESS * one:
            return worst if value < objective[worst] else None
        # No better than its home, but it may show another mode, or more of a flat direction.
        others = state.z[objective <= limit][:, self._reduction.searched]
        apart = (abs(others - z) > _APART * self._parameters.width).any(axis=1).all()
        return worst if value <= limit and apart else None

    def _calibrate(self, state: RestartState) -> Asking[None]:
        """Find how roughly, and in how few steps, the best fit can be integrated."""
        if not (tolerance := self._problem.model.tolerance):
            return
        best = np.array([state.current.objective.argmin()])
        z, exact, before = state.z[best], state.current[best], self._effort(state)
        slack = max(
            _ROUGH_ERROR * self._unit(state), _ROUGH_SHARE * np.square(exact.residuals).sum()
        )
        state.looser = max(_ROUGH_TOLERANCE / tolerance, 1.0)
        while state.looser > 1:
            rough = yield Request(z, best, effort=at_most(np.inf, state.looser))
            if abs(rough.objective - exact.objective)[0] < slack:
                break
            state.looser = max(state.looser / 10, 1.0)
        while state.steps < _MOST_STEPS:
            effort = at_most(state.steps / _STEPS_OVER_BEST, state.looser)
            if not (yield Request(z, best, effort=effort)).cause[0]:
                break
            state.steps *= 2
        if len(descents := state.descents) and before.attempts != self._effort(state).attempts:
            _, descents.current = yield from self._evaluate(descents.z, self._effort(state))
            descents.done |= descents.current.cause != 0
            descents.recent[:] = np.inf
