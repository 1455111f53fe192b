"""What to measure next."""

import math
from typing import Any

import numpy as np
import xarray as xr

from cgn_core.analysis.design.advice import of_both_kinds
from cgn_core.analysis.design.remedies import MEASURE
from cgn_core.analysis.findings import UNFINISHED
from cgn_core.analysis.simulated.performance import percent
from cgn_core.arrays import Mask
from cgn_core.files.spreadsheets import Cell
from cgn_core.report.content import Paragraph, Subject, Table
from cgn_core.report.finding_tables import level_of, spelled

_MOST_COLUMNS = 12


def next_experiments(subject: Subject) -> list[Any]:
    if (design := subject.design) is not None:
        return [
            Paragraph(design.attrs["summary"]),
            chances(design),
            limits(design),
            remedies(design),
        ]
    verdicts = set() if subject.analysis is None else set(subject.analysis["verdict"].values)
    if verdicts <= {"identifiable", UNFINISHED} or "design" in subject.failed:
        return []
    return [
        Paragraph(
            "No design was asked for. To compare experiments, list them under `candidates` in the "
            "problem file. To try single further samples, run `cgn design`, or give the problem "
            "`design: true` in the study."
        )
    ]


def _ruled_out(design: xr.Dataset) -> Mask:
    """(candidate, quantity). The structural test says nothing of derived quantities."""
    return np.pad(design["ruled_out"].values, [(0, 0), (0, design.sizes.get("derived", 0))])


def chances(design: xr.Dataset) -> Table:
    """For what is open now, or might become so."""
    names, closed, errors = (
        of_both_kinds(design, n) for n in ("parameter", "closed", "closed_error")
    )
    in_doubt = (of_both_kinds(design, "verdict") != "identifiable") | (closed < 1).any(axis=0)
    shown = np.sort(
        np.argsort(-closed.max(axis=0) + ~in_doubt * 2, kind="stable")[
            : min(in_doubt.sum(), _MOST_COLUMNS)
        ]
    )
    ruled_out = _ruled_out(design)
    rows: list[list[Cell]] = []
    texts = []
    for i, name in enumerate(design["candidate"].values.tolist() if len(shown) else ()):
        count = int(design["outcomes"][i])
        rows.append([name, *closed[i, shown].tolist(), count])
        own = [
            "ruled out"
            if ruled_out[i, j]
            else f"{percent(closed[i, j])} ± {100 * errors[i, j]:.0f}"
            for j in shown
        ]
        texts.append([name, *own, str(count)])
    caption = (
        "The share of simulated outcomes after which the analysis said “identifiable”, with its "
        "Monte Carlo error. The truths were drawn evenly from all that fits now, each mode alike, "
        "and within the range on an open side. “ruled out” means that the structure forbids it."
    )
    if design.attrs["single_samples"]:
        caption += f" These led a screen of {design.attrs['screened']} single further samples."
    if in_doubt.sum() > len(shown):
        caption += f" {in_doubt.sum() - len(shown)} more, with no better chance, are in design.csv."
    columns = ["candidate", *names[shown].tolist(), "outcomes"]
    return Table(
        "chances", "The chance to become identifiable", caption, columns, rows, texts=texts
    )


def limits(design: xr.Dataset) -> Table:
    parts = ("closed", "closed_error", "lower", "upper", "width")
    values = np.stack([of_both_kinds(design, part) for part in parts], axis=-1)
    ruled_out = _ruled_out(design)
    rows: list[list[Cell]] = []
    texts = []
    for j, name in enumerate(of_both_kinds(design, "parameter").tolist()):
        for i, candidate in enumerate(design["candidate"].values.tolist()):
            closed, error, lower, upper, width = values[i, j].tolist()
            rows.append([name, candidate, closed, error, lower, upper, width])
            wide = f"{float(f'{100 * width:.2g}'):g} %" if math.isfinite(width) else "–"
            chance = ["ruled out", "–"] if ruled_out[i, j] else [percent(closed), percent(error)]
            texts.append([name, candidate, *chance, *spelled(lower, upper), wide])
    caption = (
        f"Median {level_of(design)} limits afterwards, if the truth lies in the best mode. The "
        "width is their distance, relative to the best fit."
    )
    columns = ["quantity", "candidate", "chance", "error", "lower", "upper", "width"]
    return Table("design", "The limits to expect", caption, columns, rows, 40, texts)


def remedies(design: xr.Dataset) -> Table:
    names = design["parameter"].values
    rows: list[list[Cell]] = [
        [f"measure {state}" if kind == MEASURE else f"dose into {state}", ", ".join(names[lifts])]
        for kind, state, lifts in zip(
            *(design[name].values for name in ("remedy_kind", "remedy_state", "lifts")), strict=True
        )
    ]
    caption = (
        "Each was put to the structural test, which assumes perfect data. A measured state is "
        "taken in the model's own units, with no unknown scale."
    )
    title = "What would lift a structural limit"
    return Table("remedies", title, caption, ["further experiment", "no longer ruled out"], rows)
