"""What is concluded about one quantity: its intervals, what makes each end, and its verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# What makes an end.
OPEN, DATA, BOUND, POSITIVITY, PRIOR, MODEL = (
    "open",
    "data",
    "bound",
    "positivity",
    "prior",
    "model",
)
UNFINISHED = "unfinished"  # the budget ran out first; it is a verdict too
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

    @property
    def is_closed(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)
