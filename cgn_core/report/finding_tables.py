"""Tables of verdicts and limits. A page shows the digits that the limits justify; a CSV has all."""

import json
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import (
    BOUND,
    DATA,
    MODEL,
    OPEN,
    POSITIVITY,
    PRIOR,
    UNFINISHED,
    VERDICTS,
)
from cgn_core.analysis.wording import justified
from cgn_core.arrays import Array, Ints
from cgn_core.files.spreadsheets import Cell, rows_of
from cgn_core.report.content import Table, display

_MAKERS = {
    OPEN: "",
    DATA: "data",
    BOUND: "bound of {}",
    POSITIVITY: "{} > 0",
    PRIOR: "prior of {}",
    MODEL: "the model's form",
    UNFINISHED: UNFINISHED,
}
_LIMITS = ("verdict", "best", "lower", "upper")
_MADE_BY = ("low end made by", "high end made by")


def level_of(analysis: xr.Dataset) -> str:
    return f"{100 * json.loads(analysis.attrs['options'])['level']:g} %"


def decided_first(verdicts: Array) -> Ints:
    return np.argsort([VERDICTS.index(verdict) for verdict in verdicts], kind="stable")


def spelled(lower: float, upper: float, *others: float) -> list[str]:
    """Both limits and any other values, each to about a tenth of half the limits' distance."""
    return [
        justified(value, (upper - lower) / 2).replace("-", "−")
        if math.isfinite(value)
        else display(value)
        for value in map(float, (lower, upper, *others))
    ]


def _rounded(cell: Cell) -> str:
    return display(cell if isinstance(cell, str) else float(f"{cell:.2g}"))


def _table(
    analysis: xr.Dataset, kind: str, name: str, caption: str, extra: dict[str, xr.DataArray]
) -> Table:
    """Columns that came in later releases go last, so that a CSV's earlier ones stay in place."""
    prefix = "" if kind == "parameter" else f"{kind}_"
    made_by = [
        [
            _MAKERS[cause].format(holders) + f", with {holders}" * bool(cause == DATA and holders)
            for cause, holders in zip(
                *(analysis[f"{prefix}{side}_{part}"].values for part in ("cause", "from")),
                strict=True,
            )
        ]
        for side in ("lower", "upper")
    ]
    limits = (analysis[prefix + part] for part in _LIMITS)
    rows = rows_of(analysis[kind], *limits, *extra.values(), *made_by)
    texts: list[Sequence[str]] = []
    for row in rows:
        lower, upper, best = spelled(*(float(row[column]) for column in (3, 4, 2)))
        ends = [
            UNFINISHED if maker == UNFINISHED else "at bound" if text == "open" and maker else text
            for text, maker in zip((lower, upper), row[-2:], strict=True)
        ]
        texts.append([*map(display, row[:2]), best, *ends, *map(_rounded, row[5:])])
    order = decided_first(analysis[f"{prefix}verdict"].values).tolist()
    columns = [kind, *_LIMITS, *extra, *_MADE_BY]
    return Table(name, name.capitalize(), caption, columns, rows, 2000, texts, order)


def verdicts(analysis: xr.Dataset) -> Table:
    caption = (
        f"Limits are {level_of(analysis)} profile-likelihood limits, the outermost where there are "
        "several modes. “open” means that the fit stayed acceptable as far as the parameter was "
        "pushed; its best value then means little. “structural” says "
        f"whether any amount of such data would do. {analysis.attrs['structure']}"
    )
    extra = {"shrinkage": analysis["shrinkage"].round(2), "structural": analysis["structural"]}
    if "standard_error" in analysis:
        extra |= {"standard error": analysis["standard_error"], "RSE %": analysis["rse"]}
        caption += (
            " Standard errors assume a parabola; where they disagree with the limits, trust those."
        )
    return _table(analysis, "parameter", "verdicts", caption, extra)


def combinations(analysis: xr.Dataset) -> Table:
    caption = (
        "Products, ratios and sums that the data determine better than their parts. None follows "
        "from the others. “share within” checks the limits: the accepted fits that lie within them."
    )
    extra = {"share within": analysis["combination_share"]}
    return _table(analysis, "combination", "combinations", caption, extra)


def derived(analysis: xr.Dataset) -> Table:
    caption = "The problem file's `derived` quantities, each profiled like a parameter."
    return _table(analysis, "derived", "derived", caption, {})


def exposure(analysis: xr.Dataset) -> Table:
    table = analysis["exposure"].stack(row=["curve", "metric"])
    statistics = ("best", "accepted_lower", "accepted_upper", "lower", "upper")
    values = [table.sel(statistic=name).values for name in statistics]
    rows = rows_of(table["scenario"], table["scenario_output"], table["metric"], *values)
    texts = [
        [*map(str, row[:3]), *np.roll(spelled(*np.roll(row[3:], 2)), -2).tolist()] for row in rows
    ]
    caption = (
        f"“lowest” and “highest” are {level_of(analysis)} profile limits, the ones to quote. The "
        "accepted fits crowd around the best, so their spread is narrower."
    )
    if failures := int(analysis["band_failures"].max()):
        caption += f" {failures} fits could not be simulated and are left out."
    columns = ["scenario", "output", "measure", "best", "accepted from", "accepted to"]
    return Table(
        "exposure",
        "Cmax, Tmax and AUC",
        caption,
        [*columns, "lowest", "highest"],
        rows,
        texts=texts,
    )
