"""Where a profile may rise above the threshold between two nodes that are both accepted.

Such nodes lie in two modes, so the straight way between them does not fit.
"""

import math

from cgn_core.analysis.findings import NO_GAP
from cgn_core.analysis.profiles.nodes import Levels, Node, Task

# The narrowest gap that is looked for, in decades: anywhere, and beside a high peak of the profile.
_ANYWHERE, _BESIDE_A_PEAK = 0.15, 0.004
_HIGH = 0.5  # of the threshold's margin


class GapSearch:
    """Tries the middle of each pair of one profile's nodes, once."""

    def __init__(self, index: int) -> None:
        self._index = index
        self._tried: set[tuple[Node, Node]] = set()

    def between(self, nodes: list[Node], first: int, decades: float, levels: Levels) -> list[Task]:
        """Return what to try between `nodes[first]` and the next, which are so far apart."""
        left, right = pair = nodes[first], nodes[first + 1]
        top = first + (right.objective > left.objective)
        heights = [node.objective for node in nodes[max(top - 1, 0) : top + 2]]
        is_peak = nodes[top].objective >= max(*heights, levels.best + _HIGH * levels.margin)
        if decades <= (_BESIDE_A_PEAK if is_peak else _ANYWHERE) or pair in self._tried:
            return []
        self._tried.add(pair)
        halfway = (left.z + right.z) / 2
        return [Task(self._index, halfway[self._index], [halfway], any_fit=True)]


def without_slivers(ends: list[float], decade: float | None) -> list[float]:
    """Join intervals that lie closer than a limit is precise. A linear scale has no `decade`."""
    kept = ends[:1]
    for upper, lower in zip(ends[1::2], ends[2::2], strict=False):
        size = decade / math.log(10) if decade else min(abs(lower), ends[-1] - ends[0])
        if lower - upper > NO_GAP * size:
            kept += [upper, lower]
    return kept + ends[-1:]
