"""Where a profile may rise above the threshold between two nodes that are both accepted.

Such nodes lie in two modes, so the straight way between them does not fit.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping

from cgn_core.analysis.findings import NO_GAP
from cgn_core.analysis.profiles.nodes import Levels, Node, Task

# The narrowest gap that is looked for, in decades: anywhere, and beside a high peak of the profile.
_ANYWHERE, _BESIDE_A_PEAK = 0.15, 0.004
_HIGH, _LEVEL = 0.5, 0.03  # of the threshold's margin


class GapSearch:
    """Tries the middle of each pair of one profile's nodes, once."""

    def __init__(self, index: int) -> None:
        self._index = index
        self._tried: set[tuple[Node, Node]] = set()

    def between(self, nodes: list[Node], spaced: Mapping[int, float], levels: Levels) -> list[Task]:
        """`spaced` has the decades from some of the `nodes`, by position, to the next."""
        tasks = []
        for first, decades in spaced.items():
            left, right = pair = nodes[first], nodes[first + 1]
            top = first + (right.objective > left.objective)
            heights = [node.objective for node in nodes[max(top - 1, 0) : top + 2]]
            is_peak = nodes[top].objective >= max(*heights, levels.best + _HIGH * levels.margin)
            if decades <= (_BESIDE_A_PEAK if is_peak else _ANYWHERE) or pair in self._tried:
                continue
            self._tried.add(pair)
            if not _is_plateau(nodes, first, levels):
                halfway = (left.z + right.z) / 2
                tasks.append(Task(self._index, halfway[self._index], [halfway], any_fit=True))
        return tasks


def _is_plateau(nodes: list[Node], first: int, levels: Levels) -> bool:
    """Whether the profile is level between two nodes, and for half as far again on both sides.

    Its fits then lie anywhere along a curved ridge, so that no straight way between them fits.
    """
    left, right = nodes[first : first + 2]
    reach = (right.value - left.value) / 2
    values = [node.value for node in nodes]
    before = max(bisect_right(values, left.value - reach) - 1, 0)
    heights = [
        node.objective for node in nodes[before : bisect_left(values, right.value + reach) + 1]
    ]
    return max(heights) - min(heights) < _LEVEL * levels.margin


def without_slivers(ends: list[float], decade: float | None) -> list[float]:
    """Join intervals that lie closer than a limit is precise. A linear scale has no `decade`."""
    kept = ends[:1]
    for upper, lower in zip(ends[1::2], ends[2::2], strict=False):
        size = decade / math.log(10) if decade else min(abs(lower), ends[-1] - ends[0])
        if lower - upper > NO_GAP * size:
            kept += [upper, lower]
    return kept + ends[-1:]
