"""How simulated replicates did."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cgn_core.analysis.design.advice import of_both_kinds
from cgn_core.analysis.simulated.performance import percent
from cgn_core.files.spreadsheets import Cell, rows_of
from cgn_core.report import style
from cgn_core.report.content import Figure, Paragraph, Subject, Table, display
from cgn_core.report.finding_tables import level_of

_MEASURES = ("identifiable", "bias", "width", "coverage")
_MOST_DRAWN, _MOST_PANELS = 50, 24


def replicate_items(subject: Subject) -> list[Any]:
    if (replicates := subject.replicates) is None:
        return []
    words = [Paragraph(replicates.attrs["summary"])] * bool(subject.runs)  # else it is the answer
    return [
        *words,
        _shown(performance_table(replicates)),
        *([_limits(replicates)] if (replicates["failure"] == "").any() else []),
        each_one(replicates),
    ]


def failures_in_words(replicates: xr.Dataset) -> str:
    """Nothing if none failed."""
    causes = Counter(filter(None, replicates["failure"].values.tolist()))
    if not causes:
        return ""
    return (
        f"{causes.total():,} of {replicates.sizes['replicate']:,} could not be analysed, and count "
        f"as not identifiable: {causes.most_common(1)[0][0]}"
    )


def performance_table(replicates: xr.Dataset) -> Table:
    names = ["truth", *(f"{m}{end}" for m in _MEASURES for end in ("", "_error")), "determined"]
    rows = rows_of(*(of_both_kinds(replicates, name) for name in ("parameter", *names)))
    count, sd = replicates.sizes["replicate"], replicates.attrs["sd"]
    caption = (
        f"Of {count:,} simulated data sets, each figure ± its Monte Carlo error. Coverage is how "
        f"often the {level_of(replicates)} limits hold the truth. The mean bias and the median "
        "width are relative to the truth, over the data sets that give both limits (“determined”), "
        "and in the mode nearest to it. The CSV file has them in the parameter's units."
    )
    if not math.isnan(sd):
        caption += f" Outputs without an sd were simulated with {sd:g}."
    for output, own in json.loads(replicates.attrs.get("sd_by_output", "{}")).items():
        caption += f" {output} was simulated with an sd of {own:g}."
    if count < replicates.attrs["count"]:
        caption += f" {replicates.attrs['count'] - count:,} more are not finished."
    return Table("performance", "How the replicates did", caption, ["quantity", *names], rows)


def performance_texts(row: Mapping[str, Cell]) -> dict[str, str]:
    """Each measure with its error."""
    texts, size = {}, abs(float(row["truth"]))
    for name in _MEASURES:
        value, error = float(row[name]), float(row[f"{name}_error"])
        if math.isnan(value):
            texts[name] = "–"
        elif name in ("identifiable", "coverage"):
            texts[name] = f"{percent(value)} ± {100 * error:.1f}"
        else:
            factor, unit = (100 / size, " %") if size else (1.0, "")
            texts[name] = _with_error(factor * value, factor * error, unit)
    return texts


def _with_error(value: float, error: float, unit: str) -> str:
    """Both to the error's second digit, but no finer than the value's fourth."""
    size = max(abs(value) / 100, 0 if math.isnan(error) else error)
    places = 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0

    def spelled(number: float) -> str:
        if not -3 <= places <= 6:
            return f"{number:.2g}".replace("-", "−")
        return f"{round(number, places) + 0.0:.{max(places, 0)}f}".replace("-", "−")

    return spelled(value) + unit + ("" if math.isnan(error) else f" ± {spelled(error)}")


def _shown(table: Table) -> Table:
    """The errors go beside their figures."""
    records = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
    texts = [
        {**{k: display(v) for k, v in own.items()}, **performance_texts(own)} for own in records
    ]
    table.texts = [list(own.values()) for own in texts]
    table.hidden = [column for column in table.columns if column.endswith("_error")]
    return table


def each_one(replicates: xr.Dataset) -> Table:
    names, numbers = of_both_kinds(replicates, "parameter"), replicates["replicate"].values
    parts = ["verdict", "best", "lower", "upper"]
    values = [of_both_kinds(replicates, part).ravel() for part in parts]
    rows = rows_of(numbers.repeat(len(names)), np.tile(names, len(numbers)), *values)
    return Table("replicates", "", "Every replicate:", ["replicate", "quantity", *parts], rows, 0)


def _limits(replicates: xr.Dataset) -> Figure:
    first = replicates.isel(replicate=slice(_MOST_DRAWN), parameter=slice(_MOST_PANELS))
    figure, panels = style.panels(first.sizes["parameter"], 4, 2.6)
    for index, axes in enumerate(panels):
        own = first.isel(parameter=index)
        scale, x = own["scale"].item(), np.array([own["lower"], own["upper"]])
        z, truth = (
            np.where(np.isinf(x), x, style.on_scale(x, scale)),
            style.on_scale(own["truth"].values, scale),
        )
        known = np.append(z[np.isfinite(z)], truth)
        low, high = np.quantile(known, [0.01, 0.99])
        room = (high - low) / 6 or 1.0
        ends = (min(low, truth) - room, max(high, truth) + room)
        order = np.lexsort(z[::-1])
        colours = np.where(own["covered"].values[order], style.ACCENT, style.LIMIT)
        lower, upper = z[:, order].clip(*ends)
        axes.hlines(np.arange(len(order)), lower, upper, colours.tolist(), linewidth=1.5)
        axes.axvline(float(truth), color=style.INK, linewidth=0.8)
        axes.set(title=style.short(own["parameter"].item()), xlim=ends, yticks=[])
        axes.spines["left"].set_visible(False)
        style.natural_ticks(axes, "x", scale)
    caption = (
        f"The outermost limits of the first {first.sizes['replicate']} data sets, against the "
        "truth (the upright line). Red limits miss the truth, which may lie in a gap between two "
        "modes. A limit at the edge is open or far out."
    )
    return style.finished(figure, "Limits of the replicates", caption)
