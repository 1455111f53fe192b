"""The values that functions of the parameters take among all fits within the threshold.

These are their profile limits. Climbs start from the fits that the parameters' profiles found,
which reach into every mode and far along every open direction.
"""

import math
from collections.abc import Sequence

import numpy as np

from cgn_core.analysis.findings import (
    BOUND,
    DATA,
    MODEL,
    NO_GAP,
    NUMERICAL,
    OPEN,
    STALLED,
    UNFINISHED,
    End,
    Finding,
    Interval,
)
from cgn_core.analysis.functions.climbing import Climber, Climbs, Functions
from cgn_core.analysis.functions.enclosure import Limit, enclosures
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.functions.revival import revive
from cgn_core.analysis.priors import TWOFOLD, UNLIMITED, credited, moved_outward, strained_priors
from cgn_core.analysis.rounding.accuracy import inaccuracies
from cgn_core.arrays import Floats, Mask

_STEPS, _CHALLENGE_STEPS = 80, 20
_PRECISION = 1e-4  # of a range's width
_ROUNDS = 6  # of starts at values that no climb has passed through
_DRAWS = 8  # from the ranges, which show a function's usual size
_CHALLENGERS = 3  # further starts against each limit
_OVERSTEPPED = 0.02  # a fit so far beyond a corner shows that the function is not monotonic
_HELD_BY_DATA = 0.01  # a pull, as a share of the way from the best fit; a parabola's is 0.5
_STEEP = 0.3  # of that way: the rise that is left close by, regardless of the fit
_STALLED = End(UNFINISHED)  # it is open, unless another climb in the same mode gets further


def find_limits(region: Region, functions: Functions, unseen: Mask) -> list[Finding]:
    """For a few functions, each with its gaps. `unseen`: it changes along a flat direction."""
    findings, problem = _surveyed(region, functions, unseen), region.profiling.refiner.problem
    if not problem.priors:
        return findings
    z, plain = region.fits.z, region.without_priors
    alone = _surveyed(plain, functions, unseen) if plain else [UNLIMITED] * len(findings)
    order = np.argsort(np.nan_to_num(functions(z)), axis=0)
    return [
        credited(
            own, other, moved_outward(own, other), [strained_priors(problem, e, z[0]) for e in ends]
        )
        for own, other, ends in zip(findings, alone, z[order[[0, -1]].T], strict=True)
    ]


def _surveyed(region: Region, functions: Functions, unseen: Mask) -> list[Finding]:
    values = functions(region.fits.z)
    outer = enclosures(region, functions)
    usual = functions(region.refiner.problem.parameters.draw(np.random.default_rng(0), _DRAWS))
    surveys = [_Survey(region, *own) for own in zip(values.T, usual.T, outer, strict=True)]
    whole, climber, challenged = region, region.climber(functions), False
    region = region.with_extremes_of(functions)
    for _ in range(_ROUNDS):
        values = functions(region.fits.z)
        starts = [(i, row) for i, own in enumerate(surveys) for row in own.starts(values[:, i])]
        if not starts and challenged:
            break
        if not starts:
            findings = [
                own.finding(column, False) for own, column in zip(surveys, values.T, strict=True)
            ]
            region, challenged = region.including(_challenged(region, functions, findings)), True
            continue
        function, row = np.repeat(starts, 2, axis=0).T
        sign = np.tile([-1.0, 1.0], len(starts))
        goal = np.concatenate([surveys[index].goals for index, _ in starts])
        climbs = Climbs.starting(region.fits.z[row], function, sign, values[row, function], goal)
        climber.climb(climbs, _small_against_width, _STEPS)
        if revive(climber, climbs, _small_against_width(climbs)):
            climber.climb(climbs, _small_against_width, _STEPS)
        if (clear := whole.clear_of_rounding(climbs.z)) is not whole:
            return _surveyed(clear, functions, unseen)
        ends = _judge(climber, region.profiling.best, climbs, values[row, function])
        for pair, (index, start) in enumerate(starts):
            surveys[index].cover(int(region.mode[start]), *ends[2 * pair : 2 * pair + 2])
        region.summits.append(climbs.z)
        region = region.including(climbs.z)
    values = functions(region.fits.z)
    return [own.finding(values[:, i], unseen[i]) for i, own in enumerate(surveys)]


def _challenged(region: Region, functions: Functions, findings: Sequence[Finding]) -> Floats:
    """Climb toward each limit from those ends of the profiles that promise to go beyond it.

    A climb from the best fit can end on a local summit, while the function goes on rising along a
    direction in which some parameter is open.
    """
    z, climber = region.outermost(), region.climber(functions)
    values = functions(z)
    limits = np.array([(-own.lower, own.upper) for own in findings])
    row, function, side = np.nonzero(np.isfinite(values[:, :, None] + limits))
    if not len(row):
        return z[:0]
    sign = 2.0 * side - 1
    enough = np.array([[own.tolerance(side) for side in (0, 1)] for own in findings])[
        function, side
    ]
    goal = limits[function, side] + 2 * enough
    climbs = Climbs.starting(z[row], function, sign, values[row, function], goal)
    beyond = climbs.height + climber.outlook(climbs).far - goal
    chosen = []
    for target in np.unique(2 * function + side):
        own = np.flatnonzero((2 * function + side == target) & (beyond > 0))
        chosen += own[np.argsort(-beyond[own], kind="stable")[:_CHALLENGERS]].tolist()
    if not chosen:
        return z[:0]
    climbs = climbs[np.array(chosen)]
    climber.climb(climbs, lambda _: enough[chosen], _CHALLENGE_STEPS)
    region.summits.append(climbs.z)
    return climbs.z


def _widths(climbs: Climbs) -> Floats:
    """Climbs come in pairs. Toward zero a value may be far smaller than its range is wide."""
    width = climbs.height.reshape(-1, 2).sum(axis=1).repeat(2)
    return np.where(climbs.height < 0, np.minimum(width, -climbs.height), width)


def _small_against_width(climbs: Climbs) -> Floats:
    return np.maximum(_PRECISION * _widths(climbs), 1e-12 * abs(climbs.height))


def _judge(climber: Climber, best: Floats, climbs: Climbs, began: Floats) -> list[Limit]:
    parameters, outlook = climber.refiner.problem.parameters, climber.outlook(climbs)
    width, size = _widths(climbs), abs(climbs.height)
    way = np.minimum(climbs.height - climbs.sign * began, size)
    at_bound = outlook.stopped & parameters.at_bound(climbs.z, 0.03)
    unfinished = outlook.is_unfinished(parameters.is_out_of_room(climbs.z), width)
    material = np.minimum(TWOFOLD * np.maximum(size, width), 10 * width)
    # A function that is still steep was not stopped by its own form, but by a cliff of some kind.
    is_cliff = (outlook.pull >= _HELD_BY_DATA**2 * way) & (outlook.unhindered > _STEEP * way)
    ends = []
    for i, height in enumerate(climbs.height):
        blocked = outlook.freed[i] > material[i]
        if height >= climbs.goal[i]:
            end = End(OPEN)
        elif not climbs.settled[i]:
            end = _STALLED
        elif at_bound[i].any() and (blocked or outlook.pull[i] < _HELD_BY_DATA * way[i]):
            end = End(BOUND, tuple(np.array(parameters.names)[at_bound[i]].tolist()))
        elif unfinished[i]:
            end = _STALLED
        elif outlook.pull[i] >= _HELD_BY_DATA * way[i]:
            end = End(DATA)
        else:
            end = _STALLED if is_cliff[i] or parameters.is_extreme(climbs.z[i]) else End(MODEL)
        ends.append(end)
    closed = [i for i, end in enumerate(ends) if end.cause == DATA]
    doubts = inaccuracies(climber.refiner, climber.levels, best, climbs.z[closed])
    for i, doubt in zip(closed, doubts, strict=True):
        ends[i] = End(NUMERICAL, doubt=doubt) if doubt else ends[i]
    return [
        Limit(sign * (math.inf if end.cause in (OPEN, NUMERICAL) else height), end)
        for sign, height, end in zip(climbs.sign, climbs.height, ends, strict=True)
    ]


class _Survey:
    """One function's values that climbs have passed through."""

    def __init__(
        self, region: Region, values: Floats, usual: Floats, outer: Sequence[Limit]
    ) -> None:
        """`usual` are values within the ranges. `outer` follow from the parameters' limits."""
        self._modes, self._outer = region.modes, outer
        self._covered: list[tuple[Limit, Limit]] = []
        self._farthest: dict[tuple[int, int], Limit] = {}  # by mode and side
        self.goals = _goals(region, values, usual) if np.isfinite(values).any() else np.zeros(2)
        for side, limit in enumerate(outer):
            if math.isfinite(limit.value):
                self.goals[side] = math.inf

    def starts(self, values: Floats) -> list[int]:
        """Return the rows of the region's fits, which have these values, to climb from next."""
        left = np.isfinite(values)
        if not self._covered:
            return [int(rows[left[rows]][0]) for rows in self._modes if left[rows].any()]
        for side, sign in enumerate((-1, 1)):
            if (sign * values >= self.goals[side]).any() and self._has_stalled(side):
                left &= ~(sign * values > sign * self._covered[0][side].value)  # open anyway
        rows = np.flatnonzero(left & self._merged().excludes(values))
        ranked = rows[np.argsort(values[rows], kind="stable")]
        return sorted({*rows[:1].tolist(), *ranked[:1].tolist(), *ranked[-1:].tolist()})

    def cover(self, mode: int, lower: Limit, upper: Limit) -> None:
        """Record the ends of two climbs from one start."""
        self._covered.append((lower, upper))
        for side, (limit, farther) in enumerate(((lower, min), (upper, max))):
            self._farthest[mode, side] = farther(self._farthest.get((mode, side), limit), limit)

    def _has_stalled(self, side: int) -> bool:
        return any(own.end == _STALLED for key, own in self._farthest.items() if key[1] == side)

    def finding(self, values: Floats, unseen: bool) -> Finding:
        if not self._covered:
            return UNLIMITED
        values, found = values[np.isfinite(values)], self._merged()
        edges = np.array([own[:2] for own in found.intervals])
        ends = list(found.ends)
        for side, (sign, extreme) in enumerate(((-1, values.min()), (1, values.max()))):
            is_passed = sign * (extreme - edges[-side, side]) > found.tolerance(side)
            if is_passed or (self._has_stalled(side) and math.isfinite(edges[-side, side])):
                is_proven = sign * extreme >= self.goals[side]
                edges[-side, side] = sign * math.inf
                ends[side] = End(OPEN, doubt="" if is_proven else STALLED)
            outer = self._outer[side]
            holds = sign * (extreme - outer.value) <= _OVERSTEPPED * abs(outer.value)
            if math.isinf(edges[-side, side]) and math.isfinite(outer.value) and holds:
                edges[-side, side] = outer.value
                is_loose = abs(outer.value - extreme) > _OVERSTEPPED * abs(extreme)
                ends[side] = outer.end._replace(doubt=STALLED if is_loose else "")
            edges[-side, side] = sign * max(sign * edges[-side, side], sign * extreme)
        intervals = [
            Interval(low, high, float(values[((values >= low) & (values <= high)).argmax()]))
            for low, high in edges.tolist()
        ]
        lower_end, upper_end = (End(MODEL) if unseen and e.cause == DATA else e for e in ends)
        return Finding(intervals, (lower_end, upper_end))

    def _merged(self) -> Finding:
        merged: list[list[Limit]] = []
        width = np.ptp([limit.value for pair in self._covered for limit in pair])
        for lower, upper in sorted(self._covered):
            # A gap needs the data on both of its sides, and to be wider than a limit's precision.
            if merged and (
                {lower.end, merged[-1][1].end} != {End(DATA)}
                or lower.value - merged[-1][1].value <= NO_GAP * min(abs(lower.value), width)
            ):
                merged[-1][1] = max(merged[-1][1], upper)
            else:
                merged.append([lower, upper])
        intervals = [Interval(lower.value, upper.value, math.nan) for lower, upper in merged]
        return Finding(intervals, (merged[0][0].end, merged[-1][1].end))


def _goals(region: Region, values: Floats, usual: Floats) -> Floats:
    """Return the heights that count as open, downward and upward: `distance` decades out."""
    leaders, factor = abs(values[[rows[0] for rows in region.modes]]), 10**region.profiling.distance
    values = values[np.isfinite(values)]
    leaders = leaders[np.isfinite(leaders)] if np.isfinite(leaders).any() else abs(values)
    # A best fit may have drifted to nothing, and then says little about the function's size.
    usual = abs(usual[np.isfinite(usual) & (usual != 0)])
    sizes = [
        *leaders,
        *np.quantile(abs(values), [0.1, 0.9]),
        *np.sort(usual)[len(usual) // 2 :][:1],
    ]
    near, far = min(sizes) / factor, max(sizes) * factor
    return np.array([-near if values.min() > 0 else far, -near if values.max() < 0 else far])
