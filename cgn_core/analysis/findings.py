"""What is concluded about one quantity: its intervals, what makes each end, and its verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Mask

_PRECISION = 0.005  # of a limit

# What makes an end.
OPEN, DATA, BOUND, POSITIVITY, PRIOR, MODEL = (
    "open",
    "data",
    "bound",
    "positivity",
    "prior",
    "model",
)
NUMERICAL = "numerical"  # the profile rose, but it could not be confirmed that the data did that
# Why not.
ROUNDING, INTEGRATION, FAILURE, WALL = "rounding", "integration", "failure", "wall"
STALLED = "stalled"  # a search ended short of the threshold, so the limit given may be too wide
UNCREDITED = "uncredited"  # without the priors, the limit could not be confirmed
UNFINISHED = "unfinished"  # the budget ran out first; it is a verdict too
NO_GAP = 0.01  # relative: two intervals that are closer are one
VERDICTS = (
    "identifiable",
    "multimodal",
    "bounded_below",
    "bounded_above",
    "unidentifiable",
    UNFINISHED,
)


class Interval(NamedTuple):
    """An open end is infinite."""

    lower: float
    upper: float
    best: float


class End(NamedTuple):
    cause: str
    holders: tuple[str, ...] = ()  # the parameters whose bounds, signs or priors make or narrow it
    doubt: str = ""  # why it is `numerical`, or why its place or cause is not certain


@dataclass(frozen=True)
class Finding:
    intervals: Sequence[Interval]
    ends: tuple[End, End]

    @property
    def lower(self) -> float:
        return self.intervals[0].lower

    @property
    def upper(self) -> float:
        return self.intervals[-1].upper

    @property
    def verdict(self) -> str:
        """Only the data make a quantity identifiable, and a bound's limit is none of theirs."""
        if any(end.cause == UNFINISHED for end in self.ends):
            return UNFINISHED
        if all(end.cause == DATA for end in self.ends):
            return "identifiable" if len(self.intervals) == 1 else "multimodal"
        below, above = (end.cause in (DATA, POSITIVITY) for end in self.ends)
        if below == above:
            return "unidentifiable"
        return "bounded_below" if below else "bounded_above"

    @property
    def is_determined(self) -> bool:
        return self.verdict in VERDICTS[:2]

    def tolerance(self, side: int) -> float:
        """How far a fit may lie beyond the lower (0) or upper (1) limit without moving it."""
        return _tolerance(self.intervals[-side], side)

    def excludes(self, values: Floats) -> Mask:
        """Which of these values lie clearly outside every interval."""
        outside = ~np.isnan(values)
        for own in self.intervals:
            low, high = own.lower - _tolerance(own, 0), own.upper + _tolerance(own, 1)
            outside &= (values < low) | (values > high)
        return outside

    @property
    def is_closed(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)


def _tolerance(interval: Interval, side: int) -> float:
    """A share of the width, or of the limit itself where that is less."""
    limit, width = abs(interval[side]), interval.upper - interval.lower
    if math.isinf(limit):
        return 0.0
    encloses_zero = interval.lower < 0 < interval.upper and math.isfinite(width)
    return _PRECISION * (width if encloses_zero else min(width, limit))
