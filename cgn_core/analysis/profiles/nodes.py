"""What a profile is made of: optimised points, and the levels that they are judged against."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cgn_core.analysis.findings import ROUNDING
from cgn_core.arrays import Floats

_RISING = 1e-3  # of the threshold's margin
_POWER = 1.5  # of the distance; a parabola has 2
_SAME = 0.05  # of a rise


@dataclass(eq=False)
class Node:
    value: float
    z: Floats
    objective: float
    tried_from: dict[float, float] = field(default_factory=dict)  # neighbour's value -> objective
    challenged: bool = False
    released: bool = False
    in_doubt: bool = False  # rounding errors hid whether a point here fits
    checked_at: float = math.inf  # its objective when it was last checked as a limit
    doubt: str = ""  # why that check failed
    limit: float | None = None  # the crossing beside it, if the check has corrected that


class Crossing(NamedTuple):
    """Neighbouring nodes, one accepted and one rejected."""

    inner: Node
    outer: Node
    behind: Node | None  # the accepted one's other neighbour
    parameter: int

    @property
    def doubt(self) -> str:
        return ROUNDING if self.outer.in_doubt else self.outer.doubt


class Task(NamedTuple):
    """Optimise with one parameter pinned, from the best of some starts."""

    parameter: int
    value: float
    starts: list[Floats]
    decisive: bool = False  # whether a limit may rest on it
    any_fit: bool = False  # whether a start within the threshold is answer enough


@dataclass(frozen=True)
class Levels:
    best: float
    threshold: float

    @property
    def margin(self) -> float:
        return self.threshold - self.best

    def height(self, objective: float) -> float:
        """0 at the best and 1 at the threshold; straight where the profile is a parabola."""
        return math.sqrt(max(objective - self.best, 0) / self.margin)


def is_steepening(inward: Sequence[Node], best: float, levels: Levels) -> bool:
    """Whether the outermost node is accepted, but the profile rises there as a parabola does.

    It then has a limit further out, whereas along an asymptote it levels off.
    """
    end = inward[0]
    way, rise = abs(end.value - best), end.objective - levels.best
    behind = next((node for node in inward if abs(node.value - best) < 0.8 * way), None)
    if behind is None or not _RISING * levels.margin < rise <= levels.margin:
        return False
    share = abs(behind.value - best) / way
    return behind.objective - levels.best <= rise * (share**_POWER + _SAME)
