"""What a profile is made of: optimised points, and the levels that they are judged against."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from cgn_core.analysis.findings import ROUNDING
from cgn_core.arrays import Floats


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
