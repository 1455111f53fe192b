"""What a search has seen: when it may end, and how far its best fit can be trusted.

Differences of the objective are in units of -2 log L, in which a 95 % limit lies 3.84 up.
"""

from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.problem import Problem

PROGRESS = 0.1  # a smaller gain does not count as an improvement
SAME = 0.5  # a descent that ends so near the best has found it
FITS = 3.84
FINDS = 5  # independent ones, before a search may end; fewer would end sooner at a false best
# Descents without an improvement before it may. For each parameter they are a few, and the square
# of the number of optima seen, after Boender and Rinnooy Kan's rule for multistart. The limit has
# a fixed part and one for each parameter; a higher one finds rarer optima, and costs as much more.
_LEAST_PATIENCE, _MOST_PATIENCE = 4, (400, 10)
_REASSURING = 150  # so many spare a search that is cut short its warning, if the best is confirmed
_DISTINCT = 0.05  # two poor optima count as one within this share of their distance from the best
_MOST_OPTIMA = 1000
_LATE = 0.5  # an improvement after this share of the descents means that more may come
_DIGITS = 1e-7  # residuals below this share of the data are those of an exact fit


def unit(problem: Problem, best: float) -> float:
    """The change of the objective that is 1 in -2 log L, near this best value."""
    noise = problem.noise
    if not problem.is_sum_of_squares or noise.has_sd.all():
        return 1.0
    resolution = max(_DIGITS, 3 * (problem.model.tolerance or 0.0))
    return max(
        best / len(problem.observations),
        (problem.tolerance or 0.0) ** 2,
        resolution**2 * (float(np.square(noise.target).mean()) or 1.0),
    )


@dataclass
class Evidence:
    family: Ints  # (points,): points of one family descend from one start
    refined: Mask  # (points,): whether a descent ended there
    failures: Ints  # (points,): kicks from it that gained nothing
    families: int
    descents: int  # that have ended
    record: float  # the best objective at the last improvement
    improved_at: int  # the descents until then
    optima: Floats  # the distinct objectives at which descents ended
    finders: Ints  # the families of the descents that ended near the record
    finds: Floats  # and their objectives

    @classmethod
    def none(cls, points: int) -> "Evidence":
        return cls(
            np.arange(points),
            np.zeros(points, bool),
            np.zeros(points, np.int64),
            families=points,
            descents=0,
            record=np.inf,
            improved_at=0,
            optima=np.empty(0),
            finders=np.empty(0, np.int64),
            finds=np.empty(0),
        )

    def note_end(self, objective: float, family: int, unit: float) -> None:
        self.descents += 1
        if objective <= self.record + SAME * unit:
            self.finders = np.append(self.finders, family)
            self.finds = np.append(self.finds, objective)
        gap = max(SAME * unit, _DISTINCT * (objective - self.record))
        if len(self.optima) < _MOST_OPTIMA and (abs(self.optima - objective) > gap).all():
            self.optima = np.append(self.optima, objective)

    def at_best(self, objective: Floats, unit: float) -> Ints:
        """The families that have found the best fit, whether or not they keep a point there."""
        best = objective.min()
        kept = self.family[self.refined & (objective <= best + SAME * unit)]
        return np.union1d(kept, self.finders[abs(self.finds - best) <= SAME * unit])

    def note_best(self, best: float, unit: float) -> bool:
        """Whether it is an improvement."""
        if improved := bool(best < self.record - PROGRESS * unit):
            # The last digits of an optimum do not start the wait anew.
            if best < self.record - SAME * unit:
                self.improved_at = self.descents
            self.record, near = best, self.finds <= best + SAME * unit
            self.finders, self.finds = self.finders[near], self.finds[near]
        return improved


@dataclass(frozen=True)
class Standing:
    """A judgement of the evidence."""

    finds: int
    descents: int
    since: int  # descents since the last improvement
    patience: int
    unbeatable: bool  # a sum of squares that is as good as zero
    twins_untried: bool = False  # of a population's best fit

    @classmethod
    def of(cls, evidence: Evidence, objective: Floats, problem: Problem, size: int) -> "Standing":
        best = float(objective.min())
        one, most = unit(problem, best), _MOST_PATIENCE[0] + _MOST_PATIENCE[1] * size
        return cls(
            len(evidence.at_best(objective, one)),
            evidence.descents,
            evidence.descents - evidence.improved_at,
            min(size * (_LEAST_PATIENCE + len(evidence.optima) ** 2), most),
            problem.is_sum_of_squares and best < PROGRESS * one,
        )

    @property
    def improving(self) -> bool:
        return not self.unbeatable and self.since <= (1 - _LATE) * self.descents

    @property
    def waited(self) -> bool:
        return self.since >= self.patience and not self.improving

    @property
    def settled(self) -> bool:
        return self.unbeatable or (self.waited and self.finds >= FINDS and not self.twins_untried)

    def in_words(self, remedy: str) -> dict[str, str | int]:
        """A run's attributes. `remedy` says how to search for longer."""
        finds = max(self.finds, 1)
        times = "only once" if finds == 1 else f"from {finds} independent starts"
        if self.unbeatable:
            trust = "The best fit matches the data, so no other can be much better."
        elif not self.descents:
            trust = "The run ended before any restart had tested the best fit."
        elif self.improving:
            trust = f"The best fit was found {times}, and the search was still improving."
        else:
            trust = (
                f"The best fit was found {times}, and the last {self.since:,} of "
                f"{self.descents:,} local fits found none better."
            )
        words: dict[str, str | int] = {
            "best_found": finds,
            "still_improving": int(self.improving),
            "trust": trust,
        }
        confirmed = self.finds >= FINDS and self.since >= _REASSURING and not self.improving
        if self.twins_untried or not (self.settled or confirmed):
            words["warning"] = (
                f"A better fit may exist, and would change the verdicts. {trust} {remedy}"
            )
        return words
