"""The study at a glance: the tables that set its problems side by side."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.findings import UNFINISHED
from cgn_core.files.spreadsheets import Cell
from cgn_core.report.content import Table, display
from cgn_core.report.finding_tables import spelled
from cgn_core.report.replicate_items import performance_texts
from cgn_core.report.summaries import Quantity, Summary

_MOST_CHIPS = 24  # in a row
_MOST_SHRUNK = 12  # parameters of one problem
_SMALL_FAMILY = 10  # members; a larger one is shown in sum
SIGNS = {
    "identifiable": "●",
    "multimodal": "◐",
    "bounded_below": "▶",
    "bounded_above": "◀",
    "unidentifiable": "○",
    UNFINISHED: "?",
    "absent": "–",
}


@dataclass
class Family:
    """A problem with its variants or subjects, or one on its own."""

    name: str
    members: list[Summary]

    @cached_property
    def analysed(self) -> list[Summary]:
        return [member for member in self.members if member.quantities]

    @cached_property
    def quantities(self) -> dict[str, list[Quantity | None]]:
        """By name, along the analysed members."""
        own = [{each.name: each for each in member.quantities} for member in self.analysed]
        names = dict.fromkeys(name for member in own for name in member)
        return {name: [member.get(name) for member in own] for name in names}

    def most_telling(self, count: int) -> list[str]:
        """In their order; where there are too many, first those whose verdicts differ."""
        verdicts = {n: {q.verdict for q in own if q} for n, own in self.quantities.items()}
        ranked = sorted(
            verdicts, key=lambda n: (len(verdicts[n]) < 2, "unidentifiable" in verdicts[n])
        )
        return [name for name in verdicts if name in ranked[:count]]

    def label(self, member: Summary) -> str:
        return (
            member.name.removeprefix(f"{self.name}-")
            if self.members[0].name == self.name
            else member.name
        )


class Chip(NamedTuple):
    name: str
    verdict: str
    sign: str
    title: str
    differs: bool  # from the plain problem's


class VerdictRow(NamedTuple):
    problem: str
    label: str
    chips: list[Chip]
    more: str = ""  # of those that are not shown
    is_tally: bool = False  # of the rows below it


class Box(NamedTuple):
    """A cell of a table of the index."""

    text: str
    value: float | None = None  # a number's, to sort by
    below: str = ""  # in small letters
    fill: float | None = None  # the share of the cell that a bar covers


class Row(NamedTuple):
    problem: str
    page: str
    boxes: list[Box]


class Grid(NamedTuple):
    name: str
    columns: list[str]  # after that of the problem
    rows: list[Row]


def limits_text(quantity: Quantity) -> str:
    if quantity.verdict == UNFINISHED:
        return "no limits yet"
    ends = [spelled(lower, upper) for lower, upper, _ in quantity.intervals[:3]]
    return ", or ".join(f"{lower} to {upper}" for lower, upper in ends)


@dataclass
class Glance:
    problems: Sequence[Summary]
    families: list[Family]

    @classmethod
    def of(cls, problems: Sequence[Summary], families: Mapping[str, str]) -> "Glance":
        grouped = defaultdict(list)
        for problem in problems:
            grouped[families.get(problem.name, problem.name)].append(problem)
        return cls(problems, [Family(name, members) for name, members in grouped.items()])

    @cached_property
    def solvers(self) -> list[str]:
        return list(dict.fromkeys(str(row["solver"]) for p in self.problems for row in p.solvers))

    @property
    def legend(self) -> dict[str, str]:
        shown = {chip.verdict for rows in self.verdicts for row in rows for chip in row.chips}
        return {verdict: sign for verdict, sign in SIGNS.items() if verdict in shown}

    @cached_property
    def verdicts(self) -> list[list[VerdictRow]]:
        """By family."""
        return [list(_verdict_rows(family)) for family in self.families if family.analysed]

    @property
    def solutions(self) -> Grid:
        rows = []
        for problem in self.problems:
            own = {row["solver"]: _solutions(row) for row in problem.solvers}
            if own:
                boxes = [own.get(solver, Box("", math.nan)) for solver in self.solvers]
                rows.append(Row(problem.name, problem.name, boxes))
        return Grid("solutions", self.solvers, rows)

    @property
    def shrinkage(self) -> Grid:
        rows = []
        for family in self.families:
            groups = {member.name: [member] for member in family.members}
            if len(groups) > _SMALL_FAMILY:
                groups = {f"{family.name} (median of {len(groups)})": family.members}
            for label, members in groups.items():
                rows += [Row(label, members[0].name, own) for own in self._shrinkage_of(members)]
        return Grid("shrinkage", ["parameter", *self.solvers], rows)

    def _shrinkage_of(self, members: Sequence[Summary]) -> list[list[Box]]:
        """A row for each parameter, or for those that shrank most."""
        rows = {}
        for name in dict.fromkeys(name for member in members for name in member.shrinkage):
            own = [member.shrinkage.get(name, {}) for member in members]
            rows[name] = [_shrinkage([one.get(s, math.nan) for one in own]) for s in self.solvers]
        ranked = sorted(rows, key=lambda name: -max(box.fill or 0 for box in rows[name]))
        return [[Box(name), *rows[name]] for name in rows if name in ranked[:_MOST_SHRUNK]]

    @cached_property
    def _criteria(self) -> list[list[Cell]]:
        """Problem, the first that has its data, parameters, AIC, and that above the lowest."""
        groups = defaultdict(list)
        for problem in (problem for problem in self.problems if problem.criteria):
            groups[problem.criteria["data_fingerprint"]].append(problem)
        return [
            [
                p.name,
                group[0].name,
                p.criteria["aic_parameters"],
                p.criteria["aic"],
                p.criteria["aic"] - lowest,
            ]
            for group in groups.values()
            if len(group) > 1
            for lowest in [min(problem.criteria["aic"] for problem in group)]
            for p in group
        ]

    @property
    def criteria(self) -> Grid:
        rows = []
        for name, data, count, aic, above in self._criteria:
            boxes = [Box(f"{value:.1f}".replace("-", "−"), float(value)) for value in (above, aic)]
            boxes += [Box(str(count), float(count)), Box(str(data))]
            rows.append(Row(str(name), str(name), boxes))
        return Grid("aic", ["ΔAIC", "AIC", "parameters", "same data as"], rows)

    @property
    def replicates(self) -> Grid:
        rows = []
        for problem, row in ((p, row) for p in self.problems for row in p.replicates):
            share, texts = float(row["identifiable"]), performance_texts(row)
            boxes = [Box(str(row["quantity"])), Box(texts["identifiable"], share, fill=share)]
            boxes += [Box(texts[name], float(row[name])) for name in ("bias", "width", "coverage")]
            rows.append(Row(problem.name, problem.name, boxes))
        return Grid("replicates", ["quantity", "identifiable", "bias", "width", "coverage"], rows)

    def tables(self) -> Iterator[Table]:
        """The same for CSV files, in full."""
        problems, solvers = self.problems, ["solver", "seeds", "points", "solutions"]
        solvers += ["evaluations to reach", "seconds to reach", "evaluations", "seconds"]
        replicates = next((list(p.replicates[0]) for p in problems if p.replicates), [])
        contents: dict[str, tuple[list[str], list[list[Cell]]]] = {
            "verdicts": (
                ["parameter", "verdict", "lower", "upper"],
                [
                    [p.name, q.name, q.verdict, q.intervals[0][0], q.intervals[-1][1]]
                    for p in problems
                    for q in p.quantities
                ],
            ),
            "solutions": (
                solvers,
                [[p.name, *(row[c] for c in solvers)] for p in problems for row in p.solvers],
            ),
            "shrinkage": (
                ["parameter", "solver", "shrinkage"],
                [
                    [p.name, name, *entry]
                    for p in problems
                    for name, own in p.shrinkage.items()
                    for entry in own.items()
                ],
            ),
            "aic": (["data", "parameters", "AIC", "above lowest"], self._criteria),
            "replicates": (
                replicates,
                [[p.name, *row.values()] for p in problems for row in p.replicates],
            ),
        }
        for name, (columns, rows) in contents.items():
            if rows:
                yield Table(name, name, "", ["problem", *columns], rows)


def _verdict_rows(family: Family) -> Iterator[VerdictRow]:
    shown, has_plain = family.most_telling(_MOST_CHIPS), family.analysed[0].name == family.name
    if len(family.analysed) > _SMALL_FAMILY:
        tallies = [_tally(name, family.quantities[name]) for name in shown]
        yield VerdictRow(family.name, f"{family.name} ({len(family.analysed)})", tallies, "", True)
    for index, member in enumerate(family.analysed):
        chips = []
        for name in shown:
            plain, own = family.quantities[name][0], family.quantities[name][index]
            verdict = own.verdict if own else "absent"
            title = f"{verdict.replace('_', ' ')}: {limits_text(own)}" if own else "not estimated"
            differs = (
                has_plain and plain is not None and own is not None and plain.verdict != verdict
            )
            chips.append(Chip(name, verdict, SIGNS[verdict], title, differs))
        rest = Counter(own.verdict for own in member.quantities if own.name not in shown)
        more = ", ".join(f"{count} {verdict.replace('_', ' ')}" for verdict, count in rest.items())
        yield VerdictRow(member.name, family.label(member), chips, more and f"and {more}")


def _tally(name: str, quantities: Sequence[Quantity | None]) -> Chip:
    """The commonest verdict, and how often it is given."""
    counts = Counter(own.verdict for own in quantities if own)
    verdict, count = counts.most_common(1)[0]
    title = ", ".join(f"{n} {each.replace('_', ' ')}" for each, n in counts.most_common())
    return Chip(f"{name} {count}/{counts.total()}", verdict, SIGNS[verdict], title, len(counts) > 1)


def _solutions(row: Mapping[str, Cell]) -> Box:
    found, points = float(row["solutions"]), float(row["points"])
    evaluations, seconds = row["evaluations to reach"], float(row["seconds to reach"])
    cost = f"{display(evaluations)} in {float(f'{seconds:.2g}'):g} s" if found else "none"
    return Box(f"{found:,.0f} of {points:,.0f}", found / points, cost, found / points)


def _shrinkage(values: Sequence[float]) -> Box:
    known = [value for value in values if not math.isnan(value)]
    if not known:
        return Box("–", math.nan)
    middle = float(np.median(known))
    text = f"{middle:.2f}" if middle > -10 else "< -10"
    return Box(text.replace("-", "−"), middle, fill=max(middle, 0))
