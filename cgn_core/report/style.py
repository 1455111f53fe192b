"""The look of every figure."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.figure
import numpy as np
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cgn_core.arrays import Floats
from cgn_core.problems.parameters import transform
from cgn_core.report.content import Figure

# Okabe and Ito's colours, which stay apart under colour blindness. Further solvers repeat them
# dashed.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#C9BC1F")
INK, FAINT, ACCENT, LIMIT = "#22303c", "#aab4be", "#3d5a80", "#b3261e"
_DPI, _PAGE_INCHES = 120, 11.0


def line_of(solver: str, solvers: Sequence[str]) -> dict[str, Any]:
    lap, position = divmod(solvers.index(solver), len(COLOURS))
    return {"color": COLOURS[position], "linestyle": ("-", "--", ":", "-.")[lap % 4]}


def colour_of(solver: str, solvers: Sequence[str]) -> str:
    return line_of(solver, solvers)["color"]


@contextmanager
def theme() -> Iterator[None]:
    settings: dict[Any, Any] = {
        **sns.axes_style("ticks"),
        **sns.plotting_context("notebook", font_scale=0.8),
        "font.family": "DejaVu Sans",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.linewidth": 0.8,
        "text.parse_math": False,  # a `$` in a user's name is a `$`
    }
    with mpl.rc_context(settings), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    count: int, columns: int = 4, height: float = 2.3
) -> tuple[mpl.figure.Figure, list[Axes]]:
    width = _PAGE_INCHES / columns
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = mpl.figure.Figure(
        (max(width * columns, 5.0), height * rows + 0.4), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def short(name: object, width: int = 28) -> str:
    return "\n".join(textwrap.wrap(str(name), width, max_lines=2, placeholder="…")) or " "


def _digits(value: float) -> int:
    """Enough for a round number, such as 0.99999 or 1.0005, but 1e5 for a power of ten."""
    return 4 if math.isclose(float(f"{value:.4g}"), value, rel_tol=1e-9) else 6


def plain(value: float, _position: int | None = None) -> str:
    return (
        f"{value:.{_digits(value)}g}".replace("e+0", "e")
        .replace("e-0", "e-")
        .replace("e+", "e")
        .replace("-", "−")
    )


def logarithmic(axes: Axes, which: str) -> None:
    """Call it after drawing. Plain labels, and some even within one decade."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = np.log10(axis.get_view_interval())
    axis.set_major_locator(ticker.FixedLocator((10 ** _decade_ticks(low, high)).tolist()))
    axis.set_major_formatter(ticker.FuncFormatter(plain))
    axis.set_minor_locator(ticker.NullLocator())


def _decade_ticks(low: float, high: float) -> Floats:
    if high - low > 2:
        return np.asarray(
            ticker.MaxNLocator(4, integer=True, steps=[1, 2, 3, 5, 10]).tick_values(low, high)
        ).clip(-300, 300)
    if high - low > 0.9:
        return np.add.outer(np.arange(math.floor(low), math.ceil(high)), np.log10([1, 3])).ravel()
    values = np.asarray(ticker.MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(10**low, 10**high))
    return np.log10(values[values > 0])


def on_scale(x: Floats, scale: str) -> Floats:
    return transform(np.asarray(x)[..., None], (scale,), to_natural=False)[..., 0]


def natural_ticks(axes: Axes, which: str, scale: str) -> None:
    """For an axis drawn on a parameter's own scale: label it with natural values."""
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_ticks(*round_ticks(low, high, scale))


def round_ticks(low: float, high: float, scale: str) -> tuple[Floats, list[str]]:
    """Their positions between two ends on a parameter's own scale, and their labels."""
    if scale == "log":
        values = 10 ** _decade_ticks(low, high)
    elif scale == "linear" or high - low < 3:
        ends = transform(np.array([[low], [high]]), (scale,), to_natural=True)[:, 0]
        values = np.asarray(ticker.MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(*ends))
    else:
        values = _near_the_ends(scale, low, high)
    ticks = on_scale(values, scale)
    inside = (ticks >= low) & (ticks <= high)
    return ticks[inside], list(map(plain, values[inside]))


def _near_the_ends(scale: str, low: float, high: float) -> Floats:
    """Round values for a wide stretch of a logit or correlation axis, such as 0.01, 0.5, 0.99."""
    tails = 10.0 ** -np.arange(1, 7)
    values = np.sort(
        [*tails, 0.5, *(1 - tails)] if scale == "logit" else [*(tails - 1), 0, *(1 - tails)]
    )
    values = values[(on_scale(values, scale) >= low) & (on_scale(values, scale) <= high)]
    return values[:: 1 + len(values) // 4]


def legend(figure: mpl.figure.Figure, entries: Mapping[str, Mapping[str, Any]]) -> None:
    handles = [Line2D([], [], **style) for style in entries.values()]
    columns = min(len(entries), max(2, int(figure.get_figwidth() / 2)))
    figure.legend(
        handles, map(short, entries), loc="outside upper center", ncols=columns, frameon=False
    )


def finished(figure: mpl.figure.Figure, title: str, caption: str) -> Figure:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return Figure(
        title,
        caption,
        base64.b64encode(buffer.getvalue()).decode(),
        round(figure.get_figwidth() * 96),
    )
