"""The values that functions of the parameters take among all fits within the threshold.

These are their profile limits. Climbs start from the fits that the parameters' profiles found,
which reach into every mode and far along every open direction.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cgn_core.analysis.findings import BOUND, DATA, MODEL, OPEN, End, Finding, Interval
from cgn_core.analysis.functions.climbing import Climber, Climbs, Functions, Outlook
from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.priors import TWOFOLD, UNLIMITED, credited, strained_priors
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.rounding.walls import walled_off
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.execution.evaluators import OutOfTimeError

_KNOWN_FITS = 600
_MOST_MODES = 12
_STEPS, _BAND_STEPS = 80, 40
_PRECISION, _BAND_PRECISION = 1e-4, 1e-3  # of a range's width
_ROUNDS = 4  # of starts at values that no climb has passed through
_STRIDES = (64, 16, 4, 1, 1)  # along a curve; each pass starts from the summits of the last
# Shares of the width: a rise that leaves an end open, if close by, or if only room is lacking.
_UNFINISHED, _WALLED = 0.2, 0.01
_HELD_BY_DATA = 0.01  # a pull, as a share of the way from the best fit; a parabola's is 0.5


@dataclass(frozen=True)
class Region:
    """The fits within the threshold, as far as they are known."""

    profiling: Profiling
    refiner: Refiner  # with the room that climbs have
    fits: Points  # the best first
    mode: Ints
    without_priors: "Region | None" = None

    @classmethod
    def of(cls, profiling: Profiling, without_priors: Profiling | None = None) -> "Region":
        known = profiling.accepted()
        known = known.take(np.argsort(known.objective, kind="stable"))
        mode = profiling.modes_of(known.z)
        kept = [np.linspace(0, len(mode) - 1, _KNOWN_FITS).astype(int)]
        for rows in (np.flatnonzero(mode == number) for number in np.unique(mode)[:_MOST_MODES]):
            kept += [
                rows[:1],
                rows[known.z[rows].argmin(axis=0)],
                rows[known.z[rows].argmax(axis=0)],
            ]
        rows = np.unique(np.concatenate(kept))
        plain = cls.of(without_priors) if without_priors else None
        whole = cls(profiling, profiling.refiner, known.take(rows), mode[rows], plain)
        z = whole.fits.z
        try:
            return whole.clear_of_rounding(z[[*z.argmin(axis=0), *z.argmax(axis=0)]])
        except OutOfTimeError:  # no climb will be made either
            return whole

    def clear_of_rounding(self, z: Floats) -> "Region":
        """Itself, unless rounding errors leave some of the fits `z` without slopes."""
        refiner, nearer = walled_off(self.refiner, self.profiling.levels, z)
        if not len(nearer.z):
            return self
        fits = Points.join([self.fits, nearer])
        fits = fits.take(np.argsort(fits.objective, kind="stable"))
        mode = self.profiling.modes_of(fits.z)
        kept = (refiner.problem.parameters.clip(fits.z) == fits.z).all(axis=1)
        if set(mode[kept]) != set(mode):
            return self
        return replace(self, refiner=refiner, fits=fits.take(kept), mode=mode[kept])

    @property
    def modes(self) -> list[Ints]:
        return [
            np.flatnonzero(self.mode == number) for number in np.unique(self.mode)[:_MOST_MODES]
        ]

    def climber(self, functions: Functions) -> Climber:
        return Climber(self.refiner, self.profiling.levels, functions)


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
    climber, values = region.climber(functions), functions(region.fits.z)
    surveys = [_Survey(region, column) for column in values.T]
    for _ in range(_ROUNDS):
        starts = [(index, row) for index, survey in enumerate(surveys) for row in survey.starts()]
        if not starts:
            break
        function, row = np.repeat(starts, 2, axis=0).T
        sign = np.tile([-1.0, 1.0], len(starts))
        goal = np.concatenate([surveys[index].goals for index, _ in starts])
        climbs = Climbs.starting(region.fits.z[row], function, sign, values[row, function], goal)
        climber.climb(climbs, _small_against_width, _STEPS)
        if (clear := region.clear_of_rounding(climbs.z)) is not region:
            return _surveyed(clear, functions, unseen)
        ends = _judge(climber, climbs, values[row, function])
        for pair, (index, _) in enumerate(starts):
            surveys[index].cover(*ends[2 * pair : 2 * pair + 2])
    return [survey.finding(flat) for survey, flat in zip(surveys, unseen, strict=True)]


def _widths(climbs: Climbs) -> Floats:
    """Climbs come in pairs. Toward zero a value may be far smaller than its range is wide."""
    width = climbs.height.reshape(-1, 2).sum(axis=1).repeat(2)
    return np.where(climbs.height < 0, np.minimum(width, -climbs.height), width)


def _small_against_width(climbs: Climbs) -> Floats:
    return np.maximum(_PRECISION * _widths(climbs), 1e-12 * abs(climbs.height))


def _judge(climber: Climber, climbs: Climbs, began: Floats) -> list[tuple[float, End]]:
    parameters, outlook = climber.refiner.problem.parameters, climber.outlook(climbs)
    width, size = _widths(climbs), abs(climbs.height)
    way = np.minimum(climbs.height - climbs.sign * began, size)
    at_bound = outlook.stopped & parameters.at_bound(climbs.z, 0.03)
    unfinished = _is_unfinished(outlook, parameters.is_out_of_room(climbs.z), width)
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
        ends.append((climbs.sign[i] * (math.inf if end.cause == OPEN else height), end))
    return ends


def _is_unfinished(outlook: Outlook, at_wall: Mask, width: Floats) -> Mask:
    """`at_wall`: some parameter has gone as far beyond its range as any may."""
    return (outlook.near > _UNFINISHED * width) | (at_wall & (outlook.freed > _WALLED * width))


class _Survey:
    """One function's values that climbs have passed through."""

    def __init__(self, region: Region, values: Floats) -> None:
        self._region, self._values = region, values
        self._covered: list[tuple[tuple[float, End], tuple[float, End]]] = []

    @property
    def goals(self) -> Floats:
        """Heights that count as open, downward and upward: `distance` decades from the best fit."""
        values, factor = (
            self._values[np.isfinite(self._values)],
            10**self._region.profiling.distance,
        )
        leaders = abs(self._values[[rows[0] for rows in self._region.modes]])
        leaders = leaders[np.isfinite(leaders)] if np.isfinite(leaders).any() else abs(values)
        # A best fit may have drifted to nothing, and then says little about the function's size.
        far = factor * max(leaders.max(), np.quantile(abs(values), 0.9))
        near = min(leaders.min(), np.quantile(abs(values), 0.1)) / factor
        return np.array([-near if values.min() > 0 else far, -near if values.max() < 0 else far])

    def starts(self) -> list[int]:
        left = np.isfinite(self._values)
        for (low, _), (high, _) in self._covered:
            left &= (self._values < low) | (self._values > high)
        if not self._covered:
            return [int(rows[left[rows]][0]) for rows in self._region.modes if left[rows].any()]
        rows = np.flatnonzero(left)
        ranked = rows[np.argsort(self._values[rows], kind="stable")]
        return sorted({*rows[:1].tolist(), *ranked[:1].tolist(), *ranked[-1:].tolist()})

    def cover(self, lower: tuple[float, End], upper: tuple[float, End]) -> None:
        self._covered.append((lower, upper))

    def finding(self, unseen: bool) -> Finding:
        if not self._covered:
            return UNLIMITED
        merged: list[list[tuple[float, End]]] = []
        for lower, upper in sorted(self._covered):
            # A gap needs the data on both of its sides.
            if merged and (
                lower[0] <= merged[-1][1][0] or {lower[1], merged[-1][1][1]} != {End(DATA)}
            ):
                merged[-1][1] = max(merged[-1][1], upper)
            else:
                merged.append([lower, upper])
        values = self._values[np.isfinite(self._values)]
        intervals = [
            Interval(low, high, float(values[((values >= low) & (values <= high)).argmax()]))
            for (low, _), (high, _) in merged
        ]
        ends = [merged[0][0][1], merged[-1][1][1]]
        if values.min() < intervals[0].lower:  # the rounds ran out
            intervals[0], ends[0] = intervals[0]._replace(lower=-math.inf), End(OPEN)
        if values.max() > intervals[-1].upper:
            intervals[-1], ends[1] = intervals[-1]._replace(upper=math.inf), End(OPEN)
        lower_end, upper_end = (End(MODEL) if unseen and e.cause == DATA else e for e in ends)
        return Finding(intervals, (lower_end, upper_end))


def find_bands(region: Region, functions: Functions, sizes: Floats) -> tuple[Floats, Floats]:
    """For many functions, neighbours alike: their outermost limits, and the fits that reach them.

    `sizes` are their typical sizes. A limit `distance` decades beyond that is open.
    """
    climber, parameters = region.climber(functions), region.refiner.problem.parameters
    known, factor = functions(region.fits.z), 10**region.profiling.distance
    count = known.shape[1]
    function, sign = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    far = factor * np.tile(np.where(sizes > 0, sizes, np.inf), 2)
    # What has only ever been positive is not followed all the way to zero.
    toward_zero = (np.nan_to_num(sign * known[:, function], nan=-1) <= 0).all(axis=0)
    goal = np.where(toward_zero, -np.nan_to_num(abs(known[0, function])) / factor, far)
    highest, summits = np.full(2 * count, -np.inf), []

    def negligible(climbs: Climbs) -> Floats:
        width = (highest[:count] + highest[count:])[climbs.function]
        scale = np.minimum(np.nan_to_num(width, neginf=0), abs(climbs.height))
        return np.maximum(_BAND_PRECISION * scale, 1e-9 * sizes[climbs.function])

    for rows in region.modes:
        best = _Records(function, sign, region.fits.z[rows], known[rows])
        climbed = np.full(2 * count, -np.inf)
        for stride in _STRIDES:
            highest = np.maximum(highest, best.height)
            due = np.flatnonzero(
                (function % stride == 0) & (best.height > climbed) & (highest < goal)
            )
            value = sign[due] * best.height[due]
            climbs = Climbs.starting(best.z[due], function[due], sign[due], value, goal[due])
            climber.climb(climbs, negligible, _BAND_STEPS)
            climbed[due] = climbs.height + negligible(climbs)
            summits.append(np.unique(climbs.z, axis=0))
            best.update(summits[-1], functions(summits[-1]))
            highest[due[_runs_away(climber, climbs, parameters.is_out_of_room(climbs.z))]] = np.inf
        highest = np.maximum(highest, best.height)
    limits = sign * np.where(highest >= far, np.inf, highest)
    return np.where(highest > -np.inf, limits, np.nan).reshape(2, count), np.vstack(summits)


def _runs_away(climber: Climber, climbs: Climbs, at_wall: Mask) -> Ints:
    """Climbs that are still rising fast when their steps or the parameters' room have run out."""
    rows = np.flatnonzero((at_wall | ~climbs.settled) & (climbs.height > 0))
    if not len(rows):
        return rows
    outlook = climber.outlook(climbs[rows])
    return rows[_is_unfinished(outlook, at_wall[rows], climbs.height[rows])]


class _Records:
    """For each function and sign, the highest fit so far."""

    def __init__(self, function: Ints, sign: Floats, z: Floats, values: Floats) -> None:
        self._function, self._sign = function, sign
        self.z, self.height = np.tile(z[0], (len(sign), 1)), np.full(len(sign), -np.inf)
        self.update(z, values)

    def update(self, z: Floats, values: Floats) -> None:
        if len(z):
            heights = self._sign * values[:, self._function]
            heights[np.isnan(heights)] = -np.inf
            better = heights.max(axis=0) > self.height
            self.z[better] = z[heights.argmax(axis=0)[better]]
            self.height[better] = heights.max(axis=0)[better]
