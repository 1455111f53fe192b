"""Tables of verdicts and limits. A page shows the digits that the limits justify; a CSV has all."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import (
    BOUND,
    DATA,
    MODEL,
    NUMERICAL,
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
    NUMERICAL: NUMERICAL,
    UNFINISHED: UNFINISHED,
}
_LIMITS = ("verdict", "best", "lower", "upper")
_BACK = ("back_best", "back_lower", "back_upper")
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
        ends = map(_end_in_words, (lower, upper), row[-2:])
        texts.append([*map(display, row[:2]), best, *ends, *map(_rounded, row[5:])])
    order = decided_first(analysis[f"{prefix}verdict"].values).tolist()
    columns = [kind, *_LIMITS, *extra, *_MADE_BY]
    if any(NUMERICAL in row[-2:] for row in rows):
        caption += (
            " At a “numerical” end the fit got worse, but not surely because of the data; the "
            "cautions say why."
        )
    table = Table(name, name.capitalize(), caption, columns, rows, 2000, texts, order)
    return _with_back_transformed(table, analysis, prefix)


def _end_in_words(text: str, maker: Cell) -> str:
    if maker == UNFINISHED:
        return UNFINISHED
    return "at bound" if text == "open" and maker not in ("", NUMERICAL) else text


def back_transformed(own: xr.Dataset, prefix: str = "") -> str:
    """Spell out what one logarithm or logit stands for: "exp(lV) = 31 (27 to 36)"."""
    formula = own.get(f"{prefix}back_transformed")
    if formula is None or not formula.item():
        return ""
    best, lower, upper = (own[prefix + part].item() for part in _BACK)
    first, last, middle = spelled(lower, upper, best)
    if own[f"{prefix}verdict"].item() == UNFINISHED:
        return f"{formula.item()} = {display(best)} ({UNFINISHED})"
    if math.isfinite(lower) and math.isfinite(upper):
        return f"{formula.item()} = {middle} ({first} to {last})"
    if math.isfinite(lower) or math.isfinite(upper):
        return f"{formula.item()} " + (
            f"above {first}" if math.isfinite(lower) else f"below {last}"
        )
    return f"{formula.item()} open"


def _with_back_transformed(table: Table, analysis: xr.Dataset, prefix: str) -> Table:
    """Add one column to the page, and its numbers to the CSV, if any quantity has such a value."""
    formulas = analysis.get(f"{prefix}back_transformed")
    if formulas is None or not (formulas != "").any():
        return table
    numbers = rows_of(formulas, *(analysis[prefix + part] for part in _BACK))
    hidden = [f"back-transformed {part}" for part in _LIMITS[1:]]
    return replace(
        table,
        columns=[*table.columns, "back-transformed", *hidden],
        rows=[[*row, *more] for row, more in zip(table.rows, numbers, strict=True)],
        texts=[
            [*row, back_transformed(analysis.isel({formulas.dims[0]: i}), prefix), "", "", ""]
            for i, row in enumerate(table.texts)
        ],
        hidden=hidden,
    )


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
        if "back_rse" in analysis and (is_linked := analysis["back_transformed"] != "").any():
            extra["RSE %"] = analysis["rse"].where(~is_linked, analysis["back_rse"])
            caption += " The RSE of a logarithm or logit is that of its back-transformed value."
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
