"""One parameter's profile: the nodes known so far, where to look next, and what they show.

An accepted node is proof, since its point fits. A rejected node may only be a poor optimisation, so
none ends an interval until it has been tried from its accepted neighbour, close by, and from
others.
"""

import math
from collections.abc import Callable
from itertools import pairwise, takewhile

import numpy as np

from cgn_core.analysis.diligence import Diligence
from cgn_core.analysis.findings import Interval
from cgn_core.analysis.profiles.gaps import GapSearch, without_slivers
from cgn_core.analysis.profiles.nodes import Crossing, Levels, Node, Task, is_steepening
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats, Mask
from cgn_core.problems.parameters import Parameters

_RECURRING_MODES = 5
_NEARLY_ZERO = 1e-3  # of half the range
# Shares of the threshold's margin.
FLOOR = 0.02  # a fit this close is as good as the best
_NOTICEABLE = 0.03  # a smaller difference between nodes is not worth another optimisation
# How closely a crossing is bracketed: a share of the value, within these shares of the interval.
# The limit is then interpolated, which is far more exact.
_BRACKET, _WIDEST_BRACKET, _NARROWEST_BRACKET = 0.01, 0.03, 1e-3
# New nodes straddle the guessed crossing: by just under half the bracket, so that the pair may be
# the last, or by a share of the way to the nearer node, as the guess may be that far off.
_STRADDLE, _GUESS_ERROR = 0.45, 0.15


def fills_interval(flat: float, whole: float, in_decades: bool) -> bool:
    """Whether a stretch of equally good fits is too long to be the bottom of a minimum.

    A parabola is that low over a seventh of its interval, and a quartic over three eighths. The
    benefit of the doubt ends where such fits differ twofold.
    """
    return flat > whole / 2 or (in_decades and flat > max(whole / 4, math.log10(2)))


class Profile:
    def __init__(
        self, parameters: Parameters, index: int, distance: float, diligence: Diligence
    ) -> None:
        self._diligence = diligence
        self.index, self._distance = index, distance
        self._linear = parameters.scales[index] == "linear"
        self._is_log = parameters.scales[index] == "log"
        self._range = parameters.scaled_range[:, index]
        self._unit = float(parameters.decade[index])
        self._nodes: dict[float, Node] = {}
        self._rising_to = [math.inf, -math.inf]  # beyond the window, on each side
        self._scanned: set[int] = set()
        self._gaps = GapSearch(index)
        self.window = (-math.inf, math.inf)
        self.levels, self._best = Levels(0, 1), math.nan
        self.unfinished = False  # whether the budget ran out while it still had tasks

    @property
    def nodes(self) -> list[Node]:
        return [self._nodes[value] for value in sorted(self._nodes)]

    def add(self, z: Floats, objective: float) -> None:
        value = float(z[self.index])
        node = self._nodes.setdefault(value, Node(value, z, math.inf))
        if objective < node.objective:
            node.z, node.objective = z, objective
        node.in_doubt |= math.isnan(objective)
        if node.in_doubt and not self.accepts(node):  # no poor fit from elsewhere settles it
            node.objective = math.inf

    def aim(self, best_z: Floats, levels: Levels, room: Floats) -> None:
        """Set the levels, and the window: how far to go before calling a side open.

        `room` has the lowest and highest value that the parameter may have.
        """
        self.levels, self._best = levels, float(best_z[self.index])
        self.add(best_z, levels.best)
        low, high = min(self._range[0], self._best), max(self._range[1], self._best)
        reach = self._unit * self._distance
        if self._linear:
            reach = 10**self._distance * max(self._unit, abs(self._range).max())
        for side, ordered in ((0, self.nodes), (1, self.nodes[::-1])):
            if self._at_edge(ordered[0], side) and is_steepening(ordered, self._best, levels):
                self._rising_to[side] = 2 * ordered[0].value - self._best
        low, high = min(low - reach, self._rising_to[0]), max(high + reach, self._rising_to[1])
        self.window = (max(low, room[0]), min(high, room[1]))

    def outgrows(self, room: Floats) -> bool:
        """Whether it still rises ever faster where its room ends."""
        return any(
            self.reaches_edge(side) and (2 * side - 1) * (self._rising_to[side] - room[side]) > 0
            for side in (0, 1)
        )

    def accepts(self, node: Node) -> bool:
        return node.objective <= self.levels.threshold

    def adopt(self, accepted: Points, between: bool) -> list[Task]:
        """Make nodes of points that fit where none was known to, or far better than the nodes."""
        nodes, values = self.nodes, accepted.z[:, self.index]
        fits = np.array([False, *map(self.accepts, nodes), False])
        known = np.array([node.value for node in nodes])
        gap = np.searchsorted(known, values)
        news = ~(fits[gap] & fits[gap + 1]) & (values != known[gap.clip(max=len(nodes) - 1)])
        if fits[1] and known[0] <= self.window[0]:
            news &= gap > 0
        if fits[-2] and known[-1] >= self.window[1]:
            news &= gap < len(nodes)
        drawn = np.interp(values, known, [min(n.objective, self.levels.threshold) for n in nodes])
        inside = (values >= self.window[0]) & (values <= self.window[1])
        lower = between & inside & (accepted.objective < drawn - 3 * self._noticeable)
        chosen = set()
        for position in np.unique(gap[news]):
            rows = np.flatnonzero(news & (gap == position))
            chosen |= {rows[values[rows].argmin()], rows[values[rows].argmax()]}
        for position in np.unique(gap[lower]):
            rows = np.flatnonzero(lower & (gap == position))
            chosen.add(rows[accepted.objective[rows].argmin()])
        for row in sorted(chosen):
            self.add(accepted.z[row], accepted.objective[row])
        return [Task(self.index, values[row], [accepted.z[row]]) for row in sorted(chosen)]

    def explore(self, between: bool) -> list[Task]:
        """Go on outward, close in on crossings, and look into long gaps between accepted nodes."""
        nodes, tasks = self.nodes, []
        for side, ordered in ((0, nodes), (1, nodes[::-1])):
            if self.accepts(ordered[0]) and not self._at_edge(ordered[0], side):
                tasks.append(self._extension(ordered, side))
        for inner, outer, behind, _ in self._crossings():
            tasks += self._close_in(inner, outer, behind)
        return tasks + (self._look_between() if between else [])

    def _look_between(self) -> list[Task]:
        """An open linear profile spans decades, so its gaps are measured on an asinh scale."""
        nodes, tasks, middle = self.nodes, [], self._range.mean()
        closed = not self.accepts(nodes[0]) and not self.accepts(nodes[-1])
        compressed = self._linear and not closed

        def place(values: list[float]) -> Floats:
            units = (np.clip(values, *self.window) - middle) / self._unit
            return np.arcsinh(units) if compressed else units

        span = np.ptp(place([node.value for node in self._fitting]))
        longest = span / self._diligence.inner_nodes if closed else max(span / 4, 1.5)
        longest, spaced = 1.5 if compressed else longest, {}
        for first, (left, right) in enumerate(pairwise(nodes)):
            ends = place([left.value, right.value])
            if not (self.accepts(left) and self.accepts(right) and np.ptp(ends)):
                continue
            low, high = sorted((left, right), key=lambda node: node.objective)
            rise, nearly_zero = high.objective - low.objective, _NEARLY_ZERO * self._unit
            if np.ptp(ends) > longest / (3 if rise > 10 * self._noticeable else 1):
                halfway = np.sinh(ends.mean()) if compressed else ends.mean()
                tasks.append(self._between(low, high, float(middle + self._unit * halfway)))
            elif compressed and left.value < 0 and right.value > nearly_zero:  # a divisor's pole
                tasks.append(self._between(low, high, nearly_zero))
            else:
                spaced[first] = float(np.ptp(ends))
            if rise > self._noticeable:  # the lower one may lie in a better valley
                tasks += self._retry(high, low, None)
        # While a better valley still spreads from node to node, its front would look like a gap.
        return tasks or self._gaps.between(nodes, spaced, self.levels)

    def challenge(
        self, others: list[Floats], visited: Points, revive: Callable[[Floats], list[list[Floats]]]
    ) -> list[Task]:
        """Once `explore` has nothing left: try each crossing from elsewhere, and scan beyond."""
        tasks = []
        for inner, outer, *_ in self._crossings():
            if not outer.challenged:
                outer.challenged = True
                starts = [*others, *self._best_visited(visited, outer.value)]
                tasks += [Task(self.index, outer.value, [start]) for start in starts]
                tasks += [Task(self.index, outer.value, group) for group in revive(inner.z)]
        fitting = self._fitting
        for side, end in ((0, fitting[0]), (1, fitting[-1])):
            room = self.window[side] - end.value
            if side not in self._scanned and not self._at_edge(end, side):
                self._scanned.add(side)
                for offset in np.geomspace(
                    min(0.3 * self._unit, abs(room) / 4), abs(room), self._diligence.scan_nodes
                ):
                    value = float(np.clip(end.value + math.copysign(offset, room), *self.window))
                    tasks.append(
                        Task(self.index, value, [end.z, *self._best_visited(visited, value)])
                    )
        return tasks

    def dips(self) -> list[Floats]:
        """Rejected nodes lower than their neighbours, each once: another mode may lie near."""
        nodes, found = self.nodes, []
        heights = [math.inf, *(node.objective for node in nodes), math.inf]
        for before, node, after in zip(heights, nodes, heights[2:], strict=False):
            if not self.accepts(node) and not node.released and node.objective < min(before, after):
                node.released = True
                found.append(node.z)
        return found

    def intervals(self) -> list[Interval]:
        """Where the profile is below the threshold, on the solver's scale.

        An outer end is open unless the objective was seen to rise through the threshold there: the
        parameter's own bound, the window's edge, a failing model or an unfinished search are no
        evidence.
        """
        ends, fitting = self._believed_ends(), self._fitting
        if self.unfinished:
            ends = [-math.inf, math.inf]
        elif self.recurs():
            ends[0], ends[-1] = -math.inf, math.inf
        return [
            Interval(
                low, high, min((n.objective, n.value) for n in fitting if low <= n.value <= high)[1]
            )
            for low, high in zip(ends[::2], ends[1::2], strict=True)
        ]

    def unchecked(self) -> list[Crossing]:
        """The crossings that have yet to be confirmed, up to the first in doubt on each side."""
        found = []
        for side in (0, 1):
            for own in takewhile(lambda own: not own.doubt, self._outward(side)):
                has_changed = own.outer.objective < own.outer.checked_at - self._noticeable
                found += [own] * (has_changed and own.outer.challenged)
        return found

    def doubt(self, side: int) -> Crossing | None:
        """The crossing nearest to the best fit on that side which could not be confirmed."""
        return next((own for own in self._outward(side) if own.doubt), None)

    def doubt_limit(self, side: int, doubt: str) -> None:
        """Report that side as open, from its outermost crossing on."""
        for crossing in self._outward(side)[-1:]:
            crossing.outer.doubt = doubt

    def forget(self, is_void: Callable[[Floats], Mask]) -> None:
        """Drop the rejected nodes at such points, and look beyond the ends again."""
        for node in self.nodes:
            if not self.accepts(node) and is_void(node.z):
                del self._nodes[node.value]
                self._scanned.clear()

    def outermost(self, side: int) -> Floats:
        """The fit with the lowest (side 0) or highest (1) value."""
        return self._fitting[-side].z

    def reaches_edge(self, side: int) -> bool:
        """Whether values fit all the way to that end of the window."""
        return self._at_edge(self._fitting[-side], side)

    def recurs(self) -> bool:
        """Whether so many separate modes lie outside the range that more are to be expected."""
        ends, (low, high) = np.reshape(self._believed_ends(), (-1, 2)), self._range
        return bool(((ends[:, 1] < low) | (ends[:, 0] > high)).sum() >= _RECURRING_MODES)

    def flat_stretches(self) -> list[tuple[Node, Node]]:
        """The neighbouring nodes that both fit as well as the best."""
        floor = self.levels.best + FLOOR * self.levels.margin
        return [(a, b) for a, b in pairwise(self.nodes) if max(a.objective, b.objective) <= floor]

    def is_ridge(self) -> bool:
        """Whether it has two ends, but between them a continuum of equally good fits."""
        ends, flat = self._ends(), sum(b.value - a.value for a, b in self.flat_stretches())
        return fills_interval(flat, sum(ends[1::2]) - sum(ends[::2]), self._is_log)

    def forget_gaps(self) -> None:
        """On a rough objective, a rejected node between accepted ones is only bad luck."""
        fitting = self._fitting
        for node in self.nodes:
            if fitting[0].value < node.value < fitting[-1].value and not self.accepts(node):
                del self._nodes[node.value]

    @property
    def _fitting(self) -> list[Node]:
        return [node for node in self.nodes if self.accepts(node)]

    def _outward(self, side: int) -> list[Crossing]:
        """The crossings on one side of the best fit, the nearest first."""
        sign = 2 * side - 1
        own = [c for c in self._crossings() if sign * (c.outer.value - self._best) > 0]
        return sorted(own, key=lambda c: sign * (c.inner.value + c.outer.value))

    def _believed_ends(self) -> list[float]:
        """A side is open from the first crossing that is in doubt, whatever lies beyond."""
        pairs = np.reshape(self._ends(), (-1, 2))
        if above := self.doubt(1):
            pairs = pairs[pairs[:, 0] <= above.inner.value]
            pairs[-1, 1] = math.inf
        if below := self.doubt(0):
            pairs = pairs[pairs[:, 1] >= below.inner.value]
            pairs[0, 0] = -math.inf
        return list(pairs.ravel().tolist())

    def _ends(self) -> list[float]:
        crossings = {(c.inner.value, c.outer.value > c.inner.value): c for c in self._crossings()}
        fitting, ends = self._fitting, []
        for node in fitting:
            for upward, outermost in ((False, fitting[0]), (True, fitting[-1])):
                pair = crossings.get((node.value, upward))
                sound = pair is not None and math.isfinite(
                    pair.outer.objective + pair.outer.checked_at
                )
                if node is outermost and not sound:
                    ends.append(math.inf if upward else -math.inf)
                elif pair:
                    ends.append(self._crossing(pair.inner, pair.outer))
        return without_slivers(ends, None if self._linear else self._unit)

    def ends_in_failure(self) -> bool:
        return any(math.isinf(own.outer.objective) and not own.doubt for own in self._crossings())

    def _at_edge(self, node: Node, side: int) -> bool:
        return node.value >= self.window[1] if side else node.value <= self.window[0]

    def _crossings(self) -> list[Crossing]:
        found = []
        for ordered in (self.nodes, self.nodes[::-1]):
            for behind, inner, outer in zip([None, *ordered], ordered, ordered[1:], strict=False):
                if self.accepts(inner) and not self.accepts(outer):
                    found.append(Crossing(inner, outer, behind, self.index))
        return found

    def _crossing(self, inner: Node, outer: Node) -> float:
        if outer.limit is not None:
            return outer.limit
        low, high = self.levels.height(inner.objective), self.levels.height(outer.objective)
        share = (1 - low) / (high - low) if low < high < math.inf else 0.5
        return inner.value + share * (outer.value - inner.value)

    def _extension(self, ordered: list[Node], side: int) -> Task:
        end, behind = ordered[0], next((node for node in ordered[1:] if self.accepts(node)), None)
        stride = 0.0
        if behind is not None:
            stride = abs(
                end.value - next(node.value for node in ordered[:4][::-1] if self.accepts(node))
            )
        outside = max(self._range[0] - end.value, end.value - self._range[1])
        step = max(
            0.2 * self._unit,
            min(2 * stride, max(self._unit, outside * (2 if self._linear else 0.5))),
        )
        value = float(np.clip(end.value + (step if side else -step), *self.window))
        return Task(self.index, value, [end.z, *self._along(behind, end, value)])

    @property
    def _noticeable(self) -> float:
        return _NOTICEABLE * self.levels.margin

    def _retry(self, node: Node, source: Node, behind: Node | None) -> list[Task]:
        """Once from each neighbour, and again if that one has since improved."""
        if source.objective > node.tried_from.get(source.value, math.inf) - self._noticeable:
            return []
        node.tried_from[source.value] = source.objective
        starts = [source.z, *self._along(behind, source, node.value)]
        return [Task(self.index, node.value, starts, decisive=True)]

    def _close_in(self, inner: Node, outer: Node, behind: Node | None) -> list[Task]:
        tasks, gap = self._retry(outer, inner, behind), outer.value - inner.value
        fitting = [node.value for node in self._fitting]
        size = abs(inner.value) if self._linear else self._unit / math.log(10)
        extent = max(fitting) - min(fitting)
        if self._linear and (self.reaches_edge(0) or self.reaches_edge(1)):
            extent = min(extent, 2 * self._unit)  # the window is a thousand ranges wide
        precision = max(
            min(_WIDEST_BRACKET * extent, max(_BRACKET * size, _NARROWEST_BRACKET * extent)),
            1e-9 * size,
            1e-12 * self._unit,
        )
        precision *= self._diligence.coarseness
        if math.isinf(outer.objective):
            precision = max(precision, min(0.1 * extent, 0.02 * self._unit))
        if abs(gap) <= precision:
            return tasks
        guess = (self._crossing(inner, outer) - inner.value) / gap
        margin = max(_STRADDLE * precision / abs(gap), _GUESS_ERROR * min(guess, 1 - guess))
        # A guess that hugs one end may be creeping, so the middle is tried as well.
        shares = [guess - margin, guess + margin, *[0.5] * (abs(guess - 0.5) > 0.3)]
        for share in [share for share in shares if 0 < share < 1] or [0.5]:
            task = self._between(inner, outer, inner.value + share * gap)
            tasks.append(task._replace(starts=task.starts + self._along(behind, inner, task.value)))
        return tasks

    def _between(self, first: Node, second: Node, value: float) -> Task:
        nearer = min(
            first, second, key=lambda node: (not self.accepts(node), abs(node.value - value))
        )
        return Task(self.index, value, [nearer.z, *self._along(first, second, value)])

    @staticmethod
    def _along(first: Node | None, second: Node, value: float) -> list[Floats]:
        if first is None:
            return []
        return [
            first.z + (second.z - first.z) * (value - first.value) / (second.value - first.value)
        ]

    def _best_visited(self, visited: Points, value: float) -> list[Floats]:
        """The free approximation: the best point that the runs visited near this value."""
        near = np.flatnonzero(abs(visited.z[:, self.index] - value) < 0.15 * self._unit)
        return [visited.z[near[visited.objective[near].argmin()]]] if len(near) else []
