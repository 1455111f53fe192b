"""What the index needs of a problem. Its page saves this, so the index opens no store."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cgn_core.files.digests import sources_in
from cgn_core.files.spreadsheets import Cell
from cgn_core.report.content import Subject, Table
from cgn_core.report.replicate_items import failures_in_words, performance_table

_HIGHEST = 20  # margins above the best fit, beyond which a profile's height is of no interest


@dataclass
class Quantity:
    """A parameter or a derived quantity, on the natural scale."""

    name: str
    verdict: str
    intervals: list[list[float]]  # lower, upper and best
    scale: str
    range: list[float] = field(default_factory=list)
    profile: list[list[float]] = field(default_factory=list)  # value; 0 at the best, 1 at the limit


@dataclass
class Summary:
    name: str
    answer: str
    failed: dict[str, str]
    description: str = ""
    advice: str = ""  # what to measure next
    solvers: list[dict[str, Cell]] = field(default_factory=list)  # the rows of that table
    shrinkage: dict[str, dict[str, float]] = field(default_factory=dict)  # by parameter and solver
    quantities: list[Quantity] = field(default_factory=list)
    criteria: dict[str, Any] = field(default_factory=dict)  # AIC, and of which data
    replicates: list[dict[str, Cell]] = field(default_factory=list)
    sources: list[list[str]] = field(default_factory=list)  # each file's name and digest
    made_by: str = ""  # the version of cgn-core
    tables: list[str] = field(default_factory=list)  # the CSV files beside the page

    def add_solvers(self, solvers: Table, shrinkage: Table) -> None:
        self.solvers = _records(solvers.columns, solvers.rows)
        labels = shrinkage.columns[1::2]
        self.shrinkage = {
            str(row[0]): dict(zip(labels, map(float, row[1::2]), strict=True))
            for row in shrinkage.rows
        }


def _records(columns: Any, rows: Any) -> list[dict[str, Cell]]:
    return [dict(zip(columns, row, strict=True)) for row in rows]


def listed_sources(sources: Mapping[str, str]) -> list[list[str]]:
    """Return each file's name and digest. A report is sent to others, so it names no folders."""
    return [[Path(name).name, digest] for name, digest in sources.items()]


def summary_of(subject: Subject) -> Summary:
    summary = Summary(subject.name, subject.answer, subject.failed)
    for source in (*subject.runs[:1], subject.replicates):
        if source is not None:
            summary.description = source.attrs["description"]
    for source in (subject.replicates, *subject.runs[:1], subject.analysis):
        if source is not None and "sources" in source.attrs:
            summary.sources = listed_sources(sources_in(source.attrs))
            summary.made_by = json.loads(source.attrs["versions"])["cgn-core"]
    if (analysis := subject.analysis) is not None:
        summary.quantities = _quantities(analysis, subject.runs[0])
        wanted = ("aic", "aic_parameters", "data_fingerprint")
        summary.criteria = {key: analysis.attrs[key] for key in wanted if key in analysis.attrs}
    if subject.design is not None:
        summary.advice = subject.design.attrs["summary"]
    if subject.replicates is not None:
        table = performance_table(subject.replicates)
        summary.replicates = _records(table.columns, table.rows)
        if words := failures_in_words(subject.replicates):
            summary.failed = {**summary.failed, "simulated data sets": words}
    return summary


def _quantities(analysis: xr.Dataset, run: xr.Dataset) -> list[Quantity]:
    found, best = [], analysis.attrs["best_objective"]
    margins = analysis["profile_threshold"].values - best
    heights = np.minimum((analysis["profile_objective"].values - best) / margins, _HIGHEST)
    profiles = np.transpose([analysis["profile_value"].values, heights.round(3)])
    for kind, prefix in (("parameter", ""), ("derived", "derived_")):
        if not analysis.sizes.get(kind):
            continue
        parts = [analysis[f"{prefix}interval_{part}"].values for part in ("lower", "upper", "best")]
        names, verdicts = (analysis[name].values.tolist() for name in (kind, f"{prefix}verdict"))
        for index, table in enumerate(np.transpose(parts)):
            table = table[~np.isnan(table[:, 0])]
            scale = "log" if (table[np.isfinite(table)] > 0).all() else "linear"
            found.append(own := Quantity(names[index], verdicts[index], table.tolist(), scale))
            if kind == "parameter":
                own.scale = str(analysis["scale"].values[index])
                own.range = run["range"].values[:, index].tolist()
                own.profile = profiles[index][~np.isnan(profiles[index][:, 0])].tolist()
    return found


def read_summary(text: str) -> Summary:
    content = json.loads(text)
    summary = Summary(**{p.name: content[p.name] for p in fields(Summary) if p.name in content})
    summary.quantities = [Quantity(**own) for own in content.get("quantities", ())]
    for table in content.get("items", ())[:1]:  # an earlier release's page has only its solvers
        summary.solvers = _records(table["columns"], table["rows"])
    return summary
