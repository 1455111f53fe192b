"""The first picture of a page: each parameter's intervals against its range."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cgn_core.analysis.findings import BOUND, DATA, UNFINISHED
from cgn_core.arrays import Floats
from cgn_core.report import style
from cgn_core.report.content import Figure
from cgn_core.report.finding_tables import back_transformed, decided_first, spelled

_MOST_ROWS, _MOST_UNDETERMINED = 24, 8
_BEYOND = 0.55  # widths of the range that are drawn on each side of it
_COLOURS = {
    "identifiable": "#009E73",
    "multimodal": "#0072B2",
    "bounded_below": "#E69F00",
    "bounded_above": "#E69F00",
    "unidentifiable": "#D55E00",
}


def intervals(analysis: xr.Dataset, run: xr.Dataset) -> Figure:
    order = decided_first(analysis["verdict"].values)
    decided = int((analysis["verdict"] != "unidentifiable").sum())
    shown = order[: min(_MOST_ROWS, max(decided + _MOST_UNDETERMINED, _MOST_ROWS // 2))]
    below = [back_transformed(analysis.isel(parameter=index)) for index in shown]
    figure, (axes,) = style.panels(1, 1, 0.5 + (0.44 if any(below) else 0.34) * len(shown))
    axes.axvspan(0, 1, color="#eef1f4", linewidth=0)
    for row, index in enumerate(shown):
        own = analysis.isel(parameter=index)
        span, bounds = (run[name].values[:, index] for name in ("range", "bounds"))
        axes.axhline(row, color="#dde2e7", linewidth=0.6, zorder=0.5)
        for side, end in enumerate(span):
            label = style.plain(float(f"{end:.3g}"))
            axes.text(side, row - 0.2, label, ha="center", size=7, color="#6b7785")
        # A bar would say that all its values fit.
        is_unfinished = own["verdict"] == UNFINISHED
        words = UNFINISHED if is_unfinished else _in_words(own, _draw(axes, row, own, span, bounds))
        beside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "va": "center"}
        if below[row] and not is_unfinished and words != "open":
            axes.text(1.02, row - 0.17, words, **beside)
            axes.text(1.02, row + 0.23, style.short(below[row], 44), size=8.5, **beside)
        else:
            axes.text(1.02, row, words, **beside)
    axes.set(xlim=(-_BEYOND - 0.03, 1.03 + _BEYOND), ylim=(len(shown) - 0.5, -0.7), xticks=[])
    axes.set_yticks(range(len(shown)), map(style.short, analysis["parameter"].values[shown]))
    axes.tick_params(length=0, labelsize=10.5)
    axes.spines[:].set_visible(False)
    present = analysis["verdict"].values[shown]
    names = {"bounded_below": "limited on one side", "bounded_above": "limited on one side"}
    entries: dict[str, dict[str, Any]] = {
        names.get(verdict, str(verdict)): {"color": _COLOURS[verdict], "linewidth": 6}
        for verdict in present[present != UNFINISHED]
    }
    if entries:
        style.legend(figure, entries)
    caption = (
        "Bars hold the values that fit, against each parameter's own range (grey). A dot is the "
        "best fit, an arrow an end that is open or out of the picture, and a hollow square a limit "
        "that the data alone do not make."
    )
    if len(shown) < len(order):
        caption += f" {len(order) - len(shown)} more, no better determined, are in the table."
    return style.finished(figure, "What the data determine", caption)


def _draw(axes: Axes, row: int, own: xr.Dataset, span: Floats, bounds: Floats) -> Floats:
    """Gives the intervals that it drew, (interval, 3): lower, upper and best."""
    scale, colour = own["scale"].item(), _COLOURS[own["verdict"].item()]
    low, high = style.on_scale(span, scale)
    causes = [own[f"{side}_cause"].item() for side in ("lower", "upper")]
    table = np.array([own[f"interval_{part}"].values for part in ("lower", "upper", "best")]).T
    table = table[~np.isnan(table[:, 0])]
    for side, cause in enumerate(causes):
        if cause == BOUND and np.isinf(table[-side, side]):
            table[-side, side] = bounds[side]
    place = (np.where(np.isinf(table), table, style.on_scale(table, scale)) - low) / (high - low)
    drawn = place.clip(-_BEYOND, 1 + _BEYOND)
    for first, last, best in drawn:
        axes.plot([first, last], [row, row], color=colour, linewidth=7, solid_capstyle="butt")
        if causes == [DATA, DATA]:
            axes.plot(best, row, "o", color=colour, markersize=8, markeredgecolor="white")
    for side, cause in enumerate(causes):
        if (end := drawn[-side, side]) != place[-side, side]:
            axes.plot(end, row, "<>"[side], color=colour, markersize=12)
        elif cause != DATA:
            axes.plot(end, row, "s", color="white", markersize=8, markeredgecolor=colour)
    return table


def _in_words(own: xr.Dataset, table: Floats) -> str:
    parts = []
    for lower, upper, best in table:
        first, last, middle = spelled(lower, upper, best)
        if own["verdict"] == "identifiable":
            parts.append(f"{middle}  ({first} to {last})")
        elif np.isfinite([lower, upper]).all():
            parts.append(f"{first} to {last}")
        elif np.isfinite([lower, upper]).any():
            parts.append(f"above {first}" if np.isfinite(lower) else f"below {last}")
    text = ", or ".join(parts) if len(parts) < 3 else f"{len(parts)} intervals"
    if own["structural"] == "unidentifiable":
        return f"{text}; structural" if text else "structural: no such data can tell"
    return text or "open"
