"""The values that functions of the parameters take among all fits within the threshold.

These are their profile limits. Climbs start from the fits that the parameters' profiles found,
which reach into every mode and far along every open direction.
"""

import math
from collections.abc import Sequence

import numpy as np

from cgn_core.analysis.findings import BOUND, DATA, MODEL, NUMERICAL, OPEN, End, Finding, Interval
from cgn_core.analysis.functions.climbing import Climber, Climbs, Functions
from cgn_core.analysis.functions.enclosure import Limit, enclosures
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.priors import TWOFOLD, UNLIMITED, credited, strained_priors
from cgn_core.analysis.rounding.accuracy import inaccuracies
from cgn_core.arrays import Floats, Mask

_STEPS, _CHALLENGE_STEPS = 80, 20
_PRECISION = 1e-4  # of a range's width
_ROUNDS = 6  # of starts at values that no climb has passed through
_CHALLENGERS = 3  # further starts against each limit
_OVERSTEPPED = 0.02  # a fit so far beyond a corner shows that the function is not monotonic
_HELD_BY_DATA = 0.01  # a pull, as a share of the way from the best fit; a parabola's is 0.5


def find_limits(region: Region, functions: Functions, unseen: Mask) -> list[Finding]:
    """For a few functions, each with its gaps. `unseen`: it changes along a flat direction."""
    findings, problem = _surveyed(region, functions, unseen), region.profiling.refiner.problem
    if not problem.priors:
        return findings
    z, plain = region.fits.z, region.without_priors
    alone = _surveyed(plain, functions, unseen) if plain else [UNLIMITED] * len(findings)
    order = np.argsort(np.nan_to_num(functions(z)), axis=0)
    return [
        credited(own, other, _moved(own, other), [strained_priors(problem, e, z[0]) for e in ends])
        for own, other, ends in zip(findings, alone, z[order[[0, -1]].T], strict=True)
    ]


def _moved(before: Finding, after: Finding) -> list[float]:
    """Each end outward: as the logarithm of a ratio, or in widths if the limits enclose zero."""
    old, new = (np.array([each.lower, each.upper]) for each in (before, after))
    outward = (new - old) * [-1, 1]
    if np.sign(old[0]) != np.sign(old[1]) and before.is_closed:
        return list(outward / np.ptp(old))
    return list(np.sign(outward) * np.where(new * old > 0, abs(np.log(new / old)), np.inf))


def _surveyed(region: Region, functions: Functions, unseen: Mask) -> list[Finding]:
    values = functions(region.fits.z)
    outer = enclosures(region, functions)
    surveys = [_Survey(region, *own) for own in zip(values.T, outer, strict=True)]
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
        if (clear := whole.clear_of_rounding(climbs.z)) is not whole:
            return _surveyed(clear, functions, unseen)
        ends = _judge(climber, region.profiling.best, climbs, values[row, function])
        for pair, (index, _) in enumerate(starts):
            surveys[index].cover(*ends[2 * pair : 2 * pair + 2])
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
    ends = []
    for i, height in enumerate(climbs.height):
        blocked = outlook.freed[i] > material[i]
        if not climbs.settled[i] or height >= climbs.goal[i]:
            end = End(OPEN)
        elif at_bound[i].any() and (blocked or outlook.pull[i] < _HELD_BY_DATA * way[i]):
            end = End(BOUND, tuple(np.array(parameters.names)[at_bound[i]].tolist()))
        elif unfinished[i]:
            end = End(OPEN)
        else:
            end = End(DATA if outlook.pull[i] >= _HELD_BY_DATA * way[i] else MODEL)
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

    def __init__(self, region: Region, values: Floats, outer: Sequence[Limit]) -> None:
        """`outer` are the limits that follow from those of the parameters."""
        self._modes, self._outer = region.modes, outer
        self._covered: list[tuple[Limit, Limit]] = []
        self.goals = _goals(region, values) if np.isfinite(values).any() else np.zeros(2)
        for side, limit in enumerate(outer):
            if math.isfinite(limit.value):
                self.goals[side] = math.inf

    def starts(self, values: Floats) -> list[int]:
        """Return the rows of the region's fits, which have these values, to climb from next."""
        left = np.isfinite(values)
        if not self._covered:
            return [int(rows[left[rows]][0]) for rows in self._modes if left[rows].any()]
        rows = np.flatnonzero(left & self._merged().excludes(values))
        ranked = rows[np.argsort(values[rows], kind="stable")]
        return sorted({*rows[:1].tolist(), *ranked[:1].tolist(), *ranked[-1:].tolist()})

    def cover(self, lower: Limit, upper: Limit) -> None:
        self._covered.append((lower, upper))

    def finding(self, values: Floats, unseen: bool) -> Finding:
        if not self._covered:
            return UNLIMITED
        values, found = values[np.isfinite(values)], self._merged()
        edges = np.array([own[:2] for own in found.intervals])
        ends = list(found.ends)
        for side, (sign, extreme) in enumerate(((-1, values.min()), (1, values.max()))):
            if sign * (extreme - edges[-side, side]) > found.tolerance(side):  # the rounds ran out
                edges[-side, side], ends[side] = sign * math.inf, End(OPEN)
            outer = self._outer[side]
            holds = sign * (extreme - outer.value) <= _OVERSTEPPED * abs(outer.value)
            if math.isinf(edges[-side, side]) and math.isfinite(outer.value) and holds:
                edges[-side, side], ends[side] = outer
            edges[-side, side] = sign * max(sign * edges[-side, side], sign * extreme)
        intervals = [
            Interval(low, high, float(values[((values >= low) & (values <= high)).argmax()]))
            for low, high in edges.tolist()
        ]
        lower_end, upper_end = (End(MODEL) if unseen and e.cause == DATA else e for e in ends)
        return Finding(intervals, (lower_end, upper_end))

    def _merged(self) -> Finding:
        merged: list[list[Limit]] = []
        for lower, upper in sorted(self._covered):
            # A gap needs the data on both of its sides.
            if merged and (
                lower.value <= merged[-1][1].value or {lower.end, merged[-1][1].end} != {End(DATA)}
            ):
                merged[-1][1] = max(merged[-1][1], upper)
            else:
                merged.append([lower, upper])
        intervals = [Interval(lower.value, upper.value, math.nan) for lower, upper in merged]
        return Finding(intervals, (merged[0][0].end, merged[-1][1].end))


def _goals(region: Region, values: Floats) -> Floats:
    """Return the heights that count as open, downward and upward: `distance` decades out."""
    leaders, factor = abs(values[[rows[0] for rows in region.modes]]), 10**region.profiling.distance
    values = values[np.isfinite(values)]
    leaders = leaders[np.isfinite(leaders)] if np.isfinite(leaders).any() else abs(values)
    # A best fit may have drifted to nothing, and then says little about the function's size.
    far = factor * max(leaders.max(), np.quantile(abs(values), 0.9))
    near = min(leaders.min(), np.quantile(abs(values), 0.1)) / factor
    return np.array([-near if values.min() > 0 else far, -near if values.max() < 0 else far])
